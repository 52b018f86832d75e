"""The tone that a transmitter leaks at its carrier, from the empty DC subcarrier."""

import math
from collections.abc import Sequence

import numpy as np

from gr_pnc.survey.estimates import TOO_SMALL, Unknown, by_parts, need_cycles, stands_out
from gr_pnc.survey.listening import Listener

_WORST_OVERLAP = 4
"""The factor by which tones that lie close together may raise each other's noise."""
_LEAST_SYMBOLS = 8


def tone_power(listener: Listener, own: float, others: Sequence[float]) -> float:
    """The mean power of the tone at `own`, beside those at `others`, in radians a sample."""
    shape, dc = listener.schedule.numerology, listener.bursts["dc"]
    need_cycles(len(dc))
    lengths = np.isfinite(dc).sum(axis=1)
    symbols = int(np.quantile(lengths, 0.25))
    dc = dc[lengths >= symbols, :symbols]
    in_bin = np.sinc(own * shape.fft_size / math.tau) ** 2
    if in_bin < 0.1 or abs(own) * shape.fft_size > math.tau:
        raise Unknown("the crystal's offset moves it onto the data subcarriers")
    tones = np.exp(1j * shape.symbol_samples * np.outer(np.arange(symbols), [own, *others]))
    solve = np.linalg.pinv(tones, 1e-3)
    gain = float(np.sum(np.abs(solve[0]) ** 2))
    blurred = gain * symbols > _WORST_OVERLAP or abs(solve[0] @ tones[:, 0]) < 0.99
    if symbols < _LEAST_SYMBOLS or blurred:
        raise Unknown("the carriers lie too close to tell it from other DC offsets")
    found = dc @ solve.T
    noise = np.sum(np.abs(dc - found @ tones.T) ** 2, axis=1) / (symbols - tones.shape[1])
    clean = noise < 3 * np.median(noise)
    power = (np.abs(found[:, 0]) ** 2 - gain * noise)[clean]
    parts = by_parts(lambda rows: float(power[rows].mean()), len(power))
    if not stands_out(parts):
        raise Unknown(TOO_SMALL)
    return float(parts.mean() / in_bin)
