"""An end's picture of the relay's clock, carrier and downlink channel.

A *position* is a time in the relay's samples, counted from the start of the burst that gave lock.
"""

import math
from typing import NamedTuple

from gr_pnc.arrays import Array
from gr_pnc.phy.channel_estimation import Response
from gr_pnc.phy.downlink import HEAD_CENTRE, Head
from gr_pnc.phy.ofdm import ROW, Timing
from gr_pnc.phy.prediction import DRIFTING, STILL_OR_MOVING, WANDERING, Predictor


class Sighting(NamedTuple):
    """The downlink as measured at one instant."""

    position: float
    time: float
    """The same instant in the end's own samples."""
    phase: float
    shape: Array


def _sighting(position: int, timing: Timing, rows: float, response: Response) -> Sighting:
    elapsed = rows * ROW * (1 + timing.stretch) + response.delay
    phase = timing.phase + timing.frequency * elapsed + response.phase
    return Sighting(position + rows * ROW, timing.start + elapsed, phase, response.shape)


class RelayTracker:
    """`carrier_ratio` is the carrier frequency over the sample rate."""

    def __init__(self, found: Timing, carrier_ratio: float) -> None:
        self._carrier_ratio = carrier_ratio
        self._first = found._replace(stretch=self._stretch_for(found.frequency))
        self._state: tuple[Predictor, Predictor, Predictor] | None = None

    def _stretch_for(self, frequency: float) -> float:
        # One crystal drives both, so a low carrier means a fast sample clock.
        return -frequency / (math.tau * self._carrier_ratio)

    def timing(self, position: float) -> Timing:
        """Where, and on what carrier, the relay's sample at `position` should arrive."""
        if self._state is None:
            return self._first.at_row(position / ROW)
        offset, phase, _ = self._state
        return Timing(
            position + offset.number_at(position),
            offset.rate,
            phase.rate / (1 + offset.rate),
            phase.number_at(position),
        )

    def shape(self, position: float) -> Array:
        assert self._state is not None
        return self._state[2].at(position)

    def update(
        self, position: int, timing: Timing, head: Head, last: Response, rows: int
    ) -> Sighting:
        """Take in a burst that was demodulated with `timing`; return what its head showed."""
        first = _sighting(position, timing, HEAD_CENTRE, head.response)
        final = _sighting(position, timing, rows - 0.5, last)
        if self._state is None:
            rate = (final.phase - first.phase) / (final.position - first.position)
            self._state = (
                Predictor(
                    DRIFTING, final.position, final.time - final.position, self._stretch_for(rate)
                ),
                Predictor(WANDERING, final.position, final.phase, rate),
                Predictor(STILL_OR_MOVING, final.position, final.shape),
            )
        else:
            offset, phase, shape = self._state
            offset.update(final.position, final.time - final.position)
            phase.update(final.position, final.phase)
            shape.update(final.position, final.shape)
        return first
