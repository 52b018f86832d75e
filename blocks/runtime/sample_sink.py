"""The stream side of both receivers: samples, and their times from `rx_time` tags."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike, Ports
from gr_pnc.blocks.runtime.pdu import symbol

_NEAREST = 0.5001
"""After an overflow a radio may sample half-way between, and each tag must then round alike."""


def time_tag(sample: int, rate: float) -> Any:
    """UHD's form of a time: whole seconds, and the fraction."""
    # In integers, since a float cannot count the samples of a clock at Unix time.
    samples, per_seconds = float(rate).as_integer_ratio()
    seconds, rest = divmod(int(sample) * per_seconds, samples)
    return pmt.make_tuple(pmt.from_uint64(seconds % 2**64), pmt.from_double(rest / samples))


def sample_at(tag: Any, rate: float) -> int:
    """The sample nearest to a time in UHD's form."""
    seconds, fraction = pmt.to_uint64(pmt.tuple_ref(tag, 0)), pmt.to_double(pmt.tuple_ref(tag, 1))
    seconds -= seconds >> 63 << 64  # gr-uhd casts a time before zero to unsigned
    samples, per_seconds = float(rate).as_integer_ratio()
    whole, rest = divmod(int(seconds) * samples, per_seconds)
    return whole + math.floor(rest / per_seconds + float(fraction) * rate + _NEAREST)


class SampleSink(gr.sync_block, Ports):
    """Until a tag says otherwise, the first sample is at time zero."""

    def __init__(
        self, name: str, config: ConfigLike, overrides: Sequence[str], *outputs: str
    ) -> None:
        gr.sync_block.__init__(self, name, in_sig=[np.complex64], out_sig=None)
        self.attach(config, overrides, *outputs)
        self._time = 0

    def work(self, input_items: list[Samples], output_items: list[Samples]) -> int:
        self.supervisor.begin()
        samples, done = input_items[0], 0
        for tag in self.get_tags_in_window(0, 0, len(samples), symbol("rx_time")):
            index = tag.offset - self.nitems_read(0)
            time = sample_at(tag.value, self.schedule.sample_rate)
            if time != self._time + index - done:
                self._advance(samples[done:index])
                self._time, done = time, index
        self._advance(samples[done:])
        return len(samples)

    def _advance(self, samples: Samples) -> None:
        if len(samples):
            self.take(self._time, samples)
            self._time += len(samples)

    def take(self, time: int, samples: Samples) -> None:
        """Use samples, the first of which was heard at `time`. They are valid only for the call."""
