"""pnc grc: GNU Radio Companion, with our blocks."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from gr_pnc.apps.flowgraph import grc_environment, packaged_flowgraph
from gr_pnc.apps.options import flag, stderr, stdout
from gr_pnc.apps.runner import companion
from gr_pnc.apps.runner.python import python_running
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host.files import replacing

NAMES = ("playground", "relay", "robot", "controller", "monitor")


def command(
    file: Annotated[
        str,
        typer.Argument(
            metavar="[FILE]",
            help=f"A .grc file, or one of {', '.join(NAMES)}. Default: all of these.",
            show_default=False,
        ),
    ] = "",
    folder: Annotated[
        Path, flag("DIR", "Where your copies of our flowgraphs go. Default: pnc-flowgraphs.")
    ] = Path("pnc-flowgraphs"),
    install: Annotated[
        bool, typer.Option("--install", help="Let a plain gnuradio-companion use our blocks.")
    ] = False,
) -> None:
    """Open a flowgraph in Companion. Ours are opened as copies, which you may edit."""
    if install:
        if file:
            raise BadInput("--install opens nothing; leave out the file, or --install")
        stdout.print(
            f"gnuradio-companion now has the blocks, under PNC. To undo this, delete "
            f"{companion.install()}"
        )
        return
    wanted = [_located(each) for each in ([file] if file else NAMES)]
    if fault := companion.gtk_fault():
        raise RunFailed(fault)
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        raise RunFailed("Companion needs a display, and there is none; over ssh, use ssh -X")
    opened = [_copied(each, folder) if _is_ours(each) else each for each in wanted]
    # Companion runs flowgraphs with its own interpreter, so that must be this one.
    arguments = [*python_running("gnuradio.grc.main"), *(str(each.resolve()) for each in opened)]
    os.execve(arguments[0], arguments, grc_environment())


def _located(name: str) -> Path:
    if os.path.isfile(name):
        return Path(name)
    if (stem := name.lower().removesuffix(".grc")) in NAMES:
        return packaged_flowgraph(stem)
    raise BadInput(f"{name}: no such file; name a .grc file, or one of {', '.join(NAMES)}")


def _is_ours(file: Path) -> bool:
    return file.resolve() in [packaged_flowgraph(name).resolve() for name in NAMES]


def _copied(ours: Path, folder: Path) -> Path:
    """An earlier copy, with the user's edits, is kept."""
    copy = folder / ours.name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not copy.exists():
            with replacing(copy) as partial:
                partial.write_bytes(ours.read_bytes())
    except OSError as error:
        raise BadInput(f"cannot write in {folder}: {error.strerror}; change --folder") from None
    run = f"run {ours.stem}" if ours.stem not in ("playground", "monitor") else ours.stem
    stderr.print(f"Your copy is {copy}; `pnc {run}` runs it with --flowgraph.")
    return copy
