"""Tracking of the channel through a burst, from its pilots and training symbols.

Relative to a reference frequency response A, the channel in OFDM symbol m is modelled as

    H[m, k] = A[k] · (g[m] + s[m] · x[k]),

where x runs from −1 to 1 across the band. The *common gain* g takes up the common phase error, the
residual carrier frequency offset (CFO) and flat fading. The *tilt* s takes up a drift in timing.
"""

import cmath

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.phy.estimation.smoothing import estimate_residual_cfo, smooth

SymbolLayout = tuple[int, int, int, int]
"""Four indices of OFDM symbols in a burst.

They are the start of the early training, the start of the payload, the symbol after the payload,
and the start of the late training.
"""

UNWRAP_INTERVAL = 4
"""The phase is unwrapped once in this many OFDM symbols.

A longer interval saves arctangents. A shorter one can follow a phase that moves faster.
"""


@inlined
def band_position(k: int, used: int) -> float:
    """Return the centre of subcarrier k (0 to `used` − 1), with the band's edges at −1 and 1."""
    return (2 * k + 1) / used - 1


@kernel
def correlate_pilots(
    grid: Samples,
    sent: tuple[Samples, Samples, Samples],
    noise: Array,
    pilots: Array,
    layout: SymbolLayout,
    reference: Array,
) -> tuple[Array, Array]:
    """Correlate each OFDM symbol's pilots or training with the values that are expected there.

    With the expected value e[m, k] = sent[m, k] · reference[k], and x[k] from −1 to 1 across the
    band, the outputs are the sums that a least-squares fit of a gain and a tilt (a slope across the
    band) needs:

        sums[n, m] = Σ_k grid[m, k] · conj(e[m, k]) · x[k]ⁿ / noise[m],   n = 0, 1;
        weights[n, m] = Σ_k |e[m, k]|² · x[k]ⁿ / noise[m],   n = 0, 1, 2.

    Here k runs over all subcarriers in a training symbol, and over the pilots from the payload's
    start to the late training. All other symbols give zeros. A plain NumPy version is
    `phy.reference.common_phase.correlate_pilots`.

    Args:
        grid: The received resource elements, complex64, of shape (symbols, subcarriers).
        sent: The transmitted early training, a whole grid with the pilots, and the late training.
            Each is complex64, of shape (its symbols, subcarriers). A training may be empty.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        pilots: The indices of the pilot subcarriers.
        layout: The OFDM symbols at which the early training starts, the payload starts, the payload
            stops, and the late training starts.
        reference: The reference frequency response, complex128, of shape (subcarriers,).

    Returns:
        `sums`, complex128, of shape (2, symbols); and `weights`, float64, of shape (3, symbols).
    """
    symbols, used = grid.shape
    early_start, payload_start, _, late_start = layout
    early_training, pilot_grid, late_training = sent
    sums = np.zeros((2, symbols), np.complex128)
    weights = np.zeros((3, symbols))
    for symbol in range(early_start, late_start + len(late_training)):
        pilots_only = payload_start <= symbol < late_start
        inverse_noise = 1 / noise[symbol]
        if pilots_only:
            sent_symbol = pilot_grid[symbol]
        elif symbol >= late_start:
            sent_symbol = late_training[symbol - late_start]
        elif symbol < early_start + len(early_training):
            sent_symbol = early_training[symbol - early_start]
        else:
            continue
        for index in range(len(pilots) if pilots_only else used):
            k = pilots[index] if pilots_only else index
            expected = sent_symbol[k] * reference[k]
            x = band_position(k, used)
            correlation = grid[symbol, k] * expected.conjugate() * inverse_noise
            power = (expected.real**2 + expected.imag**2) * inverse_noise
            sums[0, symbol] += correlation
            sums[1, symbol] += correlation * x
            weights[0, symbol] += power
            weights[1, symbol] += power * x
            weights[2, symbol] += power * x * x
    return sums, weights


@kernel
def track_common_phase(
    sums: Array, weights: Array, first: int, stop: int
) -> tuple[Array, Array, Array]:
    """Estimate the channel's common gain g and tilt s in each OFDM symbol, from pilot correlations.

    In OFDM symbol m, the model is received ≈ expected · (g[m] + s[m] · x). `expected` is the sent
    pilot times a reference frequency response, and x runs from −1 to 1 across the band. With sums
    over all OFDM symbols i,

        g[m] = Σ_i d^|m − i| · exp(jω(m − i)) · sums[0, i] / Σ_i d^|m − i| · weights[0, i].

    Here ω is the residual frequency offset, in radians per OFDM symbol. The decay d is chosen by
    cross-validation. s is the same average, with sums[1] − g · weights[1] and `weights[2]` in place
    of `sums[0]` and `weights[0]`, and with its own d. Below, noise is the linear noise power. A
    plain NumPy version is `phy.reference.common_phase.track_common_phase`.

    Args:
        sums: In row n, Σ_k received · conj(expected) · xⁿ / noise for each symbol. It is
            complex128, of shape (2, symbols), and is overwritten.
        weights: In row n, Σ_k |expected|² · xⁿ / noise. It is float64, of shape (3, symbols).
        first: The payload's first OFDM symbol. The frequency offset and the width of the smoothing
            window are estimated from the payload alone.
        stop: The OFDM symbol after the payload.

    Returns:
        g and s, each complex128, of shape (symbols,); and the unwrapped phase of g, in radians,
        float64, of the same shape. That phase is exact at every fourth symbol and at the last.
    """
    # 1. Remove the residual carrier frequency offset, so that long averages do not cancel.
    symbols = sums.shape[1]
    cfo = estimate_residual_cfo(sums[0, first:stop])
    carrier = np.empty(symbols, np.complex128)
    step = cmath.exp(1j * cfo)
    phasor = 1 + 0j
    for symbol in range(symbols):
        carrier[symbol] = phasor
        sums[0, symbol] *= phasor.conjugate()
        sums[1, symbol] *= phasor.conjugate()
        phasor *= step

    # 2. Smooth the gain, subtract its share of the sums, and then fit the tilt.
    gain = smooth(sums[0], weights[0], first, stop)
    for symbol in range(symbols):
        sums[1, symbol] -= gain[symbol] * weights[1, symbol]
    tilt = smooth(sums[1], weights[2], first, stop)

    # 3. Unwrap the phase, and put the frequency offset back.
    phases = np.empty(symbols)
    unwrapped = 0.0
    previous = 1 + 0j
    for symbol in range(symbols):
        if symbol % UNWRAP_INTERVAL == 0 or symbol == symbols - 1:
            unwrapped += cmath.phase(gain[symbol] * previous.conjugate())
            previous = gain[symbol]
        phases[symbol] = unwrapped + cfo * symbol
        gain[symbol] *= carrier[symbol]
        tilt[symbol] *= carrier[symbol]
    return gain, tilt, phases
