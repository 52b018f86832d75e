"""OFDM modulation and demodulation, written as sums over the subcarriers."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import PEAK, Timing
from gr_pnc.phy.reference.noise import symbol_noise


def modulate(
    numerology: Numerology, grid: Array, timing: Timing, amplitude: float, weights: Array
) -> Array:
    """Return the OFDM samples of a grid, as a sum of complex exponentials on a carrier.

    Args:
        numerology: The FFT size and the cyclic prefix.
        grid: The resource elements, complex, of shape (symbols, subcarriers).
        timing: How to send: `start` (of the first cyclic prefix, in fractional samples), `sfo` (one
            sample of the burst lasts 1 + sfo samples of this node), `cfo` (the carrier offset, in
            radians per sample) and `phase` (the carrier's at `start`, in radians).
        amplitude: The rms of the samples for resource elements of unit power.
        weights: The precoding weights, complex, of shape (subcarriers,).

    Returns:
        The samples from the time round(timing.start) on, complex, about symbols · (fft_size +
        prefix) of them. Their magnitude is clipped to `PEAK`.
    """
    period = numerology.symbol_samples * (1 + timing.sfo)
    frequencies = numerology.subcarriers / numerology.fft_size
    pieces = []
    for symbol, elements in enumerate(grid):
        start = timing.start + symbol * period
        times = np.arange(round(start), round(start + period))
        tones = np.exp(2j * np.pi * np.outer(times - start - numerology.prefix, frequencies))
        carrier = np.exp(1j * (timing.phase + timing.cfo * (times - timing.start)))
        pieces.append(carrier * (tones @ (weights * elements)))
    samples = np.concatenate(pieces) * amplitude / np.sqrt(numerology.used)
    return np.asarray(samples / np.maximum(1, np.abs(samples) / PEAK))


def demodulate_with_noise(
    numerology: Numerology, samples: Array, timing: Timing, symbols: int
) -> tuple[Array, Array]:
    """Demodulate OFDM symbols with one FFT each, and measure the noise on the empty bins.

    Args:
        numerology: The FFT size and the cyclic prefix.
        samples: The received samples, complex, 1-D. They must cover every FFT window.
        timing: The burst's `start` (of the first cyclic prefix, in samples from `samples[0]`),
            `sfo` (one sample of the burst lasts 1 + sfo samples of this node), `cfo` (the carrier
            offset, in radians per sample) and `phase` (the carrier's at `start`, in radians).
        symbols: The number of OFDM symbols.

    Returns:
        Two arrays:

        - The resource elements, complex, of shape (symbols, used subcarriers). The offsets in
          `timing` are removed. Samples of unit power give elements of unit power.
        - The linear noise power per resource element, of shape (symbols,). It is the mean power of
          the empty bins outside the band, averaged with similar values of nearby symbols.
    """
    size = numerology.fft_size
    starts = timing.start + np.arange(symbols) * numerology.symbol_samples * (1 + timing.sfo)
    windows = np.round(starts).astype(int) + numerology.prefix - numerology.early
    times = windows[:, None] + np.arange(size)
    carrier = np.exp(1j * (timing.phase + timing.cfo * (times - timing.start)))
    bins = np.fft.fft(samples[times] / carrier) * np.sqrt(numerology.used) / size
    # Each FFT window opens this many samples before its prefix ends. `ramps` corrects that.
    early_by = starts + numerology.prefix - windows
    ramps = np.exp(2j * np.pi * np.outer(early_by, numerology.subcarriers) / size)
    empty_bins = bins[:, numerology.used // 2 + 1 : size - numerology.used // 2]
    noise = symbol_noise(np.mean(np.abs(empty_bins) ** 2, axis=1))
    return bins[:, numerology.subcarriers] * ramps, noise


def map_symbols(grid: Array, data: Array, first: int, symbols: Array, scale: float) -> None:
    """Write scale · symbols into a grid's data resource elements, from the one numbered `first` on.

    `grid` has the shape (OFDM symbols, subcarriers), and `data` lists its data columns. `symbols`
    holds complex modulation symbols, 1-D. The elements are numbered across the subcarriers first.
    `grid` is changed in place.
    """
    rows, columns = np.divmod(first + np.arange(len(symbols)), len(data))
    grid[rows, data[columns]] = scale * symbols
