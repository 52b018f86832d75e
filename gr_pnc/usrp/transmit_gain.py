"""A hill-climbing search for the transmit gain that gives the far receiver its best SNR.

The SNR rises by 1 dB for each dB of gain until the amplifier compresses, and then it falls. So the
search tries a step, and keeps it only if the far receiver reports a better SNR. It never exceeds
the ceiling that the user has set.
"""

from typing import NamedTuple

_TARGET_SNR_DB = 38.0
"""The search stops at this SNR, because no MCS gains from a higher one."""

_TARGET_TOLERANCE_DB = 2
"""An SNR so near the target is good enough. A smaller tolerance would take more steps."""

_SPARE_DB = 6.0
"""The excess of gain that is left alone. More would change the gain less often, and waste power."""

_WEAK_SNR_DB = 18.0
"""Below this SNR the user is advised to raise the gain. A higher limit would advise more often."""

_ADVISED_SNR_DB = 24.0
"""The SNR that the advice, and the first step on a weak link, aim for."""

_MAX_BACKOFF_DB = 12.0
"""A larger digital back-off is moved into the analogue gain.

LO leakage and converter noise do not fall with a digital back-off. A lower limit would leave the
uplink power control less room for fades.
"""

_POWER_CONTROLLED_DB = 2.0
"""An end node whose back-off is always larger than this is not the one that limits the link."""

_STEP_DB = 4.0
"""The usual step. A smaller one would find the best gain more exactly, but drown in noise."""

_MAX_STEP_DB = 12.0
"""The largest step. A larger one would converge sooner, and could overshoot into compression."""

_MIN_SLOPE = 0.25
"""A step is kept if it brings so many dB of SNR for each dB of gain.

A higher limit would stop further from the amplifier's compression, at a lower SNR.
"""

_STEADY_DB = 2.5
"""SNR readings that scatter more than this are of a fading link, and cannot judge a step."""

_CHANGED_DB = 5.0
"""The search starts again if the SNR moves by so much. A lower limit would follow mere fades."""

_CLIPPING_PERIODS = 3
"""The periods for which the far receiver may clip, while it tries to lower its own gain."""


class Feedback(NamedTuple):
    """What one period of the gain control has shown.

    Attributes:
        receives: Whether this node received any burst.
        far_snr_db: The mean SNR at the far receiver, for full amplitude, or None without reports.
        scatter_db: The standard deviation of that SNR.
        far_clips: Whether the far receiver clipped in most cycles.
        backoff_db: The minimum digital back-off of this node's bursts.
        mean_backoff_db: Their mean digital back-off.
    """

    receives: bool
    far_snr_db: float | None
    scatter_db: float = 0.0
    far_clips: bool = False
    backoff_db: float = 0.0
    mean_backoff_db: float = 0.0


class _Trial(NamedTuple):
    """The gain, the far SNR and the mean back-off before the step that is being judged, in dB."""

    gain_db: float
    snr_db: float
    backoff_db: float


