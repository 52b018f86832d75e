"""pnc monitor: a window on a running node."""

from pathlib import Path
from typing import Annotated

import typer

from gr_pnc.apps.flowgraph import packaged_flowgraph
from gr_pnc.apps.options import flag
from gr_pnc.observe.feed import USUAL_ADDRESS, monitor_address


def command(
    address: Annotated[
        str, typer.Argument(help="What the node was given with --monitor.")
    ] = USUAL_ADDRESS,
    flowgraph: Annotated[Path | None, flag("MY.grc", "Run your own copy of monitor.grc.")] = None,
) -> None:
    """Show a node's constellation, alignment, CFO, SNR, FER and goodput as it runs."""
    address = monitor_address(address)
    from gr_pnc.apps.runner.window import run_window

    run_window(flowgraph or packaged_flowgraph("monitor"), address=address)
