"""Downlink Decoder."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.channel_meta import BOTH, gain_of, noise_of
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import BadInput
from gr_pnc.roles import peer_of
from gr_pnc.schemes.base import Forward, blocks_filling, senders_in, to_bytes

_MOST_WAITING = 4096


class DownlinkDecoder(PduBlock):
    """The relay's symbols on `in`, and this end's own on `own`; the other end's bytes on `out`.

    PDUs that have a `cycle` are paired by it, and others in the order that they come.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Downlink Decoder", config, overrides, "out")
        self._end = end_named(role)
        self._own_by_cycle: dict[int, Pdu] = {}
        self._own, self._downlinks = deque[Pdu](), deque[Pdu]()
        self.listen("in", self._take_downlink)
        self.listen("own", self._take_own)

    def _take_own(self, own: Pdu) -> None:
        if own.size and (cycle := own.get("cycle")) is not None:
            self._own_by_cycle[cycle] = own
            if len(self._own_by_cycle) > self.schedule.one_way + _MOST_WAITING // 64:
                del self._own_by_cycle[next(iter(self._own_by_cycle))]
        elif own.size:
            self._pair_in_order(self._own, own)

    def _take_downlink(self, downlink: Pdu) -> None:
        # GNU Radio serves ports in no set order, and what we need may still be queued.
        for waiting in self.queued("own"):
            self._take_own(waiting)
        senders = senders_in(downlink.get("senders", BOTH))
        own = self._own_by_cycle.pop(cycle := downlink.get("cycle"), None)
        if peer_of(self._end) not in senders:
            self.publish("out", b"", downlink.meta)
        elif self._end not in senders:
            self._decode(downlink, None)
        elif cycle is None:
            self._pair_in_order(self._downlinks, downlink)
        elif own and self.mode_of(own) is self.mode_of(downlink):
            self._decode(downlink, own)
        else:  # an earlier process in this role sent it
            self.publish("out", b"", downlink.meta)

    def _pair_in_order(self, queue: deque[Pdu], received: Pdu) -> None:
        if len(queue) >= _MOST_WAITING:
            raise BadInput(f"{_MOST_WAITING} PDUs wait; `in` and `own` must each get one in turn")
        queue.append(received)
        while self._own and self._downlinks:
            self._decode(self._downlinks.popleft(), self._own.popleft())

    def _decode(self, downlink: Pdu, own: Pdu | None) -> None:
        exchange, cells = self.mode_of(downlink).exchange, downlink.samples
        if (kept := downlink.get("kept")) is None:
            blocks = downlink.get("blocks") or (own.get("blocks") if own else None)
            kept = np.ones(blocks_filling(len(cells), exchange.downlink_cells, exchange, blocks))
        kept = kept.astype(bool)
        if own and own.size != exchange.slots(len(kept)).of(self._end):
            raise BadInput(f"`own` has {own.size} symbols, which are not {len(kept)} blocks")
        if kept.any():
            heard = cells, gain_of(downlink, "gain"), noise_of(downlink), int(kept.sum())
            forward = Forward(exchange.hear(self._end, *heard), kept, downlink.get("rotation", 0))
            bits = exchange.peer_bits(self._end, forward, own.samples if own else None)
        else:
            bits = np.zeros((len(kept), exchange.bits[peer_of(self._end)]), np.uint8)
        self.publish("out", to_bytes(bits), downlink.meta)
