"""`pnc monitor`: show live plots of a running node."""

from pathlib import Path
from typing import Annotated

import typer

from gr_pnc.apps.flowgraph import packaged_flowgraph
from gr_pnc.apps.options import flag
from gr_pnc.observe.feed import DEFAULT_ADDRESS, monitor_address


def command(
    address: Annotated[
        str,
        typer.Argument(
            metavar="ADDRESS",
            help=f"The address that the node was given with --monitor. Default: {DEFAULT_ADDRESS}.",
            show_default=False,
        ),
    ] = DEFAULT_ADDRESS,
    flowgraph: Annotated[Path | None, flag("MY.grc", "Run your own copy of monitor.grc.")] = None,
) -> None:
    """Show live plots of a running node in a window.

    The plots show the constellation, the alignment of the two uplinks, the carrier frequency
    offset (CFO), the SNR, the frame error rate (FER) and the goodput.

    Example: start `pnc loopback --monitor relay=5620`, then `pnc monitor`.
    """
    address = monitor_address(address)
    from gr_pnc.apps.runner.window import run_window

    run_window(flowgraph or packaged_flowgraph("monitor"), address=address)
