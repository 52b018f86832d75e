"""The Error Meter block, which sends random code blocks and measures their error rate."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.arrays import Bits
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu, symbol
from gr_pnc.errors import BadInput
from gr_pnc.roles import ENDS
from gr_pnc.schemes.packing import to_blocks, to_bytes

_MAX_BLOCKS = 4096
"""The code blocks that one tick may send. More would hold up the flowgraph for longer."""

_AVERAGED_TICKS = 20
"""The ticks in the error rate. More would give a steadier figure that reacts more slowly."""


class ErrorMeter(PduBlock):
    """A block that sends random bytes on `robot` and `controller` for each message on `tick`.

    The bytes that the robot recovers come back on `in`. `readings` then gives the share of the
    code blocks that were wrong. Ticks are skipped until then, so that no queue grows.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
        blocks: The number of code blocks to send for each tick.
        seed: The seed of the random bytes.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        overrides: Sequence[str] = (),
        blocks: int = 100,
        seed: int = 1,
    ) -> None:
        """Load the config, and register the ports."""
        super().__init__("Error Meter", config, overrides, *ENDS, "readings")
        if not 1 <= blocks <= _MAX_BLOCKS:
            raise BadInput(f"Error Meter: blocks must be from 1 to {_MAX_BLOCKS}")
        self._blocks = blocks
        self._random = np.random.default_rng(seed)
        self._codec = self.schedule.modes[self.schedule.first_mode].codec
        self._sent: Bits | None = None
        self._wrong = deque[int](maxlen=_AVERAGED_TICKS)
        self._began: float | None = None
        self.message_port_register_in(symbol("tick"))
        self.listen_to_messages("tick", self._tick)
        self.listen("in", self._count)

    def _tick(self, _: Any) -> None:
        """Send random blocks from both end nodes, unless the previous ones are still under way."""
        if self._sent is None:
            bits = {
                end: self._random.integers(0, 2, (self._blocks, width), np.uint8)
                for end, width in self._codec.bits.items()
            }
            self._sent = bits["controller"]
            for end in ENDS:
                self.publish(end, to_bytes(bits[end]), blocks=self._blocks)

    def _count(self, received: Pdu) -> None:
        """Compare the recovered blocks with those that were sent, and publish the error rate."""
        sent = self._sent
        if sent is None:
            raise BadInput("`in` must get exactly one PDU for each one that `controller` sent")
        self._sent = None
        self._began = self._began or time.monotonic()
        recovered = to_blocks(received.payload, sent.shape[1], len(sent))
        self._wrong.append(int((recovered != sent).any(axis=1).sum()))
        wrong = sum(self._wrong)
        total = len(self._wrong) * len(sent)
        bits = self._codec.bits
        status = (
            f"{self._codec.scheme.upper()}, {bits['controller']:,} bits per block from the "
            f"controller and {bits['robot']:,} from the robot: "
            f"{wrong:,} of the last {total:,} blocks were wrong."
        )
        seconds = time.monotonic() - self._began
        self.publish("readings", b"", seconds=seconds, fer=wrong / total, status=status)
