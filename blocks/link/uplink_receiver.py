"""Uplink Receiver."""

from collections.abc import Sequence

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.node.relay_receiver import RelayReceiver


class UplinkReceiver(SampleSink):
    """The relay's samples in; on `out`, one PDU a cycle, also when it heard nothing.

    The PDU holds the symbols that the ends sent together, with each end's gains and header.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Uplink Receiver", config, overrides, "out")
        self._receiver = RelayReceiver(self.schedule)

    def take(self, time: int, samples: Samples) -> None:
        for result in self._receiver.feed(time, samples):
            self.emit("out", result)
