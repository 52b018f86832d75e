"""Crystal offsets, and the carriers' phase wander against lag.

Wander is read from second differences, φ(t + 2τ) − 2φ(t + τ) + φ(t), in which a frequency offset
cancels. For a Wiener process half their variance is that of the phase's change over τ.
"""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.survey.downlink import DownlinkSeries, Lag
from gr_pnc.survey.estimates import PARTS, TOO_SMALL, Unknown, by_parts, need_cycles, stands_out
from gr_pnc.survey.listening import Table

_LONGEST_LAG_S = 0.1
_WRAPS = 0.7
"""Radians rms of a second difference, above which it may have wrapped."""
_QUARTILE = 0.6745
_LEAST_DIFFERENCES = 10


class Crystal:
    """An end's crystal against the relay's. `ppm` is by the carrier."""

    def __init__(self, downlink: DownlinkSeries) -> None:
        self._heads, self._schedule = heads, schedule = downlink.heads, downlink.schedule
        radio = schedule.config.radio
        self._ppm = -heads["cfo"] / math.tau * radio.sample_rate / radio.center_freq * 1e6
        self.ppm = float(np.median(self._ppm))

    def _slopes(self, values: Array) -> Array:
        """In a sample of the relay's, between heads that lie up to a second apart."""
        heads, schedule = self._heads, self._schedule
        apart = max(1, min(schedule.cycles_in(1), len(heads) // 3))
        # After a gap, the sampling grid may have moved.
        marks = heads["lock"] + heads["stretch"]
        same = marks[apart:] == marks[:-apart]
        if same.sum() < PARTS:
            raise Unknown("the end never keeps its lock for long enough")
        cycles = (heads["count"][apart:] - heads["count"][:-apart])[same]
        return np.asarray((values[apart:] - values[:-apart])[same] / (cycles * schedule.cycle))

    def clock_ppm(self) -> float:
        """By the sample clock. It differs from `ppm` if the carrier has another reference."""
        return float(np.median(self._slopes(self._heads["start"])) - 1) * 1e6

    def ppm_per_s(self) -> float:
        slopes = self._slopes(self._ppm) * self._schedule.sample_rate
        parts = by_parts(lambda rows: float(np.median(slopes[rows])), len(slopes))
        if not stands_out(np.sign(parts.mean()) * parts):
            raise Unknown(TOO_SMALL)
        return float(parts.mean())


def _variance(differences: Array) -> float:
    """By the median, since a fade or a lost sample makes a few wild."""
    known = differences[np.isfinite(differences)]
    if len(known) < _LEAST_DIFFERENCES:
        return math.nan
    return float(np.median(np.abs(known)) / _QUARTILE) ** 2


def _wrapped(phase: Array) -> Array:
    return np.asarray((phase + math.pi) % math.tau - math.pi)


class Wander:
    """The phase between two carriers. `curve` is its rms change in degrees, by lag in ms."""

    def __init__(self, series: DownlinkSeries, differences: dict[Lag, Array]) -> None:
        self._series, self._differences = series, differences
        self.curve = [
            (1e3 * series.seconds(lag), math.degrees(math.sqrt(variance / 2)))
            for lag, each in differences.items()
            if (variance := _variance(each)) < _WRAPS**2
        ]

    @classmethod
    def of(cls, series: DownlinkSeries) -> "Wander":
        """Between the relay and one end."""
        differences = {}
        for lag in series.lags(_LONGEST_LAG_S, 2, 1.5):
            step = np.sum(series.later(series.pilots, lag) * series.pilots.conj(), axis=2)
            differences[lag] = np.angle(series.later(step, lag) * step.conj()).astype(np.float32)
        return cls(series, differences)

    def less(self, other: "Wander") -> "Wander":
        """Between the two ends: in the same downlink, the relay's wander cancels."""
        rows = other._series.heads.rows_of(self._series.heads["cycle"])
        need_cycles(int(np.sum(rows >= 0)))
        differences = {}
        for lag, own in self._differences.items():
            if (theirs := other._differences.get(lag)) is not None:
                blocks = min(own.shape[1], theirs.shape[1])
                apart = _wrapped(own[:, :blocks] - theirs[rows, :blocks])
                differences[lag] = np.where(rows[:, None] >= 0, apart, np.nan)
        return Wander(self._series, differences)

    def diffusion(self, longest_s: float) -> tuple[float, Array]:
        """The Wiener process's variance in rad² a millisecond, and the same for each part.

        Noise adds a constant to a second difference's variance, and smooth motion a term in τ⁴.
        """
        series, half_block = self._series, self._series.seconds((0, 1)) / 2
        lags, variances = [], []
        for lag, each in self._differences.items():
            if series.seconds(lag) > longest_s or _variance(each) >= _WRAPS**2:
                break
            if math.isfinite(variance := _variance(each)):
                lags.append(lag)
                variances.append(variance + 1e-20)
        if len(lags) < 4:
            raise Unknown("the phase moves too fast to be followed at enough lags")
        seconds = np.array([series.seconds(lag) for lag in lags])
        # A reading is a mean over a block, which hides half a block's wander.
        terms = np.column_stack((2e3 * (seconds - half_block), np.ones(len(lags)), seconds**4))
        cycles = np.array([max(lag[0], 1) for lag in lags])
        counts = np.array([np.isfinite(self._differences[lag][:, 0]).sum() for lag in lags])
        weights = np.sqrt(counts / cycles) / variances
        scaled = terms * weights[:, None]
        sizes = np.linalg.norm(scaled, axis=0)
        solve = np.linalg.pinv(scaled / sizes) / sizes[:, None] * weights
        if solve[2] @ variances < 0:
            solve = np.linalg.pinv(scaled[:, :2] / sizes[:2]) / sizes[:2, None] * weights

        def part(rows: Array) -> float:
            return float(solve[0] @ [_variance(self._differences[lag][rows]) for lag in lags])

        return float(solve[0] @ variances), by_parts(part, len(series.heads))


def separate_share(
    series: DownlinkSeries, sent: Table, probes: Table, arrivals: Table, diffusion: float
) -> float:
    """The share of the wander's variance that transmitters and receivers each have alone.

    In the round-trip phase all that they share cancels, and the rest comes twice.
    """
    schedule, heads = series.schedule, series.heads
    # A replay sends what the node sent only if it, too, saw the node join.
    if not len(sent) or not len(probes) or probes["cycle"][0] not in sent["cycle"][sent["probe"]]:
        raise Unknown("the recordings do not begin before the end joined")
    at_relay, head = arrivals.rows_of(sent["cycle"]), heads.rows_of(sent["cycle"] + 1)
    # Precoding turns a burst's phase by a fixed angle, so only bursts of the commoner kind count.
    alike = ~sent["probe"] & (sent["precoded"] == (sent["precoded"].mean() > 0.5))
    usable = (at_relay >= 0) & (head >= 0) & alike & (heads["lock"][head] == 1)
    need_cycles(int(usable.sum()))
    centre = schedule.downlink.head_centre * schedule.numerology.symbol_samples
    own = np.angle(heads["response"] @ _mean_shape(heads["response"]).conj())
    heard = (heads["phase"] + heads["cfo"] * centre + own)[head]
    carrier = sent["phase"] + sent["cfo"] * (heads["start"][head] + centre - sent["start"])
    loop = np.append(
        np.where(usable, arrivals["phase"][at_relay] - carrier + heard, np.nan), np.nan
    )
    lags = np.array([1, 2, 3, 4, 6])
    variances = []
    for lag in lags:
        once, twice = (loop[sent.rows_of(sent["cycle"] + steps * lag)] for steps in (1, 2))
        variances.append(_variance(_wrapped(twice - 2 * once + loop[:-1])))
    known = np.array(variances) < 4 * _WRAPS**2
    if known.sum() < 2:
        raise Unknown("the round-trip phase moves too fast to be followed")
    lags_ms, found = 1e3 * schedule.cycle_seconds * lags[known], np.array(variances)[known]
    slope = np.polyfit(lags_ms, found, 1, w=1 / (found * np.sqrt(lags_ms)))[0]
    return float(np.clip(slope / (4 * diffusion), 0, 1))


def _mean_shape(responses: Array) -> Array:
    """The mean of a still channel's responses, whatever the phase of each."""
    return np.asarray(np.linalg.eigh(responses.T @ responses.conj())[1][:, -1])
