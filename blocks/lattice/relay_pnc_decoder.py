"""Relay PNC Decoder."""

from collections.abc import Sequence
from functools import partial

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.node import coding


class RelayPncDecoder(PduBlock):
    """The sum of both ends' symbols on `in`; the bytes that the relay broadcasts on `out`.

    It reads `robot_gain`, `controller_gain` and `noise_var` from the metadata, and adds
    `blocks`, `ok` (one for each block) and `rotation`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Relay PNC Decoder", config, overrides, "out")
        self.pass_through(partial(coding.decode_uplink, self.schedule))
