"""The `radio` section: what all three nodes share, and each node's USRP."""

import math
import re
from typing import Annotated, Literal, cast

from pydantic import Field, StrictBool, field_validator, model_validator

from gr_pnc.config.models import BY_UHD_TYPE, SLOWEST, Model, filter_delay
from gr_pnc.host.addresses import checked_address
from gr_pnc.roles import ENDS, ROLES, End, Role
from gr_pnc.settings import (
    AnyCase,
    Count,
    Decibels,
    Fraction,
    Hertz,
    Microseconds,
    Seconds,
    Section,
)

_ARGUMENT = re.compile(r"\s*(\w+)\s*(?:=([^=\x00]*))?")
_COUNT = r"\d{1,9}", "a whole number"
_VIRTUAL_ARGUMENTS = {
    "type": ("virtual", "virtual"),
    "model": ("b200|n210|x310", "b200, n210 or x310"),
    "reference": ("present|absent", "present or absent"),
    "master_clock_rate": (r"[1-9]\d{0,9}(\.\d*)?(e\d)?", "a number of hertz, such as 32e6"),
    **dict.fromkeys(("seed", "late_every", "underflow_every", "overflow_every"), _COUNT),
    "latency_ms": _COUNT,
}
_LEAST_GUARD = 64
_TAIL = 48
_DELAY_MARGIN = 1.25
"""The filters' delay is known only roughly."""
_PATH_S = 2e-6
"""Allowed for cables and the air, there and back."""

ClockSource = Annotated[Literal["internal", "external", "gpsdo", "mimo"], AnyCase]


def _parsed(args: str) -> dict[str, str]:
    pairs = {}
    for part in filter(str.strip, args.split(",")):
        if not (match := _ARGUMENT.fullmatch(part)):
            raise ValueError(
                f"{part!r:.60} is not KEY=VALUE; write it like type=b200,serial=31A2B3C"
            )
        pairs[match[1]] = (match[2] or "").strip()
    return pairs


class _Device(Section):
    args: str = Field(default="", max_length=1000)
    """UHD's device arguments."""

    @field_validator("args", mode="before")
    @classmethod
    def _may_be_blank(cls, args: object) -> object:
        return "" if args is None else args

    @field_validator("args")
    @classmethod
    def _are_pairs(cls, args: str) -> str:
        _parsed(args)
        return args


class Usrp(_Device):
    """What the three USRPs have in common."""

    subdev: str = Field(default="", pattern=r"^(\w+:\w*)?$")
    tx_antenna: str = Field(default="TX/RX", max_length=40)
    rx_antenna: str = Field(default="TX/RX", max_length=40)
    """The transmit port too, because precoding takes the uplink to mirror the downlink."""
    clock_source: ClockSource = "internal"
    lo_offset: Hertz = Field(default=0, ge=-1e8, le=1e8)
    pad_us: Microseconds | None = Field(default=None, ge=0, le=1000)
    tail_samples: Count | None = Field(default=None, ge=0, le=1000)
    rx_bandwidth: Hertz | None = Field(default=None, ge=1e5, le=1e9)
    auto_gain: StrictBool = False
    dsp_restarts: StrictBool = True
    lock_s: Seconds = Field(default=5, ge=0.1, le=3600)


class NodeUsrp(_Device):
    """One node's USRP. Its `args` are added to the common ones."""

    tx_gain_db: Decibels = Field(default=0, ge=-30, le=100)
    rx_gain_db: Decibels = Field(default=0, ge=-30, le=100)
    max_tx_gain_db: Decibels | None = Field(default=None, ge=-30, le=100)
    """Automatic gain never goes above this; or, without it, above `tx_gain_db`."""
    clock_source: ClockSource | None = None

    @model_validator(mode="after")
    def _starts_under_its_ceiling(self) -> "NodeUsrp":
        if self.max_tx_gain_db is not None and self.tx_gain_db > self.max_tx_gain_db:
            raise ValueError("tx_gain_db is above max_tx_gain_db; lower it, or raise that")
        return self


