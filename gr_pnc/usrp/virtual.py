"""Building and loading the virtual USRP, a module for UHD, when it is first needed."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from gr_pnc.errors import RunFailed
from gr_pnc.host.files import cache_dir, replacing

_SOURCES = Path(__file__).parent
_BUILD_TIMEOUT_S = 600
_NEEDS = "it needs a C++ compiler and headers: apt install g++ libuhd-dev libzmq3-dev"


def load_module(uhd_version: str, say: Callable[[str], None]) -> None:
    """Load the virtual USRP, so that UHD in this process finds the device `type=virtual`."""
    module = built_module(uhd_version, say)
    try:
        ctypes.CDLL(str(module))
    except OSError as error:
        raise RunFailed(f"the virtual USRP does not load ({error}); delete {module}") from None


def built_module(uhd_version: str, say: Callable[[str], None]) -> Path:
    """Return the path of the module for this UHD, after building it if the cache has none."""
    digest = hashlib.sha256(os.fsencode(uhd_version + sys.base_prefix))
    for source in sorted(_SOURCES.glob("*.?pp")):
        digest.update(source.read_bytes())
    module = cache_dir() / f"virtual-usrp-{digest.hexdigest()[:24]}.so"
    if not module.is_file():
        say("building the virtual USRP; this happens once")
        with replacing(module) as partial:
            _compile(partial)
    return module


def _compile(output: Path) -> None:
    """Compile the C++ sources into the shared library `output`, or raise `RunFailed`."""
    command = shlex.split(os.environ.get("CXX") or "c++")
    command += ["-std=c++17", "-O1", "-shared", "-fPIC", "-pthread", str(_SOURCES / "device.cpp")]
    if (prefix := Path(sys.base_prefix)) != Path("/usr"):  # Conda keeps UHD beside its Python.
        command += [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib"]
    command += ["-o", str(output), "-luhd", "-lzmq"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_BUILD_TIMEOUT_S)
    except OSError as error:
        cause = f"{command[0]}: {error.strerror}"
    except subprocess.TimeoutExpired:
        cause = f"the compiler took over {_BUILD_TIMEOUT_S} s"
    else:
        if not done.returncode:
            return
        errors = (line for line in done.stderr.splitlines() if "error" in line)
        cause = next(errors, done.stderr).strip()[-200:]
    raise RunFailed(f"cannot build the virtual USRP ({cause}); {_NEEDS}")
