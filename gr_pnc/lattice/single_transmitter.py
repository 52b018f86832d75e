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
        power: The mean of |symbol|², at lattice spacing 1.
    """

    def __init__(self, coding: Coding) -> None:
        """Build a link that uses all the levels in `coding.rates`, whatever `robot_order` is."""
        self._codec = pnc_codec(coding.model_copy(update={"robot_order": len(coding.rates)}))
        self.block_length = coding.block_length
        self.bits = self._codec.bits["controller"]
        self.power = self._codec.power["controller"]

    def modulate(self, bits: Bits) -> Samples:
        """Encode bits (blocks, self.bits) into complex64 lattice symbols (blocks, block_length)."""
        return self._codec.modulate("controller", bits)

    def demodulate(self, symbols: Samples) -> Bits:
        """Return the bits (blocks, self.bits) of noiseless symbols (blocks, block_length)."""
        return self._codec.demodulate("controller", symbols)

    def decode(
        self, received: Samples, noise_var: float, *, gain: Gain = 1, fast: bool = False
    ) -> Decoded:
        """Demap and decode noisy lattice blocks from one transmitter.

        Args:
            received: gain·symbols + noise, of shape (blocks, block_length).
            noise_var: The variance of the noise in each real dimension.
            gain: The channel gain: one complex number, or one for each symbol.
            fast: Whether the `joint` demapper may approximate its LLRs, to save time. It then
                computes likelihoods along the I and Q axes separately, and an LLR may be off by
                0.12. The error rate stays the same, but a block that is close to failing may
                decode differently. This has no effect on any other demapper.

        Returns:
            The information bits, of shape (blocks, self.bits), and which blocks pass their checks.
        """
        return self._codec.decode_alone("controller", received, noise_var, gain=gain, fast=fast)


@lru_cache(maxsize=128)
def point_to_point(coding: Coding, end: End) -> PointToPoint:
    """Return a cached single-transmitter codec with the levels, and so the rate, of `end`."""
    return PointToPoint(coding.symmetric() if end == "robot" else coding)
