"""An end's plan for each uplink: its timing advance, carrier, precoding and power."""

import math
from typing import Any

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.link.format.headers import RelayHeader, noise_is_of
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.phy.estimation.calibration import Calibration, Sent
from gr_pnc.phy.estimation.channel import SHAPE_TERMS
from gr_pnc.phy.estimation.tracking import RelayTracker, Sighting
from gr_pnc.phy.power_control import scale_to_target
from gr_pnc.phy.precoding import ChannelInversion, checked_weights, find_precoder
from gr_pnc.roles import End

_UNANSWERED_S, _LEAST_UNANSWERED = 0.1, 10


class UplinkPlanner:
    """A `count` numbers the cycles since lock."""

    def __init__(self, schedule: Schedule, end: End) -> None:
        self._schedule, self._end, link = schedule, end, schedule.config.link
        self._precoder = find_precoder(link.precoder)(schedule.numerology)
        self._calibration = Calibration(schedule.numerology.used, schedule.one_way, schedule.cycle)
        self._flat = np.ones(schedule.numerology.used, np.complex64)
        self._patience = max(_LEAST_UNANSWERED, schedule.cycles_in(_UNANSWERED_S))
        self._round_trip = schedule.config.radio.round_trip(end)
        """As last known, or else as expected."""
        self.relock()

    def relock(self) -> None:
        self._sent: dict[int, Sent] = {}
        self._seen: dict[int, tuple[Sighting, float]] = {}
        self._unanswered = 0
        self._noise_db: float | None = None
        self._calibration.forget_phase()

    @property
    def trouble(self) -> str | None:
        return conditions.NOT_HEARD if self._unanswered >= self._patience else None

    def take_sighting(self, count: int, sighting: Sighting, cfo: float) -> None:
        """The head of downlink `count` comes just after the uplink of the cycle before."""
        self._seen[count - 1] = sighting, cfo

    def take_feedback(self, count: int, header: RelayHeader) -> None:
        depth = self._schedule.depth
        about = count - 1 - depth
        sent, seen = self._sent.get(about), self._seen.get(about)
        self._sent = {count: each for count, each in self._sent.items() if count > about}
        self._seen = {count: each for count, each in self._seen.items() if count > about}
        if sent is None:
            return
        if (feedback := header.feedback.get(self._end)) is None:
            self._unanswered += 1
            if self._unanswered >= self._patience:
                self._calibration.forget_range()
        elif seen:
            self._unanswered = 0
            if noise_is_of(header.cycle) == self._end:
                self._noise_db = header.noise_db
            term = (header.cycle - 1 - depth) % CYCLE_NUMBERS % SHAPE_TERMS
            self._calibration.update(sent, *seen, feedback, term)

    def plan(
        self, relay: RelayTracker, count: int, header: RelayHeader, earliest: int
    ) -> dict[str, Any]:
        """The fields of the burst that answers downlink `count`; none if it would be too early."""
        schedule, calibration, burst = self._schedule, self._calibration, self._schedule.uplink
        number, length = header.plan.at(schedule.one_way), schedule.numerology.symbol_samples
        mode, precoding = schedule.mode(number), schedule.config.link.precoding
        # In OFDM symbols from the first of control: where the relay measures, and where we begin.
        first = burst.own[self._end].start
        centre, loaded = first + 0.5, False
        if calibration.ranged:
            loaded = calibration.phased or not mode.codec.sums
            centre = first + burst.own_symbols / 2
            first = -(burst.lead_symbols + mode.payload_symbols) * loaded
            self._round_trip = calibration.advance
        elif self._end == "robot":
            calibration.try_advance(self._probe_advance())
        position = (
            (count + schedule.depth) * schedule.cycle + schedule.control_start + centre * length
        )
        measured_at = calibration.timing(relay, position, precoding)
        timing = measured_at.after((first - centre) * length)
        if round(timing.start) < earliest:
            return {}

        channel = calibration.channel(relay.shape(position))
        target = header.target * mode.codec.power[self._end] ** 0.5
        shaped = self._weights(channel) if precoding else self._flat.astype(complex)
        weights, headroom, backoff = scale_to_target(shaped, channel, target)
        if not (precoded := bool(precoding and target and calibration.ranged)):
            weights, backoff = self._flat, 1.0
        self._sent[count + schedule.depth] = Sent(position, measured_at, weights)
        far_snr_db = None
        if calibration.ranged and self._unanswered < 2 and self._noise_db is not None:
            far_snr_db = 20 * math.log10(headroom + 1e-9) - self._noise_db
        return {
            "answer_cycle": (header.cycle + schedule.depth) % CYCLE_NUMBERS,
            "answer_mode": number,
            "probe": not calibration.ranged,
            "loaded": loaded,
            "timing": np.array([*timing]),
            "weights": weights,
            "precoded": precoded,
            "reach": headroom,
            "backoff_db": -20 * math.log10(backoff),
            "far_snr_db": far_snr_db,
            "far_clipping": header.clipping,
        }

    def _probe_advance(self) -> float:
        """The robot's probe is lost if it comes so late that the controller's symbols cover it.

        So it aims at the middle of its own. If that brings no answer, every other probe tries the
        next stretch of the round trips that the guard allows. The controller's has the guard.
        """
        schedule = self._schedule
        room = (schedule.uplink.own_symbols - 1) * schedule.numerology.symbol_samples
        turn, searching = divmod(self._unanswered - self._patience, 2)
        if turn < 0 or not searching:
            return max(0.0, self._round_trip - room / 2)
        stretches = 1 + max(0, math.ceil((schedule.slack - room) / (room / 2)))
        return turn % stretches * room / 2

    def _weights(self, channel: Array) -> Array:
        if type(self._precoder) is ChannelInversion:
            return self._precoder.weights(channel)
        name = self._schedule.config.link.precoder
        return checked_weights(self._precoder.weights(channel.copy()), len(channel), name)
