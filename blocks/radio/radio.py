"""The Radio block, which connects a node to a USRP or to the channel emulator."""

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
    """Transmits the bursts on `in`, and outputs the received samples with `rx_time` tags.

    The config's `radio.backend` chooses between a USRP and the channel emulator.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        role: str = "robot",
        overrides: Sequence[str] = (),
        record: str = "",
    ) -> None:
        """Open the radio, and compile or load the kernels that the node will need.

        Args:
            config: A config, a config file, or the name of a packaged config.
            role: The node that the block is part of: "robot", "controller" or "relay".
            overrides: Changes to the config, each as "key=value".
            record: A folder in which to also save the received samples as SigMF, or "" for none.
        """
        sample_stream = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "Radio", gr.io_signature(0, 0, 0), sample_stream)
        self.message_port_register_hier_in("in")
        schedule = schedule_of(config, overrides)
        node = role_named(role)
        settings = schedule.config
        say = supervision.current().say
        # The warm-up may take a minute. The USRP is opened first, so that an error shows at once.
        usrp = Usrp(settings.radio, node, say) if settings.radio.backend == "uhd" else None
        warm_up(schedule, say)
        if usrp:
            say(usrp.describe())
            if settings.radio.realtime_priority:
                priority.raise_priority(priority.NODE)
            self._source = UsrpRadio(settings, usrp)
            self._sink = self._source
        else:
            self._source = AirSource(settings, node)
            self._sink = AirSink(settings, self._source)
        self.connect(self._source, self)
        self.msg_connect(self, "in", self._sink, "in")
        if record:
            self._recorder = SampleRecorder(settings, node, Path(record))
            self.connect(self._source, self._recorder)
