"""The pnc command."""

import importlib
import os
import signal
import sys

import typer

from gr_pnc import __version__
from gr_pnc.errors import BadInput, RunFailed

# Each is a module in commands/ with a function `command`. Only the chosen one is imported.
COMMANDS = {
    "loopback": "Run the air and all three nodes on this machine.",
    "run": "Run one node, or the air.",
    "check": "Validate a config; show its schedule and the rates to expect.",
    "simulate": "Measure FER and throughput by Monte Carlo.",
    "design": "Choose each level's rate for a size or an SNR.",
    "reproduce": "Redraw the paper's figures, and ours.",
    "replay": "Decode and plot a recording.",
    "monitor": "Watch a running node.",
    "playground": "Try the lattice blocks in a window, with sliders.",
    "grc": "Open a flowgraph in GNU Radio Companion.",
    "doctor": "Check the installation and the radios.",
    "bench": "Measure speed.",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gr-pnc {__version__}")
        raise typer.Exit


def _top(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """A testbed for lattice-coded physical-layer network coding."""


def main() -> None:
    # Our matrices are small: BLAS threads would only spin, and take cores from the other nodes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_top)
    try:
        for name, summary in COMMANDS.items():
            chosen = name in sys.argv[1:2]
            function = (
                importlib.import_module(f"gr_pnc.apps.commands.{name}").command if chosen else _top
            )
            app.command(name, short_help=summary)(function)
        app(prog_name="pnc")
    except (BadInput, RunFailed) as error:
        print(f"pnc: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
