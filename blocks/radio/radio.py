"""Radio."""

from collections.abc import Sequence
from pathlib import Path

from gnuradio import gr

from gr_pnc.blocks.radio.air_radio import AirSink, AirSource
from gr_pnc.blocks.radio.sample_recorder import SampleRecorder
from gr_pnc.blocks.radio.usrp import Usrp
from gr_pnc.blocks.radio.usrp_radio import UsrpRadio
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.base import ConfigLike, role_named, schedule_of
from gr_pnc.host import priority
from gr_pnc.node.warm_up import warm_up


class Radio(gr.hier_block2):
    """Bursts on `in`; out, the samples heard, tagged with `rx_time`. `radio.backend` says where.

    `record` names a folder, in which the samples are also kept as SigMF.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        role: str = "robot",
        overrides: Sequence[str] = (),
        record: str = "",
    ) -> None:
        samples = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "Radio", gr.io_signature(0, 0, 0), samples)
        self.message_port_register_hier_in("in")
        schedule = schedule_of(config, overrides)
        node, settings, say = role_named(role), schedule.config, supervision.current().say
        # Before the warm-up, which may take a minute, so that a wrong setting shows at once.
        usrp = Usrp(settings.radio, node, say) if settings.radio.backend == "uhd" else None
        warm_up(schedule, say)
        if usrp:
            say(usrp.describe())
            if settings.radio.realtime_priority:
                priority.raise_priority(priority.NODE)
            self._source = self._sink = UsrpRadio(settings, usrp)
        else:
            self._source = AirSource(settings, node)
            self._sink = AirSink(settings, self._source)
        self.connect(self._source, self)
        self.msg_connect(self, "in", self._sink, "in")
        if record:
            self._recorder = SampleRecorder(settings, node, Path(record))
            self.connect(self._source, self._recorder)
