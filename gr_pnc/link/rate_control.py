"""Rate control: the interface behind `link.rate_control`."""

from typing import NamedTuple, Protocol

from gr_pnc.arrays import Array
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import ModeSpec
from gr_pnc.plugins import load_guarded, load_plugin
from gr_pnc.roles import End

_BUILT_IN = {"learning": "gr_pnc.link.adaptation.learning:LearningRateControl"}


class Observation(NamedTuple):
    """What the relay has learnt in one cycle. A dictionary leaves out what it did not learn."""

    cycle: int
    mode: ModeSpec | None
    """Of this cycle's uplink; None until the first choice holds."""
    snr_db: dict[str, Array]
    """By hop (`from_robot`, `from_controller`, `to_robot`, `to_controller`): the SNR in a cell at
    full power, in each of 4 segments of a burst. Compare it with an MCS's `robot_snr_db`."""
    sum_snr_db: Array | None
    """The same for PNC (rows of `ModeSpace.pnc`, 4), with misalignment counted. It is estimated
    whichever scheme runs, at most once in 8 ms."""
    lost: dict[End, float]
    """The share of frames lost on their way to each end, of the uplink `lost_cycle`."""
    lost_cycle: int
    backlog: dict[End, bool]
    """Whether an end has more to send than the cycle held."""
    express_bytes: dict[End, int]
    """What a cycle must hold for an end's datagrams that have a deadline."""
    gains_changed: bool = False
    """Whether automatic gain has just changed a radio's gain, so that old outcomes mislead."""


class RateControl(Protocol):
    """What `link.rate_control` names. The relay of an adaptive link makes one."""

    def __init__(self, space: ModeSpace) -> None: ...

    def choose(self, seen: Observation) -> ModeSpec | None:
        """The mode to use, or None to keep it. It is called in every cycle.

        A change takes a few cycles, and choices that are made meanwhile are passed over.
        """


def find_rate_control(name: str) -> type[RateControl]:
    load = load_plugin if name in _BUILT_IN else load_guarded
    found: type[RateControl] = load(
        _BUILT_IN.get(name, name), "rate control", RateControl, [*_BUILT_IN]
    )
    return found
