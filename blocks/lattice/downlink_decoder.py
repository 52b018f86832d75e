"""The Downlink Decoder block, which recovers the other end node's bytes from the broadcast."""

from collections import deque
from collections.abc import Sequence

from gr_pnc.blocks.conversion.symbols import (
    downlink_symbols_from,
    mode_from,
    senders_from,
    symbols_from,
)
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import BadInput
from gr_pnc.node import coding
from gr_pnc.node.records.symbols import Symbols
from gr_pnc.roles import ENDS
from gr_pnc.schemes.packing import senders_in

_MAX_UNPAIRED = 4096
"""The PDUs without a `cycle` that may wait for their partner. More would hide a wiring fault."""


class DownlinkDecoder(PduBlock):
    """A block that decodes the relay's symbols on `in` into the other end node's bytes on `out`.

    It subtracts the symbols that this end node sent, which it takes on `own`. PDUs that have a
    `cycle` are paired by it, and others in the order in which they arrive.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        role: "robot" or "controller".
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        """Load the config, and register the ports."""
        super().__init__("Downlink Decoder", config, overrides, "out")
        self._end = end_named(role)
        self._stage = coding.DownlinkDecoderStage(self.schedule, self._end)
        self._unpaired_own = deque[Symbols]()
        self._unpaired_downlinks = deque[Pdu]()
        self.listen("in", self._take_downlink)
        self.listen("own", self._take_own)

    def _take_own(self, pdu: Pdu) -> None:
        """Keep the symbols that this end node sent, until their downlink arrives."""
        if not pdu.size:
            return
        own = symbols_from(self.schedule, pdu)
        cycle = pdu.get("cycle")
        if cycle is None:
            self._unpaired_own.append(own)
            self._decode_pairs_in_order()
        else:
            self._stage.remember(cycle, own)

    def _take_downlink(self, pdu: Pdu) -> None:
        """Decode the relay's symbols, or keep them until this end node's own ones arrive."""
        cycle = pdu.get("cycle")
        # GNU Radio serves the ports in no set order, so the own symbols may still be queued.
        if not self._stage.remembers(cycle):
            for own in self.queued("own"):
                self._take_own(own)
        senders = senders_from(pdu)
        if cycle is None and senders_in(senders) == ENDS:
            self._unpaired_downlinks.append(pdu)
            return self._decode_pairs_in_order()
        is_decodable, own_symbols = self._stage.recall(
            cycle, senders, mode_from(self.schedule, pdu)
        )
        if is_decodable:
            self._decode(pdu, own_symbols)
        else:
            self.publish("out", b"", pdu.meta)

    def _decode(self, pdu: Pdu, own: Symbols | None) -> None:
        """Publish the other end node's bytes from the relay's symbols, less this node's `own`."""
        received = downlink_symbols_from(self.schedule, pdu, own.blocks if own else None)
        data = coding.decode_downlink(self.schedule, self._end, received, own)
        self.publish("out", data, pdu.meta)

    def _decode_pairs_in_order(self) -> None:
        """Decode each downlink without a `cycle` against the oldest own symbols without one."""
        while self._unpaired_own and self._unpaired_downlinks:
            self._decode(self._unpaired_downlinks.popleft(), self._unpaired_own.popleft())
        if len(self._unpaired_own) + len(self._unpaired_downlinks) > _MAX_UNPAIRED:
            raise BadInput(
                f"more than {_MAX_UNPAIRED} PDUs wait for a partner; "
                "`in` and `own` must get the same number of PDUs"
            )
