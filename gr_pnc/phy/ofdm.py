"""OFDM modulation and demodulation, with offsets in time, sample clock and carrier.

With an FFT size N, a cyclic prefix of P samples and K used subcarriers, OFDM symbol m starts at
t_m = start + m · (N + P) · (1 + sfo). Its samples are

    x[t] = c(t) / √K · Σ_k X[m, k] · exp(j2πk · (t − t_m − P) / N),
    c(t) = exp(j · (phase + cfo · (t − start))),

where X is the grid of resource elements and c is the carrier. Resource elements of unit power
therefore give samples of unit power.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm_kernels import PEAK as PEAK
from gr_pnc.phy.ofdm_kernels import demodulate_symbols, modulate_symbols

_unsigned = np.uint64  # With an unsigned index, Numba leaves out its check for a negative one.


class Timing(NamedTuple):
    """The position and the carrier of a burst, in a node's own sample clock."""

    start: float
    """The time at which the first OFDM symbol's cyclic prefix begins, in (fractional) samples."""
    sfo: float = 0.0
    """The sampling frequency offset: one sample of the burst lasts 1 + sfo samples of the node."""
    cfo: float = 0.0
    """The carrier frequency offset, in radians per sample."""
    phase: float = 0.0
    """The phase of the carrier at `start`, in radians."""

    def after(self, samples: float) -> "Timing":
        """Return the timing of a burst that starts later, on the same sample clock and carrier.

        One sample of the burst lasts 1 + `sfo` samples of this node. So `start` grows by shift =
        samples · (1 + sfo), and the carrier's `phase` grows by cfo · shift radians. `sfo` and `cfo`
        (radians per sample) stay the same.

        Args:
            samples: The delay, in samples of the burst's clock. It may be negative.
        """
        shift = samples * (1 + self.sfo)
        return Timing(self.start + shift, self.sfo, self.cfo, self.phase + self.cfo * shift)


def modulate(
    numerology: Numerology,
    grid: Samples,
    timing: Timing,
    amplitude: float,
    weights: Samples | None = None,
) -> tuple[int, Samples]:
    """Turn a grid of resource elements into OFDM samples: precode, inverse FFT, add the prefix.

    The carrier at time t is exp(j · (phase + cfo · (t − start))). The burst may start between two
    samples. Samples above the magnitude `PEAK` are clipped to it. A plain NumPy version is
    `phy.reference.ofdm.modulate`.

    Args:
        numerology: The FFT size and the cyclic prefix.
        grid: The resource elements, complex64, of shape (symbols, used subcarriers).
        timing: How to send: `start` (in samples), `sfo` (one sample of the burst lasts 1 + sfo
            samples of this node), `cfo` (the carrier offset, in radians per sample) and `phase`
            (the carrier's at `start`, in radians).
        amplitude: The rms of the samples if all weighted resource elements have unit power. Full
            scale is 1.
        weights: A precoding weight for each subcarrier, complex64, of shape (used subcarriers,).
            None stands for all ones.

    Returns:
        The time of the first sample, which is `timing.start` rounded to a whole sample; and the
        samples, complex64, about symbols · (fft_size + prefix) of them.

    Raises:
        BadInput: If `grid` or `weights` has the wrong number of subcarriers.
    """
    start, sfo, cfo, phase = timing
    first_sample = math.floor(start + 0.5)  # A half rounds up, as it does in the kernel.
    used = numerology.used
    if weights is None:
        weights = numerology.flat
    if grid.shape[1] != used or len(weights) != used:
        raise BadInput(
            f"a burst has {used} subcarriers; give a resource element and a weight for each"
        )
    samples = modulate_symbols(
        grid,
        weights,
        numerology.fft_size,
        numerology.prefix,
        float(start - first_sample),
        numerology.symbol_samples * (1.0 + sfo),
        float(cfo),
        float(phase),
        amplitude / math.sqrt(used),
    )
    return first_sample, samples


