"""A buffer of received samples that is addressed by time, and that cleans what it returns.

Each window has its invalid values zeroed and its DC offset removed. The offset d is a running
mean over many windows: after a window of n samples x, d becomes d + (Σ x − n · d) / M, where M
grows with the samples seen so far, up to a limit.
"""

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel

# The kernel compares float32 magnitudes by their bit patterns, which have the same order.
_MAGNITUDE_MASK = np.uint32(0x7FFFFFFF)
"""All bits of a float32 except its sign."""
_CLIPPING_BITS = np.float32(0.98).view(np.uint32)
"""An I or Q value above 0.98 of full scale counts as clipped.

A lower level warns earlier. A higher one misses radios that saturate just below full scale.
"""
_INVALID_BITS = np.float32(16).view(np.uint32)
"""An I or Q value of 16 times full scale or more is invalid. So are NaN and infinity."""

_DC_AVERAGING_SAMPLES = 100_000
"""The memory of the DC offset's estimate, in samples.

A longer memory takes less of the signal for DC. A shorter one follows a changing offset faster.
"""
_SAMPLE_TYPE = np.dtype(np.complex64)


def _as_kernel_input(samples: Samples) -> Samples:
    """Return the samples as a contiguous, writable complex64 array; copy them only if necessary.

    The kernel that reads them is compiled for this one form.
    """
    fits = samples.dtype is _SAMPLE_TYPE and samples.flags.carray
    return samples if fits else np.array(samples, np.complex64)


class SampleBuffer:
    """A store of recently received samples, from which windows are read by their time.

    Times are sample numbers, and zeros fill the gaps in the stream. Most samples are used or
    skipped in the call that delivers them. So `push` only borrows the caller's array, and `keep`
    then copies the part that is still needed.
    """

    def __init__(self, history: int) -> None:
        """Make an empty buffer of received samples that keeps up to `history` past samples.

        It starts at sample number 0, with a DC offset estimate of zero.
        """
        self._stored = np.zeros(2 * history, np.complex64)  # The spare half makes moves rare.
        self._no_samples = self._stored[:0]
        self._dc_offset = 0j
        self._dc_sample_count = 0
        self.restart(0)

    def restart(self, time: int) -> None:
        """Discard all samples and continue at sample number `time`. Keep the DC estimate.

        The buffer has two parts: its own copy of older samples (`_stored`), and the caller's newest
        array, which it refers to without a copy (`_borrowed`). Both become empty.
        """
        self._stored_start = time
        self._stored_end = time
        self._borrowed_start = time
        self._borrowed = self._no_samples
        self.end = time
        """The time just after the newest sample."""

    def push(self, time: int, samples: Samples) -> None:
        """Add received samples to the buffer, by reference and without a copy.

        The caller must not change the array until it has called `keep`, which copies the part that
        is still needed. A second `push` before `keep` replaces the first.

        Args:
            time: The sample number of `samples[0]`. It must be at or after `self.end`, the sample
                number just after the newest sample. This call advances `self.end`.
            samples: The received samples, complex, 1-D.
        """
        self._borrowed = _as_kernel_input(samples)
        self._borrowed_start = time
        self.end = time + len(samples)

    def keep(self, since: int) -> None:
        """Copy the samples of the last `push` that are still needed, and release their array.

        `_borrowed` is the caller's array from `push`, and `_stored` is the buffer's own array.
        Their `_start` and `_end` attributes are sample numbers. `self.end` is the sample number
        just after the newest sample. A gap between the two arrays is filled with zeros.

        Args:
            since: The sample number of the oldest sample to keep. It must lie no more than
                `history` samples (as given to the constructor) before `self.end`.
        """
        stored = self._stored
        since = min(since, self.end)
        if since >= self._stored_end:  # None of the stored samples is needed any more.
            self._stored_start = since
            self._stored_end = since
        elif self.end - self._stored_start > len(stored):  # Make room: move them to the front.
            kept = stored[since - self._stored_start : self._stored_end - self._stored_start]
            stored[: len(kept)] = kept
            self._stored_start = since
        start = max(since, self._borrowed_start)
        index = start - self._stored_start
        needed = self._borrowed[start - self._borrowed_start :]
        if start > self._stored_end:  # The stream has a gap.
            stored[self._stored_end - self._stored_start : index] = 0
        stored[index : index + len(needed)] = needed
        self._borrowed = self._no_samples
        self._stored_end = self.end
        self._borrowed_start = self.end

    def window(self, start: int, stop: int) -> tuple[Samples, float]:
        """Return a cleaned copy of the samples from time `start` up to, but not including, `stop`.

        Both times are sample numbers of the received stream. Missing samples and invalid values
        such as NaN become zero. For the resulting n samples x, the stored DC offset d becomes
        d + (Σ x − n · d) / M. M counts the samples of all windows so far, up to
        max(`_DC_AVERAGING_SAMPLES`, n). The new d is subtracted from x, except before the buffer's
        oldest sample and after its newest.

        Returns:
            The samples, complex64, of shape (stop − start,); and the fraction of them that the
            radio clipped (I or Q above 0.98 of full scale), from 0 to 1.
        """
        size = stop - start
        self._dc_sample_count = min(self._dc_sample_count + size, max(_DC_AVERAGING_SAMPLES, size))
        window, self._dc_offset, clipped = _read_window(
            self._stored,
            self._stored_start - start,
            self._stored_end - start,
            self._borrowed,
            self._borrowed_start - start,
            size,
            self._dc_offset,
            self._dc_sample_count,
        )
        return window, clipped / size


