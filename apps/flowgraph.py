"""From a .grc file to a top block, through GRC's own compiler."""

import hashlib
import importlib.util
import inspect
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Any

from gr_pnc.apps.runner.python import python_running
from gr_pnc.errors import BadInput, RunFailed, described
from gr_pnc.host.files import cache_dir, writing

_LARGEST = 16 << 20
_COMPILE_S = 120
_SEAL = "__pycache__"
"""The file with a folder's checksum. Its name keeps out bytecode, which could be damaged too."""


def packaged_flowgraph(name: str) -> Path:
    return Path(str(resources.files("gr_pnc.flowgraphs"))) / f"{name}.grc"


def blocks_folder() -> Path:
    return Path(str(resources.files("gr_pnc.grc")))


def grc_environment() -> dict[str, str]:
    """The environment in which GRC finds our blocks."""
    paths = filter(None, (os.environ.get("GRC_BLOCKS_PATH"), str(blocks_folder())))
    return os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(paths)}


def compiled(file: Path) -> Path:
    """A folder with the flowgraph's Python, made anew if it is damaged or any source changed."""
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip

    try:
        if not file.is_file() or file.stat().st_size > _LARGEST:
            raise BadInput(f"{file}: expected a .grc file, of at most {_LARGEST >> 20} MB")
        text = file.read_bytes()
    except OSError as error:
        raise BadInput(f"cannot read {file}: {error.strerror}") from None
    digest = hashlib.sha256(text + gr.version().encode())
    for source in (*_block_pages(), *_neighbours(file, text)):
        with suppress(OSError):
            found = os.stat(source)
            digest.update(ascii((source, found.st_size, found.st_ctime_ns)).encode())
    folder = cache_dir() / f"flowgraph-{digest.hexdigest()[:24]}"
    if not _is_whole(folder):
        with writing(folder):
            _make(file, folder)
    return folder


def _block_pages() -> Iterator[str]:
    """Wherever GRC looks for them: ours, the user's own, and GNU Radio's."""
    from gnuradio import gr

    places = (
        os.environ.get("GRC_HIER_PATH", "~/.grc_gnuradio"),
        os.path.join(os.environ.get("XDG_STATE_HOME", "~/.local/state"), "gnuradio"),
        grc_environment()["GRC_BLOCKS_PATH"],
        *(gr.prefs().get_string("grc", f"{kind}_blocks_path", "") for kind in ("local", "global")),
    )
    for place in filter(None, os.pathsep.join(places).split(os.pathsep)):
        if (place := os.path.expanduser(place)).endswith(".yml"):
            yield place
        for folder, _, names in sorted(os.walk(place)):
            yield from (
                os.path.join(folder, name) for name in sorted(names) if name.endswith(".yml")
            )


def _neighbours(file: Path, text: bytes) -> Iterator[str]:
    """The hierarchical blocks that GRC compiles along with a flowgraph, and modules beside it."""
    named = re.search(rb"hier_block_src_path: *['\"]?([^'\"\r\n]*)", text)
    here = os.path.dirname(os.path.realpath(file))
    for place in sorted({"", *os.fsdecode(named[1] if named else b"").split(":")}):
        with suppress(OSError, ValueError):
            folder = os.path.normpath(os.path.join(here, place))
            for name in sorted(os.listdir(folder)):
                if name.endswith((".grc", ".py")):
                    yield os.path.join(folder, name)


def _checksum(folder: Path) -> bytes:
    modules = [(each.name, each.read_bytes()) for each in sorted(folder.glob("*.py"))]
    return hashlib.sha256(ascii(modules).encode()).hexdigest().encode()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / _SEAL).read_bytes() == _checksum(folder)
    except OSError:
        return False


def _make(file: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as scratch:
        (fresh := Path(scratch, "fresh")).mkdir()
        _run_compiler(file, fresh)
        shutil.rmtree(fresh / _SEAL, ignore_errors=True)
        (fresh / _SEAL).write_bytes(_checksum(fresh))
        with suppress(OSError):  # another node may be quicker
            if os.path.lexists(folder) and not _is_whole(folder):
                folder.rename(Path(scratch, "damaged"))
            fresh.rename(folder)
    if not _is_whole(folder):
        raise RunFailed(f"the cache {folder} is damaged; delete it, or set XDG_CACHE_HOME")


def _run_compiler(file: Path, folder: Path) -> None:
    command = [*python_running("gr_pnc.apps.runner.grc_compiler"), "-o", str(folder)]
    try:
        done = subprocess.run(
            [*command, os.path.realpath(file)],
            env=grc_environment() | {"PYTHONUTF8": "1", "PYTHONIOENCODING": "utf-8:replace"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_COMPILE_S,
        )
    except subprocess.TimeoutExpired:
        raise RunFailed(f"GRC took over {_COMPILE_S} s to compile {file}") from None
    if done.returncode and (full := re.search(r"\[Errno (27|28|122)\] (.*)", done.stderr)):
        raise RunFailed(f"cannot write in {folder.parents[1]}: {full[2]}; set XDG_CACHE_HOME")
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


def _import_from(folder: Path, beside: Path) -> None:
    """A flowgraph's Python blocks and modules, in place of those of its earlier versions."""
    earlier = str(folder.parent / "flowgraph-")
    others = [each for each in sys.path if not str(each).startswith(earlier)]
    # Companion leaves its own copies of the Python blocks beside the file, and they may be older.
    place = others.index(str(beside)) if str(beside) in others else len(others)
    sys.path[:] = [*others[:place], str(folder), str(beside), *others[place + 1 :]]
    for name in (each.stem for each in folder.glob("*.py")):
        if str(getattr(sys.modules.get(name), "__file__", "")).startswith(earlier):
            del sys.modules[name]


class Flowgraph:
    def __init__(self, file: Path) -> None:
        self._file, folder = file, compiled(file)
        main = next((p for p in folder.glob("*.py") if b"top_block_cls=" in p.read_bytes()), None)
        if main is None:
            raise BadInput(f"{file} is a hierarchical block; set its Generate Options to No GUI")
        _import_from(folder, file.resolve().parent)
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
            try:
                snippets(top)
            except (BadInput, RunFailed):
                raise
            except Exception as error:
                raise RunFailed(f"{self._file}: a snippet failed: {described(error)}") from None
