"""Relay PNC Decoder."""

from collections.abc import Sequence

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.channel_meta import BOTH, gain_of, noise_of
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.schemes.base import Uplink, blocks_filling, senders_in, to_bytes


class RelayPncDecoder(PduBlock):
    """The sum of both ends' symbols on `in`; the bytes that the relay broadcasts on `out`.

    It reads `robot_gain`, `controller_gain` and `noise_var` from the metadata, and adds
    `blocks`, `ok` (one for each block) and `rotation`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Relay PNC Decoder", config, overrides, "out")
        self.listen("in", self._decode)

    def _decode(self, received: Pdu) -> None:
        senders = senders_in(received.get("senders", BOTH))
        if not received.size or not senders:
            return self.publish("out", b"", received.meta)
        exchange, cells = self.mode_of(received).exchange, received.samples
        blocks = blocks_filling(
            len(cells), lambda n: sum(exchange.slots(n)), exchange, received.get("blocks")
        )
        gains = {end: gain_of(received, f"{end}_gain") for end in senders}
        uplink = Uplink(cells, gains, noise_of(received))
        bits, ok, rotation = exchange.relay(uplink, blocks, self.schedule.rotates)
        self.publish("out", to_bytes(bits), received.meta, blocks=blocks, ok=ok, rotation=rotation)
