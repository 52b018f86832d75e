"""The stream side of both receivers: samples, and their times from `rx_time` tags."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike, Ports
from gr_pnc.blocks.runtime.pdu import symbol


def time_tag(sample: int, rate: float) -> Any:
    """UHD's form of a time: whole seconds, and the fraction."""
    seconds = int(sample // rate)
    fraction = (sample - seconds * rate) / rate
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def sample_at(tag: Any, rate: float) -> int:
    seconds, fraction = pmt.to_uint64(pmt.tuple_ref(tag, 0)), pmt.to_double(pmt.tuple_ref(tag, 1))
    return round(float(seconds * rate + fraction * rate))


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
            self._advance(samples[done:index])
            self._time, done = sample_at(tag.value, self.schedule.sample_rate), index
        self._advance(samples[done:])
        return len(samples)

    def _advance(self, samples: Samples) -> None:
        if len(samples):
            self.take(self._time, samples)
            self._time += len(samples)

    def take(self, time: int, samples: Samples) -> None:
        """Use samples, the first of which was heard at `time`. They are valid only for the call."""
