"""The pnc command."""

import importlib
import os
import signal
import sys
from types import FrameType
from typing import Any

from gr_pnc import __version__
from gr_pnc.apps import failures, streams
from gr_pnc.errors import BadInput

# Each is a module in commands/ with a function `command`. Only the chosen one is imported.
COMMANDS = {
    "loopback": "Run the air and all three nodes on this machine.",
    "run": "Run one node, or the air.",
    "check": "Validate a config; show its schedule and the rates to expect.",
    "simulate": "Measure FER and throughput by Monte Carlo.",
    "sweep": "Run the whole link over config values and seeds.",
    "design": "Choose each level's rate for a size or an SNR.",
    "reproduce": "Redraw the paper's figures, and ours.",
    "replay": "Decode and plot a recording.",
    "survey": "Measure a rig from its recordings, and write a config that imitates it.",
    "monitor": "Watch a running node.",
    "playground": "Try the lattice blocks in a window, with sliders.",
    "grc": "Open a flowgraph in GNU Radio Companion.",
    "doctor": "Check the installation and the radios.",
    "bench": "Measure speed.",
}


def main() -> None:
    # Our matrices are small: BLAS threads would only spin, and take cores from the other nodes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # and not under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _interrupt_again
    try:
        with streams.guarded():
            _run()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except streams.ReaderGone:
        sys.exit(128 + signal.SIGPIPE)
    except Exception as error:
        print(f"pnc: {failures.explained(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)


def _interrupt_again(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in a finaliser, or in one of the compiler's callbacks."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        sys.setprofile(_interrupt_at_the_next_call)
    else:
        sys.__unraisablehook__(lost)


def _interrupt_at_the_next_call(frame: FrameType, event: str, _: object) -> None:
    """Not within the hook, where it would be dropped once more. Raising unsets this function."""
    if event.endswith("call") and frame.f_code is not _interrupt_again.__code__:
        raise KeyboardInterrupt


def _run() -> None:
    """Nothing outside the standard library is imported before this, as it may be broken."""
    chosen = next((name for name in sys.argv[1:2] if name in COMMANDS), None)
    with failures.importing(as_json=chosen == "doctor" and "--json" in sys.argv):
        import typer

        module = importlib.import_module(f"gr_pnc.apps.commands.{chosen}") if chosen else None

    def print_version(wanted: bool) -> None:
        if wanted:
            print(f"gr-pnc {__version__}")
            raise typer.Exit

    def top(
        version: bool = typer.Option(
            False, "--version", callback=print_version, is_eager=True, help="Print the version."
        ),
    ) -> None:
        """A testbed for lattice-coded physical-layer network coding."""

    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(top)
    for name, summary in COMMANDS.items():
        app.command(name, short_help=summary)(module.command if module and name == chosen else top)
    app(prog_name="pnc")