class Radio(Section):
    backend: Annotated[Literal["zmq", "uhd"], AnyCase] = "zmq"
    center_freq: Hertz = Field(default=2.45e9, ge=1e6, le=1e11)
    sample_rate: Hertz = Field(default=2e6, ge=1e5, le=5e7)
    amplitude: Fraction = Field(default=0.18, ge=0.001, le=0.25)
    guard_us: Microseconds = Field(default=100, ge=0, le=2000)
    address: str = "tcp://127.0.0.1:5610"
    wait_s: Seconds = Field(default=60, ge=0.5, le=1e5)
    realtime_priority: StrictBool = True
    usrp: Usrp = Field(default_factory=Usrp)
    relay: NodeUsrp = Field(default_factory=NodeUsrp)
    robot: NodeUsrp = Field(default_factory=NodeUsrp)
    controller: NodeUsrp = Field(default_factory=NodeUsrp)

    _address = field_validator("address")(checked_address)

    def node(self, role: Role) -> NodeUsrp:
        return {"relay": self.relay, "robot": self.robot, "controller": self.controller}[role]

    def device_args(self, role: Role) -> dict[str, str]:
        return _parsed(self.usrp.args) | _parsed(self.node(role).args)

    def has_virtual_usrp(self, role: Role) -> bool:
        return self.device_args(role).get("type") == "virtual"

    def model(self, role: Role) -> Model | None:
        """The model whose habits must be allowed for. None if the node names no radio."""
        arguments = self.device_args(role)
        if self.has_virtual_usrp(role):
            named = arguments.get("model")
            return cast(Model, named) if named in BY_UHD_TYPE.values() else None
        return BY_UHD_TYPE.get(arguments.get("type", ""), SLOWEST) if arguments else None

    def _filter_delay(self, role: Role) -> float:
        model = self.model(role)
        return filter_delay(model, self.sample_rate) if model else 0.0

    def round_trip(self, end: End) -> float:
        """Samples that the named radios' filters are expected to add, there and back."""
        return self._filter_delay("relay") + self._filter_delay(end)

    @property
    def guard_samples(self) -> int:
        """`guard_us`, or more if the radios need it: an even number, at least 64.

        Half of it covers the round trip, and all of it the round trip, the pad and the tail.
        """
        guard = max(_LEAST_GUARD, 2 * round(self.guard_us * self.sample_rate / 2e6))
        if filters := max(map(self.round_trip, ENDS)):
            round_trip = _DELAY_MARGIN * filters + _PATH_S * self.sample_rate
            busy = round_trip + self.tail_samples
            padded = busy * 4 / 3 if self.usrp.pad_us is None else busy + self.pad_samples
            guard = max(guard, 2 * math.ceil(max(round_trip, padded / 2)))
        return guard

    @property
    def pad_samples(self) -> int:
        """Zeros before a burst, while the transmitter switches on."""
        if self.usrp.pad_us is None:
            return self.guard_samples // 4
        return int(self.usrp.pad_us * self.sample_rate / 1e6)

    @property
    def tail_samples(self) -> int:
        """Zeros after a burst, which push its end through the up-converter."""
        if self.usrp.tail_samples is not None:
            return self.usrp.tail_samples
        if delay := max(map(self._filter_delay, ROLES)):
            return max(_TAIL, math.ceil(0.75 * delay))
        return min(_TAIL, self.guard_samples // 4)

    @property
    def is_virtual(self) -> bool:
        """Whether the nodes meet on the ZMQ air, directly or through virtual USRPs."""
        return self.backend == "zmq" or all(map(self.has_virtual_usrp, ROLES))

    @model_validator(mode="after")
    def _usrps_are_usable(self) -> "Radio":
        if self.backend != "uhd":
            return self
        if (self.usrp.pad_us or 0) > self.guard_us / 2:
            raise ValueError(
                "usrp.pad_us may be at most half of guard_us; lower it, or raise that to "
                f"{2 * (self.usrp.pad_us or 0):g}"
            )
        for role in ROLES:
            if not (arguments := self.device_args(role)):
                raise ValueError(
                    f"the {role}'s USRP is not named; start from a packaged config such as b200, "
                    "or set radio.usrp.args, for example to type=b200"
                )
            if self.has_virtual_usrp(role):
                _check_virtual(arguments)
        return self


def _check_virtual(arguments: dict[str, str]) -> None:
    for key, value in arguments.items():
        if key not in _VIRTUAL_ARGUMENTS:
            known = ", ".join(_VIRTUAL_ARGUMENTS)
            raise ValueError(f"args: the virtual USRP takes no {key}; it takes {known}")
        pattern, wanted = _VIRTUAL_ARGUMENTS[key]
        if not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(f"args: {key} should be {wanted}, not {value!r:.40}")
