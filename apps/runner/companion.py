"""Making our blocks known to a GNU Radio Companion that `pnc` did not start."""

import sysconfig
from pathlib import Path

import yaml

from gr_pnc.apps.flowgraph import blocks_folder
from gr_pnc.errors import BadInput
from gr_pnc.host.files import replacing


def install_folder() -> Path:
    """Inside the folder in which Companion looks for the user's own blocks."""
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip
    from gnuradio.grc.core.Config import Config

    return Path(Config(version=gr.version(), prefs=gr.prefs()).hier_block_lib_dir) / "gr-pnc"


def gtk_fault() -> str | None:
    """Why Companion's window cannot open, whatever the display."""
    try:
        import gi

        for library, version in (("Gtk", "3.0"), ("PangoCairo", "1.0")):
            gi.require_version(library, version)
    except (ImportError, ValueError) as error:
        return f"Companion needs GTK 3 ({error}): apt install gir1.2-gtk-3.0 python3-gi-cairo"
    return None


def install() -> Path:
    folder, pages = install_folder(), _pages()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("pnc_*.block.yml"):
            if old.name not in pages:
                old.unlink()
    except OSError as error:
        raise BadInput(f"cannot write {folder}: {error.strerror}") from None
    for name, text in pages.items():
        with replacing(folder / name) as partial:
            partial.write_text(text, encoding="utf-8")
    return folder


def is_current(folder: Path) -> bool:
    """Whether `install` would change nothing."""
    try:
        found = {page.name: page.read_bytes() for page in folder.glob("pnc_*.block.yml")}
    except OSError:
        return False
    return found == {name: text.encode() for name, text in _pages().items()}


def _pages() -> dict[str, str]:
    """Each block's page. Companion runs the system's Python, so the imports add our packages."""
    packages = _literal(sysconfig.get_path("purelib"))
    preamble = (
        f"import site, sys; {packages} in sys.path "
        f"or (sys.path.insert(0, {packages}), site.addsitedir({packages}))\n"
    )
    pages = {}
    for file in sorted(blocks_folder().glob("*.block.yml")):
        page = yaml.safe_load(file.read_bytes())
        page["templates"]["imports"] = preamble + page["templates"]["imports"]
        pages[file.name] = yaml.safe_dump(page, sort_keys=False)
    return pages


def _literal(text: str) -> str:
    """A Python string in which GRC's templates find nothing to expand.

    >>> print(_literal("/a/$'b"))
    '/a/\\U00000024\\U00000027b'
    """
    plain = "/._- "
    parts = (c if c in plain or (c.isascii() and c.isalnum()) else f"\\U{ord(c):08x}" for c in text)
    return f"'{''.join(parts)}'"
