"""The two errors that a user sees as a short message and an exit code, and one warning."""

import os


class BadInput(ValueError):
    """A config, flag or file cannot be used. The message names the cause and the cure."""


class RunFailed(RuntimeError):
    """A run started but could not finish."""


class DoubtfulInput(UserWarning):
    """An input can be used, but is probably not what the user meant."""


def describe_exception(error: BaseException) -> str:
    """Return an unexpected exception's type and message, and the file and line that raised it."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    place = ""
    if trace:
        file = os.path.basename(trace.tb_frame.f_code.co_filename)
        place = f" ({file}, line {trace.tb_lineno})"
    return f"{type(error).__name__}: {error}{place}"
