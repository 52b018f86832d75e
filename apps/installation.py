"""Find the package that is at fault in a broken installation, and say how to repair it.

This module needs only the standard library, because any other package may be broken.
"""

import importlib
import io
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import redirect_stderr, suppress
from importlib import metadata

from gr_pnc.apps.runner.python import python_command
from gr_pnc.errors import RunFailed

_MODULES_BY_PACKAGE = {
    "numpy": ("numpy",),
    "scipy": ("scipy", "scipy.special", "scipy.fft", "scipy.linalg"),
    "numba": ("numba",),
    "pydantic": ("pydantic",),
    "pyyaml": ("yaml",),
    "pyzmq": ("zmq",),
    "rich": ("rich.console",),
    "typer": ("typer",),
    "joblib": ("joblib",),
    "sigmf": ("sigmf",),
    "matplotlib": ("matplotlib", "matplotlib.backends.backend_agg"),
}
"""Each required package, and the modules that are imported to test it. A package comes after those
that it depends on, so the first one that fails is the root cause."""

_BUILT_FOR_NUMPY = ("scipy", "numba", "matplotlib")
"""The packages whose compiled code works with only some versions of NumPy."""

_PROBE_TIMEOUT_S = 60
"""Seconds allowed for importing all packages. A longer time suits a slow host, but delays the error
message if an import hangs."""

_MAX_CAUSE_CHARACTERS = 120
"""How much of an import error's own text a message quotes."""


def check_all() -> None:
    """Import every required package in this process, and raise RunFailed for the first fault."""
    for package in _MODULES_BY_PACKAGE:
        fault = _find_fault(package)
        if fault:
            raise RunFailed(fault)


def find_fault_in_subprocess() -> str | None:
    """Return a message about the first required package that is missing, broken or too old.

    The packages are imported in a new process, because an import that has failed once gives a
    different error the second time.

    Returns:
        The message, with its cure. None if all packages work, or if the test could not be run.
    """
    try:
        probe = subprocess.run(
            python_command(__name__),
            capture_output=True,
            timeout=_PROBE_TIMEOUT_S,
            stdin=subprocess.DEVNULL,
        )
        package, fault = json.loads(probe.stdout.splitlines()[-1])
    except (OSError, ValueError, IndexError, subprocess.TimeoutExpired):
        return None
    if probe.returncode:
        return _import_failure_message(package, "it crashes Python")
    return fault or None


def main() -> None:
    """Test the required packages one by one, as the child process of `find_fault_in_subprocess`.

    Each line on stdout is the JSON list [package, message or null]. A package is announced before
    it is imported, so the last line names it even if the import crashes Python.
    """
    for package in _MODULES_BY_PACKAGE:
        print(json.dumps([package, None]), flush=True)
        fault = _find_fault(package)
        if fault:
            print(json.dumps([package, fault]))
            return


def _find_fault(package: str) -> str | None:
    """Import a package, and return a message if it is missing, broken or too old; else None."""
    module_names = _MODULES_BY_PACKAGE[package]
    try:
        with redirect_stderr(io.StringIO()):
            modules = [importlib.import_module(name) for name in module_names]
    except Exception as error:
        top_level_name = module_names[0].split(".")[0]
        if isinstance(error, ModuleNotFoundError) and error.name == top_level_name:
            return f"{package} is not installed; run: {_pip_install()} '{_requirement(package)}'"
        cause = " ".join(str(error).split())[:_MAX_CAUSE_CHARACTERS]
        return _import_failure_message(package, f"{type(error).__name__}: {cause}")
    version = str(getattr(modules[0], "__version__", ""))
    requirement = _requirement(package)
    min_version = requirement.partition(">=")[2]
    if version and _version_numbers(version) < _version_numbers(min_version):
        return f"{package} {version} is too old; run: {_pip_install()} '{requirement}'"
    return None


def _import_failure_message(package: str, cause: str) -> str:
    """Return the message, with a cure, for an installed package whose import fails with `cause`.

    The usual reason is a package that was compiled for another version of NumPy.
    """
    problem = f"{package} cannot be imported ({cause})"
    reinstall = f"{_pip_install()} --ignore-installed --no-deps '{_requirement(package)}'"
    versions = list(dict.fromkeys(_installed_numpy_versions()))
    if package not in _BUILT_FOR_NUMPY or not versions:
        return f"{problem}; run: {reinstall}"
    if len(versions) > 1:
        return (
            f"{problem}. NumPy {versions[0]} hides NumPy {versions[-1]}, which the system's "
            f"packages were built for; run: {_pip_install()} numpy=={versions[-1]}, "
            "and remove any other NumPy from PYTHONPATH"
        )
    return (
        f"{problem}. If it was built for a NumPy other than {versions[0]}, "
        f"install the NumPy that GNU Radio came with; otherwise run: {reinstall}"
    )


def _installed_numpy_versions() -> Iterator[str]:
    """Return the version of every NumPy on Python's path, starting with the one that is used."""
    return (distribution.version for distribution in metadata.distributions(name="numpy"))


def _requirement(package: str) -> str:
    """Return gr-pnc's requirement for a package, such as "pydantic>=2", or else just its name."""
    with suppress(metadata.PackageNotFoundError):
        for line in metadata.requires("gr-pnc") or ():
            if line.startswith(f"{package}>"):
                return line
    return package


def _version_numbers(version: str) -> list[int]:
    """Return the first three numbers of a version string: "1.24.2rc1" gives [1, 24, 2]."""
    return [int(part) for part in re.findall("[0-9]+", version)[:3]]


def _pip_install() -> str:
    """Return the shell command that installs packages for this Python interpreter."""
    return f"{sys.executable} -m pip install"
