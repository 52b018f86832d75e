"""`pnc grc`: open flowgraphs in GNU Radio Companion, with gr-pnc's blocks available."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from gr_pnc.apps.flowgraph import grc_environment, packaged_flowgraph
from gr_pnc.apps.options import flag, stderr, stdout
from gr_pnc.apps.runner import companion
from gr_pnc.apps.runner.python import python_command
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host.files import replacing

PACKAGED_FLOWGRAPHS = ("playground", "relay", "robot", "controller", "monitor")
"""The flowgraphs that come with gr-pnc."""


def command(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help=f"A .grc file, or a packaged flowgraph: {', '.join(PACKAGED_FLOWGRAPHS)}. "
            "Default: all packaged flowgraphs.",
            show_default=False,
        ),
    ] = "",
    folder: Annotated[
        Path,
        flag("DIR", "The folder for copies of the packaged flowgraphs. Default: pnc-flowgraphs."),
    ] = Path("pnc-flowgraphs"),
    install: Annotated[
        bool,
        typer.Option(
            "--install", help="Add the PNC blocks to gnuradio-companion itself, and open nothing."
        ),
    ] = False,
) -> None:
    """Open a flowgraph in GNU Radio Companion, with the PNC blocks available.

    A packaged flowgraph is copied first, so you can edit it freely.

    Example: pnc grc relay
    """
    if install:
        if file:
            raise BadInput("--install opens no flowgraph; give either a file or --install")
        stdout.print(
            "gnuradio-companion now lists the blocks in the category PNC. "
            f"To undo this, delete {companion.install()}"
        )
        return
    flowgraphs = [_find_flowgraph(name) for name in ([file] if file else PACKAGED_FLOWGRAPHS)]
    _check_companion_can_start()
    paths = [_editable_copy(path, folder) if _is_packaged(path) else path for path in flowgraphs]
    # Companion runs flowgraphs with its own Python interpreter, so it must be started with ours.
    arguments = [*python_command("gnuradio.grc.main"), *(str(path.resolve()) for path in paths)]
    os.execve(arguments[0], arguments, grc_environment())


def _check_companion_can_start() -> None:
    """Raise RunFailed if GNU Radio Companion lacks the GTK libraries or a display."""
    fault = companion.gtk_fault()
    if fault:
        raise RunFailed(fault)
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        raise RunFailed("Companion needs a display, and there is none; over ssh, use ssh -X")


def _find_flowgraph(name: str) -> Path:
    """Return the file `name` if it exists, or else the packaged flowgraph of that name."""
    if os.path.isfile(name):
        return Path(name)
    stem = name.lower().removesuffix(".grc")
    if stem in PACKAGED_FLOWGRAPHS:
        return packaged_flowgraph(stem)
    raise BadInput(
        f"{name}: no such file; name a .grc file, or one of {', '.join(PACKAGED_FLOWGRAPHS)}"
    )


def _is_packaged(file: Path) -> bool:
    """Return whether a file is one of the flowgraphs that come with gr-pnc."""
    return file.resolve() in [packaged_flowgraph(name).resolve() for name in PACKAGED_FLOWGRAPHS]


def _editable_copy(packaged: Path, folder: Path) -> Path:
    """Copy a packaged flowgraph into `folder`, tell the user how to run it, and return the copy.

    An existing copy is kept, because it may hold the user's edits.
    """
    copy = folder / packaged.name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not copy.exists():
            with replacing(copy) as partial:
                partial.write_bytes(packaged.read_bytes())
    except OSError as error:
        raise BadInput(f"cannot write in {folder}: {error.strerror}; change --folder") from None
    name = packaged.stem
    subcommand = name if name in ("playground", "monitor") else f"run {name}"
    stderr.print(f"Your copy is {copy}. To run it, use `pnc {subcommand}` with --flowgraph.")
    return copy
