"""The two failures that a user sees as one line and an exit code."""


class BadInput(ValueError):
    """A config, flag or file cannot be used. The message names the cause and the cure."""


class RunFailed(RuntimeError):
    """A run began but could not finish."""
