"""From a .grc file to a top block, through GRC's own compiler."""

import hashlib
import importlib.util
import inspect
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Any

from gr_pnc.apps.runner.python import python_running
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.files import cache_dir

_LARGEST = 16 << 20
_COMPILE_S = 120


def packaged_flowgraph(name: str) -> Path:
    return Path(str(resources.files("gr_pnc.flowgraphs"))) / f"{name}.grc"


def blocks_folder() -> Path:
    return Path(str(resources.files("gr_pnc.grc")))


def grc_environment() -> dict[str, str]:
    """The environment in which GRC finds our blocks."""
    paths = filter(None, (os.environ.get("GRC_BLOCKS_PATH"), str(blocks_folder())))
    return os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(paths)}


def compiled(file: Path) -> Path:
    """A folder with the flowgraph's Python, made anew if the file or a block's page changed."""
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip

    try:
        if not file.is_file() or file.stat().st_size > _LARGEST:
            raise BadInput(f"{file}: expected a .grc file, of at most {_LARGEST >> 20} MB")
        digest = hashlib.sha256(file.read_bytes() + gr.version().encode())
    except OSError as error:
        raise BadInput(f"cannot read {file}: {error.strerror}") from None
    for page in sorted(blocks_folder().glob("*.yml")):
        digest.update(page.read_bytes())
    folder = cache_dir() / f"flowgraph-{digest.hexdigest()[:24]}"
    if not folder.is_dir():
        fresh = Path(tempfile.mkdtemp(dir=folder.parent))
        try:
            _run_compiler(file, fresh)
            with suppress(OSError):  # another node was quicker
                fresh.rename(folder)
        finally:
            shutil.rmtree(fresh, ignore_errors=True)
    return folder


def _run_compiler(file: Path, folder: Path) -> None:
    command = [*python_running("gnuradio.grc.compiler"), "-o", str(folder), str(file.resolve())]
    try:
        done = subprocess.run(
            command, env=grc_environment(), capture_output=True, text=True, timeout=_COMPILE_S
        )
    except subprocess.TimeoutExpired:
        raise RunFailed(f"GRC took over {_COMPILE_S} s to compile {file}") from None
    if done.returncode or not any(folder.glob("*.py")):
        raise BadInput(
            f"{file} does not compile; open it with `pnc grc` and mend the red blocks. "
            f"GRC says: {_complaints(done.stdout + done.stderr)}"
        )


def _complaints(output: str) -> str:
    lines = [line.strip() for line in output.partition(">>> Loading:")[2].splitlines()[1:]]
    chatter = (">>> Done", "Traceback", "File ", "***", "^", "Compilation error")
    kept = [line for line in lines if line and not line.startswith(chatter)]
    return " ".join(kept[-6:] or output.splitlines()[-1:])[:600]


class Flowgraph:
    def __init__(self, file: Path) -> None:
        self._file, folder = file, compiled(file)
        main = next((p for p in folder.glob("*.py") if "top_block_cls=" in p.read_text()), None)
        if main is None:
            raise BadInput(f"{file} is a hierarchical block; set its Generate Options to No GUI")
        sys.path += [str(folder), str(file.resolve().parent)]  # its Python blocks and modules
        spec = importlib.util.spec_from_file_location(f"flowgraph_{main.stem}", main)
        assert spec and spec.loader
        self._module: ModuleType = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(self._module)
        except Exception as error:
            raise BadInput(f"{file}: {type(error).__name__}: {error}") from None
        self.top_block_class: Any = getattr(self._module, main.stem)

    def build(self, **parameters: Any) -> Any:
        """Users' values reach the blocks as arguments, never as text in generated code."""
        known = inspect.signature(self.top_block_class).parameters
        for name in parameters.keys() - known.keys():
            raise BadInput(
                f"{self._file} has no Parameter block named {name}; "
                "add one, and use it as the packaged flowgraph does"
            )
        try:
            top = self.top_block_class(**parameters)
        except (BadInput, RunFailed):
            raise
        except Exception as error:
            raise RunFailed(f"{self._file}: {type(error).__name__}: {error}") from None
        self.run_snippets("after_init", top)
        return top

    def run_snippets(self, section: str, top: Any) -> None:
        if snippets := getattr(self._module, f"snippets_main_{section}", None):
            snippets(top)
