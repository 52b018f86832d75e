"""Received samples, addressed by time."""

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel

_CLIPPED = 0.98
_DC_MEMORY = 100_000


class SampleBuffer:
    """Holds at least the last `span` samples before the newest push. Gaps read as zeros."""

    def __init__(self, span: int) -> None:
        self._span = span
        self._samples = np.zeros(4 * span, np.complex64)
        self._first = 0
        self._offset = 0j
        self._averaged = 0
        self.end = 0
        """The time just after the newest sample."""

    def restart(self, time: int) -> None:
        self._first = self.end = time

    def push(self, time: int, samples: Samples) -> None:
        """Add at most `span` samples, at or after `end`."""
        if time - self.end > self._span:
            self.restart(time)
        if time + len(samples) - self._first > len(self._samples):
            first = max(self._first, self.end - self._span)
            kept = self._samples[first - self._first : self.end - self._first]
            self._samples[: len(kept)] = kept
            self._first = first
        self._samples[self.end - self._first : time - self._first] = 0
        self.end = time + len(samples)
        self._samples[time - self._first : self.end - self._first] = samples

    def window(self, start: int, stop: int) -> tuple[Samples, float]:
        """A copy, without its DC offset or any NaN, and the share of it that was clipped."""
        begin, end = max(start, self._first), min(stop, self.end)
        held = self._samples[begin - self._first : max(begin, end) - self._first]
        total, clipped = _clean(held.view(np.float32), held.view(np.uint32))
        # One short window's mean holds some signal too, so the offset is averaged over many.
        size = stop - start
        self._averaged = min(self._averaged + size, max(_DC_MEMORY, size))
        self._offset += (total - self._offset * size) / self._averaged
        return _shifted(held, begin - start, size, self._offset), clipped / size


@kernel
def _shifted(held: Samples, first: int, size: int, offset: complex) -> Samples:
    window = np.empty(size, np.complex64)
    window[:first], window[first + len(held) :] = 0, 0
    inside = window[first:]
    for n in range(len(held)):
        inside[n] = held[n] - np.complex64(offset)
    return window


@kernel
def _clean(parts: Array, raw: Array) -> tuple[complex, int]:
    """Zero what is no sample; return the sum of the samples, and how many were clipped."""
    for n in range(len(raw)):
        # By its bits, as fast maths assumes that there are no NaNs: 0x41800000 is 16.
        if raw[n] & 0x7FFFFFFF >= 0x41800000:
            raw[n] = 0
    real = imag = np.float32(0)
    clipped = 0
    for n in range(len(parts) // 2):
        real += parts[2 * n]
        imag += parts[2 * n + 1]
        clipped += (abs(parts[2 * n]) > _CLIPPED) | (abs(parts[2 * n + 1]) > _CLIPPED)
    return complex(real, imag), clipped
