"""The relay's context of one end node: all that its link layer knows about that node."""

import math
from collections import deque

from gr_pnc.arrays import Array
from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import Schedule


class HeadroomTracker:
    """The recent minimum and mean of the power headroom that one end node reports.

    The power headroom is the linear amplitude gain at the relay that full power would give.

    Attributes:
        estimates: A pair (minimum, geometric mean) for each of the latest cycles, the newest last.
            The oldest pair set the target of the uplink that arrives next. The minimum is infinite
            if there was no recent report.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Start a sliding minimum and a geometric mean of an end node's power headroom.

        The headroom is the linear amplitude gain at the relay that full power would give. The
        schedule gives the length of a cycle (one downlink and one uplink), and the latency between
        the end nodes in cycles (`one_way_cycles`).
        """
        # The reported headroom in each recent cycle, for the sliding minimum.
        self._window = deque[float](maxlen=schedule.cycles_in(TUNING.min_headroom_window_s))
        # The weight of a new report in the exponential average of ln(headroom).
        self._min_step = schedule.cycle_seconds / TUNING.mean_headroom_memory_s
        self._reports = 0
        self._log_mean = 0.0
        # (minimum, geometric mean) for each of the latest cycles. Infinity means no report.
        self.estimates = deque([(math.inf, 0.0)], schedule.one_way_cycles + 1)

    def update(self, headroom: float) -> None:
        """Update the sliding minimum and the geometric mean with one cycle's power headroom.

        ln(mean) moves towards ln(headroom) by the share max(1 / reports so far, `_min_step`). A
        cycle without a report leaves the mean unchanged. The minimum is over `_window`, and is
        infinite if that has no report. The pair (minimum, mean) is appended to `estimates`.

        Args:
            headroom: The linear amplitude gain at the relay that the end node's full power would
                give, or 0 if none was reported.
        """
        self._window.append(headroom or math.inf)
        if headroom:
            # This is a plain mean of the first reports, and an exponential average after that.
            self._reports += 1
            step = max(1 / self._reports, self._min_step)
            self._log_mean += step * (math.log(headroom) - self._log_mean)
        self.estimates.append((min(self._window), math.exp(self._log_mean)))

    def forget(self) -> None:
        """Let the next reported power headroom replace both the minimum and the mean.

        The power headroom is the end node's amplitude gain at the relay at full power.
        """
        self._window.clear()
        self._reports = 0


class GainHistory:
    """The latest full-power gains of one end node's two links, in which to look for a step.

    Attributes:
        downlink_db: The power headroom that it reported in each cycle, in dB, the newest last. It
            derives that from the downlink, so this follows the downlink's gains at once.
        uplink_db: The gain that the relay measured in each cycle, plus the back-off, in dB.
    """

    def __init__(self) -> None:
        """Start two empty histories of an end node's gain, with one value in dB for each cycle.

        Both are the uplink's gain at full power: `downlink_db` as the end node derives it from the
        downlink, and `uplink_db` as the relay measures it. Each is long enough for a steady stretch
        of gains and the sudden step that may follow it.
        """
        cycles = TUNING.gain_steady_cycles + TUNING.gain_step_cycles
        self.downlink_db = deque[float](maxlen=cycles)
        self.uplink_db = deque[float](maxlen=cycles)


class EndNodeContext:
    """What the relay knows of one end node.

    Attributes:
        arrival: Its header and the relay's measurement of it in the latest uplink. None if it was
            not received there.
        header: The header of `arrival`, or None. It reports the node's backlog, its frame loss,
            its downlink SNR and its power.
        payload_snr: The linear SNR of its payload in each quarter of the latest uplink, float64,
            of shape (4,). None if no payload was received from it.
        silent_cycles: The cycles since it was last received, or 0 if it was in the latest uplink.
        cycles_without_payload: The cycles since its last payload was received.
        headroom: The statistics of its power headroom, for uplink power control.
        gains: Its recent gains, for the detection of a step in a radio's gain.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Start the relay's record of an end node that has not been received yet.

        The record holds its latest header, channel and linear SNRs, and the histories of its gain.
        A cycle is one downlink and one uplink. The end node starts as absent:
        `cycles_without_payload` is already at `_absence_cycles`, the silence in cycles after which
        a missed burst no longer counts as a fade.
        """
        self._absence_cycles = schedule.cycles_in(TUNING.absence_timeout_s)
        self.arrival: Arrival | None = None
        self.header: EndHeader | None = None
        self.payload_snr: Array | None = None
        self.silent_cycles = 0
        self.cycles_without_payload = self._absence_cycles
        self.headroom = HeadroomTracker(schedule)
        self.gains = GainHistory()

    def record_uplink(self, arrival: Arrival | None, payload_snr: Array | None) -> None:
        """Store what the relay received of this end node in one cycle, and count any silence.

        `silent_cycles` counts the consecutive cycles without a header, and `cycles_without_payload`
        those without a payload.

        Args:
            arrival: Its header and measured channel, or None if they were not received.
            payload_snr: The linear SNR in each quarter of its payload, of shape (4,), or None if no
                payload was received.
        """
        self.arrival = arrival
        self.header = arrival.header if arrival else None
        self.payload_snr = payload_snr
        self.silent_cycles = 0 if arrival else self.silent_cycles + 1
        self.cycles_without_payload = self.cycles_without_payload + 1 if payload_snr is None else 0

    @property
    def is_in_fade(self) -> bool:
        """Whether the relay missed this end node in the latest uplink, probably because of a fade.

        That is so if neither its header nor its payload was received, and its last payload came
        fewer than `_absence_cycles` cycles ago. After a longer silence it counts as absent.
        """
        return self.arrival is None and 0 < self.cycles_without_payload < self._absence_cycles
