"""Correction Sender."""

from collections.abc import Sequence

import numpy as np

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.schemes.base import blocks_filling


class CorrectionSender(PduBlock):
    """The robot's symbols on `in`; on `out`, the correction slot's symbols and then the same.

    The slot is empty when the rates need no correction, and with `correction: shaping`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Correction Sender", config, overrides, "out")
        self.listen("in", self._prefix)

    def _prefix(self, received: Pdu) -> None:
        symbols = slot = received.samples
        if len(symbols):
            exchange = self.mode_of(received).exchange
            if received.get("blocks") is None:
                blocks_filling(len(symbols), lambda n: exchange.slots(n).of("robot"), exchange)
            slot = exchange.correction(symbols)
        self.publish(
            "out", np.concatenate((slot, symbols)), received.meta, correction_symbols=len(slot)
        )
