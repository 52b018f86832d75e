"""The Uplink Receiver block: the relay's demodulation and channel estimation."""

from collections.abc import Sequence

from gr_pnc.arrays import Samples
from gr_pnc.blocks.conversion.receptions import uplink_reception_fields
from gr_pnc.blocks.runtime.base import ConfigLike
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.node.relay_receiver import RelayReceiver


class UplinkReceiver(SampleSink):
    """A block that takes the relay's samples, and gives one PDU per cycle on `out`.

    The PDU holds the symbols that the end nodes sent together, with each end node's channel gains
    and header. It is empty if no payload was received.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        """Load the config, and register the ports."""
        super().__init__("Uplink Receiver", config, overrides, "out")
        self._receiver = RelayReceiver(self.schedule)

    def take(self, time: int, samples: Samples) -> None:
        """Publish a PDU for each cycle that the samples complete. The first is at `time`."""
        for reception in self._receiver.feed(time, samples):
            symbols = reception.payload.values if reception.payload else NO_SAMPLES
            self.publish("out", symbols, **uplink_reception_fields(reception))
