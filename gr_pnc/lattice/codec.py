"""The lattice encoders and decoders that the simulator and the radio share.

The relay receives  y = robot_gain·x_robot + controller_gain·x_controller + noise  and decodes the
sum of the two blocks. Each end node then subtracts its own block from that sum.

Bits are uint8, one in each element. Symbols are complex64 (blocks, block_length), with zero mean.
They lie on a shifted square grid of step √2^k, where k is the number of levels that carry no bits.
`noise_var` is the variance in each real dimension, in the units of `received` squared. A gain is a
complex number, or an array that broadcasts to the shape of `received`.

This module checks the arguments. The work is done in `column_codec`, which suits every code, or in
`row_codec`, which gives the same results sooner for a polar code without checks.
"""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.lattice import ring
from gr_pnc.lattice.coding import Coding
from gr_pnc.lattice.column_codec import ColumnCodec
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.correction import (
    Correction,
    PolarCorrection,
    SyndromeCorrection,
    constrained_levels,
)
from gr_pnc.lattice.demapping.selection import DemapperCache
from gr_pnc.lattice.levels import Lattice
from gr_pnc.lattice.row_codec import PolarRowCodec
from gr_pnc.lattice.shaping import Shaper
from gr_pnc.roles import ENDS, End, peer_of

Gain = complex | Array
"""A complex channel gain: one for all symbols, or an array that broadcasts to their shape."""

# These bounds keep the noise variance and its inverse within the range of a float32.
_MIN_NOISE_VAR = 1e-36
_MAX_NOISE_VAR = 1e36
_LARGE_ALLOCATION_BYTES = 30 << 20
"""Just below 32 MiB, the largest freed block to which glibc adapts its thresholds."""


class Decoded(NamedTuple):
    """The result of decoding some blocks.

    Attributes:
        bits: The decoded bits, uint8, of shape (blocks, bits in a block).
        ok: Whether each block passes its parity checks, bool, of shape (blocks,). If the coding
            has no checks, all are True.
    """

    bits: Bits
    ok: Array


def _as_blocks(values: Any, width: int, dtype: type, name: str) -> Array:
    """Return `values` as a contiguous, writeable `dtype` array of shape (blocks, width).

    Each row is one code block. The kernels are compiled for that form only. Any other shape raises
    BadInput, whose message calls the argument `name`.
    """
    array: Array = np.ascontiguousarray(values, dtype)
    if array.ndim != 2 or array.shape[1] != width:
        raise BadInput(f"{name} must have shape (blocks, {width}), not {array.shape}")
    return array if array.flags.writeable else array.copy()


def _as_gains(gain: Gain, received: Samples) -> Samples:
    """Return a channel gain as complex64: (1, 1) for a scalar, else in the shape of `received`."""
    if isinstance(gain, np.ndarray) and gain.shape == received.shape:
        return _as_blocks(gain, received.shape[1], np.complex64, "a gain")
    gains = np.empty(received.shape if np.ndim(gain) else (1, 1), np.complex64)
    try:
        gains[...] = gain
    except ValueError:
        raise BadInput(f"a gain must be one number, or have shape {received.shape}") from None
    return gains


