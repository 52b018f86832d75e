"""The `air` section. Only the simulated air reads it."""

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
MOST_TAPS = 64
_TapPart = Annotated[Fraction, Field(ge=-1000, le=1000)]


class Node(Section):
    """One node's crystal and front end."""

    ppm: Ppm = Field(default=0, ge=-100, le=100)
    drift_ppm: Ppm = Field(default=0, ge=0, le=10)
    phase_noise_deg: Degrees = Field(default=0, ge=0, le=90)
    phase_noise_separate: Fraction = Field(default=0, ge=0, le=1)
    """The share of that variance which the transmitter and the receiver each have alone."""
    interference_db: Decibels = Field(default=0, ge=-200, le=60)
    ripple_db: Decibels = Field(default=1, ge=0, le=3)
    dc_offset_db: Decibels = Field(default=-50, ge=-200, le=-6)
    iq_gain_db: Decibels = Field(default=0.1, ge=-3, le=3)
    iq_phase_deg: Degrees = Field(default=0.5, ge=-20, le=20)
    converter_bits: Count = Field(default=12, ge=2, le=24)
    clock_origin_s: Seconds = Field(default=0, ge=0, le=1e10)
    rated_tx_gain_db: Decibels | None = Field(default=None, ge=-30, le=100)
    rated_rx_gain_db: Decibels | None = Field(default=None, ge=-30, le=100)
    """The radio's gains at which `snr_db` and `level_db` hold; by default, those it starts with."""
    model: Annotated[Literal[Model, "ideal"], AnyCase] | None = None
    """Gives the keys below their defaults. None takes a virtual USRP's `model`."""
    filter_delay_samples: Fraction | None = Field(default=None, ge=0, le=1000)
    filter_droop_db: Decibels | None = Field(default=None, ge=0, le=30)
    lost_tail_samples: Count | None = Field(default=None, ge=0, le=1000)
    switch_on_us: Microseconds | None = Field(default=None, ge=0, le=2000)
    lo_leakage_db: Decibels | None = Field(default=None, ge=-200, le=0)
    compression_db: Decibels | None = Field(default=None, ge=-20, le=200)
    own_leakage_db: Decibels | None = Field(default=None, ge=-200, le=40)
    dc_notch_ms: Milliseconds | None = Field(default=None, ge=0, le=1000)


class Robot(Node):
    """An end, and its link to the relay."""

    snr_db: Decibels = Field(default=22, ge=-100, le=150)
    channel: Annotated[Channel, AnyCase] = "rician"
    delay_ns: Nanoseconds = Field(default=0, ge=0, le=100_000)
    delay_spread_ns: Nanoseconds = Field(default=0, ge=0, le=5000)
    rician_k_db: Decibels = Field(default=10, ge=-100, le=100)
    doppler_hz: Hertz = Field(default=0, ge=0, le=1000)
    shadowing_db: Decibels = Field(default=0, ge=0, le=20)
    shadowing_s: Seconds = Field(default=5, ge=0.01, le=1e4)
    taps: tuple[tuple[_TapPart, _TapPart], ...] = Field(default=(), max_length=MOST_TAPS)
    """A fixed filter in the link: [real, imaginary] pairs, a sample apart, at any scale."""

    @model_validator(mode="after")
    def _its_taps_pass_something(self) -> "Robot":
        if self.taps and max(abs(part) for tap in self.taps for part in tap) < 1e-6:
            raise ValueError("taps are all zero; write them like [[1, 0], [0.2, -0.3]]")
        return self

    @model_validator(mode="after")
    def _a_tdl_has_its_own_k_factor(self) -> "Robot":
        default = Robot.model_fields["rician_k_db"].default
        if self.channel != "rician" and self.rician_k_db != default:
            raise ValueError(f"rician_k_db has no effect on {self.channel}; set channel to rician")
        return self


class Controller(Robot):
    snr_db: Decibels = Field(default=28, ge=-100, le=150)


class Event(Section):
    """Something that befalls one node at a set air time."""

    kind: Annotated[EventKind, AnyCase]
    at_s: Seconds = Field(ge=0, le=1e6)
    node: Annotated[Role, AnyCase] = "robot"
    duration_ms: Milliseconds = Field(default=200, gt=0, le=1e9)
    phase_deg: Degrees = Field(default=90, ge=-360, le=360)
    gain_db: Decibels = Field(default=-6, ge=-100, le=60)
    samples: Count = Field(default=1000, ge=1, le=10**9)
    step_s: Seconds = Field(default=1, ge=-1e10, le=1e10)

    @model_validator(mode="after")
    def _only_its_own_size(self) -> "Event":
        sizes = {
            "outage": "duration_ms",
            "phase_jump": "phase_deg",
            "gain_step": "gain_db",
            "lost_samples": "samples",
            "overflow": "samples",
            "clock_step": "step_s",
        }
        own = sizes[self.kind]
        for key in sizes.values():
            if key != own and getattr(self, key) != Event.model_fields[key].default:
                raise ValueError(f"{key} has no effect on {self.kind}; give {own}")
        return self


class Interferer(Section):
    """A source that is on for `duty` of the time. Its level is over the thermal noise."""

    level_db: Decibels = Field(ge=-30, le=100)
    range_db: Decibels = Field(default=0, ge=0, le=50)
    duty: Fraction = Field(ge=1e-5, le=1)
    burst_ms: Milliseconds = Field(default=1, gt=0, le=1e4)


class Interference(Section):
    """Other users of the band: a model's `sources`, or in their place a `file`, in a loop."""

    sources: tuple[Interferer, ...] = Field(default=(), max_length=16)
    file: str | None = Field(default=None, max_length=4096, pattern=r"^[^\x00]*$")
    reading_ms: Milliseconds = Field(default=1, ge=0.01, le=1e4)
    floor_db: Decibels | None = Field(default=None, ge=-200, le=200)


class Air(Section):
    seed: Count = Field(default=1, ge=0)
    realtime: StrictBool = False
    speed: Fraction = Field(default=1, ge=0.001, le=10)
    level_db: Decibels = Field(default=-22, ge=-80, le=20)
    relay: Node = Field(default_factory=Node)
    robot: Robot = Field(default_factory=Robot)
    controller: Controller = Field(default_factory=Controller)
    interference: Interference = Field(default_factory=Interference)
    events: tuple[Event, ...] = Field(default=(), max_length=2000)

    @model_validator(mode="after")
    def _clocks_stay_in_range(self) -> "Air":
        for role in ROLES:
            offset = self.node(role).clock_origin_s
            for event in sorted(self.events, key=lambda event: event.at_s):
                offset += event.step_s * (event.kind == "clock_step" and event.node == role)
                if not 0 <= offset + event.at_s <= 2e10:
                    raise ValueError(
                        f"the clock_step at {event.at_s:g} s takes the {role}'s clock out of 0 to "
                        f"2e10 s; change step_s, or {role}.clock_origin_s"
                    )
        return self

    def node(self, role: Role) -> Node:
        return self.relay if role == "relay" else self.link(role)

    def link(self, end: End) -> Robot:
        return self.robot if end == "robot" else self.controller
