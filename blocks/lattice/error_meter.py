"""Error Meter."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.arrays import Bits
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu, symbol
from gr_pnc.errors import BadInput
from gr_pnc.roles import ENDS
from gr_pnc.schemes.packing import to_blocks, to_bytes

_MOST_BLOCKS = 4096
_REMEMBERED = 20


class ErrorMeter(PduBlock):
    """Any message on `tick` sends random blocks from `robot` and `controller`.

    What the robot recovers comes back on `in`, and `readings` tells the share of blocks that
    were wrong. Ticks are skipped until it has come, so that no queue grows.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        overrides: Sequence[str] = (),
        blocks: int = 100,
        seed: int = 1,
    ) -> None:
        super().__init__("Error Meter", config, overrides, *ENDS, "readings")
        if not 1 <= blocks <= _MOST_BLOCKS:
            raise BadInput(f"Error Meter: blocks must be from 1 to {_MOST_BLOCKS}")
        self._blocks, self._random = blocks, np.random.default_rng(seed)
        self._codec = self.schedule.modes[self.schedule.first_mode].codec
        self._sent: Bits | None = None
        self._wrong = deque[int](maxlen=_REMEMBERED)
        self._began: float | None = None
        self.message_port_register_in(symbol("tick"))
        self.set_msg_handler(symbol("tick"), self._tick)
        supervision.guard(self, self.supervisor)
        self.listen("in", self._count)

    def _tick(self, _: Any) -> None:
        if self._sent is None:
            bits = {
                end: self._random.integers(0, 2, (self._blocks, width), np.uint8)
                for end, width in self._codec.bits.items()
            }
            self._sent = bits["controller"]
            for end in ENDS:
                self.publish(end, to_bytes(bits[end]), blocks=self._blocks)

    def _count(self, received: Pdu) -> None:
        if (sent := self._sent) is None:
            raise BadInput("`in` takes one PDU for each that `controller` sent")
        recovered = to_blocks(received.payload, sent.shape[1], len(sent))
        self._wrong.append(int((recovered != sent).any(axis=1).sum()))
        self._sent, self._began = None, self._began or time.monotonic()
        wrong, total = sum(self._wrong), len(self._wrong) * len(sent)
        about = "{scheme}, {bits[controller]} bits a block from the controller and {bits[robot]}"
        about = about.format(scheme=self._codec.scheme.upper(), bits=self._codec.bits)
        self.publish(
            "readings",
            b"",
            seconds=time.monotonic() - self._began,
            fer=wrong / total,
            status=f"{about} from the robot: {wrong:,} of the last {total:,} blocks were wrong.",
        )
