"""pnc playground: the four lattice blocks in one window, with sliders."""

from pathlib import Path
from typing import Annotated

from gr_pnc.apps.flowgraph import packaged_flowgraph
from gr_pnc.apps.options import ConfigArgument, SetOption, flag, stderr
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import one_at_a_time, warm_up_codecs


def command(
    config: ConfigArgument = None,
    flowgraph: Annotated[Path | None, flag("MY.grc", "Run your own playground.grc.")] = None,
    overrides: SetOption = None,
) -> None:
    """Move the SNR and the gain and phase offsets, and watch the sum and the FER."""
    settings = load(config, overrides or ())
    with one_at_a_time(stderr.print):
        warm_up_codecs(schedule_for(settings))
    from gr_pnc.apps.runner.window import run_window

    run_window(flowgraph or packaged_flowgraph("playground"), config=settings.without_air())
