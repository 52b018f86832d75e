"""The Downlink Receiver block: an end node's synchronisation and channel estimation."""

from collections.abc import Sequence

from gr_pnc.arrays import Samples
from gr_pnc.blocks.conversion.receptions import downlink_reception_fields
from gr_pnc.blocks.runtime.base import ConfigLike, end_named
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.node.end_receiver import EndReceiver


class DownlinkReceiver(SampleSink):
    """A block that takes an end node's samples, and gives one PDU per cycle on `out`.

    The PDU holds the relay's symbols with their channel gains, and the plan for the uplink that
    answers them. It is empty if no downlink was received.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        role: "robot" or "controller".
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        """Load the config, and register the ports."""
        super().__init__("Downlink Receiver", config, overrides, "out")
        self._receiver = EndReceiver(self.schedule, end_named(role))

    def take(self, time: int, samples: Samples) -> None:
        """Publish a PDU for each cycle that the samples complete. The first is at `time`."""
        for reception in self._receiver.feed(time, samples):
            symbols = reception.payload.values if reception.payload else NO_SAMPLES
            self.publish("out", symbols, **downlink_reception_fields(reception))
