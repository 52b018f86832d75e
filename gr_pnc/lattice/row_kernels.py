"""The compiled kernels of `row_codec`, which keeps each block of a polar lattice in a row.

A block of lattice points is x = u·G, where G = F^⊗n is the polar transform. The points x and the
coefficients u are Gaussian integers. They are held in flat uint8 arrays, block after block, in one
of two forms. As *digits*, bit l of a byte is the digit of (1 + j)^l. As *parts*, the array has all
the real parts and then all the imaginary parts, modulo 256.

Indices are cast to uint64, because Numba then omits its test for a negative index.
"""

import numpy as np
from numpy import uint64

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.polar import MAX_BLOCKS_ONE_AT_A_TIME
from gr_pnc.codes.polar_block import decode_blocks, polar_transform_rows
from gr_pnc.codes.polar_sc import decode_rows
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.lattice import ring
from gr_pnc.lattice.demapping.llr_table import pick_llr


@inlined
def _scatter(bits: Bits, ranking: Array, spans: Array) -> Array:
    """Write each code block's bits into chosen bit positions of a row of bytes.

    The bits fill bit 0 of the bytes `ranking[spans[0, 0]:spans[0, 1]]`, then bit 1 of the bytes
    that `spans[1]` selects, and so on until they run out. All other positions are 0.

    Args:
        bits: uint8, of shape (blocks, width).
        ranking: A permutation of the indices within a block, of shape (block length,).
        spans: The start and stop within `ranking` for each level (bit position), (levels, 2).

    Returns:
        uint8, of shape (blocks·block length,), block after block.
    """
    blocks, width = bits.shape
    length = len(ranking)
    digits = np.empty(blocks * length, np.uint8)
    by_rank = np.empty(length, np.uint8)
    for block in range(blocks):
        for rank in range(length):
            by_rank[rank] = 0
        done = 0
        for level in range(len(spans)):
            start = spans[level, 0]
            level_mask = np.uint8(1 << level)
            count = min(spans[level, 1] - start, width - done)
            for i in range(count):
                is_one = bits[block, uint64(done + i)] & 1
                by_rank[uint64(start + i)] |= level_mask if is_one else np.uint8(0)
            done += count
        for rank in range(length):
            digits[uint64(block * length + ranking[rank])] = by_rank[rank]
    return digits


