"""The search for a transmit gain: as much as helps, and never more than the ceiling."""

from typing import NamedTuple

_TARGET_SNR_DB = 38.0
"""Beyond this no rate gains anything."""
_SPARE_DB = 6.0
_WEAK_SNR_DB, _ADVISED_SNR_DB = 18.0, 24.0
_MOST_BACKOFF_DB = 12.0
"""LO leakage and converter noise do not fall with a digital back-off."""
_LEVELLED_DB = 2.0
"""An end that is always backed off by more is not the one that holds the link back."""
_STEP_DB, _LONGEST_STEP_DB = 4.0, 12.0
_WORTHWHILE = 0.25
"""Decibels of SNR for one of gain. An amplifier that compresses gives less, or takes some."""
_STEADY_DB = 2.5
"""Readings that scatter more are of a fading link, and cannot judge a step."""
_CHANGED_DB = 5.0
_PATIENCE = 3


class Feedback(NamedTuple):
    """What one period has shown."""

    hears: bool
    far_snr_db: float | None
    """The mean SNR at which the far side hears this node at full amplitude."""
    scatter_db: float = 0.0
    far_clips: bool = False
    backoff_db: float = 0.0
    """The least by which a burst was backed off digitally."""
    mean_backoff_db: float = 0.0


class TransmitGain:
    """Climbs towards the target SNR, and keeps each step only if the far side gains by it."""

    def __init__(self, db: float, floor: float, ceiling: float) -> None:
        self.db, self._floor, self._ceiling = db, floor, ceiling
        self._useful = ceiling
        """The highest gain that is not known to be wasted."""
        self._trial: tuple[float, float, float] | None = None
        """Before the step that is being judged: the gain, the SNR and the mean back-off."""
        self._settled_at: float | None = None
        """The SNR when the search ended."""
        self._climbed = False
        self._unheard = self._clipped = self._unsteady = 0

    @property
    def at_ceiling(self) -> bool:
        return self.db >= self._ceiling

    @staticmethod
    def shortfall_db(feedback: Feedback) -> float:
        """How much more gain a weak link wants."""
        snr = feedback.far_snr_db
        return _ADVISED_SNR_DB - snr if snr is not None and snr < _WEAK_SNR_DB else 0.0

    def excess_db(self, feedback: Feedback) -> float:
        """How much gain is plainly of no use."""
        snr, backoff = feedback.far_snr_db or 0.0, feedback.backoff_db
        spare = snr - _TARGET_SNR_DB if snr > _TARGET_SNR_DB + _SPARE_DB else 0.0
        unused = backoff - _SPARE_DB if backoff > _MOST_BACKOFF_DB else 0.0
        return min(max(spare, unused), self.db - self._floor)

    def adjust(self, feedback: Feedback) -> None:
        snr, (trial, self._trial) = feedback.far_snr_db, (self._trial, None)
        self._unheard = self._unheard + 1 if snr is None else 0
        self._clipped = self._clipped + 1 if feedback.far_clips else 0
        self._unsteady = self._unsteady + 1 if feedback.scatter_db >= _STEADY_DB else 0
        if snr is None:
            if self._unheard >= 2:  # one period may be an outage
                self._restart()
                self._move(_STEP_DB)
        elif self._clipped:
            if self._clipped >= _PATIENCE:  # the far side cannot mend it with its own gain
                self._move(-_STEP_DB)
                self._useful, self._settled_at = self.db, snr
        elif excess := self.excess_db(feedback):
            self._move(-excess)
        elif self._unsteady == 1 and snr > _ADVISED_SNR_DB:
            self._trial = trial  # another node's change, and not yet a sign of fading
        elif trial and not self._unsteady:
            self._judge(*trial, feedback, snr)
        else:
            self._search(feedback, snr)

    def _judge(
        self, db: float, before: float, backoff: float, feedback: Feedback, snr: float
    ) -> None:
        step = self.db - db
        if feedback.mean_backoff_db - backoff > step / 4 > 0 and snr - before > _WORTHWHILE * step:
            # Backed off again, it proves nothing yet. It stays, or two level ends would stall.
            self._trial = db, before, backoff
            return
        if abs(step) == _STEP_DB and abs(snr - before) < _WORTHWHILE * _STEP_DB:
            self.db = self._useful = db + step / 2  # the knee lies between the two
            self._settled_at = snr
            return
        if (snr - before) / step < _WORTHWHILE:
            self._useful = min(db, self.db)
            if step > 0:
                self.db = db
                return
            self._climbed = False
        elif step < 0:
            self.db, self._settled_at = db, before
            return
        else:
            self._climbed = True
        self._search(feedback, snr)

    def _search(self, feedback: Feedback, snr: float) -> None:
        steady = not self._unsteady
        if self._settled_at is not None:
            if abs(snr - self._settled_at) < _CHANGED_DB:
                return
            self._restart()
        before = self.db
        if snr > _TARGET_SNR_DB - 2 or feedback.backoff_db > _LEVELLED_DB:
            return
        if self.db <= self._useful - 1:
            self._move(min(max(_STEP_DB, _ADVISED_SNR_DB - snr), _LONGEST_STEP_DB))
        elif steady and not self._climbed:  # it may have started in compression
            self._move(-_STEP_DB)
        if abs(self.db - before) >= 2 and steady:
            self._trial = before, snr, feedback.mean_backoff_db
        elif self.db == before and steady:
            self._settled_at = snr

    def _restart(self) -> None:
        self._useful, self._settled_at, self._climbed = self._ceiling, None, False

    def _move(self, step: float) -> None:
        self.db = min(max(self.db + round(step), self._floor), self._useful)
