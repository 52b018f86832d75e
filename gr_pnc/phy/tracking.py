"""An end's picture of the relay's clock, carrier and downlink channel.

A *position* is a time in the relay's samples, counted from the start of the burst that gave lock.
"""

import math
from typing import NamedTuple

from gr_pnc.arrays import Array
from gr_pnc.phy.channel_estimation import Response
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.prediction import DRIFTING, STILL_OR_MOVING, WANDERING, Predictor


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
        if self._state is None:
            rate = (final.phase - first.phase) / (final.position - first.position)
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