class TransmitGain:
    """The state of the search.

    Attributes:
        db: The transmit gain to use.
    """

    def __init__(self, db: float, floor: float, ceiling: float) -> None:
        """Start at gain `db`, and stay between `floor` and `ceiling`. All are in dB."""
        self.db = db
        self._floor = floor
        self._ceiling = ceiling
        self._max_useful_db = ceiling
        """The highest gain that is not known to be wasted."""
        self._trial: _Trial | None = None
        self._settled_snr_db: float | None = None
        """The SNR at which the search ended, or None while it goes on."""
        self._has_climbed = False
        # These count periods in a row.
        self._unanswered = 0
        self._clipped = 0
        self._unsteady = 0

    @property
    def at_ceiling(self) -> bool:
        """Whether the gain is as high as the user allows."""
        return self.db >= self._ceiling

    @staticmethod
    def shortfall_db(feedback: Feedback) -> float:
        """Return how much more gain a weak link needs, or 0 if the link is not weak."""
        snr = feedback.far_snr_db
        return _ADVISED_SNR_DB - snr if snr is not None and snr < _WEAK_SNR_DB else 0.0

    def excess_db(self, feedback: Feedback) -> float:
        """Return how much of the gain is of no use, because the SNR or the back-off is so high."""
        snr = feedback.far_snr_db or 0.0
        spare = snr - _TARGET_SNR_DB if snr > _TARGET_SNR_DB + _SPARE_DB else 0.0
        unused = feedback.backoff_db - _SPARE_DB if feedback.backoff_db > _MAX_BACKOFF_DB else 0.0
        return min(max(spare, unused), self.db - self._floor)

    def adjust(self, feedback: Feedback) -> None:
        """Take one period's feedback, and make the next move of the search."""
        snr = feedback.far_snr_db
        trial = self._trial
        self._trial = None
        self._unanswered = self._unanswered + 1 if snr is None else 0
        self._clipped = self._clipped + 1 if feedback.far_clips else 0
        self._unsteady = self._unsteady + 1 if feedback.scatter_db >= _STEADY_DB else 0
        if snr is None:
            if self._unanswered >= 2:  # A single period may be an outage.
                self._restart()
                self._move(_STEP_DB)
        elif self._clipped:
            if self._clipped >= _CLIPPING_PERIODS:
                self._move(-_STEP_DB)
                self._max_useful_db = self.db
                self._settled_snr_db = snr
        elif excess := self.excess_db(feedback):
            self._move(-excess)
        elif self._unsteady == 1 and snr > _ADVISED_SNR_DB:
            self._trial = trial  # Another node changed its gain; this is not yet a sign of fading.
        elif trial and not self._unsteady:
            self._judge(trial, feedback, snr)
        else:
            self._search(feedback, snr)

    def _judge(self, before: _Trial, feedback: Feedback, snr: float) -> None:
        """Keep or undo the last step, by the change in the far SNR, which is now `snr` dB."""
        step = self.db - before.gain_db
        improvement = snr - before.snr_db
        backed_off = feedback.mean_backoff_db - before.backoff_db > step / 4 > 0
        if backed_off and improvement > _MIN_SLOPE * step:
            # The power control has undone the step, so it proves nothing yet. It is kept, or two
            # equally strong end nodes would each wait for the other.
            self._trial = before
            return
        if abs(step) == _STEP_DB and abs(improvement) < _MIN_SLOPE * _STEP_DB:
            # The best gain lies between the two.
            self.db = self._max_useful_db = before.gain_db + step / 2
            self._settled_snr_db = snr
            return
        if improvement / step < _MIN_SLOPE:  # The higher of the two gains compresses.
            self._max_useful_db = min(before.gain_db, self.db)
            if step > 0:
                self.db = before.gain_db
                return
            self._has_climbed = False
        elif step < 0:
            self.db = before.gain_db
            self._settled_snr_db = before.snr_db
            return
        else:
            self._has_climbed = True
        self._search(feedback, snr)

    def _search(self, feedback: Feedback, snr: float) -> None:
        """Try the next step, unless the search has ended. `snr` is the far SNR in dB."""
        steady = not self._unsteady
        if self._settled_snr_db is not None:
            if abs(snr - self._settled_snr_db) < _CHANGED_DB:
                return
            self._restart()
        if snr > _TARGET_SNR_DB - _TARGET_TOLERANCE_DB:
            return
        if feedback.backoff_db > _POWER_CONTROLLED_DB:
            return
        before = self.db
        if self.db <= self._max_useful_db - 1:
            self._move(min(max(_STEP_DB, _ADVISED_SNR_DB - snr), _MAX_STEP_DB))
        elif steady and not self._has_climbed:  # It may have started in compression.
            self._move(-_STEP_DB)
        if abs(self.db - before) >= _STEP_DB / 2 and steady:
            self._trial = _Trial(before, snr, feedback.mean_backoff_db)
        elif self.db == before and steady:
            self._settled_snr_db = snr

    def _restart(self) -> None:
        """Forget what the search has learnt about the amplifier."""
        self._max_useful_db = self._ceiling
        self._settled_snr_db = None
        self._has_climbed = False

    def _move(self, step: float) -> None:
        """Change the gain by `step` dB, rounded, within the floor and the highest useful gain."""
        self.db = min(max(self.db + round(step), self._floor), self._max_useful_db)
