"""Turn any exception into a one-line message that names its cause and its cure.

This module needs only the standard library, because any other package may be broken. With the
environment variable PNC_DEBUG set, unexpected errors also print their traceback.
"""

import io
import json
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

from gr_pnc.errors import BadInput, RunFailed, describe_exception


def error_message(error: Exception) -> str:
    """Return the one-line message that the user should see for an exception."""
    if isinstance(error, BadInput | RunFailed):
        return str(error)
    if os.environ.get("PNC_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory; ask for a smaller job, or raise `ulimit -v`"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ImportError | AttributeError) and (fault := _broken_package_message()):
        return fault
    cause = describe_exception(error)
    return f"unexpected {cause}; run `pnc doctor`, or set PNC_DEBUG=1 to see the traceback"


def _broken_package_message() -> str | None:
    """Return a message about the first required package that is broken, or None if all work."""
    from gr_pnc.apps.installation import find_fault_in_subprocess

    return find_fault_in_subprocess()


@contextmanager
def explaining_import_errors(as_json: bool = False) -> Iterator[None]:
    """Turn a failed import inside the `with` block into a message that says how to repair it.

    Args:
        as_json: Whether to print the failure on stdout too, as the report of `pnc doctor --json`.

    Raises:
        RunFailed: The block raised an exception. The message names the broken package, if any.
    """
    # NumPy prints a long text if a module was built for another NumPy version. Hold that back.
    captured = io.StringIO()
    try:
        with redirect_stderr(captured):
            yield
    except Exception as error:
        if os.environ.get("PNC_DEBUG"):
            traceback.print_exception(error)
        fault = str(error) if isinstance(error, RunFailed) else _broken_package_message()
        fault = fault or f"gr-pnc cannot be imported: {describe_exception(error)}; install it again"
        if as_json:
            _print_failed_doctor_report(fault)
        raise RunFailed(fault) from None
    # The imports succeeded, so a traceback comes from an optional module that was not needed.
    if "Traceback" not in captured.getvalue():
        sys.stderr.write(captured.getvalue())


def _print_failed_doctor_report(message: str) -> None:
    """Print a `pnc doctor --json` report whose only check, "Packages", failed with `message`."""
    checks = [{"name": "Packages", "state": "failed", "text": message}]
    print(json.dumps({"version": 1, "ok": False, "checks": checks, "advised_lead_ms": None}))
