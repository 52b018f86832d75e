"""Burst Transmitter."""

from collections.abc import Sequence

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu
from gr_pnc.node import bursts
from gr_pnc.phy.ofdm import Timing


class BurstTransmitter(PduBlock):
    """Lattice symbols on `in`, with the link's `header` and `timing`; an OFDM burst on `out`.

    The burst's `start` is in samples of the radio's clock. No header makes an empty PDU: silence.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Burst Transmitter", config, overrides, "out")
        self._role = role_named(role)
        self.listen("in", self._build)

    def _build(self, received: Pdu) -> None:
        if (header := received.get("header")) is None:
            return self.publish("out", NO_SAMPLES, received.meta)
        content = header.tobytes(), received.samples, Timing(*received["timing"].tolist())
        if self._role == "relay":
            start, samples = bursts.relay_burst(self.schedule, *content)
        else:
            start, samples = bursts.end_burst(
                self.schedule, self._role, received["cycle"], *content, received["weights"]
            )
        self.publish("out", samples, received.meta, start=start)