@inlined
def _copy_valid(target: Array, source: Array) -> np.uint32:
    """Copy float32 values, and replace NaN, infinity and magnitudes of 16 or more with zero.

    It works on the bit patterns, because code compiled with fastmath assumes that there is no NaN.

    Args:
        target: The output, a 1-D float32 array viewed as uint32.
        source: The input, in the same form, and at least as long as `target`.

    Returns:
        The largest magnitude that was written, as the uint32 bit pattern of a float32.
    """
    peak = np.uint32(0)
    for n in range(len(target)):
        word = source[n] if np.uint32(source[n] & _MAGNITUDE_MASK) < _INVALID_BITS else np.uint32(0)
        target[n] = word
        peak = max(peak, np.uint32(word & _MAGNITUDE_MASK))
    return peak


@kernel
def _read_window(
    stored: Samples,
    stored_start: int,
    stored_end: int,
    borrowed: Samples,
    borrowed_start: int,
    size: int,
    dc_offset: complex,
    dc_sample_count: int,
) -> tuple[Samples, complex, int]:
    """Assemble a window from two arrays of samples, count the clipped ones, and remove the DC.

    Gaps, NaN, and I or Q values of magnitude 16 or more become zero (full scale is 1). The new DC
    estimate is dc_offset + (Σ window − size · dc_offset) / dc_sample_count. It is subtracted from
    the part of the window between `stored_start` and the end of `borrowed`. Times are in samples
    from the window's start, and may be negative. A plain NumPy version is
    `phy.reference.buffer.clean_window`.

    Args:
        stored: The older samples, complex64, 1-D.
        stored_start: The time of `stored[0]`.
        stored_end: The time just after the last sample in use in `stored`.
        borrowed: The newer samples, complex64, 1-D.
        borrowed_start: The time of `borrowed[0]`.
        size: The length of the window, in samples.
        dc_offset: The estimate of the DC offset so far.
        dc_sample_count: The number of samples that the estimate is averaged over.

    Returns:
        The window, complex64, of shape (size,); the new estimate of the DC offset; and the number
        of samples whose I or Q value is above 0.98 of full scale.
    """
    # 1. Copy from both arrays. Gaps and invalid values become zero.
    window = np.empty(size, np.complex64)
    words = window.view(np.uint32)
    peak = np.uint32(0)
    done = 0
    borrowed_end = borrowed_start + len(borrowed)
    pieces = (stored, stored_start, stored_end), (borrowed, borrowed_start, borrowed_end)
    for source, first, end in pieces:
        begin = min(max(first, done), size)
        stop = min(end, size)
        if stop > begin:
            window[done:begin] = 0
            done = stop
            source_words = source[begin - first :].view(np.uint32)
            peak = max(peak, _copy_valid(words[2 * begin : 2 * stop], source_words))
    window[done:] = 0

    # 2. Count the clipped samples, but only if the peak shows that there are some.
    clipped = 0
    for n in range(size if peak > _CLIPPING_BITS else 0):
        larger_part = max(words[2 * n] & _MAGNITUDE_MASK, words[2 * n + 1] & _MAGNITUDE_MASK)
        clipped += larger_part > _CLIPPING_BITS

    # 3. Update the DC offset, and subtract it between the oldest and the newest sample.
    parts = window[max(stored_start, 0) : max(borrowed_end, 0)].view(np.float32)
    real_sum = np.float32(0)
    imag_sum = np.float32(0)
    for n in range(len(parts) // 2):
        real_sum += parts[2 * n]
        imag_sum += parts[2 * n + 1]
    dc_offset += (complex(real_sum, imag_sum) - dc_offset * size) / dc_sample_count
    real_offset = np.float32(dc_offset.real)
    imag_offset = np.float32(dc_offset.imag)
    for n in range(len(parts) // 2):
        parts[2 * n] -= real_offset
        parts[2 * n + 1] -= imag_offset
    return window, dc_offset, clipped
