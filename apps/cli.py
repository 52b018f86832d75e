"""The entry point of the `pnc` command: it picks the subcommand and sets the exit code.

The exit code is 0 on success, 1 if a run failed, and 2 on bad input. As in a shell, it is 130 after
Ctrl-C, and 141 if the program that reads stdout has closed the pipe.

Until `_run_subcommand` starts, nothing is imported but the standard library and our own light
modules. A broken third-party package can therefore be reported in one line.
"""

import importlib
import os
import signal
import sys
from types import FrameType
from typing import Any

from gr_pnc import __version__
from gr_pnc.apps import failures, streams
from gr_pnc.errors import BadInput

COMMANDS = {
    "loopback": "Run all three nodes and the channel emulator on this machine.",
    "run": "Run one node, or the channel emulator.",
    "check": "Validate a config, and show its cycle and goodput.",
    "simulate": "Simulate error rate and throughput on a Gaussian channel.",
    "sweep": "Simulate the whole link over a grid of config values.",
    "design": "Choose the code rate of each lattice level.",
    "reproduce": "Compute the paper's figures and our additional ones.",
    "replay": "Decode and plot a recording.",
    "survey": "Measure a radio setup from its recordings.",
    "monitor": "Show live plots of a running node.",
    "playground": "Try the lattice blocks in a window with sliders.",
    "grc": "Open a flowgraph in GNU Radio Companion.",
    "doctor": "Check the installation and the radios.",
    "bench": "Measure the processing speed on this machine.",
}
"""The summary of each subcommand, by name. Each is a module in `commands` with a function
`command`, and only the module that the user names is imported."""

_SIGNAL_EXIT_BASE = 128
"""A shell reports a program that a signal ended as this number plus the signal's number."""


def main() -> None:
    """Run the subcommand named in `sys.argv`, and turn any error into one line and an exit code."""
    # Our matrices are small. Extra BLAS threads would only spin, and take cores from other nodes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _install_interrupt_handlers()
    try:
        with streams.guarded():
            _run_subcommand()
    except KeyboardInterrupt:
        sys.exit(_SIGNAL_EXIT_BASE + signal.SIGINT)
    except streams.StdoutPipeClosed:
        sys.exit(_SIGNAL_EXIT_BASE + signal.SIGPIPE)
    except Exception as error:
        print(f"pnc: {failures.error_message(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)


def _install_interrupt_handlers() -> None:
    """Make SIGTERM and SIGHUP act like Ctrl-C, and make sure that no Ctrl-C is lost."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Under `nohup`, SIGHUP is already ignored, and it must stay so.
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _retry_lost_interrupt


def _retry_lost_interrupt(unraisable: Any) -> None:
    """Arrange to raise a KeyboardInterrupt again that Python had to discard.

    This is a `sys.unraisablehook`. Python discards an exception that is raised in a finaliser
    (`__del__`) or in a callback of Numba's compiler, so a Ctrl-C at such a moment would be lost.

    Args:
        unraisable: Python's record of the discarded exception. Other types of exception go on to
            the default hook.
    """
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        sys.setprofile(_interrupt_at_next_call)
    else:
        sys.__unraisablehook__(unraisable)


def _interrupt_at_next_call(frame: FrameType, event: str, _: object) -> None:
    """Raise KeyboardInterrupt at the next function call outside `_retry_lost_interrupt`.

    This is a `sys.setprofile` callback, which Python removes as soon as it raises. Inside the
    unraisable hook the exception would only be discarded again.
    """
    if event.endswith("call") and frame.f_code is not _retry_lost_interrupt.__code__:
        raise KeyboardInterrupt


def _run_subcommand() -> None:
    """Import the subcommand named in `sys.argv`, then let Typer parse the arguments and run it."""
    chosen = next((name for name in sys.argv[1:2] if name in COMMANDS), None)
    with failures.explaining_import_errors(as_json=chosen == "doctor" and "--json" in sys.argv):
        import typer

        module = importlib.import_module(f"gr_pnc.apps.commands.{chosen}") if chosen else None

    def print_version(requested: bool) -> None:
        """Print gr-pnc's version and exit, if `--version` was given."""
        if requested:
            print(f"gr-pnc {__version__}")
            raise typer.Exit

    def top_level(
        version: bool = typer.Option(
            False, "--version", callback=print_version, is_eager=True, help="Print the version."
        ),
    ) -> None:
        """A testbed for lattice-coded physical-layer network coding (PNC).

        Two end nodes, the robot and the controller, exchange data through a relay. They transmit
        at the same time, and the relay decodes the sum of their signals and broadcasts it.

        For a first run, which needs no radio, type: pnc loopback
        """  # This docstring is the text of `pnc --help`.

    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(top_level)
    for name, summary in COMMANDS.items():
        # The other subcommands are only listed, so any function can stand in for them.
        function = module.command if module and name == chosen else top_level
        app.command(name, short_help=summary)(function)
    app(prog_name="pnc")
