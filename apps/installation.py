"""Which package of a broken installation is at fault, and its cure. Standard library only."""

import importlib
import io
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import redirect_stderr, suppress
from importlib import metadata

from gr_pnc.apps.runner.python import python_running
from gr_pnc.errors import RunFailed

# Each package, and what is imported to try it. One comes after those that it needs.
_MODULES = {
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
_BUILT_FOR_NUMPY = ("scipy", "numba", "matplotlib")
_PROBE_S = 60


def check_all() -> None:
    """Raise RunFailed unless every package imports."""
    if fault := next(filter(None, map(_fault_of, _MODULES)), None):
        raise RunFailed(fault)


def first_fault() -> str | None:
    """Found in a new process: an import that has failed once fails otherwise the next time."""
    try:
        done = subprocess.run(
            python_running(__name__),
            capture_output=True,
            timeout=_PROBE_S,
            stdin=subprocess.DEVNULL,
        )
        package, fault = json.loads(done.stdout.splitlines()[-1])
    except (OSError, ValueError, IndexError, subprocess.TimeoutExpired):
        return None
    return _cure(package, "it crashes Python") if done.returncode else fault or None


def main() -> None:
    for package in _MODULES:
        print(json.dumps([package, None]), flush=True)
        if fault := _fault_of(package):
            print(json.dumps([package, fault]))
            return


def _fault_of(package: str) -> str | None:
    try:
        with redirect_stderr(io.StringIO()):
            module, *_ = map(importlib.import_module, _MODULES[package])
    except Exception as error:
        if (
            isinstance(error, ModuleNotFoundError)
            and error.name == _MODULES[package][0].split(".")[0]
        ):
            return f"{package} is not installed; run: {_pip()} '{_requirement(package)}'"
        return _cure(package, f"{type(error).__name__}: {' '.join(str(error).split())[:120]}")
    version, requirement = str(getattr(module, "__version__", "")), _requirement(package)
    if version and _numbers(version) < _numbers(requirement.partition(">=")[2]):
        return f"{package} {version} is too old; run: {_pip()} '{requirement}'"
    return None


def _cure(package: str, cause: str) -> str:
    again = f"{_pip()} --ignore-installed --no-deps '{_requirement(package)}'"
    versions = list(dict.fromkeys(_numpys()))
    if package == "numpy" or package not in _BUILT_FOR_NUMPY or not versions:
        return f"{package} does not import ({cause}); run: {again}"
    if len(versions) > 1:
        return (
            f"{package} does not import ({cause}). NumPy {versions[0]} hides the {versions[-1]} "
            f"that the system's packages were built for; run: {_pip()} numpy=={versions[-1]}, "
            "and take any other off PYTHONPATH"
        )
    return (
        f"{package} does not import ({cause}). If it was built for another NumPy than "
        f"{versions[0]}, install the NumPy that GNU Radio came with; or else run: {again}"
    )


def _numpys() -> Iterator[str]:
    """The versions that are installed, first the one that is imported."""
    return (each.version for each in metadata.distributions(name="numpy"))


def _requirement(package: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        for line in metadata.requires("gr-pnc") or ():
            if line.startswith(f"{package}>"):
                return line
    return package


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall("[0-9]+", version)[:3]]


def _pip() -> str:
    return f"{sys.executable} -m pip install"
