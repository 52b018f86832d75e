"""The latency of one direction of a run, and how many of its datagrams met their deadline."""

from collections import Counter, deque
from typing import Any

import numpy as np

_LOGICAL_CHANNELS = 3
_STREAM_CHANNEL = 2
"""The number of the byte stream's logical channel. The other two carry datagrams."""
_BINS_PER_MS = 100
"""The resolution of the latency histograms. A finer one takes more memory."""
_TAIL_POINTS = 60
"""The maximum number of points of the latency's tail. More give a smoother, longer report."""
_LOST_AFTER_DEADLINES = 2
"""A datagram that has not arrived after this many deadlines counts as lost.

A larger value measures the latency of later arrivals, and keeps more datagrams pending.
"""


class Latencies:
    """Matches what one end node offered with what the other delivered. Times are in seconds.

    A reliable logical channel keeps its order, so its nth record offered is its nth delivered.
    Datagrams with a deadline may be lost, so they are matched by their numbers.

    Attributes:
        offered: For each logical channel, the times at which unmatched records were offered.
        delivered: For each logical channel, the times at which unmatched records were delivered.
        timed_offered: The number and the creation time of each unmatched datagram with a deadline.
        timed_delivered: The arrival times of those datagrams, by number.
    """

    def __init__(self, deadline_ms: float | None = None) -> None:
        """Start empty latency statistics for the traffic from one end node to the other.

        `deadline_ms` is the latency within which a datagram counts as on time, or None for no
        deadline. `offered` and `delivered` will hold send and arrival times in seconds, for each
        logical channel (a reliable, ordered queue). `timed_offered` and `timed_delivered` will hold
        them for datagrams with a deadline, with their sequence numbers.
        """
        self.offered = [deque[float]() for _ in range(_LOGICAL_CHANNELS)]
        self.delivered = [deque[float]() for _ in range(_LOGICAL_CHANNELS)]
        self.timed_offered = deque[tuple[int, float]]()
        self.timed_delivered: dict[int, float] = {}
        self._deadline_s = (deadline_ms or 0) / 1e3
        self._stream_histogram = Counter[int]()
        self._datagram_histogram = Counter[int]()
        # These count only the datagrams with a deadline.
        self._scored = 0
        self._on_time = 0
        self._lost = 0
        self._miss_run = 0
        self._longest_miss_run = 0

    def match(self, complete_until: float = 0.0) -> None:
        """Pair the send and arrival times of messages, and add the latencies to the histograms.

        `offered` and `delivered` hold these times, in seconds, for each logical channel (a
        reliable, ordered queue of datagrams or of stream pieces). They are paired in order, and
        removed. A datagram with a deadline may be lost, so it is looked up by its sequence number,
        and counted as on time, late or lost.

        Args:
            complete_until: The time, in seconds, up to which both end nodes have reported
                everything. A datagram with a deadline is counted only once this is more than two
                deadlines after its creation.
        """
        for channel in range(_LOGICAL_CHANNELS):
            offered = self.offered[channel]
            delivered = self.delivered[channel]
            is_stream = channel == _STREAM_CHANNEL
            histogram = self._stream_histogram if is_stream else self._datagram_histogram
            while offered and delivered:
                histogram[_histogram_bin(delivered.popleft() - offered.popleft())] += 1
        lost_after_s = _LOST_AFTER_DEADLINES * self._deadline_s
        while self.timed_offered and self.timed_offered[0][1] + lost_after_s < complete_until:
            number, created_at = self.timed_offered.popleft()
            arrived_at = self.timed_delivered.pop(number, None)
            self._score_deadline(None if arrived_at is None else arrived_at - created_at)

    def _score_deadline(self, latency_s: float | None) -> None:
        """Count one datagram with a deadline as on time, late, or lost (a latency of None).

        The latency, in seconds, also enters the histogram if the datagram arrived. `_scored` counts
        all these datagrams. `_miss_run` counts the late or lost ones in a row, and
        `_longest_miss_run` is its maximum.
        """
        self._scored += 1
        if latency_s is None:
            self._lost += 1
        else:
            self._datagram_histogram[_histogram_bin(latency_s)] += 1
        if latency_s is not None and latency_s <= self._deadline_s:
            self._on_time += 1
            self._miss_run = 0
        else:
            self._miss_run += 1
            self._longest_miss_run = max(self._longest_miss_run, self._miss_run)

    def percentiles_ms(self) -> dict[str, float | None]:
        """Return the median (`p50`) and the 99th percentile (`p99`) of the latency, in ms.

        They are of the datagrams that arrived if there are any, and otherwise of the byte stream's
        pieces. Both are None if nothing arrived.
        """
        histogram = self._datagram_histogram or self._stream_histogram
        if not histogram:
            return {"p50": None, "p99": None}
        bins = sorted(histogram)
        cumulative = np.cumsum([histogram[each] for each in bins]) / histogram.total()
        return {
            f"p{percent}": bins[np.searchsorted(cumulative, percent / 100)] / _BINS_PER_MS
            for percent in (50, 99)
        }

    def tail(self) -> list[list[float]]:
        """Return points of the complementary distribution function of the datagrams' latency.

        Returns:
            Pairs of a latency in ms and the fraction of datagrams that took at least that long or
            were lost. There are at most 60, about evenly spaced in the fraction's logarithm.
        """
        bins = sorted(self._datagram_histogram)
        if not bins:
            return []
        counts_from_slowest = [self._datagram_histogram[each] for each in reversed(bins)]
        at_least = np.cumsum(counts_from_slowest)[::-1] + self._lost
        # Keep the first bin at or below each target count. Negating makes the counts rise.
        targets = np.geomspace(at_least[0], at_least[-1], _TAIL_POINTS)
        kept = np.unique(np.minimum(np.searchsorted(-at_least, -targets), len(bins) - 1))
        return [[bins[n] / _BINS_PER_MS, float(at_least[n] / at_least[0])] for n in kept]

    def report(self) -> dict[str, Any]:
        """Return the latency statistics of the traffic in one direction, for a JSON report.

        Returns:
            `latency_ms`: the median `p50` and the 99th percentile `p99`. If datagrams arrived,
            `latency_tail`: pairs of a latency in ms and the fraction that took at least that long
            or were lost. If datagrams with a deadline were counted, `on_time`: the fraction that
            met it; and `longest_miss_run`: the most that missed it in a row.
        """
        report: dict[str, Any] = {"latency_ms": self.percentiles_ms()}
        if tail := self.tail():
            report["latency_tail"] = tail
        if self._scored:
            report["on_time"] = self._on_time / self._scored
            report["longest_miss_run"] = self._longest_miss_run
        return report


def _histogram_bin(latency_s: float) -> int:
    """Return the histogram's bin for a latency in seconds: the latency in hundredths of a ms."""
    return round(latency_s * 1e3 * _BINS_PER_MS)
