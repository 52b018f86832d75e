"""Pseudo-random sequences that every node derives alike, on any host and any NumPy."""

import hashlib
from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Bits, Samples

_PREFIXED = hashlib.shake_128(b"gr-pnc ")


def sequence_bytes(name: str, count: int) -> bytes:
    """The first `count` bytes of SHAKE-128 of the name."""
    shake = _PREFIXED.copy()  # quicker than having OpenSSL look the algorithm up
    shake.update(name.encode())
    return shake.digest(count)


@lru_cache(maxsize=256)
def sequence_bits(name: str, count: int) -> Bits:
    bits = np.unpackbits(np.frombuffer(sequence_bytes(name, -(-count // 8)), np.uint8), count=count)
    bits.flags.writeable = False
    return bits


def qpsk(bits: Bits) -> Samples:
    """Unit-power symbols from pairs of bits; 0 is sent as positive."""
    return ((1 - 2 * bits.astype(np.float32)) * np.float32(0.5**0.5)).view(np.complex64)


@lru_cache(maxsize=256)
def known_cells(name: str, rows: int, columns: int) -> Samples:
    """Training or pilots. More rows extend the same sequence."""
    cells = qpsk(sequence_bits(name, 2 * rows * columns)).reshape(rows, columns)
    cells.flags.writeable = False
    return cells
