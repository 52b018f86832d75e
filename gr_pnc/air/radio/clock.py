"""The time that a radio reports to its node.

    reading = local time + offset        (all in samples)

The local time is the crystal's count. It starts near zero, where a float is still exact, and the
emulator computes with it. The offset is an integer: `clock_origin_s`, which may be as large as Unix
time, plus the scripted clock steps so far.
"""

import math
from fractions import Fraction
from itertools import accumulate

from gr_pnc.air.channel.medium import crystal_of, events_of
from gr_pnc.config import Config
from gr_pnc.roles import Role

_STEP_TOLERANCE_S = 0.1
"""How far from its scripted time a step may show in a node's readings.

A larger value allows for a node that reports late, and a smaller one recognises smaller steps.
"""


class RadioClock:
    """A radio's clock, whose reading is the crystal's count plus an offset.

    Attributes:
        offset: The clock's origin plus the steps that it has taken so far, in samples.
    """

    def __init__(self, config: Config, role: Role) -> None:
        """Prepare a node's clock, with the origin and the `clock_step` events of the config."""
        self._crystal = crystal_of(config, role)
        self._sample_rate = config.radio.sample_rate
        steps = sorted(events_of(config, ("clock_step",), role), key=lambda event: event.at_s)
        seconds = [config.air.node(role).clock_origin_s, *(event.step_s for event in steps)]
        exact_rate = Fraction(self._sample_rate)
        self._offsets = list(accumulate(round(Fraction(each) * exact_rate) for each in seconds))
        """The offset after each number of steps, from none to all."""
        self._step_times = [self._crystal.local(event.at_s * self._sample_rate) for event in steps]
        self._steps_taken = 0
        self._latest_local_time = 0.0
        self.offset = self._offsets[0]

    def take_steps_until(self, local_time: int) -> bool:
        """Apply the clock steps that are due by this local time, in samples. Return whether any."""
        before = self._steps_taken
        while (
            self._steps_taken < len(self._step_times)
            and self._step_times[self._steps_taken] <= local_time
        ):
            self._steps_taken += 1
        self.offset = self._offsets[self._steps_taken]
        return self._steps_taken > before

    def seconds(self, reading: float) -> float:
        """Convert a reading of the radio's clock, in samples, to true time in seconds.

        Pass the readings about in the order in which the node made them, because the clock's steps
        are recognised from that sequence.
        """
        if self._steps_taken < len(self._step_times) and self._is_after_next_step(reading):
            self.take_steps_until(math.ceil(self._step_times[self._steps_taken]))
        self._latest_local_time = max(self._latest_local_time, reading - self.offset)
        return float(self._crystal.true(reading - self.offset)) / self._sample_rate

    def _is_after_next_step(self, reading: float) -> bool:
        """Return whether a clock reading, in samples, was made after the next scripted step.

        It was if the new offset puts it at or after the step, and the old offset does not put it
        between the latest reading and the step.
        """
        step_time = self._step_times[self._steps_taken]
        tolerance = _STEP_TOLERANCE_S * self._sample_rate
        with_old_offset = reading - self.offset
        with_new_offset = reading - self._offsets[self._steps_taken + 1]
        fits_old = self._latest_local_time - tolerance <= with_old_offset <= step_time + tolerance
        return bool(with_new_offset >= step_time - tolerance and not fits_old)
