"""An end's picture of the relay's clock, carrier and downlink channel.

A *position* is a time in the relay's samples, counted from the start of the burst that gave lock.
"""

import math
from collections import deque
from typing import NamedTuple

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.channel import Response
from gr_pnc.phy.estimation.prediction import DRIFTING, STILL_OR_MOVING, WANDERING, Predictor
from gr_pnc.phy.ofdm import Timing

_ALIAS_READINGS = 3
_LEAST_SPAN = 1 / 8
"""Of a cycle. A shorter burst's drift is mostly noise."""


class Sighting(NamedTuple):
    """The downlink as measured at one instant."""

    position: float
    time: float
    """The same instant in the end's own samples."""
    phase: float
    shape: Array


def _sighting(position: int, timing: Timing, offset: float, response: Response) -> Sighting:
    elapsed = offset * (1 + timing.sfo) + response.delay
    phase = timing.phase + timing.cfo * elapsed + response.phase
    return Sighting(position + offset, timing.start + elapsed, phase, response.shape)


class RelayTracker:
    """`carrier_ratio` is the carrier frequency over the sample rate.

    `lag` is how many bursts ahead its predictions are used.
    """

    def __init__(self, found: Timing, carrier_ratio: float, lag: int = 1) -> None:
        self._carrier_ratio, self._lag = carrier_ratio, lag
        self._first = found._replace(sfo=self._sfo_for(found.cfo))
        self._state: tuple[Predictor, Predictor, Predictor] | None = None
        self._turns, self._position = deque[float](maxlen=_ALIAS_READINGS), 0
        """What each of the last bursts showed of the CFO's error, in radians a cycle."""

    def _sfo_for(self, cfo: float) -> float:
        # One crystal drives both, so a low carrier means a fast sample clock.
        return -cfo / (math.tau * self._carrier_ratio)

    def timing(self, position: float) -> Timing:
        """Where, and on what carrier, the relay's sample at `position` should arrive."""
        if self._state is None:
            return self._first.after(position)
        offset, phase, _ = self._state
        return Timing(
            position + offset.number_at(position),
            offset.rate,
            phase.rate / (1 + offset.rate),
            phase.number_at(position),
        )

    @property
    def has_seen(self) -> bool:
        return self._state is not None

    def shape(self, position: float) -> Array:
        assert self._state is not None
        return self._state[2].at(position)

    def update(
        self,
        position: int,
        timing: Timing,
        head: tuple[float, Response],
        last: tuple[float, Response],
    ) -> Sighting:
        """Take in a burst that was demodulated with `timing`; return what its head showed.

        `head` and `last` are estimates near its two ends, each after its offset in samples.
        """
        first = _sighting(position, timing, *head)
        final = _sighting(position, timing, *last)
        span = final.position - first.position
        rate = (final.phase - first.phase) / span
        if self._is_aliased(position, span, rate - timing.cfo) or self._state is None:
            at, lag = final.position, self._lag
            # With short cycles the rates have more updates, and so take less from each.
            drifting, wandering = (
                [(a, b / lag) for a, b in each] for each in (DRIFTING, WANDERING)
            )
            self._state = (
                Predictor(drifting, at, final.time - at, self._sfo_for(rate), lag),
                Predictor(wandering, at, final.phase, rate, lag),
                Predictor(STILL_OR_MOVING, at, final.shape, lag=lag),
            )
        else:
            offset, phase, shape = self._state
            offset.update(final.position, final.time - final.position)
            phase.update(final.position, final.phase)
            shape.update(final.position, final.shape)
        return first

    def _is_aliased(self, position: int, span: float, cfo_error: float) -> bool:
        """One phase a cycle cannot show a CFO that is off by whole turns, as a hit may leave it.

        The drift within a burst can, but is noisy, so several must agree.
        """
        turns, cycle, self._position = self._turns, position - self._position, position
        if span < _LEAST_SPAN * cycle:
            return False
        turns.append(cfo_error * cycle)
        if len(turns) < _ALIAS_READINGS or max(turns) - min(turns) > math.pi / 2:
            return False
        if aliased := abs(turns[-1]) > math.pi:
            turns.clear()
        return aliased
