"""Importing this proves that GNU Radio works, or says in one line why it does not."""

import io
import os
import sys
import tempfile
from contextlib import redirect_stderr, suppress

from gr_pnc.errors import RunFailed


class NoGnuRadio(RunFailed, ImportError):
    pass


try:
    with redirect_stderr(io.StringIO()):  # NumPy prints a page about a module built for another
        import pmt  # noqa: F401
        from gnuradio import gr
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


def _choose_buffers_without_a_home() -> None:
    """A process's first flowgraph picks a kind of buffer, and fails if it cannot note that at home.

    So for a user who has no home to write in, the first is a trivial one with a borrowed home.
    """
    home = os.environ.get("HOME")
    if home is None or os.path.isdir(f"{home}/.gnuradio/prefs"):
        return
    if os.access(f"{home}/.gnuradio" if os.path.exists(f"{home}/.gnuradio") else home, os.W_OK):
        return
    from gnuradio import blocks

    with suppress(OSError, RuntimeError), tempfile.TemporaryDirectory() as borrowed:
        os.environ["HOME"] = borrowed
        try:
            top = gr.top_block()
            top.connect(blocks.null_source(1), blocks.head(1, 1), blocks.null_sink(1))
            top.run()
        finally:
            os.environ["HOME"] = home


_choose_buffers_without_a_home()