@kernel
def gather(digits: Array, ranking: Array, spans: Array, width: int) -> Bits:
    """Read `width` bits for each code block from chosen bit positions of a row of bytes.

    It reads bit 0 of the bytes `ranking[spans[0, 0]:spans[0, 1]]`, then bit 1 of the bytes that
    `spans[1]` selects, and so on. This is the inverse of `_scatter`.

    Args:
        digits: uint8, of shape (blocks·block length,), block after block.
        ranking: A permutation of the indices within a block, of shape (block length,).
        spans: The start and stop within `ranking` for each level (bit position), (levels, 2).
        width: The number of bits to read from each block.

    Returns:
        The bits, uint8, of shape (blocks, width).
    """
    length = len(ranking)
    bits = np.empty((len(digits) // length, width), np.uint8)
    by_rank = np.empty(length, np.uint8)
    for block in range(len(bits)):
        for rank in range(length):
            by_rank[rank] = digits[uint64(block * length + ranking[rank])]
        done = 0
        for level in range(len(spans)):
            start = spans[level, 0]
            level_mask = np.uint8(1 << level)
            count = min(spans[level, 1] - start, width - done)
            for i in range(count):
                is_one = np.uint8(by_rank[uint64(start + i)] & level_mask) != 0
                bits[block, uint64(done + i)] = is_one
            done += count
    return bits


@inlined
def _transform_to_parts(coefficients: Array, length: int) -> Array:
    """Return x = u·G, the polar transform over the integers, as real and imaginary parts.

    Each uint8 holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit of
    (1 + j)^l.

    Args:
        coefficients: The Gaussian integers u, as flat uint8 digits in base 1 + j, of shape (n,).
        length: The block length. Each run of this many coefficients is transformed on its own.

    Returns:
        uint8, of shape (2n,): the real parts of x and then its imaginary parts, modulo 256.
    """
    count = len(coefficients)
    parts = np.empty(2 * count, np.uint8)
    for i in range(count):
        parts[i], parts[uint64(count + i)] = ring.to_parts(coefficients[i])
    polar_transform_rows(parts, length, 1)  # The sign 1 selects the forward transform.
    return parts


@inlined
def _parts_to_digits(parts: Array) -> Array:
    """Convert n Gaussian integers from real and imaginary parts to digits in base 1 + j.

    `parts` is uint8, of shape (2n,): all real parts and then all imaginary parts. The result is
    uint8, of shape (n,), with the binary digit of (1 + j)^l in bit l. These 8 digits keep the real
    and the imaginary part each modulo 16.
    """
    digits = np.empty(len(parts) // 2, np.uint8)
    for i in range(len(digits)):
        digits[i] = ring.from_parts(np.int8(parts[i]), np.int8(parts[uint64(len(digits) + i)]))
    return digits


@kernel
def modulate(bits: Bits, ranking: Array, spans: Array, table: Samples) -> Samples:
    """Encode bits as points x = u·G of a polar lattice, and map the points to symbols.

    Level l is binary digit l of the coefficients u in base 1 + j, and has its own polar code. G is
    the polar transform over the integers.

    Args:
        bits: The information bits, uint8, of shape (code blocks, bits per block). They fill the
            digits of u from level 0 up. All other digits are 0.
        ranking: The polar code's indices from the most to the least reliable, (block length,).
        spans: The start and stop within `ranking` of each level's information bits, (levels, 2).
        table: The symbol for each point a + jb, at index 16·(a mod 16) + (b mod 16), (256,).

    Returns:
        The symbols, complex64, of shape (code blocks, block length).
    """
    parts = _transform_to_parts(_scatter(bits, ranking, spans), len(ranking))
    count = len(parts) // 2
    # Replace each real part by the point's index in the table.
    for i in range(count):
        parts[i] = parts[i] << 4 | parts[uint64(count + i)] & 15
    # Copy each symbol as one 64-bit word.
    symbols = np.empty((len(bits), len(ranking)), np.complex64)
    symbol_words = symbols.ravel().view(np.uint64)
    table_words = table.view(np.uint64)
    for i in range(count):
        symbol_words[i] = table_words[parts[i]]
    return symbols


@kernel
def bits_to_points(bits: Bits, ranking: Array, spans: Array) -> Array:
    """Place bits in the digits of lattice coefficients u, and return the polar transform u·G.

    Level l is binary digit l of the coefficients u in base 1 + j, and has its own polar code. G is
    the polar transform over the integers. The bits fill level 0 first, and all other digits of u
    are 0.

    Args:
        bits: Zeros and ones, uint8, of shape (code blocks, bits per block).
        ranking: The polar code's indices from the most to the least reliable, (block length,).
        spans: The start and stop within `ranking` of the bits at each level, (levels, 2).

    Returns:
        The Gaussian integers u·G, with real and imaginary parts each modulo 16: uint8, with the
        digit of (1 + j)^l in bit l, of shape (code blocks·block length,).
    """
    return _parts_to_digits(_transform_to_parts(_scatter(bits, ranking, spans), len(ranking)))


@kernel
def symbols_to_coefficients(symbols: Samples, factor: complex, shift: complex) -> Array:
    """Round noiseless symbols to lattice points x, and return the inverse polar transform x·G⁻¹.

    Each uint8 holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit of
    (1 + j)^l.

    Args:
        symbols: complex64, of shape (code blocks, block length).
        factor: The factor in x = round(symbol·factor + shift).
        shift: The shift in that formula.

    Returns:
        The coefficients x·G⁻¹, with real and imaginary parts each modulo 16: uint8, of shape (code
        blocks·block length,).
    """
    float_bits = symbols.ravel().view(np.uint32)
    count = symbols.size
    parts = np.empty(2 * count, np.uint8)
    for i in range(count):
        real, imag = ring.nearest_parts(float_bits[2 * i], float_bits[2 * i + 1], factor, shift)
        parts[i] = real
        parts[uint64(count + i)] = imag
    polar_transform_rows(parts, symbols.shape[1], -1)  # The sign −1 selects the inverse.
    return _parts_to_digits(parts)


@kernel
def subtract_own(
    sums: Bits,
    own: Array,
    digit_masks: Array,
    ranking: Array,
    spans: Array,
    own_rotation: int,
    final_rotation: int,
) -> Array:
    """Subtract an end node's own lattice coefficients from those of the decoded sum.

    The result is j^final_rotation·(u_sum − j^own_rotation·u_own), with its real and imaginary parts
    each modulo 16. The coefficients u are the input of the polar transform. Level l is binary digit
    l in base 1 + j, stored in bit l of a uint8, and has its own polar code.

    Args:
        sums: The information bits of u_sum, uint8, of shape (code blocks, bits per block), with
            level 0 first.
        own: u_own, as uint8 digits in base 1 + j, (code blocks·block length,). It is masked in
            place.
        digit_masks: A bit mask of the digits of u_own that are part of the sum, uint8, of shape
            (block length,).
        ranking: The polar code's indices from the most to the least reliable, (block length,).
        spans: The start and stop within `ranking` of each level's information bits, (levels, 2).
        own_rotation: The rotation with which u_own entered the sum, in steps of 90°.
        final_rotation: The rotation that undoes that of the other end node, in steps of 90°.

    Returns:
        The other end node's coefficients, in the same form and shape as `own`.
    """
    total = _scatter(sums, ranking, spans)
    for start in range(0, len(own), len(digit_masks)):
        for i in range(len(digit_masks)):
            own[uint64(start + i)] &= digit_masks[i]
    for i in range(len(total)):
        total_re, total_im = ring.to_parts(total[i])
        own_re, own_im = ring.rotate_parts(*ring.to_parts(own[i]), own_rotation)
        other_re = np.int8(total_re - own_re)
        other_im = np.int8(total_im - own_im)
        total[i] = ring.from_parts(*ring.rotate_parts(other_re, other_im, final_rotation))
    return total


@inlined
def _decode_uncoded(llr: Array) -> Bits:
    """Decode a polar code of rate 1: take hard decisions, and invert the polar transform.

    The LLRs are float32, of shape (blocks, block length), and positive for a 0. The bits are uint8,
    of the same shape. Modulo 2, the polar transform is its own inverse.
    """
    bits = np.empty(llr.shape, np.uint8)
    flat_bits = bits.ravel()
    flat_llr = llr.ravel()
    for i in range(len(flat_bits)):
        flat_bits[i] = flat_llr[i] < 0
    polar_transform_rows(flat_bits, llr.shape[1], 1)
    for i in range(len(flat_bits)):
        flat_bits[i] &= 1
    return bits


@kernel
def decode_level(
    llr: Array, steps: Array, level: int, coefficients: Array, known: Array, is_last: bool
) -> None:
    """Run one stage of multistage decoding: decode a level's polar code, and record its bits b.

    Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own polar code.

    Args:
        llr: The level's LLRs, float32, of shape (code blocks, block length), positive for a 0.
        steps: The steps of its successive-cancellation decoder: int64 rows of (operation, first
            index, size) for the nodes of the decoding tree. It is empty for a rate-1 code.
        level: Which digit of the lattice points, in base φ = 1 + j, this code protects.
        coefficients: uint8, of shape (code blocks·block length,). Its bit `level` must be 0, and
            receives b, the input of the polar encoder with its frozen bits.
        known: The part of the lattice points that is known so far, as uint8 digits, of shape (code
            blocks, block length). φ^level·b·G is added to it in place, where G is the polar
            transform.
        is_last: Whether no level follows. If so, `known` is left as it is.
    """
    if not len(steps):
        bits = _decode_uncoded(llr)
    elif len(llr) <= MAX_BLOCKS_ONE_AT_A_TIME:  # Both decoders agree; only their speeds differ.
        bits = decode_blocks(steps, llr, np.arange(llr.shape[1]))
    else:
        bits = decode_rows(steps, llr, np.arange(llr.shape[1]))
    flat_bits = bits.ravel()
    flat_known = known.ravel()
    level_mask = np.uint8(1 << level)
    for i in range(len(flat_bits)):
        coefficients[i] |= level_mask if flat_bits[i] else np.uint8(0)
    if not is_last:
        # This turns the bits b into the integers b·G, in place.
        polar_transform_rows(flat_bits, bits.shape[1], 1)
        for i in range(len(flat_bits)):
            flat_known[i] = ring.add_one_at_level(flat_known[i], flat_bits[i], level)


@kernel
def decode_levels(table: Array, steps: Array, starts: Array, order: int, known: Array) -> Array:
    """Decode code blocks of a polar lattice by multistage decoding, from a table of LLRs.

    Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own polar code.

    Args:
        table: float32, of shape (symbols / 16, 2^order, 16). Row 2^l + v of a group of 16 symbols
            is ln(P(0) / P(1)) for digit l, given that the digits below it have the value v. The
            symbols are in the order of `known`, block after block.
        steps: The steps of all the levels' successive-cancellation decoders, one after another:
            int64 rows of (operation, first index, size) for the nodes of the decoding tree.
        starts: Level l has `steps[starts[l]:starts[l + 1]]`.
        order: The number of levels (binary polar codes) to decode.
        known: The known offset of the lattice points, as uint8 digits in base 1 + j, of shape
            (blocks, block length). Each decoded level but the last is added to it in place.

    Returns:
        uint8, of shape (blocks·block length,). These are the coefficients u, where the points are
        offset + u·G and G is the polar transform. Bit l holds the decoded bits of level l.
    """
    coefficients = np.zeros(known.size, np.uint8)
    for level in range(order):
        llr = pick_llr(table, known, level, None)
        level_steps = steps[starts[level] : starts[level + 1]]
        decode_level(llr, level_steps, level, coefficients, known, level + 1 == order)
    return coefficients
