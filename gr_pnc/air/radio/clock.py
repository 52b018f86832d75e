"""What a radio's clock reads. The air counts from near zero, where a float is still exact."""

import math
from fractions import Fraction
from itertools import accumulate

from gr_pnc.air.channel.medium import crystal_of, events_of
from gr_pnc.config import Config
from gr_pnc.roles import Role

_SETTLING_S = 0.1


class ClockFace:
    """A reading is the crystal's count plus a whole `offset`: the origin, and the steps so far."""

    def __init__(self, config: Config, role: Role) -> None:
        self._crystal, self._rate = crystal_of(config, role), config.radio.sample_rate
        steps = sorted(events_of(config, ("clock_step",), role), key=lambda event: event.at_s)
        seconds = [config.air.node(role).clock_origin_s, *(event.step_s for event in steps)]
        self._offsets = list(accumulate(round(Fraction(s) * Fraction(self._rate)) for s in seconds))
        self._steps_at = [self._crystal.local(event.at_s * self._rate) for event in steps]
        self._taken, self._latest = 0, 0.0
        self.offset = self._offsets[0]

    def step_to(self, count: int) -> bool:
        """Take the steps that are due at this count, and say whether there were any."""
        before = self._taken
        while self._taken < len(self._steps_at) and self._steps_at[self._taken] <= count:
            self._taken += 1
        self.offset = self._offsets[self._taken]
        return self._taken > before

    def seconds(self, reading: float) -> float:
        """The true time of a reading, for one who follows the node's readings as they come."""
        if self._taken < len(self._steps_at):
            after, due = reading - self._offsets[self._taken + 1], self._steps_at[self._taken]
            # It is on the new clock if only that puts it at or after the last reading and the step.
            before, slack = reading - self.offset, _SETTLING_S * self._rate
            if after >= due - slack and not self._latest - slack <= before <= due + slack:
                self.step_to(math.ceil(due))
        self._latest = max(self._latest, reading - self.offset)
        return float(self._crystal.true(reading - self.offset)) / self._rate
