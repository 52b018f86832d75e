"""Turns a .grc file into a top block, with the compiler of GNU Radio Companion (GRC).

The generated Python is cached in a folder whose name is a digest of everything that it depends on.
"""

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

from gr_pnc.apps.runner.python import python_command
from gr_pnc.errors import BadInput, RunFailed, describe_exception
from gr_pnc.host.files import cache_dir, writing

_MAX_FILE_BYTES = 16 << 20
"""The size limit for a .grc file. It keeps a wrongly named large file from being read."""
_COMPILE_TIMEOUT_S = 120
"""How long GRC may take, in seconds. More suits a slower host, but reports a hang later."""
_MAX_ERROR_LINES = 6
"""How many of GRC's last lines an error quotes. More give context, but lengthen the message."""
_MAX_ERROR_CHARACTERS = 600
"""The limit on the length of that quotation."""
_DISK_FULL = re.compile(r"\[Errno (?:27|28|122)\] (.*)")
"""Matches Python's messages for a file that is too large, a full disk, and an exceeded quota."""
_CHECKSUM_FILE = "__pycache__"
"""The file that holds a cached folder's checksum.

With this name it also keeps Python from writing bytecode there, which could become damaged too.
"""


def packaged_flowgraph(name: str) -> Path:
    """Return the path of one of our own .grc files, such as "relay" or "monitor"."""
    return Path(str(resources.files("gr_pnc.flowgraphs"))) / f"{name}.grc"


def blocks_folder() -> Path:
    """Return the folder that holds our block descriptions (*.block.yml) for GRC."""
    return Path(str(resources.files("gr_pnc.grc")))


def grc_environment() -> dict[str, str]:
    """Return this process's environment variables, changed so that GRC finds our blocks."""
    paths = filter(None, (os.environ.get("GRC_BLOCKS_PATH"), str(blocks_folder())))
    return os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(paths)}


def compiled(file: Path) -> Path:
    """Return the cached folder that holds the Python that GRC generates from a .grc file.

    The file is compiled again if that folder is damaged, or if the file, a block description or a
    file beside it has changed.
    """
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip

    try:
        if not file.is_file() or file.stat().st_size > _MAX_FILE_BYTES:
            raise BadInput(f"{file}: expected a .grc file, of at most {_MAX_FILE_BYTES >> 20} MB")
        text = file.read_bytes()
    except OSError as error:
        raise BadInput(f"cannot read {file}: {error.strerror}") from None
    digest = hashlib.sha256(text + gr.version().encode())
    for source in (*_block_description_files(), *_neighbouring_sources(file, text)):
        with suppress(OSError):
            status = os.stat(source)
            digest.update(ascii((source, status.st_size, status.st_ctime_ns)).encode())
    folder = cache_dir() / f"flowgraph-{digest.hexdigest()[:24]}"
    if not _is_intact(folder):
        with writing(folder):
            _compile_into_cache(file, folder)
    return folder


def _block_description_files() -> Iterator[str]:
    """Yield the path of each block description that GRC finds: ours, the user's and its own."""
    from gnuradio import gr

    places = (
        os.environ.get("GRC_HIER_PATH", "~/.grc_gnuradio"),
        os.path.join(os.environ.get("XDG_STATE_HOME", "~/.local/state"), "gnuradio"),
        grc_environment()["GRC_BLOCKS_PATH"],
        *(gr.prefs().get_string("grc", f"{kind}_blocks_path", "") for kind in ("local", "global")),
    )
    for place in filter(None, os.pathsep.join(places).split(os.pathsep)):
        place = os.path.expanduser(place)
        if place.endswith(".yml"):
            yield place
        for folder, _, names in sorted(os.walk(place)):
            yield from (
                os.path.join(folder, name) for name in sorted(names) if name.endswith(".yml")
            )


def _neighbouring_sources(file: Path, text: bytes) -> Iterator[str]:
    """Yield the paths of the .grc and .py files that a flowgraph may use.

    They lie beside the flowgraph's `file`, or in the folders for hierarchical blocks that its
    contents, `text`, name.
    """
    named = re.search(rb"hier_block_src_path: *['\"]?([^'\"\r\n]*)", text)
    here = os.path.dirname(os.path.realpath(file))
    for place in sorted({"", *os.fsdecode(named[1] if named else b"").split(":")}):
        with suppress(OSError, ValueError):
            folder = os.path.normpath(os.path.join(here, place))
            for name in sorted(os.listdir(folder)):
                if name.endswith((".grc", ".py")):
                    yield os.path.join(folder, name)


def _checksum(folder: Path) -> bytes:
    """Return the SHA-256 of the names and contents of a folder's Python files, in hexadecimal."""
    modules = [(each.name, each.read_bytes()) for each in sorted(folder.glob("*.py"))]
    return hashlib.sha256(ascii(modules).encode()).hexdigest().encode()


def _is_intact(folder: Path) -> bool:
    """Return whether a cached folder exists, and its Python files match its stored checksum."""
    try:
        return (folder / _CHECKSUM_FILE).read_bytes() == _checksum(folder)
    except OSError:
        return False