def _clip_noise_var(noise_var: float) -> float:
    """Clip a linear noise variance to 1e-36..1e36, as float32 needs. A NaN counts as 1e36."""
    if math.isnan(noise_var):
        return _MAX_NOISE_VAR
    return min(max(float(noise_var), _MIN_NOISE_VAR), _MAX_NOISE_VAR)


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large array, so that glibc's allocator keeps freed memory for reuse.

    Once it has freed a block this large, glibc stops returning smaller ones to the operating
    system. Otherwise the page faults of each batch's arrays can take nearly half of its time.
    """
    np.empty(_LARGE_ALLOCATION_BYTES, np.uint8)


class PncCodec:
    """The PNC uplink: both end nodes' encoders, the relay's decoder, and recovery at each end node.

    Attributes:
        coding: The lattice and the decoder's settings.
        block_length: The number of symbols in a block.
        bits: The information bits in a block, by end node.
        power: The mean of |symbol|² as sent, by end node.
        sum_bits: The number of bits that describe one block of the sum.
    """

    def __init__(self, coding: Coding) -> None:
        """Build the encoders of two end nodes that send at once, and the decoder of their sum.

        A lattice point is a complex integer Σ d_l·(1 + j)^l with binary digits d_l. Level l is
        digit d_l of all the points in a code block, and has its own binary code of rate
        `coding.rates[l]`. The controller sends data on all levels, and the robot only on the lowest
        `coding.robot_order`. An end node's order is its number of levels.

        The robot sends the lowest-power point that has its low digits, so its higher digits are
        seldom a codeword. If a higher level has a rate below 1, `coding.correction` chooses the
        remedy:

        - "syndrome": The robot also sends the relay the syndrome of those levels.
        - "polar": The robot also sends the relay a compressed list of the digits to flip.
        - "shaping": The robot chooses points whose higher digits are codewords, and sends nothing
          else.
        """
        _keep_freed_memory()
        lattice = Lattice(coding)
        self.coding = coding
        self.block_length = coding.block_length

        constellations = {
            end: Constellation.hypercube(order, lattice.scale)
            for end, order in lattice.orders.items()
        }
        shaper = None
        correction = Correction(lattice)
        if constrained_levels(lattice):
            if coding.correction == "shaping":
                shaper = Shaper(lattice)
                constellations["robot"] = shaper.constellation
            elif coding.correction == "polar":
                correction = PolarCorrection(lattice, constellations["robot"])
            else:
                correction = SyndromeCorrection(lattice)
        self._correction = correction
        self._demappers = DemapperCache(
            coding.demapper, constellations, lattice.orders, lattice.soft_levels, shaper is not None
        )

        self._backend: ColumnCodec | PolarRowCodec
        if PolarRowCodec.supports(lattice, correction, shaper):
            self._backend = PolarRowCodec(lattice, constellations)
        else:
            self._backend = ColumnCodec(
                lattice, constellations, correction, shaper, coding.list_size
            )

        self.bits = {end: lattice.data.count_below(order) for end, order in lattice.orders.items()}
        self.power = {end: constellations[end].power for end in ENDS}
        self.sum_bits = self.bits["controller"]

    @property
    def mean_correction_bits(self) -> float:
        """Return the mean length of the robot's correction, in bits per code block.

        The correction is side information that the relay needs to decode the sum of the two end
        nodes' code blocks. As a syndrome, it has n − k bits for each (n, k) binary code that only
        the controller uses. If `coding.correction` is "polar", the length varies, and this is the
        mean over pseudo-random code blocks. The length is 0 if no correction is needed.
        """
        return self._correction.mean_bits

    def correction_capacity(self, blocks: int) -> int:
        """Return the total bits to reserve for the robot's correction of `blocks` code blocks.

        The result is blocks × `mean_correction_bits`. If `coding.correction` is "polar", the length
        depends on the data, so a margin is added, which is rarely exceeded. The correction is side
        information that the relay needs to decode the sum of the two end nodes' code blocks.
        """
        return self._correction.capacity(blocks)

    def modulate(self, end: End, bits: Bits) -> Samples:
        """Encode and modulate one end node's information bits.

        Args:
            end: The end node that sends, "robot" or "controller".
            bits: The information bits, 0 or 1, of shape (code blocks, self.bits[end]).

        Returns:
            The lattice symbols, complex64, of shape (code blocks, block_length). They are QAM-like
            points with zero mean and the mean power `self.power[end]` (not normalised).
        """
        bits = _as_blocks(bits, self.bits[end], np.uint8, f"the {end}'s bits")
        return self._backend.modulate(end, bits)

    def demodulate(self, end: End, symbols: Samples) -> Bits:
        """Return the information bits of noiseless symbols. This is the inverse of `modulate`.

        Args:
            end: The end node that sent the symbols.
            symbols: Its constellation points exactly as sent (zero mean, mean power
                `self.power[end]`), complex64, of shape (code blocks, block_length).

        Returns:
            The bits, uint8, 0 or 1, of shape (code blocks, self.bits[end]).
        """
        symbols = _as_blocks(symbols, self.block_length, np.complex64, "symbols")
        return self._backend.demodulate(end, symbols, self.bits[end])

    def correction(self, robot_symbols: Samples) -> Bits:
        """Return the robot's side information (correction) for the relay, as a 1-D array of bits.

        For each of the robot's code blocks x, the bits describe an offset e such that x − e is a
        codeword of the controller's code. The relay needs e to decode the sum of both end nodes'
        code blocks.

        Each point of x is a complex integer Σ d_l·(1 + j)^l, and each binary digit d_l has its own
        code. The robot encodes only the low digits. It sends the lowest-power point that has them,
        so the higher digits, which the controller encodes too, are seldom codewords.

        Args:
            robot_symbols: The robot's symbols from `modulate`, complex64, (blocks, block_length).

        Returns:
            The bits for all the code blocks, uint8, 0 or 1. They are the syndromes of the higher
                digits, block after block. If `coding.correction` is "polar", they are a compressed
                list of the digits to flip instead. The array is empty if the coding needs no
                correction.
        """
        symbols = _as_blocks(robot_symbols, self.block_length, np.complex64, "symbols")
        # The base class Correction stands for "no side information".
        if not len(symbols) or type(self._correction) is Correction:
            return np.zeros(0, np.uint8)
        return self._backend.correction(symbols)

    def decode(
        self,
        received: Samples,
        noise_var: float,
        *,
        robot_gain: Gain = 1,
        controller_gain: Gain = 1,
        correction: Bits | None = None,
        rotation: int = 0,
        fast: bool = False,
    ) -> Decoded:
        """Decode the codeword j^rotation·(x_robot − e) + x_controller from two superposed signals.

        Each x is an end node's code block of lattice points, which are complex integers. Its
        symbols are those points, shifted to zero mean and scaled. The offset e makes x_robot − e a
        codeword of the controller's code. The sum is then such a codeword too, and this returns its
        information bits.

        Args:
            received: robot_gain·(robot's symbols) + controller_gain·(controller's symbols) + noise,
                complex, of shape (blocks, block_length).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            robot_gain: The robot's channel gain: one complex number, or one for each symbol.
            controller_gain: The controller's channel gain, in the same form.
            correction: The 1-D bits that describe e, from the method `correction`. Extra bits at
                the end are ignored. None means e = 0. With a wrong e, code blocks come out wrong.
            rotation: The exponent of j in the sum. The best choice makes j^rotation nearest to
                robot_gain / controller_gain.
            fast: Whether the default (`joint`) demapper may treat the I and Q axes separately, to
                save time. An LLR may then be off by 0.12, which leaves the error rate the same.
                Other demappers ignore this.

        Returns:
            A record with two fields.

            - `bits`: The decoded information bits, uint8, 0 or 1, of shape (blocks, self.sum_bits).
            - `ok`: Whether each code block passes its CRC-like parity checks, bool, of shape
                (blocks,). If the coding has no checks, all are True.
        """
        received = _as_blocks(received, self.block_length, np.complex64, "received")
        rotation = int(rotation) % 4
        demapper = self._demappers.for_sum(rotation, approximate=fast)
        offset = None
        if correction is not None and len(received):
            stream = np.asarray(correction, np.uint8).ravel()
            offset = ring.rotate(self._backend.offset(stream, len(received)), rotation)
        signals = (received, _as_gains(robot_gain, received), _as_gains(controller_gain, received))
        # The sum occupies the same levels as the controller's block.
        bits, ok = self._backend.decode(
            "controller", demapper, signals, _clip_noise_var(noise_var), offset, self.sum_bits
        )
        return Decoded(bits, ok)

    def decode_alone(
        self, end: End, received: Samples, noise_var: float, *, gain: Gain = 1, fast: bool = False
    ) -> Decoded:
        """Demap and decode code blocks that one end node sent while the other was silent.

        Args:
            end: The end node that sent them, "robot" or "controller".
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

            - `bits`: The decoded information bits, uint8, 0 or 1, of shape (blocks,
                self.bits[end]).
            - `ok`: Whether each code block passes its CRC-like parity checks, bool, of shape
                (blocks,). If the coding has no checks, all are True.
        """
        received = _as_blocks(received, self.block_length, np.complex64, "received")
        demapper = self._demappers.for_one_transmitter(end, approximate=fast)
        gains = _as_gains(gain, received)
        # The demapper takes the other transmitter to send zeros, so both can have the same gain.
        signals = (received, gains, gains)
        bits, ok = self._backend.decode(
            end, demapper, signals, _clip_noise_var(noise_var), None, self.bits[end]
        )
        return Decoded(bits, ok)

    def recover(self, end: End, sum_bits: Bits, own_symbols: Samples, *, rotation: int = 0) -> Bits:
        """Return the other end node's bits, by subtracting this one's code blocks from the sum.

        The relay decoded the codeword s = j^rotation·x_robot + x_controller. Each x is an end
        node's code block of complex integers, and x_robot has had the robot's correction, if there
        is one. The robot computes x_controller = s − j^rotation·x_robot. The controller computes
        x_robot = j^(−rotation)·(s − x_controller).

        Args:
            end: The end node that recovers the bits, "robot" or "controller".
            sum_bits: The information bits of s, 0 or 1, of shape (blocks, self.sum_bits).
            own_symbols: The symbols that `end` sent, from `modulate`, of shape (blocks,
                block_length).
            rotation: The exponent of j in s, as the relay used it.

        Returns:
            The other end node's information bits, uint8, 0 or 1, of shape (blocks, self.bits[other
                end node]).
        """
        sums = _as_blocks(sum_bits, self.sum_bits, np.uint8, "the sum's bits")
        symbols = _as_blocks(own_symbols, self.block_length, np.complex64, "symbols")
        if len(sums) != len(symbols):
            raise BadInput(
                f"there are {len(sums)} blocks of the sum, but {len(symbols)} blocks of the "
                f"{end}'s symbols; give the same number of each"
            )
        return self._backend.recover(end, sums, symbols, int(rotation), self.bits[peer_of(end)])


@lru_cache(maxsize=128)
def pnc_codec(coding: Coding) -> PncCodec:
    """Return the cached PNC uplink codec: the end nodes' encoders and the relay's decoder.

    In physical-layer network coding (PNC), both end nodes send at once, and the relay decodes the
    sum of their code blocks. `coding` gives the lattice code and the decoder's settings. Callers
    can share the codec, because no call of its methods affects the result of another.
    """
    return PncCodec(coding)
