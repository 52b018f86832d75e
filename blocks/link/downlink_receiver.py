"""Downlink Receiver."""

from collections.abc import Sequence

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike, end_named
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.node.end_receiver import EndReceiver


class DownlinkReceiver(SampleSink):
    """An end's samples in; on `out`, one PDU a cycle, also when it heard nothing.

    The PDU holds the relay's symbols and their gains, and the plan for the answering uplink.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Downlink Receiver", config, overrides, "out")
        self._receiver = EndReceiver(self.schedule, end_named(role))

    def take(self, time: int, samples: Samples) -> None:
        for result in self._receiver.feed(time, samples):
            self.emit("out", result)
