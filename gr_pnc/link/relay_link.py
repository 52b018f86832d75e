"""The relay's side of the link: the level that the ends aim at, the mode, and each header."""

from collections import deque
from typing import NamedTuple

from gr_pnc.link.headers import Arrival, RelayHeader
from gr_pnc.link.rate_control import Adapter
from gr_pnc.link.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.burst_codec import Forward
from gr_pnc.schemes.packing import sender_mask

_REACH_MEMORY = 12
_HEADROOM = 0.97


class Decoded(NamedTuple):
    mode: int
    senders: list[End]
    forward: Forward
    mismatch: float = 0.0


class RelayLink:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._mode = schedule.first_mode
        self._adapter = Adapter(schedule) if schedule.config.link.adaptive else None
        self._next_mode, self._drain = self._mode, 0
        self._reaches = {end: deque[float](maxlen=_REACH_MEMORY) for end in ENDS}
        self.silent_cycles = dict.fromkeys(ENDS, 0)

    def answer(
        self, cycle: int, arrivals: dict[End, Arrival], decoded: Decoded | None
    ) -> RelayHeader:
        """The header of the downlink that forwards uplink `cycle`."""
        for end in ENDS:
            self.silent_cycles[end] = 0 if end in arrivals else self.silent_cycles[end] + 1
            self._reaches[end].append(arrivals[end].header.reach if end in arrivals else 0.0)
        self._choose_mode(arrivals, decoded)
        if decoded and decoded.mode != self._mode:
            decoded = None
        mode = self._schedule.modes[self._mode]
        return RelayHeader(
            self._schedule.digest,
            (cycle + 1 + self._schedule.depth) % CYCLE_NUMBERS,
            self._mode,
            open=not self._drain,
            senders=sender_mask(decoded.senders) if decoded else 0,
            rotation=decoded.forward.rotation if decoded else 0,
            frames=mode.whole_frames(decoded.forward.ok) if decoded else 0,
            target=self._target(),
            feedback={end: arrival.feedback for end, arrival in arrivals.items()},
        )

    def _choose_mode(self, arrivals: dict[End, Arrival], decoded: Decoded | None) -> None:
        """Modes split the cycle differently, so the uplinks under way drain before a change."""
        if self._drain:
            self._drain -= 1
            if not self._drain:
                self._mode = self._next_mode
        elif self._adapter:
            self._next_mode = self._adapter.choose(arrivals, decoded.mismatch if decoded else None)
            if self._next_mode != self._mode:
                self._drain = self._schedule.one_way

    def _target(self) -> float:
        """The strongest lattice step that both ends have lately been able to deliver."""
        power = self._schedule.modes[self._mode].codec.power
        steps = [reach / power[end] ** 0.5 for end in ENDS for reach in self._reaches[end] if reach]
        return float(_HEADROOM * min(steps, default=0.0))
