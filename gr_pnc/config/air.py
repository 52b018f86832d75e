"""The `air` section of the config, which only the channel emulator reads.

It describes each node's oscillator and front end, each end node's channel to the relay, the
interference, and any scheduled faults. dBFS means decibels relative to a converter's full scale.
"""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, model_validator

from gr_pnc.config.models import Model
from gr_pnc.roles import ROLES, End, Role
from gr_pnc.settings import (
    AnyCase,
    Count,
    Decibels,
    Degrees,
    Fraction,
    Hertz,
    Microseconds,
    Milliseconds,
    Nanoseconds,
    Ppm,
    Seconds,
    Section,
)

EventKind = Literal["outage", "phase_jump", "gain_step", "lost_samples", "overflow", "clock_step"]
Channel = Literal["rician", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e"]

MAX_FILTER_TAPS = 64
"""The length limit of a link's fixed filter, in samples. A longer one takes longer to emulate."""
_MIN_LARGEST_TAP = 1e-6
"""A filter whose real and imaginary parts are all smaller than this counts as all zeros."""
_MAX_CLOCK_S = 2e10
"""The latest time that an emulated radio's clock may show, in seconds."""
_TapComponent = Annotated[Fraction, Field(ge=-1000, le=1000)]

_SIZE_KEYS = {
    "outage": "duration_ms",
    "phase_jump": "phase_deg",
    "gain_step": "gain_db",
    "lost_samples": "samples",
    "overflow": "samples",
    "clock_step": "step_s",
}
"""The key that gives the size of each kind of event."""


class Node(Section):
    """The emulated oscillator and radio front end of one node."""

    ppm: Ppm = Field(default=0, ge=-100, le=100)
    """The frequency error of the crystal, which drives both the carrier and the sample clock."""
    drift_ppm: Ppm = Field(default=0, ge=0, le=10)
    """The amplitude of a slow, sinusoidal drift of that error."""
    phase_noise_deg: Degrees = Field(default=0, ge=0, le=90)
    """The RMS change of the carrier's phase in 1 ms. The phase is a random walk."""
    phase_noise_separate: Fraction = Field(default=0, ge=0, le=1)
    """The fraction of the phase noise's variance that transmitter and receiver do not share."""
    interference_db: Decibels = Field(default=0, ge=-200, le=60)
    """A gain on the interference that this node receives. Use −200 for none."""
    ripple_db: Decibels = Field(default=1, ge=0, le=3)
    """The largest rise of the front end's frequency response over the band."""
    dc_offset_db: Decibels = Field(default=-50, ge=-200, le=-6)
    """The DC offset, in dBFS."""
    iq_gain_db: Decibels = Field(default=0.1, ge=-3, le=3)
    """The gain imbalance between I and Q."""
    iq_phase_deg: Degrees = Field(default=0.5, ge=-20, le=20)
    """The phase imbalance between I and Q."""
    converter_bits: Count = Field(default=12, ge=2, le=24)
    """The resolution of the ADC and the DAC."""
    clock_origin_s: Seconds = Field(default=0, ge=0, le=1e10)
    """The time that the radio's clock shows when the emulation starts."""
    rated_tx_gain_db: Decibels | None = Field(default=None, ge=-30, le=100)
    """The transmit gain at which `snr_db` and `level_db` hold. None means the initial gain."""
    rated_rx_gain_db: Decibels | None = Field(default=None, ge=-30, le=100)
    """The receive gain at which `snr_db` and `level_db` hold. None means the initial gain."""
    model: Annotated[Literal[Model, "ideal"], AnyCase] | None = None
    """The USRP model whose hardware impairments are the defaults of the keys below.

    None means the `model` of the node's virtual USRP if it has one, and otherwise `ideal`.
    """
    filter_delay_samples: Fraction | None = Field(default=None, ge=0, le=1000)
    """The delay of the transmit and receive filters together."""
    filter_droop_db: Decibels | None = Field(default=None, ge=0, le=30)
    """The loss of those filters at the edge of the band."""
    lost_tail_samples: Count | None = Field(default=None, ge=0, le=1000)
    """The last samples of a burst, which stay in the up-converter unless zeros push them out."""
    switch_on_us: Microseconds | None = Field(default=None, ge=0, le=2000)
    """The time that the transmitter needs to settle to within 1%."""
    lo_leakage_db: Decibels | None = Field(default=None, ge=-200, le=0)
    """The leakage of the local oscillator during a burst, in dBFS."""
    compression_db: Decibels | None = Field(default=None, ge=-20, le=200)
    """The amplifier's 1 dB compression point, above a burst at full power and the rated gain."""
    own_leakage_db: Decibels | None = Field(default=None, ge=-200, le=40)
    """The level at which a node receives its own burst, relative to that burst."""
    dc_notch_ms: Milliseconds | None = Field(default=None, ge=0, le=1000)
    """The time constant of the receiver's DC notch filter. Use 0 for none."""


class Robot(Node):
    """An end node's emulated radio, and its channel to the relay, with the robot's defaults."""

    snr_db: Decibels = Field(default=22, ge=-100, le=150)
    """The mean SNR per sample, in either direction, of a burst at full power."""
    channel: Annotated[Channel, AnyCase] = "rician"
    """The multipath model: Rician, or one of 3GPP's tapped delay line (TDL) profiles."""
    delay_ns: Nanoseconds = Field(default=0, ge=0, le=100_000)
    """The delay of the first path."""
    delay_spread_ns: Nanoseconds = Field(default=0, ge=0, le=5000)
    """The RMS delay spread: of the scattered paths for `rician`, and of all paths for a TDL."""
    rician_k_db: Decibels = Field(default=10, ge=-100, le=100)
    """For `rician`, the power of the line of sight relative to that of the scattered paths."""
    doppler_hz: Hertz = Field(default=0, ge=0, le=1000)
    """The maximum Doppler shift."""
    shadowing_db: Decibels = Field(default=0, ge=0, le=20)
    """The standard deviation of log-normal shadowing."""
    shadowing_s: Seconds = Field(default=5, ge=0.01, le=1e4)
    """The correlation time of the shadowing."""
    taps: tuple[tuple[_TapComponent, _TapComponent], ...] = Field(
        default=(), max_length=MAX_FILTER_TAPS
    )
    """A fixed FIR filter in the link, as [real, imaginary] pairs one sample apart, at any scale."""

    @model_validator(mode="after")
    def _check_taps(self) -> "Robot":
        """Refuse a fixed channel filter whose taps are all zero."""
        if self.taps and max(abs(part) for tap in self.taps for part in tap) < _MIN_LARGEST_TAP:
            raise ValueError("the taps are all zero; write them like [[1, 0], [0.2, -0.3]]")
        return self

    @model_validator(mode="after")
    def _check_k_factor(self) -> "Robot":
        """Refuse a Rician K-factor for a tapped delay line (TDL) channel, which fixes its own."""
        default = Robot.model_fields["rician_k_db"].default
        if self.channel != "rician" and self.rician_k_db != default:
            raise ValueError(f"rician_k_db has no effect on {self.channel}; set channel to rician")
        return self


class Controller(Robot):
    """The same keys for the controller, whose default SNR is higher."""

    snr_db: Decibels = Field(default=28, ge=-100, le=150)
    """The mean SNR per sample, in either direction, of a burst at full power."""


class Event(Section):
    """A fault that the channel emulator applies to one node at a set time."""

    kind: Annotated[EventKind, AnyCase]
    """What happens. Each kind takes its size from one of the last five keys."""
    at_s: Seconds = Field(ge=0, le=1e6)
    """When it happens, in emulated time."""
    node: Annotated[Role, AnyCase] = "robot"
    """The node that it affects."""
    duration_ms: Milliseconds = Field(default=200, gt=0, le=1e9)
    """For `outage`, the time for which the node's links carry nothing."""
    phase_deg: Degrees = Field(default=90, ge=-360, le=360)
    """For `phase_jump`, the step in the phase of the node's carrier."""
    gain_db: Decibels = Field(default=-6, ge=-100, le=60)
    """For `gain_step`, the permanent change in the gain of the node's links."""
    samples: Count = Field(default=1000, ge=1, le=10**9)
    """For `lost_samples` and `overflow`, the received samples that never reach the node.

    After an `overflow`, the node's sampling grid and oscillator also restart at random phases.
    """
    step_s: Seconds = Field(default=1, ge=-1e10, le=1e10)
    """For `clock_step`, the jump of the radio's clock, forwards or backwards."""

    @model_validator(mode="after")
    def _check_size_key(self) -> "Event":
        """Refuse a key that gives the size of another kind of event, and so would be ignored."""
        own_key = _SIZE_KEYS[self.kind]
        for key in _SIZE_KEYS.values():
            if key != own_key and getattr(self, key) != Event.model_fields[key].default:
                raise ValueError(f"{key} has no effect on {self.kind}; give {own_key}")
        return self


class Interferer(Section):
    """A source of white noise that switches on and off at random."""

    level_db: Decibels = Field(ge=-30, le=100)
    """The power of an interference burst, relative to the thermal noise."""
    range_db: Decibels = Field(default=0, ge=0, le=50)
    """Each interference burst's level is uniform within this distance of `level_db`."""
    duty: Fraction = Field(ge=1e-5, le=1)
    """The fraction of the time for which the source is on."""
    burst_ms: Milliseconds = Field(default=1, gt=0, le=1e4)
    """The mean duration of an interference burst."""


class Interference(Section):
    """Other users of the band: either modelled `sources`, or a measured `file`."""

    sources: tuple[Interferer, ...] = Field(default=(), max_length=16)
    """The modelled sources, whose powers add."""
    file: str | None = Field(default=None, max_length=4096, pattern=r"^[^\x00]*$")
    """Power readings in dBm, or a SigMF recording. It plays in a loop, instead of `sources`."""
    reading_ms: Milliseconds = Field(default=1, ge=0.01, le=1e4)
    """The duration of one power reading, in the file or in the model."""
    floor_db: Decibels | None = Field(default=None, ge=-200, le=200)
    """The level of the thermal noise in the file, in dBm or dBFS. None estimates it."""


class Air(Section):
    """The settings of the channel emulator."""

    seed: Count = Field(default=1, ge=0)
    """The seed of all the emulator's random numbers."""
    realtime: StrictBool = False
    """Whether to follow the wall clock. Otherwise the emulator waits for the nodes (lock-step)."""
    speed: Fraction = Field(default=1, ge=0.001, le=10)
    """With `realtime`, the emulated seconds that pass in one second of the wall clock."""
    level_db: Decibels = Field(default=-22, ge=-80, le=20)
    """The received power on the stronger link, in dBFS, to within 3 dB."""
    relay: Node = Field(default_factory=Node)
    robot: Robot = Field(default_factory=Robot)
    controller: Controller = Field(default_factory=Controller)
    interference: Interference = Field(default_factory=Interference)
    events: tuple[Event, ...] = Field(default=(), max_length=2000)

    @model_validator(mode="after")
    def _check_clock_steps(self) -> "Air":
        """Refuse `clock_step` events that would take a radio's clock outside 0 to 2e10 seconds."""
        for role in ROLES:
            offset_s = self.node(role).clock_origin_s
            for event in sorted(self.events, key=lambda event: event.at_s):
                if event.kind == "clock_step" and event.node == role:
                    offset_s += event.step_s
                if not 0 <= offset_s + event.at_s <= _MAX_CLOCK_S:
                    raise ValueError(
                        f"the clock_step at {event.at_s:g} s takes the {role}'s clock outside 0 to "
                        f"2e10 s; change step_s, or {role}.clock_origin_s"
                    )
        return self

    def node(self, role: Role) -> Node:
        """Return the settings of the emulated oscillator and front end of the node `role`."""
        return self.relay if role == "relay" else self.link(role)

    def link(self, end: End) -> Robot:
        """Return the settings of an end node's emulated radio and of its channel to the relay."""
        return self.robot if end == "robot" else self.controller
