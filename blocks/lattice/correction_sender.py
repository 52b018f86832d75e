"""Correction Sender."""

from collections.abc import Sequence
from functools import partial

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.node import coding


class CorrectionSender(PduBlock):
    """The robot's symbols on `in`; on `out`, the correction slot's symbols and then the same.

    The slot is empty when the rates need no correction, and with `correction: shaping`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Correction Sender", config, overrides, "out")
        self.pass_through(partial(coding.add_correction, self.schedule))
