"""Received samples, addressed by time."""

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel

_CLIPPED = np.float32(0.98).view(np.uint32)
_UNSOUND = np.float32(16).view(np.uint32)
_SIZE = np.uint32(0x7FFFFFFF)
_DC_MEMORY = 100_000
_SAMPLE = np.dtype(np.complex64)


def _plain(samples: Samples) -> Samples:
    """In the one form that the kernel is compiled for."""
    fits = samples.dtype is _SAMPLE and samples.flags.carray
    return samples if fits else np.array(samples, np.complex64)


class SampleBuffer:
    """Gives windows that reach back `reach` samples at most. Gaps read as zeros.

    Most samples are used, or passed over, in the call that brings them. So `push` only borrows
    them, and `keep` copies those that are still wanted.
    """

    def __init__(self, reach: int) -> None:
        self._held = np.zeros(2 * reach, np.complex64)
        self._none = self._held[:0]
        self._offset, self._averaged = 0j, 0
        self.restart(0)

    def restart(self, time: int) -> None:
        self._first = self._held_end = self._lent_first = time
        self._lent = self._none
        self.end = time
        """The time just after the newest sample."""

    def push(self, time: int, samples: Samples) -> None:
        """Borrow samples, at or after `end`, until `keep`."""
        self._lent, self._lent_first, self.end = _plain(samples), time, time + len(samples)

    def keep(self, since: int) -> None:
        """Give the borrowed samples back. `since` is no more than `reach` before `end`."""
        held, since = self._held, min(since, self.end)
        if since >= self._held_end:
            self._first = self._held_end = since
        elif self.end - self._first > len(held):
            kept = held[since - self._first : self._held_end - self._first]
            held[: len(kept)], self._first = kept, since
        start = max(since, self._lent_first)
        at, lent = start - self._first, self._lent[start - self._lent_first :]
        if start > self._held_end:
            held[self._held_end - self._first : at] = 0
        held[at : at + len(lent)] = lent
        self._lent, self._held_end, self._lent_first = self._none, self.end, self.end

    def window(self, start: int, stop: int) -> tuple[Samples, float]:
        """A copy, without its DC offset or any NaN, and the share of it that was clipped."""
        # One short window's mean holds some signal too, so the offset is averaged over many.
        size = stop - start
        self._averaged = min(self._averaged + size, max(_DC_MEMORY, size))
        window, self._offset, clipped = _window(
            self._held,
            self._first - start,
            self._held_end - start,
            self._lent,
            self._lent_first - start,
            size,
            self._offset,
            self._averaged,
        )
        return window, clipped / size


@inlined
def _copy_sound(target: Array, source: Array) -> np.uint32:
    """Zero what is no sample, and return the bits of the largest size.

    By the bits, as fast maths assumes that there are no NaNs.
    """
    most = np.uint32(0)
    for n in range(len(target)):
        word = source[n] if np.uint32(source[n] & _SIZE) < _UNSOUND else np.uint32(0)
        target[n], most = word, max(most, np.uint32(word & _SIZE))
    return most


@kernel
def _window(
    held: Samples,
    held_first: int,
    held_end: int,
    lent: Samples,
    lent_first: int,
    size: int,
    offset: complex,
    averaged: int,
) -> tuple[Samples, complex, int]:
    """Times count from the window's start. Returns it, the new offset and the clipped samples."""
    window = np.empty(size, np.complex64)
    raw, most, done = window.view(np.uint32), np.uint32(0), 0
    lent_end = lent_first + len(lent)
    for source, first, end in ((held, held_first, held_end), (lent, lent_first, lent_end)):
        begin, stop = min(max(first, done), size), min(end, size)
        if stop > begin:
            window[done:begin], done = 0, stop
            words = source[begin - first :].view(np.uint32)
            most = max(most, _copy_sound(raw[2 * begin : 2 * stop], words))
    window[done:] = 0
    clipped = 0
    for n in range(size if most > _CLIPPED else 0):
        clipped += max(raw[2 * n] & _SIZE, raw[2 * n + 1] & _SIZE) > _CLIPPED
    parts = window[max(held_first, 0) : max(lent_end, 0)].view(np.float32)
    real = imag = np.float32(0)
    for n in range(len(parts) // 2):
        real += parts[2 * n]
        imag += parts[2 * n + 1]
    offset += (complex(real, imag) - offset * size) / averaged
    real, imag = np.float32(offset.real), np.float32(offset.imag)
    for n in range(len(parts) // 2):
        parts[2 * n] -= real
        parts[2 * n + 1] -= imag
    return window, offset, clipped