def demodulate_with_noise(
    numerology: Numerology, samples: Samples, timing: Timing, symbols: int
) -> tuple[Samples, Array]:
    """Turn OFDM samples into resource elements, and estimate the noise in each OFDM symbol.

    It removes the carrier offset and the cyclic prefix, takes the FFT, and corrects the fractional
    timing. The noise is measured on the empty subcarriers outside the band. A plain NumPy version
    is `phy.reference.ofdm.demodulate_with_noise`. The FFT is scaled so that samples of unit power
    give resource elements of unit power.

    Args:
        numerology: The FFT size and the cyclic prefix.
        samples: The received samples, complex64, 1-D. Samples outside the array count as zero.
        timing: The burst's `start` (in samples from `samples[0]`), `sfo` (one sample of the burst
            lasts 1 + sfo samples of this node), `cfo` (the carrier offset, in radians per sample)
            and `phase` (the carrier's at `start`, in radians).
        symbols: The number of OFDM symbols to demodulate.

    Returns:
        The grid of resource elements, complex64, of shape (symbols, used subcarriers); and the
        linear power of noise and interference per resource element, float64, of shape (symbols,).
    """
    start, sfo, cfo, phase = timing
    return demodulate_symbols(
        samples,
        symbols,
        numerology.fft_size,
        numerology.prefix,
        numerology.early,
        float(start),
        numerology.symbol_samples * (1.0 + sfo),
        float(cfo),
        float(phase),
    )


def demodulate(numerology: Numerology, samples: Samples, timing: Timing, symbols: int) -> Samples:
    """Turn OFDM samples into resource elements, complex64, of shape (symbols, used subcarriers).

    It removes the carrier offset and the cyclic prefix from `symbols` OFDM symbols, and takes their
    FFT. `samples` is complex64 and 1-D, and samples outside it count as zero. `timing` holds the
    burst's `start` (in samples from `samples[0]`), `sfo` (one sample of the burst lasts 1 + sfo
    samples of this node), `cfo` (the carrier offset, in radians per sample) and `phase` (the
    carrier's at `start`, in radians). The FFT is scaled so that samples of unit power give resource
    elements of unit power.
    """
    return demodulate_with_noise(numerology, samples, timing, symbols)[0]


@kernel
def map_symbols(grid: Samples, data: Array, first: int, symbols: Samples, scale: float) -> None:
    """Map modulation symbols onto the data resource elements of a grid, in place.

    The data resource elements are numbered across the subcarriers first, and then through time. A
    plain NumPy version is `phy.reference.ofdm.map_symbols`.

    Args:
        grid: The output, complex64, of shape (OFDM symbols, used subcarriers). Data resource
            element first + n receives scale · symbols[n]. The others stay as they are.
        data: The columns of `grid` that carry data, as integers.
        first: The number of the first data resource element to write.
        symbols: The modulation symbols, complex64, 1-D.
        scale: The linear amplitude factor for the modulation symbols.

    Raises:
        ValueError: If the modulation symbols do not fit into the grid.
    """
    if first < 0 or first + len(symbols) > len(grid) * len(data):
        raise ValueError("the symbols do not fit the burst")
    row, first_in_row = divmod(first, len(data))
    factor = np.float32(scale)
    done = 0
    while done < len(symbols):
        count = min(len(data) - first_in_row, len(symbols) - done)
        for n in range(count):
            symbol = symbols[_unsigned(done + n)]
            scaled = complex(symbol.real * factor, symbol.imag * factor)
            grid[_unsigned(row), _unsigned(data[_unsigned(first_in_row + n)])] = scaled
        row += 1
        first_in_row = 0
        done += count


@kernel
def data_elements(grid: Samples, data: Array) -> Samples:
    """Return a copy of a grid's data resource elements, without the pilots: grid[:, data].ravel().

    Args:
        grid: The resource elements, complex64, of shape (symbols, used subcarriers).
        data: The columns of `grid` that carry data, as integers.

    Returns:
        The data resource elements, complex64, of shape (symbols · len(data),).
    """
    elements = np.empty((len(grid), len(data)), np.complex64)
    # Each complex64 is copied as one 64-bit word.
    source = grid.view(np.uint64)
    target = elements.view(np.uint64)
    for row in range(len(grid)):
        for index in range(len(data)):
            target[row, index] = source[row, _unsigned(data[index])]
    return elements.ravel()
