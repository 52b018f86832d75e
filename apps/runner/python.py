"""Starting another Python like this one."""

import sys


def python_running(module: str) -> list[str]:
    """The command that calls `module.main()`, with no chance of importing the user's own files."""
    code = f"import sys; sys.path[:] = filter(None, sys.path); from {module} import main; main()"
    return [sys.executable, "-c", code]
