"""Relay Link."""

from collections.abc import Sequence

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.node.relay_link import RelayLinkStage


class RelayLink(PduBlock):
    """The Relay PNC Decoder's bytes on `in`; on `out`, those worth forwarding, with a header."""

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Relay Link", config, overrides, "out")
        stage = RelayLinkStage(self.schedule, self.supervisor)
        self.listen("in", lambda received: self.emit("out", stage.answer(received)))
