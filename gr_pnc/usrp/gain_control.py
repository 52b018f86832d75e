"""A node's gains: set from its samples and the far side's word, or else advised."""

import math
from collections import deque
from statistics import fmean, median, pstdev
from typing import Any, NamedTuple, Protocol

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.roles import Role
from gr_pnc.usrp.transmit_gain import Feedback, TransmitGain

_PERIOD_S = 0.25
_BLOCK = 128
_READINGS = 8
"""Of the receive level, in a period."""
_LEVEL_DB = -18.0
"""Against full scale: it leaves room for OFDM's peaks, and for a fade's end."""
_KEPT_LEVELS_DB = -22.0, -11.0
_UNREMARKED_LEVELS_DB = -36.0, -11.0
_NOISE_LEVEL_DB = -45.0
_SATURATED_DB = -6.0


class Range(NamedTuple):
    low: float
    high: float

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)


class Fields(Protocol):
    def get(self, key: str, default: Any = None, /) -> Any: ...


class GainControl:
    """With `radio.usrp.auto_gain` it moves `tx_db` and `rx_db`; without, it gives `advice`.

    One thread may call `hear` while another calls `note_burst`.
    """

    def __init__(self, schedule: Schedule, role: Role, tx_range: Range, rx_range: Range) -> None:
        radio = schedule.config.radio
        node, self._role, self.automatic = radio.node(role), role, radio.usrp.auto_gain
        ceiling = node.tx_gain_db if node.max_tx_gain_db is None else node.max_tx_gain_db
        self._rx_range, self._tx_most = rx_range, tx_range.high
        self._transmit = TransmitGain(node.tx_gain_db, tx_range.low, min(ceiling, tx_range.high))
        self.rx_db = node.rx_gain_db
        self.advice: str | None = None

        self._cycle, self._margin = schedule.cycle, schedule.guard // 2
        # A new gain shows in the far side's word only after a round trip.
        self._settling = 2 * (schedule.lead + 2 * schedule.cycle)
        self._period = max(round(_PERIOD_S * schedule.sample_rate), 3 * self._settling)
        self._began: int | None = None
        self._next_reading = 0
        self._levels: list[float] = []
        self._own = deque[tuple[int, int]](maxlen=2 * schedule.lead // schedule.cycle + 16)
        self._words = deque[tuple[Any, Any, Any, Any]](maxlen=4096)

    @property
    def tx_db(self) -> float:
        return self._transmit.db

    def note_burst(self, start: int, length: int, fields: Fields) -> None:
        """Take a burst that the node sends, or its silence, with the PDU's metadata."""
        if length:
            self._own.append((start - self._margin, start + length + self._margin))
        self._words.append(
            (
                fields.get("snr_db"),
                fields.get("far_snr_db"),
                fields.get("far_clipping", False),
                fields.get("backoff_db", 0.0),
            )
        )

    def hear(self, time: int, samples: Array) -> bool:
        """Take at least a cycle of samples. True if a gain is to be changed."""
        if self._began is None or not 0 <= time - self._began < 2 * self._period:
            self._begin(time)
        elif time < self._began + self._settling:
            self._words.clear()
        elif time >= self._next_reading:
            self._next_reading = time + (self._period - self._settling) // _READINGS
            # A radio hears its own bursts, through its switch, far above anything else.
            own = np.array([(a - time, b - time) for a, b in tuple(self._own)], np.int64)
            power = _strongest_block(samples[: self._cycle], own.reshape(-1, 2))
            self._levels.append(10 * math.log10(power + 1e-15))
        if self._began is None or time < self._began + self._period or not self._levels:
            return False
        before = self.tx_db, self.rx_db
        self._decide(median(self._levels), self._feedback())
        self._begin(time)
        return before != (self.tx_db, self.rx_db)

    def _begin(self, time: int) -> None:
        self._began, self._next_reading, self._levels = time, time, []

    def _feedback(self) -> Feedback:
        words = tuple(self._words)
        heard = [word for word in words if word[1] is not None]
        snrs = [far_snr for _, far_snr, _, _ in heard]
        backoffs = [backoff for *_, backoff in heard] or [0.0]
        return Feedback(
            hears=any(snr is not None for snr, *_ in words),
            far_snr_db=fmean(snrs) if snrs else None,
            scatter_db=pstdev(snrs) if snrs else 0.0,
            far_clips=2 * sum(bool(word[2]) for word in heard) > len(heard),
            backoff_db=min(backoffs),
            mean_backoff_db=fmean(backoffs),
        )

    def _decide(self, level_db: float, feedback: Feedback) -> None:
        step = self._receive_step(level_db, feedback.hears)
        # An end that hears no relay sends nothing, so its silence says nothing of its gain.
        sends = feedback.hears or self._role == "relay"
        if not self.automatic:
            self.advice = self._advise(step, level_db, feedback)
            return
        self.rx_db += step
        if sends:
            self._transmit.adjust(feedback)
        self.advice = None
        if (
            sends
            and self._transmit.at_ceiling
            and (short := min(self._transmit.shortfall_db(feedback), self._tx_most - self.tx_db))
            >= 1
        ):
            self.advice = (
                f"the transmit gain is at its ceiling: if you may, raise "
                f"radio.{self._role}.max_tx_gain_db by {short:.0f} dB"
            )

    def _receive_step(self, level_db: float, hears: bool) -> float:
        low, high = _KEPT_LEVELS_DB if self.automatic else _UNREMARKED_LEVELS_DB
        step = 0.0
        if level_db > high:
            # A converter that clips hides how strong the signal is.
            step = _LEVEL_DB - level_db - max(0.0, level_db - _SATURATED_DB)
        elif hears and level_db < low:
            step = _LEVEL_DB - level_db
        elif not hears and level_db < _NOISE_LEVEL_DB - 5:
            step = _NOISE_LEVEL_DB - level_db
        return self._rx_range.clip(self.rx_db + round(step)) - self.rx_db

    def _advise(self, rx_step: float, level_db: float, feedback: Feedback) -> str | None:
        if abs(rx_step) >= 1:
            return self._turn("rx", rx_step, f"the strongest signal is at {level_db:.0f} dBFS")
        if feedback.far_snr_db is None:
            return None
        spare = self._transmit.excess_db(feedback)
        step = min(self._transmit.shortfall_db(feedback), self._tx_most - self.tx_db) - spare
        reason = f"the far side hears this node at {feedback.far_snr_db:.0f} dB of SNR"
        return self._turn("tx", step, reason) if abs(step) >= 1 else None

    def _turn(self, way: str, step: float, reason: str) -> str:
        name = "receive" if way == "rx" else "transmit"
        fault, cure = ("low", "raise") if step > 0 else ("high", "lower")
        return (
            f"the {name} gain is too {fault}: {cure} radio.{self._role}.{way}_gain_db by "
            f"{abs(step):.0f} dB, as {reason}; or set radio.usrp.auto_gain"
        )


@kernel
def _strongest_block(samples: Array, skipped: Array) -> float:
    """The highest mean power of a block that touches none of the (start, stop) spans."""
    strongest = 0.0
    for start in range(0, len(samples) - _BLOCK + 1, _BLOCK):
        clear = True
        for span in range(len(skipped)):
            clear &= skipped[span, 1] <= start or start + _BLOCK <= skipped[span, 0]
        if clear:
            parts, power = samples[start : start + _BLOCK].view(np.float32), np.float32(0)
            for n in range(len(parts)):
                power += parts[n] * parts[n]
            strongest = max(strongest, np.float64(power).item() / _BLOCK)
    return strongest


def warm_up_gain_control() -> None:
    """Compile or load its kernel, which must not happen while the radio streams."""
    samples = np.zeros(_BLOCK, np.complex64)
    for writeable in (True, False):  # GNU Radio's buffers may be either
        samples.flags.writeable = writeable
        _strongest_block(samples, np.zeros((0, 2), np.int64))
