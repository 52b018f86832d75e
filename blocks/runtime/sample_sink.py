"""The base of the blocks that consume received samples, and the sample times that they need.

Times are counted in samples of the radio's clock. The radio marks its stream with `rx_time` tags,
which hold a time in UHD's form: whole seconds, and a fraction of a second.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike, Ports
from gr_pnc.blocks.runtime.pdu import symbol
from gr_pnc.blocks.runtime.thread_state import keep_thread_state

_ROUNDING_OFFSET = 0.5001
"""Added to a time in samples before it is rounded down.

After an overflow a radio may sample exactly half-way between two of our sample times. The excess
over one half makes all its tags round the same way.
"""


def time_tag(sample: int, rate: float) -> Any:
    """Convert a time in samples, at `rate` samples per second, to the value of a UHD time tag.

    Returns:
        A PMT tuple of the whole seconds (uint64, modulo 2⁶⁴) and the fraction of a second (double).
    """
    # Integers are used because a float cannot count the samples of a clock that shows Unix time.
    rate_numerator, rate_denominator = float(rate).as_integer_ratio()
    seconds, remainder = divmod(int(sample) * rate_denominator, rate_numerator)
    fraction = remainder / rate_numerator
    return pmt.make_tuple(pmt.from_uint64(seconds % 2**64), pmt.from_double(fraction))


def sample_at(tag: Any, rate: float) -> int:
    """Convert the value of a UHD time tag to the nearest time in samples.

    Args:
        tag: A PMT tuple of the whole seconds (uint64) and the fraction of a second (double).
        rate: The sample rate, in samples per second.
    """
    seconds = pmt.to_uint64(pmt.tuple_ref(tag, 0))
    fraction = pmt.to_double(pmt.tuple_ref(tag, 1))
    if seconds >= 2**63:  # gr-uhd casts a negative time to an unsigned integer.
        seconds -= 2**64
    rate_numerator, rate_denominator = float(rate).as_integer_ratio()
    whole_samples, remainder = divmod(int(seconds) * rate_numerator, rate_denominator)
    other_samples = remainder / rate_denominator + float(fraction) * rate
    return whole_samples + math.floor(other_samples + _ROUNDING_OFFSET)


class SampleSink(gr.sync_block, Ports):
    """A block that takes a stream of complex samples, and passes them to `take` with their times.

    The first sample is at time zero, unless a tag gives another time.
    """

    def __init__(
        self, name: str, config: ConfigLike, overrides: Sequence[str], *outputs: str
    ) -> None:
        """Make a block with this name, this config and the named output ports for PDUs."""
        gr.sync_block.__init__(self, name, in_sig=[np.complex64], out_sig=None)
        self.attach(config, overrides, *outputs)
        self._next_time = 0

    def work(self, input_items: list[Samples], output_items: list[Samples]) -> int:
        """Split the input where an `rx_time` tag shows a gap, and pass each piece to `take`.

        Returns:
            The number of samples consumed, which is all of them.
        """
        keep_thread_state()
        self.supervisor.begin()
        samples = input_items[0]
        consumed = 0
        for tag in self.get_tags_in_window(0, 0, len(samples), symbol("rx_time")):
            index = tag.offset - self.nitems_read(0)
            tagged_time = sample_at(tag.value, self.schedule.sample_rate)
            if tagged_time != self._next_time + index - consumed:
                self._consume(samples[consumed:index])
                self._next_time = tagged_time
                consumed = index
        self._consume(samples[consumed:])
        return len(samples)

    def _consume(self, samples: Samples) -> None:
        """Pass contiguous samples to `take`, and advance the time by their number."""
        if len(samples):
            self.take(self._next_time, samples)
            self._next_time += len(samples)

    def take(self, time: int, samples: Samples) -> None:
        """Process contiguous received samples. Subclasses override this.

        Args:
            time: The time of the first sample, in samples of the radio's clock.
            samples: Complex64, of shape (n,). The array is valid only during the call.
        """
