"""Starts a module in a new Python interpreter like this one."""

import sys


def python_command(module: str) -> list[str]:
    """Return the command line that calls `module.main()` in a new interpreter.

    The working folder is removed from the import path, so that no file of the user's can take the
    place of a module.
    """
    code = f"import sys; sys.path[:] = filter(None, sys.path); from {module} import main; main()"
    return [sys.executable, "-c", code]
