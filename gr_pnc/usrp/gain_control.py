"""Automatic gain control of a node's radio, or advice to the user if that is switched off.

The control acts once per period of a quarter of a second or more. It sets the receive gain so that
the strongest signal from another node lies at about −18 dBFS. It sets the transmit gain from the
SNR that the far receiver reports; `transmit_gain` has that search.
"""

import math
from collections import deque
from statistics import fmean, median, pstdev
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.records.bursts import SignalLevels
from gr_pnc.roles import Role
from gr_pnc.usrp.transmit_gain import Feedback, TransmitGain

_PERIOD_S = 0.25
"""The time between decisions. A longer one would average fades better, and converge later."""

_BLOCK = 128
"""The samples in one power measurement. More would be steadier, but miss short bursts."""

_READINGS = 8
"""The readings of the receive level in a period. More would be steadier, and cost CPU time."""

_TARGET_LEVEL_DB = -18.0
"""The receive level to aim for, in dBFS.

It leaves room for the peaks of OFDM and for the end of a fade. A lower one adds converter noise.
"""

_ACCEPTED_LEVELS_DB = -22.0, -11.0
"""The control leaves a level in this range alone. A narrower one would change gains more often."""

_UNREMARKED_LEVELS_DB = -36.0, -11.0
"""Without the control, a level in this range gives no advice. It is wide, to spare the user."""

_NOISE_LEVEL_DB = -45.0
"""While nothing is received, the noise is raised to this level, well above the converter's."""

_NOISE_TOLERANCE_DB = 5
"""The noise may lie so far below its level before the gain is raised."""

_SATURATED_DB = -6.0
"""Above this level the converter clips, so the true level is higher than the measured one."""

_MAX_REPORTS = 4096
"""The cycles' signal levels that are kept for one period."""


class Range(NamedTuple):
    """The lowest and the highest gain of a radio, in dB."""

    low: float
    high: float

    def clip(self, value: float) -> float:
        """Return the gain within the range that is nearest to `value`."""
        return min(max(value, self.low), self.high)


