"""The polar transform x = u·F^⊗n over the integers modulo 16, for blocks that are columns.

F^⊗n is the n-th Kronecker power of F = [[1, 0], [1, 1]], and a block has 2^n elements. Like an FFT,
the transform takes n stages of butterflies (a, b) → (a + b, b). Those of its inverse subtract.
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

_MAX_BLOCKS_FOR_MASKED_LOOP = 40
"""The largest batch, in blocks, for the masked loop. That does twice the additions, so it wins only
while the runs of the packed loop are short. Both give the same result."""


@kernel
def _transform_few_blocks(columns: Array, sign: int) -> Array:
    """Multiply a few blocks by the polar transform F^⊗n or by its inverse, modulo 16.

    With few blocks, a butterfly stage's runs are too short to vectorise. So each stage is one loop
    over all the elements, with a mask that selects those that change.

    Args:
        columns: The blocks, uint8, of shape (2^n, blocks).
        sign: 1 for the transform, or −1 for its inverse.

    Returns:
        The transformed blocks, uint8 from 0 to 15, of the same shape.
    """
    flat = columns.ravel()
    sign_mask = np.uint8(255 if sign < 0 else 0)
    values = np.empty(flat.size, np.uint8)
    results = np.empty(flat.size, np.uint8)
    mask = np.empty(flat.size, np.uint8)
    for i in range(len(values)):
        values[i] = flat[i] & 15
    half = columns.shape[1]  # The distance between the two inputs of a butterfly.
    while 0 < half < len(values):
        # The mask is 15 for the first input of each butterfly, and 0 for the second.
        mask[:half] = 15
        mask[half : 2 * half] = 0
        period = 2 * half
        while period < len(values):
            repeat = mask[period:]
            for i in range(period):
                repeat[i] = mask[i]
            period *= 2
        partners = values[half:]
        last_values = values[-half:]
        last_results = results[-half:]
        for i in range(len(partners)):
            results[i] = (values[i] + (((partners[i] ^ sign_mask) - sign_mask) & mask[i])) & 15
        for i in range(half):
            last_results[i] = last_values[i]
        values, results = results, values
        half *= 2
    return values.reshape(columns.shape)


@kernel
def polar_transform(columns: Array, sign: int) -> Array:
    """Multiply each block by the polar transform F^⊗n or by its inverse, modulo 16.

    F^⊗n is the n-th Kronecker power of F = [[1, 0], [1, 1]].

    Args:
        columns: The blocks, uint8, of shape (2^n, blocks).
        sign: 1 for the transform, or −1 for its inverse.

    Returns:
        The transformed blocks, uint8 from 0 to 15, of the same shape.
    """
    length, blocks = columns.shape
    if blocks <= _MAX_BLOCKS_FOR_MASKED_LOOP:
        return _transform_few_blocks(columns, sign)

    # Eight blocks share a uint64, with one byte each. The mask stops a carry between the bytes.
    words_per_row = (blocks + 7) // 8
    padded = np.zeros((length, 8 * words_per_row), np.uint8)
    for row in range(length):
        for block in range(blocks):
            padded[row, block] = columns[row, block] & 15
    words = padded.reshape(-1).view(np.uint64)
    mask = np.uint64(0x0F0F0F0F0F0F0F0F)
    # The inverse subtracts, by adding the two's complement: −b = (b XOR 15) + 1, modulo 16.
    invert = mask if sign < 0 else np.uint64(0)
    carry = invert & np.uint64(0x0101010101010101)

    half = np.uint64(words_per_row)  # The distance between the two inputs of a butterfly.
    while half < np.uint64(words.size):
        start = np.uint64(0)
        while start < np.uint64(words.size):
            for i in range(start, start + half):
                words[i] = (words[i] + (words[i + half] ^ invert) + carry) & mask
            start += half + half
        half += half

    if blocks == 8 * words_per_row:
        return padded
    result = np.empty_like(columns)
    for row in range(length):
        for block in range(blocks):
            result[row, block] = padded[row, block]
    return result