def _compile_into_cache(file: Path, folder: Path) -> None:
    """Compile a .grc file in a temporary folder, and then rename that to the cached `folder`."""
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as scratch:
        fresh = Path(scratch, "fresh")
        fresh.mkdir()
        _run_compiler(file, fresh)
        shutil.rmtree(fresh / _CHECKSUM_FILE, ignore_errors=True)
        (fresh / _CHECKSUM_FILE).write_bytes(_checksum(fresh))
        with suppress(OSError):  # Another node may have finished first.
            if os.path.lexists(folder) and not _is_intact(folder):
                folder.rename(Path(scratch, "damaged"))
            fresh.rename(folder)
    if not _is_intact(folder):
        raise RunFailed(f"the cache {folder} is damaged; delete it, or set XDG_CACHE_HOME")


def _run_compiler(file: Path, folder: Path) -> None:
    """Run GRC's compiler on a .grc file in a separate process, with its output in `folder`.

    Raises:
        BadInput: The flowgraph has errors.
        RunFailed: The compiler took too long, or could not write its output.
    """
    command = [*python_command("gr_pnc.apps.runner.grc_compiler"), "-o", str(folder)]
    try:
        done = subprocess.run(
            [*command, os.path.realpath(file)],
            env=grc_environment() | {"PYTHONUTF8": "1", "PYTHONIOENCODING": "utf-8:replace"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_COMPILE_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise RunFailed(f"GRC took over {_COMPILE_TIMEOUT_S} s to compile {file}") from None
    disk_full = _DISK_FULL.search(done.stderr)
    if done.returncode and disk_full:
        raise RunFailed(f"cannot write in {folder.parents[1]}: {disk_full[1]}; set XDG_CACHE_HOME")
    if done.returncode or not any(folder.glob("*.py")):
        raise BadInput(
            f"{file} does not compile; open it with `pnc grc` and fix the red blocks. "
            f"GRC says: {_error_summary(done.stdout + done.stderr)}"
        )


def _error_summary(output: str) -> str:
    """Return the last lines of GRC's output that describe errors, joined into one line."""
    lines = [line.strip() for line in output.partition(">>> Loading:")[2].splitlines()[1:]]
    irrelevant = (">>> Done", "Traceback", "File ", "***", "^", "Compilation error")
    kept = [line for line in lines if line and not line.startswith(irrelevant)]
    return " ".join(kept[-_MAX_ERROR_LINES:] or output.splitlines()[-1:])[:_MAX_ERROR_CHARACTERS]


def _put_on_import_path(folder: Path, beside: Path) -> None:
    """Make a flowgraph's Python blocks and modules importable, in place of earlier versions.

    Args:
        folder: The cached folder with the flowgraph's generated Python.
        beside: The folder of the .grc file, which may hold modules of the user's.
    """
    cache_prefix = str(folder.parent / "flowgraph-")
    others = [each for each in sys.path if not str(each).startswith(cache_prefix)]
    # Companion leaves its own copies of the Python blocks beside the file, and they may be older.
    place = others.index(str(beside)) if str(beside) in others else len(others)
    sys.path[:] = [*others[:place], str(folder), str(beside), *others[place + 1 :]]
    for name in (each.stem for each in folder.glob("*.py")):
        if str(getattr(sys.modules.get(name), "__file__", "")).startswith(cache_prefix):
            del sys.modules[name]


class Flowgraph:
    """A .grc file that has been compiled and imported.

    Attributes:
        top_block_class: The subclass of `gr.top_block` that GRC generated.
    """

    def __init__(self, file: Path) -> None:
        """Compile and import a .grc file, or raise BadInput if it is not a valid top block."""
        self._file = file
        folder = compiled(file)
        # Only the module of a top block has a `main` function, with this argument.
        modules = folder.glob("*.py")
        main = next((each for each in modules if b"top_block_cls=" in each.read_bytes()), None)
        if main is None:
            raise BadInput(f"{file} is a hierarchical block; set its Generate Options to No GUI")
        _put_on_import_path(folder, file.resolve().parent)
        spec = importlib.util.spec_from_file_location(f"flowgraph_{main.stem}", main)
        assert spec and spec.loader
        self._module: ModuleType = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(self._module)
        except Exception as error:
            raise BadInput(f"{file}: {type(error).__name__}: {error}") from None
        self.top_block_class: Any = getattr(self._module, main.stem)

    def build(self, **parameters: Any) -> Any:
        """Return a new top block with these values for its Parameter blocks.

        The values reach the blocks as arguments, and never as text in generated code. The
        flowgraph's "after_init" snippets have been run on the top block.
        """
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
        """Run the Python Snippets of one section: "after_init", "after_start" or "after_stop"."""
        snippets = getattr(self._module, f"snippets_main_{section}", None)
        if snippets:
            try:
                snippets(top)
            except (BadInput, RunFailed):
                raise
            except Exception as error:
                raise RunFailed(
                    f"{self._file}: a snippet failed: {describe_exception(error)}"
                ) from None
