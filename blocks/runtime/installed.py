"""Imports GNU Radio, or raises an error that says in one line why that fails."""

import io
import os
import sys
import tempfile
from contextlib import redirect_stderr, suppress

from gr_pnc.errors import RunFailed


class NoGnuRadio(RunFailed, ImportError):
    """GNU Radio is not installed, or cannot be imported."""


try:
    # NumPy prints a long notice if GNU Radio was built for another version of NumPy.
    with redirect_stderr(io.StringIO()):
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


def _choose_buffer_type_without_home() -> None:
    """Let GNU Radio choose its type of stream buffer, if the user has no writable home folder.

    The first flowgraph of a process makes that choice, and fails if it cannot save the choice in
    ~/.gnuradio. So this runs a trivial flowgraph first, with a temporary folder as the home.
    """
    home = os.environ.get("HOME")
    if home is None or os.path.isdir(f"{home}/.gnuradio/prefs"):
        return
    if os.access(f"{home}/.gnuradio" if os.path.exists(f"{home}/.gnuradio") else home, os.W_OK):
        return
    from gnuradio import blocks

    with suppress(OSError, RuntimeError), tempfile.TemporaryDirectory() as temporary_home:
        os.environ["HOME"] = temporary_home
        try:
            top = gr.top_block()
            top.connect(blocks.null_source(1), blocks.head(1, 1), blocks.null_sink(1))
            top.run()
        finally:
            os.environ["HOME"] = home


_choose_buffer_type_without_home()
