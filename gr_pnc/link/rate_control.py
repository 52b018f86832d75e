"""The interface of a rate control, which chooses the mode of an adaptive link at the relay.

The config key `link.rate_control` names the built-in one, `learning`, or a class of your own.
"""

from typing import NamedTuple, Protocol

from gr_pnc.arrays import Array
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import ModeSpec
from gr_pnc.plugins import load_guarded, load_plugin
from gr_pnc.roles import End

_BUILT_IN = {"learning": "gr_pnc.link.adaptation.learning:LearningRateControl"}


class Observation(NamedTuple):
    """What the relay has measured, and what the end nodes have reported, in one cycle.

    A dictionary has no entry for a hop or an end node of which this cycle told nothing. A segment
    is a quarter of a burst in time. Do not write to the arrays.
    """

    cycle: int
    """The number of the cycle of this uplink. It does not wrap."""
    mode: ModeSpec | None
    """The mode of this cycle's uplink. It is None until the first choice takes effect."""
    snr_db: dict[str, Array]
    """The SNR in dB of a resource element at full power, in each segment: float64, of shape (4,).

    The keys are the hops `from_robot`, `from_controller`, `to_robot` and `to_controller`. Compare
    a value with an MCS's `robot_snr_db`. For a downlink the end node reports only its median and
    its worst segment, so the array has the median three times and then the worst. A burst that
    was missed counts as −6 dB.
    """
    sum_snr_db: Array | None
    """The effective SNR in dB of the PNC uplink: float64, of shape (rows of `ModeSpace.pnc`, 4).

    For each MCS and segment, it is the robot's SNR at which an aligned uplink would decode as well
    as this one, after power control and misalignment. It is estimated whichever scheme runs, but
    at most once in 8 ms. It is None in the other cycles, and always if `link.scheme` has no PNC.
    """
    lost: dict[End, float]
    """The share of frames, from 0 to 1, that were lost on their way to each end node.

    A loss that says nothing about the mode is left out, as during a change of mode or of gain.
    """
    lost_cycle: int
    """The cycle of the uplink whose frames `lost` is about. It is earlier than `cycle`."""
    backlog: dict[End, bool]
    """Whether each end node has more to send than this cycle held."""
    express_bytes: dict[End, int]
    """The bytes that each cycle must hold for an end node's datagrams with a deadline, or 0."""
    gains_changed: bool = False
    """Whether automatic gain control has just changed a radio's gain, so old outcomes mislead."""


class RateControl(Protocol):
    """The interface of a class that `link.rate_control` names.

    The relay of an adaptive link makes one instance.
    """

    def __init__(self, space: ModeSpace) -> None:
        """Start a rate control: the relay's algorithm that adapts the link's mode to the channel.

        A mode is a relaying scheme (network coding or time division), with a modulation and coding
        scheme (MCS) for each link to or from the relay.

        Args:
            space: The allowed schemes, the MCS tables, and the length of a cycle (one downlink and
                one uplink) in seconds and in code blocks.
        """

    def choose(self, seen: Observation) -> ModeSpec | None:
        """Return the mode (relaying scheme and MCS rows) to use, or None to keep the current one.

        The relay calls this once in every cycle (one downlink and one uplink). A change of mode
        takes a few cycles, and the choices that are made meanwhile are ignored.

        Args:
            seen: This cycle's measurements. Its main fields are:
                - `snr_db`: by hop (`from_robot`, `from_controller`, `to_robot`, `to_controller`),
                    the SNR in dB in each quarter of the burst, of shape (4,).
                - `lost`: by end node, the share (0 to 1) of the frames to it that were lost.
                - `backlog`: by end node, whether it has more to send.
        """


def find_rate_control(name: str) -> type[RateControl]:
    """Return the rate control class of this name: `learning`, or a user's own as `module:Class`.

    A rate control chooses the link's relaying scheme and code rates. A user's class is wrapped, so
    that any exception in it becomes a BadInput that names the class.

    Raises:
        BadInput: If the class cannot be loaded, or lacks the methods of `RateControl`.
    """
    load = load_plugin if name in _BUILT_IN else load_guarded
    found: type[RateControl] = load(
        _BUILT_IN.get(name, name), "rate control", RateControl, [*_BUILT_IN]
    )
    return found
