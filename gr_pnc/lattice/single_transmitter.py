"""The lattice code on a link with one transmitter:  y = gain·x + noise."""

from functools import lru_cache

from gr_pnc.arrays import Bits, Samples
from gr_pnc.lattice.codec import Decoded, Gain, pnc_codec
from gr_pnc.lattice.coding import Coding
from gr_pnc.roles import End


class PointToPoint:
    """The encoder and decoder of a lattice-coded link with one transmitter.

    Attributes:
        block_length: The number of symbols in a block.
        bits: The information bits in a block.
        power: The mean of |symbol|² as `modulate` returns it, which is not normalised.
    """

    def __init__(self, coding: Coding) -> None:
        """Build the lattice encoder and decoder of a link with one transmitter.

        `coding.rates` has one code rate for each binary digit (level) of the lattice points. The
        link uses all the levels, and ignores `coding.robot_order` (the robot's number of levels).
        It reuses the controller's side of the codec for physical-layer network coding (PNC). `bits`
        is the number of information bits in a code block of `block_length` symbols, and `power` is
        the mean |symbol|².
        """
        self._codec = pnc_codec(coding.model_copy(update={"robot_order": len(coding.rates)}))
        self.block_length = coding.block_length
        self.bits = self._codec.bits["controller"]
        self.power = self._codec.power["controller"]

    def modulate(self, bits: Bits) -> Samples:
        """Encode bits (code blocks, self.bits) into lattice symbols (code blocks, block_length).

        The symbols are complex64, with zero mean and the mean power `self.power`.
        """
        return self._codec.modulate("controller", bits)

    def demodulate(self, symbols: Samples) -> Bits:
        """Return the information bits of noiseless lattice symbols, as the inverse of `modulate`.

        The symbols have shape (code blocks, block_length), and the bits have shape
        (code blocks, self.bits).
        """
        return self._codec.demodulate("controller", symbols)

    def decode(
        self, received: Samples, noise_var: float, *, gain: Gain = 1, fast: bool = False
    ) -> Decoded:
        """Demap and decode noisy code blocks of lattice symbols from one transmitter.

        Args:
            received: gain·symbols + noise, of shape (blocks, block_length), where the symbols are
                from `modulate`.
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            gain: The channel gain: one complex number, or one for each symbol.
            fast: Whether the default (`joint`) demapper may treat the I and Q axes separately, to
                save time. An LLR may then be off by 0.12, which leaves the error rate the same.
                Other demappers ignore this.

        Returns:
            A record with two fields.

            - `bits`: The decoded information bits, uint8, 0 or 1, of shape (blocks, self.bits).
            - `ok`: Whether each code block passes its CRC-like parity checks, bool, of shape
                (blocks,). If the coding has no checks, all are True.
        """
        return self._codec.decode_alone("controller", received, noise_var, gain=gain, fast=fast)


@lru_cache(maxsize=128)
def point_to_point(coding: Coding, end: End) -> PointToPoint:
    """Return a cached lattice encoder and decoder for one transmitter, at the rate of `end`.

    `coding.rates` has one code rate for each binary digit (level) of the lattice points. The robot
    uses the lowest `coding.robot_order` levels, and the controller uses all.
    """
    return PointToPoint(coding.symmetric() if end == "robot" else coding)