class GainControl:
    """The gain control of one node. One thread may call `take_samples` and another `note_burst`.

    Attributes:
        automatic: Whether it changes the gains, as `radio.usrp.auto_gain` asks.
        rx_db: The receive gain to use.
        advice: What the user should change, in words, or None.
    """

    def __init__(self, schedule: Schedule, role: Role, tx_range: Range, rx_range: Range) -> None:
        """Start at the config's gains. The ranges are those that the radio supports."""
        radio = schedule.config.radio
        node = radio.node(role)
        ceiling = node.tx_gain_db if node.max_tx_gain_db is None else node.max_tx_gain_db
        self._role = role
        self._rx_range = rx_range
        self._max_tx_db = tx_range.high
        self._transmit = TransmitGain(node.tx_gain_db, tx_range.low, min(ceiling, tx_range.high))
        self.automatic = radio.usrp.auto_gain
        self.rx_db = node.rx_gain_db
        self.advice: str | None = None

        # All times are in samples.
        self._cycle = schedule.cycle
        self._margin = schedule.guard_samples // 2
        # A new gain shows in the far node's reports only after a round trip.
        self._settling = 2 * (schedule.lead_samples + 2 * schedule.cycle)
        self._period = max(round(_PERIOD_S * schedule.sample_rate), 3 * self._settling)
        self._period_start: int | None = None
        self._next_reading = 0
        self._levels_db: list[float] = []
        self._own_bursts = deque[tuple[int, int]](
            maxlen=2 * schedule.lead_samples // schedule.cycle + 16
        )
        self._reports = deque[SignalLevels](maxlen=_MAX_REPORTS)

    @property
    def tx_db(self) -> float:
        """The transmit gain to use."""
        return self._transmit.db

    def note_burst(self, start: int, length: int, levels: SignalLevels) -> None:
        """Take one cycle's signal levels, and the start and length of its burst, in samples."""
        if length:
            self._own_bursts.append((start - self._margin, start + length + self._margin))
        self._reports.append(levels)

    def take_samples(self, time: int, samples: Array) -> bool:
        """Take at least one cycle of received samples, the first of which is at `time`.

        Returns:
            Whether `tx_db` or `rx_db` has changed, so that the radio must be set again.
        """
        start = self._period_start
        if start is None or not 0 <= time - start < 2 * self._period:
            self._begin_period(time)
            return False
        if time < start + self._settling:
            self._reports.clear()
        elif time >= self._next_reading:
            self._next_reading = time + (self._period - self._settling) // _READINGS
            self._levels_db.append(self._level_db(time, samples))
        if time < start + self._period or not self._levels_db:
            return False
        before = self.tx_db, self.rx_db
        self._decide(median(self._levels_db), self._feedback())
        self._begin_period(time)
        return before != (self.tx_db, self.rx_db)

    def _begin_period(self, time: int) -> None:
        """Start a new period at `time`, in samples."""
        self._period_start = time
        self._next_reading = time
        self._levels_db = []

    def _level_db(self, time: int, samples: Array) -> float:
        """Return the level of the strongest signal in one cycle of samples, in dBFS.

        The node's own bursts are left out. They leak through its antenna switch, far above
        anything else.
        """
        own = np.array([(a - time, b - time) for a, b in tuple(self._own_bursts)], np.int64)
        power = _strongest_block(samples[: self._cycle], own.reshape(-1, 2))
        return 10 * math.log10(power + 1e-15)

    def _feedback(self) -> Feedback:
        """Summarise the signal levels of this period's cycles."""
        reports = tuple(self._reports)
        answered = [each for each in reports if each.far_snr_db is not None]
        snrs_db = [each.far_snr_db or 0.0 for each in answered]
        backoffs_db = [each.backoff_db or 0.0 for each in answered] or [0.0]
        return Feedback(
            receives=any(each.snr_db is not None for each in reports),
            far_snr_db=fmean(snrs_db) if snrs_db else None,
            scatter_db=pstdev(snrs_db) if snrs_db else 0.0,
            far_clips=2 * sum(bool(each.far_clipping) for each in answered) > len(answered),
            backoff_db=min(backoffs_db),
            mean_backoff_db=fmean(backoffs_db),
        )

    def _decide(self, level_db: float, feedback: Feedback) -> None:
        """Change the gains, or the advice, from a period's receive level in dBFS and feedback."""
        rx_step_db = self._receive_step_db(level_db, feedback.receives)
        if not self.automatic:
            self.advice = self._advise(rx_step_db, level_db, feedback)
            return
        self.rx_db += rx_step_db
        self.advice = None
        # An end node that receives no relay sends nothing, so the lack of feedback means nothing.
        if not feedback.receives and self._role != "relay":
            return
        self._transmit.adjust(feedback)
        shortfall_db = self._shortfall_db(feedback)
        if self._transmit.at_ceiling and shortfall_db >= 1:
            self.advice = (
                "the transmit gain is at its ceiling: if that is safe and legal, raise "
                f"radio.{self._role}.max_tx_gain_db by {shortfall_db:.0f} dB"
            )

    def _shortfall_db(self, feedback: Feedback) -> float:
        """Return how much more transmit gain a weak link needs, as far as the radio has it."""
        return min(self._transmit.shortfall_db(feedback), self._max_tx_db - self.tx_db)

    def _receive_step_db(self, level_db: float, receives: bool) -> float:
        """Return the change of receive gain that brings a level, in dBFS, to its target.

        `receives` tells whether the level is that of another node, or only of noise.
        """
        low, high = _ACCEPTED_LEVELS_DB if self.automatic else _UNREMARKED_LEVELS_DB
        step = 0.0
        if level_db > high:
            # A converter that clips hides how strong the signal is, so the step is made larger.
            step = _TARGET_LEVEL_DB - level_db - max(0.0, level_db - _SATURATED_DB)
        elif receives and level_db < low:
            step = _TARGET_LEVEL_DB - level_db
        elif not receives and level_db < _NOISE_LEVEL_DB - _NOISE_TOLERANCE_DB:
            step = _NOISE_LEVEL_DB - level_db
        return self._rx_range.clip(self.rx_db + round(step)) - self.rx_db

    def _advise(self, rx_step_db: float, level_db: float, feedback: Feedback) -> str | None:
        """Return which gain the user should change by how much, or None if both are right."""
        if abs(rx_step_db) >= 1:
            return self._advice("rx", rx_step_db, f"the strongest signal is at {level_db:.0f} dBFS")
        if feedback.far_snr_db is None:
            return None
        step_db = self._shortfall_db(feedback) - self._transmit.excess_db(feedback)
        reason = f"this node's SNR at the far receiver is {feedback.far_snr_db:.0f} dB"
        return self._advice("tx", step_db, reason) if abs(step_db) >= 1 else None

    def _advice(self, direction: str, step_db: float, reason: str) -> str:
        """Return the sentence that advises a change of the "rx" or the "tx" gain."""
        name = "receive" if direction == "rx" else "transmit"
        fault, cure = ("low", "raise") if step_db > 0 else ("high", "lower")
        return (
            f"the {name} gain is too {fault}: {cure} radio.{self._role}.{direction}_gain_db by "
            f"{abs(step_db):.0f} dB, because {reason}; or set radio.usrp.auto_gain"
        )


@kernel
def _strongest_block(samples: Array, skipped: Array) -> float:
    """Return the highest mean power of any block of 128 samples, where full scale is 1.

    Args:
        samples: The received samples, complex64, of shape (samples,).
        skipped: The start and stop indices of spans to leave out, int64, of shape (spans, 2).
    """
    strongest = 0.0
    for start in range(0, len(samples) - _BLOCK + 1, _BLOCK):
        clear = True
        for span in range(len(skipped)):
            clear &= skipped[span, 1] <= start or start + _BLOCK <= skipped[span, 0]
        if clear:
            parts = samples[start : start + _BLOCK].view(np.float32)
            power = np.float32(0)
            for n in range(len(parts)):
                power += parts[n] * parts[n]
            strongest = max(strongest, np.float64(power).item() / _BLOCK)
    return strongest


def warm_up_gain_control() -> None:
    """Load or compile the gain control's kernel, which must not happen while the radio streams."""
    samples = np.zeros(_BLOCK, np.complex64)
    for writeable in (True, False):  # GNU Radio's buffers may be either.
        samples.flags.writeable = writeable
        _strongest_block(samples, np.zeros((0, 2), np.int64))
