"""Importing this proves that GNU Radio works, or says in one line why it does not."""

import io
import sys
from contextlib import redirect_stderr

from gr_pnc.errors import RunFailed


class NoGnuRadio(RunFailed, ImportError):
    pass


try:
    with redirect_stderr(io.StringIO()):  # NumPy prints a page about a module built for another
        import pmt  # noqa: F401
        from gnuradio import gr  # noqa: F401
except ModuleNotFoundError:
    raise NoGnuRadio(
        f"{sys.executable} has no GNU Radio. Install GNU Radio 3.10 (apt install gnuradio, or "
        "with conda), and make the venv from its Python with --system-site-packages"
    ) from None
except Exception as error:
    raise NoGnuRadio(
        f"GNU Radio does not import ({str(error).strip()[:80]}). Most likely pip has replaced "
        "the NumPy that it was built for; on Debian 12, run: pip install 'numpy<2'"
    ) from None
