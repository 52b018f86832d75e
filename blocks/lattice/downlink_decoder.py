"""Downlink Decoder."""

from collections.abc import Iterable, Sequence

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node import coding
from gr_pnc.node.packet import Result


class DownlinkDecoder(PduBlock):
    """The relay's symbols on `in`, and this end's own on `own`; the other end's bytes on `out`.

    PDUs that have a `cycle` are paired by it, and others in the order that they come.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Downlink Decoder", config, overrides, "out")
        self._stage = coding.DownlinkDecoding[Pdu](self.schedule, end_named(role))
        self.listen("in", self._take_downlink)
        self.listen("own", lambda own: self._publish(self._stage.take_own(own)))

    def _take_downlink(self, downlink: Pdu) -> None:
        # GNU Radio serves ports in no set order, and what we need may still be queued.
        if downlink.get("cycle") not in self._stage.own_by_cycle:
            for waiting in self.queued("own"):
                self._publish(self._stage.take_own(waiting))
        self._publish(self._stage.take_downlink(downlink))

    def _publish(self, settled: Iterable[tuple[Pdu, Result]]) -> None:
        for downlink, result in settled:
            self.emit("out", result, downlink.meta)
