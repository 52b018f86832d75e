"""What both receivers share: they wake once a cycle, at times fixed in advance."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import CycleLayout
from gr_pnc.node.packet import Result
from gr_pnc.phy.buffer import SampleBuffer

_CLIPPING_SHARE = 1e-3
_MARGIN = 64
"""A window may open this much before the search that found its burst."""


class Receiver(ABC):
    """Gives one report a cycle, also when it heard nothing, however the samples are cut up."""

    def __init__(self, layout: CycleLayout, overlap: int) -> None:
        """`overlap` is how far a search reaches back beyond one cycle."""
        self._cycle, self._lead = layout.cycle, layout.lead
        self._span = 3 * layout.cycle + overlap
        self._reach = layout.cycle + overlap + _MARGIN
        self._buffer = SampleBuffer(self._reach)
        self._due: int | None = None
        self.clipping = False

    @property
    def _horizon(self) -> int:
        """No later report can lead to a burst that starts before this."""
        assert self._due is not None
        return self._due + self._lead

    def feed(self, time: int, samples: Samples) -> Iterator[Result]:
        """Take samples, the first of which was heard at `time`."""
        if self._due is None or not 0 <= time - self._buffer.end <= self._span:
            self._buffer.restart(time)
            yield self._begin(time)
        buffer = self._buffer
        buffer.push(time, samples)
        try:
            while self._due is not None and buffer.end >= self._due:
                yield self._wake(self._due)
        finally:
            buffer.keep(max(self._horizon - self._lead, buffer.end) - self._reach)

    def _window(self, start: int, stop: int) -> Samples:
        samples, clipped = self._buffer.window(start, stop)
        self.clipping = clipped > _CLIPPING_SHARE
        return samples

    @abstractmethod
    def _begin(self, time: int) -> Result:
        """Start afresh, set `_due`, and report silence."""

    @abstractmethod
    def _wake(self, now: int) -> Result:
        """Work on the samples before `now`, and move `_due` on."""
