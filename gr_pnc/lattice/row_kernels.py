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
    """Return x = u·G for each block u, as all real parts and then all imaginary parts.

    G is the polar transform: the Kronecker power of [[1, 0], [1, 1]], applied with ordinary
    addition, not XOR. So x[k] is the sum of u[i] over all i with i & k == k. For length 2, that
    would be x = (u[0] + u[1], u[1]).

    Args:
        coefficients: The blocks u, one after another, uint8, of shape (n,). A byte with bits d_l
            stands for the complex integer Σ d_l·(1 + j)^l.
        length: The number of elements in a block.

    Returns:
        uint8, of shape (2n,). Each part is modulo 256, so −1 is stored as 255.
    """
    count = len(coefficients)
    parts = np.empty(2 * count, np.uint8)
    for i in range(count):
        parts[i], parts[uint64(count + i)] = ring.to_parts(coefficients[i])
    polar_transform_rows(parts, length, 1)  # The sign 1 selects the forward transform.
    return parts


@inlined
def _parts_to_digits(parts: Array) -> Array:
    """Convert n complex integers a + jb from their parts to binary digits in base 1 + j.

    `parts` is uint8, of shape (2n,): all a and then all b, with −1 stored as 255. The result is
    uint8, of shape (n,). A byte's bits d_l make Σ d_l·(1 + j)^l equal a + jb, with the real and
    imaginary parts each modulo 16. For example, a = 2 and b = 1 give 0b11, because 2 + j = 1 + (1 +
    j).
    """
    digits = np.empty(len(parts) // 2, np.uint8)
    for i in range(len(digits)):
        digits[i] = ring.from_parts(np.int8(parts[i]), np.int8(parts[uint64(len(digits) + i)]))
    return digits


@kernel
def modulate(bits: Bits, ranking: Array, spans: Array, table: Samples) -> Samples:
    """Encode each row of bits as lattice points x = u·G, and look up the symbol of each point.

    Each element of the row u is a complex integer Σ d_l·(1 + j)^l with binary digits d_l. The bits
    fill digit 0 of u at the indices `ranking[spans[0, 0]:spans[0, 1]]`, then digit 1 at those that
    `spans[1]` selects, and so on. All other digits are 0. G is the polar transform: the Kronecker
    power of [[1, 0], [1, 1]], applied with ordinary addition, not XOR.

    Args:
        bits: The information bits, uint8, 0 or 1, of shape (code blocks, bits per block).
        ranking: The indices of u, from the most to the least reliable, of shape (block length,).
        spans: The (start, stop) for each digit l, of shape (levels, 2).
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
    """Place each row of bits in the binary digits of a row u, and return the points x = u·G.

    The bits fill digit 0 of u at the indices `ranking[spans[0, 0]:spans[0, 1]]`, then digit 1 at
    those that `spans[1]` selects, and so on. All other digits are 0. G is the polar transform: the
    Kronecker power of [[1, 0], [1, 1]], applied with ordinary addition, not XOR.

    Args:
        bits: Zeros and ones, uint8, of shape (code blocks, bits per block).
        ranking: The indices of u, from the most to the least reliable, of shape (block length,).
        spans: The (start, stop) for each digit l, of shape (levels, 2).

    Returns:
        x, uint8, of shape (code blocks·block length,), block after block. In both u and x, a byte
            with bits (digits) d_l stands for the complex integer Σ d_l·(1 + j)^l. The real and
            imaginary parts of x are each modulo 16.
    """
    return _parts_to_digits(_transform_to_parts(_scatter(bits, ranking, spans), len(ranking)))


@kernel
def symbols_to_coefficients(symbols: Samples, factor: complex, shift: complex) -> Array:
    """Return u = x·G⁻¹ for each row of lattice points x = round(symbols·factor + shift).

    The real and imaginary parts are rounded separately. G is the polar transform: the Kronecker
    power of [[1, 0], [1, 1]], applied with ordinary addition, not XOR.

    Args:
        symbols: Noiseless symbols, complex64, of shape (code blocks, block length).
        factor: The inverse of the transmitter's constellation scale.
        shift: The mean of the constellation's points, which the transmitter subtracted.

    Returns:
        u, uint8, of shape (code blocks·block length,), block after block. A uint8 with bits d_l
            stands for the complex integer Σ d_l·(1 + j)^l, with its real and imaginary parts each
            modulo 16. So 0b11 is 2 + j, and −1 is stored as 15 + 0j.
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
    """Return j^final_rotation·(u_sum − j^own_rotation·u_own), element by element.

    Each u is the input of the lattice encoder: u_sum for the sum that the relay decoded, and u_own
    for this end node's code blocks. So the result is the other end node's u. A uint8 with bits d_l
    stands for the complex integer Σ d_l·(1 + j)^l, with its real and imaginary parts each modulo
    16.

    Args:
        sums: The information bits of u_sum, uint8, of shape (code blocks, bits per block). They
            fill digit 0 of u_sum at the indices `ranking[spans[0, 0]:spans[0, 1]]`, then digit 1 at
            those that `spans[1]` selects, and so on. All other digits are 0.
        own: u_own, uint8, of shape (code blocks·block length,). Each block is first ANDed with
            `digit_masks`, in place.
        digit_masks: The digits of u_own that are part of the sum, uint8, of shape (block length,).
        ranking: The indices of u, from the most to the least reliable, of shape (block length,).
        spans: The (start, stop) for each digit l, of shape (levels, 2).
        own_rotation: The exponent of j with which u_own entered the sum.
        final_rotation: Minus the exponent with which the other end node's u entered it.

    Returns:
        uint8, in the shape of `own`.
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
    """Decode a polar code of rate 1: return h·G modulo 2, for the hard decisions h = (llr < 0).

    G is the polar transform, which is its own inverse modulo 2. So the result is the encoder's
    input bits. The LLRs are float32, of shape (blocks, block length). The bits are uint8, of the
    same shape.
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
    """Decode one polar code to bits b, and store b as bit `level` of `coefficients`, in place.

    The bits b are the polar encoder's whole input, with 0 at the frozen positions. Unless
    `is_last`, this also adds (1 + j)^level·(b·G) to `known`, so that the next level can subtract it
    from the received points. G is the polar transform: the Kronecker power of [[1, 0], [1, 1]],
    applied with ordinary addition, not XOR. A uint8 with bits d_l stands for the complex integer Σ
    d_l·(1 + j)^l, with its real and imaginary parts each modulo 16.

    Args:
        llr: ln(P(0) / P(1)) for each coded bit, float32, of shape (code blocks, block length).
        steps: The successive-cancellation decoder's schedule: int64 rows of (operation, first
            index, size) for the nodes of the decoding tree. It is empty for a rate-1 code.
        level: The number l of the digit d_l that this code protects.
        coefficients: uint8, of shape (code blocks·block length,). Its bit `level` must be 0.
        known: The part of the lattice points that is known so far, uint8, in the shape of `llr`.
        is_last: Whether no level follows.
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
    """Find u in the code blocks x = known + u·G, one binary digit (level) of u after another.

    For each level l from 0 up, look up the LLRs of digit l of (x − known), and decode that level's
    polar code. Its input bits b are digit l of u. Then add (1 + j)^l·(b·G) to `known` in place,
    except at the last level. G is the polar transform: the Kronecker power of [[1, 0], [1, 1]],
    applied with ordinary addition, not XOR. A uint8 with bits d_l stands for the complex integer Σ
    d_l·(1 + j)^l, with its real and imaginary parts each modulo 16.

    Args:
        table: float32, of shape (symbols / 16, 2^order, 16). Element [i // 16, 2^l + v, i % 16] is
            ln(P(0) / P(1)) for digit l of point i of x, given that its lower l bits form the binary
            number v. The index i counts through `known`, block after block.
        steps: The schedules of all the levels' successive-cancellation decoders: int64 rows of
            (operation, first index, size) for the nodes of the decoding tree.
        starts: Level l has `steps[starts[l]:starts[l + 1]]`.
        order: The number of levels to decode.
        known: The part of x that is known in advance, uint8, of shape (blocks, block length).

    Returns:
        u, uint8, of shape (blocks·block length,), block after block.
    """
    coefficients = np.zeros(known.size, np.uint8)
    for level in range(order):
        llr = pick_llr(table, known, level, None)
        level_steps = steps[starts[level] : starts[level + 1]]
        decode_level(llr, level_steps, level, coefficients, known, level + 1 == order)
    return coefficients
