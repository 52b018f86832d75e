"""The two failures that a user sees as one line and an exit code, and one warning."""

import os


class BadInput(ValueError):
    """A config, flag or file cannot be used. The message names the cause and the cure."""


class RunFailed(RuntimeError):
    """A run began but could not finish."""


class DoubtfulInput(UserWarning):
    """An input can be used, but is probably not what was meant."""


def described(error: BaseException) -> str:
    """An unforeseen exception in one line, with the place that raised it."""
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    file = os.path.basename(frame.tb_frame.f_code.co_filename) if frame else ""
    place = f" ({file}, line {frame.tb_lineno})" if frame else ""
    return f"{type(error).__name__}: {error}{place}"
