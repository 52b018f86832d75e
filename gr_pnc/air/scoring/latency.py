"""The latency of one direction of a run, and how its datagrams met their deadline."""

from collections import Counter, deque
from typing import Any

import numpy as np

_STREAM = 2
_TICKS_A_MS = 100
_TAIL_POINTS = 60


class Latencies:
    """Each reliable lane is in order, so its nth record offered is its nth delivered.

    Datagrams with a deadline are matched by their numbers. Times are in seconds.
    """

    def __init__(self, deadline_ms: float | None = None) -> None:
        self.offered = [deque[float]() for _ in range(_STREAM + 1)]
        self.delivered = [deque[float]() for _ in range(_STREAM + 1)]
        self.timed_offered = deque[tuple[int, float]]()
        self.timed_delivered: dict[int, float] = {}
        self._deadline_ms = deadline_ms
        self._of_stream, self._of_datagrams = Counter[int](), Counter[int]()
        self._made = self._on_time = self._never = self._misses = self._longest_misses = 0

    def match(self, both_reached: float = 0.0) -> None:
        """`both_reached` is a time up to which both ends have told everything."""
        for lane, (offered, delivered) in enumerate(zip(self.offered, self.delivered, strict=True)):
            counts = self._of_stream if lane == _STREAM else self._of_datagrams
            while offered and delivered:
                counts[round((delivered.popleft() - offered.popleft()) * 1e3 * _TICKS_A_MS)] += 1
        deadline_s = (self._deadline_ms or 0) / 1e3
        while self.timed_offered and self.timed_offered[0][1] + 2 * deadline_s < both_reached:
            number, made = self.timed_offered.popleft()
            came = self.timed_delivered.pop(number, None)
            if came is None:
                self._never += 1
            else:
                self._of_datagrams[round((came - made) * 1e3 * _TICKS_A_MS)] += 1
            in_time = came is not None and came - made <= deadline_s
            self._made, self._on_time = self._made + 1, self._on_time + in_time
            self._misses = 0 if in_time else self._misses + 1
            self._longest_misses = max(self._longest_misses, self._misses)

    def percentiles_ms(self) -> dict[str, float | None]:
        """Of the datagrams that arrived if there were any, and otherwise of the stream's pieces."""
        if not (counts := self._of_datagrams or self._of_stream):
            return {"p50": None, "p99": None}
        ticks = sorted(counts)
        shares = np.cumsum([counts[tick] for tick in ticks]) / counts.total()
        return {f"p{p}": ticks[np.searchsorted(shares, p / 100)] / _TICKS_A_MS for p in (50, 99)}

    def tail(self) -> list[list[float]]:
        """Pairs of a latency in ms and the share of the datagrams that took that long or longer."""
        ticks = sorted(self._of_datagrams)
        later = (
            np.cumsum([self._of_datagrams[tick] for tick in reversed(ticks)])[::-1] + self._never
        )
        if not ticks:
            return []
        wanted = np.geomspace(later[0], later[-1], _TAIL_POINTS)
        kept = np.unique(np.minimum(np.searchsorted(-later, -wanted), len(ticks) - 1))
        return [[ticks[at] / _TICKS_A_MS, float(later[at] / later[0])] for at in kept]

    def report(self) -> dict[str, Any]:
        report: dict[str, Any] = {"latency_ms": self.percentiles_ms()}
        if tail := self.tail():
            report["latency_tail"] = tail
        if self._made:
            report |= {
                "on_time": self._on_time / self._made,
                "longest_miss_run": self._longest_misses,
            }
        return report
