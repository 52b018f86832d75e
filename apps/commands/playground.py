"""`pnc playground`: run the four lattice blocks in one window, with sliders for the channel."""

from pathlib import Path
from typing import Annotated

from gr_pnc.apps.flowgraph import packaged_flowgraph
from gr_pnc.apps.options import ConfigArgument, SetOption, flag, stderr
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.compile_lock import compile_lock
from gr_pnc.node.warm_up import warm_up_codecs


def command(
    config: ConfigArgument = None,
    flowgraph: Annotated[
        Path | None, flag("MY.grc", "Run your own copy of playground.grc.")
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Try the lattice blocks in a window with sliders.

    The sliders set the SNR, and the gain and phase offsets between the two end nodes. The window
    shows the sum that the relay receives, and the frame error rate (FER).
    """
    settings = load(config, overrides or ())
    with compile_lock(stderr.print):
        warm_up_codecs(schedule_for(settings))
    from gr_pnc.apps.runner.window import run_window

    run_window(flowgraph or packaged_flowgraph("playground"), config=settings.without_air())
