"""Any exception as one line. It needs only the standard library, as the rest may be broken."""

import io
import json
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

from gr_pnc.errors import BadInput, RunFailed, described


def explained(error: Exception) -> str:
    if isinstance(error, BadInput | RunFailed):
        return str(error)
    if os.environ.get("PNC_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory; ask for less, or raise `ulimit -v`"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ImportError | AttributeError) and (fault := _broken_package()):
        return fault
    return f"unexpected {described(error)}; run `pnc doctor`, or set PNC_DEBUG=1 to see more"


def _broken_package() -> str | None:
    from gr_pnc.apps.installation import first_fault

    return first_fault()


@contextmanager
def importing(as_json: bool = False) -> Iterator[None]:
    """If an import fails, RunFailed gives the cure. `as_json` also prints the doctor's report."""
    said = io.StringIO()
    try:
        with redirect_stderr(said):  # NumPy prints a page about a module built for another
            yield
    except Exception as error:
        if os.environ.get("PNC_DEBUG"):
            traceback.print_exception(error)
        fault = str(error) if isinstance(error, RunFailed) else _broken_package()
        fault = fault or f"gr-pnc does not import: {described(error)}; install it again"
        if as_json:
            checks = [{"name": "Packages", "state": "failed", "text": fault}]
            print(
                json.dumps({"version": 1, "ok": False, "checks": checks, "advised_lead_ms": None})
            )
        raise RunFailed(fault) from None
    if "Traceback" not in said.getvalue():  # of an optional module, which its user did without
        sys.stderr.write(said.getvalue())
