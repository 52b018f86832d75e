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
        """Prepare an emulated radio's clock, which reads its crystal's sample count plus `offset`.

        The offset, in samples, starts at the node's `clock_origin_s`. Each `clock_step` event of
        the config later adds a jump to it. `_step_times` holds the crystal's count at each jump.
        """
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
        """Apply the scripted jumps (steps) of the radio's clock that are due by `local_time`.

        `local_time` is the sample count of the node's crystal, which never jumps. This updates
        `offset`, the clock's reading minus that count, in samples. It returns whether a new step
        was applied.
        """
        before = self._steps_taken
        while (
            self._steps_taken < len(self._step_times)
            and self._step_times[self._steps_taken] <= local_time
        ):
            self._steps_taken += 1
        self.offset = self._offsets[self._steps_taken]
        return self._steps_taken > before

    def seconds(self, reading: float) -> float:
        """Convert a radio clock's reading, in samples, to seconds since the emulator started.

        This removes the clock's offset and the crystal's frequency error. The offset changes at
        scripted jumps (steps). A reading that lies after the next step makes this object take that
        step. So pass the readings about in the order in which the node made them.
        """
        if self._steps_taken < len(self._step_times) and self._is_after_next_step(reading):
            self.take_steps_until(math.ceil(self._step_times[self._steps_taken]))
        self._latest_local_time = max(self._latest_local_time, reading - self.offset)
        return float(self._crystal.true(reading - self.offset)) / self._sample_rate

    def _is_after_next_step(self, reading: float) -> bool:
        """Return whether a clock reading, in samples, was made after the next scripted jump (step).

        A reading minus the clock's offset is the crystal's sample count, and a step changes the
        offset. The result is True if the new offset puts the count at or after the step, and the
        old offset does not put it between the latest count seen and the step. Each comparison
        allows 0.1 s of error.
        """
        step_time = self._step_times[self._steps_taken]
        tolerance = _STEP_TOLERANCE_S * self._sample_rate
        with_old_offset = reading - self.offset
        with_new_offset = reading - self._offsets[self._steps_taken + 1]
        fits_old = self._latest_local_time - tolerance <= with_old_offset <= step_time + tolerance
        return bool(with_new_offset >= step_time - tolerance and not fits_old)
