"""The Correction Sender block, which adds the robot's correction slot."""

from collections.abc import Sequence

from gr_pnc.blocks.conversion.symbols import symbols_from
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node import coding


class CorrectionSender(PduBlock):
    """A block that takes the robot's symbols on `in`, and puts the correction slot before them.

    The slot is empty if the rates need no correction, and with `correction: shaping`. The PDU on
    `out` gives the slot's length in `correction_symbols`.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        """Load the config, and register the ports."""
        super().__init__("Correction Sender", config, overrides, "out")
        self.listen("in", self._add_correction)

    def _add_correction(self, pdu: Pdu) -> None:
        """Publish the correction slot and one PDU's symbols, with its other keys."""
        symbols = coding.add_correction(self.schedule, symbols_from(self.schedule, pdu))
        self.publish("out", symbols.values, pdu.meta, correction_symbols=symbols.correction_symbols)
