"""Installs our blocks for a GNU Radio Companion (GRC) that `pnc` did not start.

Companion learns of a block from its description, which is a file named *.block.yml.
"""

import string
import sysconfig
from pathlib import Path

import yaml

from gr_pnc.apps.flowgraph import blocks_folder
from gr_pnc.errors import BadInput
from gr_pnc.host.files import replacing


def install_folder() -> Path:
    """Return our subfolder of the folder in which Companion looks for the user's own blocks."""
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip
    from gnuradio.grc.core.Config import Config

    return Path(Config(version=gr.version(), prefs=gr.prefs()).hier_block_lib_dir) / "gr-pnc"


def gtk_fault() -> str | None:
    """Return a message with the cure if GTK 3, which Companion needs, is missing. Else None."""
    try:
        import gi

        for library, version in (("Gtk", "3.0"), ("PangoCairo", "1.0")):
            gi.require_version(library, version)
    except (ImportError, ValueError) as error:
        return f"Companion needs GTK 3 ({error}): apt install gir1.2-gtk-3.0 python3-gi-cairo"
    return None


def install() -> Path:
    """Write our block descriptions to `install_folder`, remove outdated ones, and return it."""
    folder = install_folder()
    descriptions = _block_descriptions()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("pnc_*.block.yml"):
            if old.name not in descriptions:
                old.unlink()
    except OSError as error:
        raise BadInput(f"cannot write {folder}: {error.strerror}") from None
    for name, text in descriptions.items():
        with replacing(folder / name) as partial:
            partial.write_text(text, encoding="utf-8")
    return folder


def is_current(folder: Path) -> bool:
    """Return whether this folder already holds exactly what `install` would write."""
    try:
        found = {file.name: file.read_bytes() for file in folder.glob("pnc_*.block.yml")}
    except OSError:
        return False
    return found == {name: text.encode() for name, text in _block_descriptions().items()}


def _block_descriptions() -> dict[str, str]:
    """Return the YAML text of each of our block descriptions, by file name.

    Companion runs the system's Python. So each block's imports are changed to add this
    environment's packages to the import path first.
    """
    packages = _python_literal(sysconfig.get_path("purelib"))
    preamble = (
        f"import site, sys; {packages} in sys.path "
        f"or (sys.path.insert(0, {packages}), site.addsitedir({packages}))\n"
    )
    descriptions = {}
    for file in sorted(blocks_folder().glob("*.block.yml")):
        description = yaml.safe_load(file.read_bytes())
        description["templates"]["imports"] = preamble + description["templates"]["imports"]
        descriptions[file.name] = yaml.safe_dump(description, sort_keys=False)
    return descriptions


def _python_literal(text: str) -> str:
    r"""Return text as a Python string literal in which GRC's templates find nothing to expand.

    >>> print(_python_literal("/a/$'b"))
    '/a/\U00000024\U00000027b'
    """
    safe = string.ascii_letters + string.digits + "/._- "
    parts = (each if each in safe else f"\\U{ord(each):08x}" for each in text)
    return f"'{''.join(parts)}'"
