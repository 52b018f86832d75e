"""Pseudo-random sequences for training symbols, pilots and scrambling.

A sequence is the SHAKE-128 hash of its name. Every node therefore derives the same one, on any
host and with any version of NumPy.
"""

import hashlib
from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Bits, Samples

_PREFIXED_HASH = hashlib.shake_128(b"gr-pnc ")


def sequence_bytes(name: str, count: int) -> bytes:
    """Return `count` pseudo-random bytes: the start of the SHAKE-128 hash of "gr-pnc " + name."""
    shake = _PREFIXED_HASH.copy()  # A copy is quicker than having OpenSSL look the algorithm up.
    shake.update(name.encode())
    return shake.digest(count)


@lru_cache(maxsize=256)
def sequence_bits(name: str, count: int) -> Bits:
    """Return the first bits of the pseudo-random sequence `name`: read-only uint8, (count,).

    Each entry is 0 or 1. The bits come from a hash of the name, so every node gets the same ones.
    """
    byte_count = -(-count // 8)  # count / 8, rounded up.
    bits = np.unpackbits(np.frombuffer(sequence_bytes(name, byte_count), np.uint8), count=count)
    bits.flags.writeable = False
    return bits


def qpsk(bits: Bits) -> Samples:
    """Map pairs of bits (a, b) to the unit-power QPSK symbols ((1 − 2a) + j · (1 − 2b)) / √2.

    `bits` is uint8, of shape (2n,). The result is complex64, of shape (n,).
    """
    return ((1 - 2 * bits.astype(np.float32)) * np.float32(0.5**0.5)).view(np.complex64)


@lru_cache(maxsize=256)
def qpsk_sequence(name: str, rows: int, columns: int) -> Samples:
    """Return pseudo-random QPSK symbols of unit power, for use as training symbols or pilots.

    Args:
        name: The name of the sequence. The same name always gives the same symbols.
        rows: The number of OFDM symbols. More rows extend the same sequence.
        columns: The number of subcarriers.

    Returns:
        A read-only complex64 array of shape (rows, columns).
    """
    symbols = qpsk(sequence_bits(name, 2 * rows * columns)).reshape(rows, columns)
    symbols.flags.writeable = False
    return symbols
