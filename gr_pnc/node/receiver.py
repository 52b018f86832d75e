"""The base of both receivers: a sample buffer, and one processing step per cycle.

A receiver fixes the time of its next step in advance. Its output therefore does not depend on how
the radio cuts the samples into pieces, and it can promise when its next burst starts at the
earliest. That promise, the horizon, lets the channel emulator run in lock-step.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import CycleLayout
from gr_pnc.phy.buffer import SampleBuffer

Reception = TypeVar("Reception")

_CLIPPING_SHARE = 1e-3
"""The receiver clips if more than this share of a window's samples is at full scale.

A smaller share would warn sooner, but also after a single impulse.
"""

_HISTORY_MARGIN = 64
"""The samples by which a burst's window may open before the search window that found it.

A larger margin only takes more memory.
"""

_MAX_GAP_CYCLES = 3
"""The longest gap in the samples that is bridged with zeros. After a longer one, it restarts.

A larger limit would keep the lock through longer overflows, and process more empty cycles.
"""

_LARGE_TIME = 1 << 36
"""From this time on, in samples, a float64 no longer resolves 1e-5 of a sample."""


def origin_for(time: int) -> int:
    """Return the origin, in samples, from which to count a fractional time near `time`.

    It is 0 for a small time. For a large one, such as a clock at Unix time, it is `time` itself,
    so that a float still resolves a small fraction of a sample.
    """
    return time if abs(time) >= _LARGE_TIME else 0


class Receiver(ABC, Generic[Reception]):
    """A receiver that gives one reception per cycle, even when nothing arrives.

    Attributes:
        clipping: Whether the most recent window of samples was clipped.
    """

    def __init__(self, layout: CycleLayout, overlap: int) -> None:
        """Start an OFDM burst receiver that gives one result per cycle (a downlink and an uplink).

        Its sample buffer holds one cycle, the overlap and a margin.

        Args:
            layout: It gives the cycle length and the lead time, in samples. The lead time is how
                long before its start a burst must be handed to the radio.
            overlap: The samples by which a search for a burst looks back beyond one cycle.
        """
        self._lead_samples = layout.lead_samples
        self._max_gap = _MAX_GAP_CYCLES * layout.cycle + overlap
        self._history = layout.cycle + overlap + _HISTORY_MARGIN
        self._buffer = SampleBuffer(self._history)
        self._next_step: int | None = None
        """The time, in samples, up to which the next step needs its input."""
        self.clipping = False

    @property
    def _horizon(self) -> int:
        """The time, in samples of the node's clock, before which no further burst will start.

        It is the time of the receiver's next processing step, plus the time that the radio needs to
        prepare a burst.
        """
        assert self._next_step is not None
        return self._next_step + self._lead_samples

    def feed(self, time: int, samples: Samples) -> Iterator[Reception]:
        """Buffer samples from the radio, and process each cycle (one downlink and one uplink).

        The receiver restarts at the first call, and if the time goes back or skips more than about
        three cycles. A shorter gap is filled with zeros.

        Args:
            time: The time of the first sample, in samples of the node's clock.
            samples: Any number of samples, complex64, of shape (samples,). Full scale is 1.

        Yields:
            One result for each cycle that the samples complete, even if no burst arrived. It holds
            the time in samples, and any measurements and payload symbols. A restart first yields
            one more result, with no measurements and no symbols.
        """
        buffer = self._buffer
        if self._next_step is None or not 0 <= time - buffer.end <= self._max_gap:
            buffer.restart(time)
            yield self._restart(time)
        buffer.push(time, samples)
        assert self._next_step is not None
        try:
            while buffer.end >= self._next_step:
                yield self._receive_cycle(self._next_step)
        finally:
            buffer.keep(max(self._next_step, buffer.end) - self._history)

    def _window(self, start: int, stop: int) -> Samples:
        """Return a copy of the buffered samples from `start` up to `stop`, without their DC offset.

        The times are in samples of the node's clock. The result is complex64, of shape (stop −
        start,). This also sets `clipping` to whether more than 0.1% of them are at full scale.
        """
        samples, clipped_share = self._buffer.window(start, stop)
        self.clipping = clipped_share > _CLIPPING_SHARE
        return samples

    @abstractmethod
    def _restart(self, time: int) -> Reception:
        """Restart the search for bursts at `time`, in samples of the node's clock.

        This is called for the first samples, and after a jump in their time. A subclass must set
        `_next_step`, the time in samples up to which it needs input next. It returns its record of
        a reception, with the time but with no measurement and no payload symbols.
        """

    @abstractmethod
    def _receive_cycle(self, now: int) -> Reception:
        """Receive the burst that ends before `now`, and return its measurements and symbols.

        `now` is in samples of the node's clock. The result is the subclass's record: the time, the
        burst's measurements (such as its SNR) and its payload symbols. The last two are None if
        nothing was received. The subclass must move `_next_step`, the time of the next call, on by
        about one cycle (one downlink and one uplink).
        """
