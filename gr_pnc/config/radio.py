"""The `radio` section of the config: what all three nodes share, and each node's USRP.

It also derives the *guard*, which is the time between downlink and uplink, and the zeros that a
USRP sends before a burst (the *pad*) and after it (the *tail*).
"""

import math
import re
from typing import Annotated, Literal, cast

from pydantic import Field, StrictBool, field_validator, model_validator

from gr_pnc.config.models import ASSUMED_MODEL, BY_UHD_TYPE, Model, filter_delay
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

_KEY_AND_VALUE = re.compile(r"\s*(\w+)\s*(?:=([^=\x00]*))?")
_WHOLE_NUMBER = r"\d{1,9}", "a whole number"
_VIRTUAL_ARGUMENTS = {
    "type": ("virtual", "virtual"),
    "model": ("b200|n210|x310", "b200, n210 or x310"),
    "reference": ("present|absent", "present or absent"),
    "master_clock_rate": (r"[1-9]\d{0,9}(\.\d*)?(e\d)?", "a number of hertz, such as 32e6"),
    **dict.fromkeys(("seed", "late_every", "underflow_every", "overflow_every"), _WHOLE_NUMBER),
    "latency_ms": _WHOLE_NUMBER,
}
"""The virtual USRP's device arguments. Each has a pattern for its value, and that in words."""

# In each of the next five, a larger value tolerates slower radios or longer paths, but may lengthen
# the guard and so waste air time.
_MIN_GUARD_SAMPLES = 64
"""The shortest guard."""
_TAIL_SAMPLES = 48
"""The default number of zeros after a burst."""
_TAIL_PER_FILTER_DELAY = 0.75
"""The default tail is at least this fraction of the transmit and receive filters' total delay."""
_DELAY_MARGIN = 1.25
"""A factor on the filters' delay, which is known only roughly."""
_PROPAGATION_S = 2e-6
"""The time allowed for the round trip through cables and the air, in seconds."""

ClockSource = Annotated[Literal["internal", "external", "gpsdo", "mimo"], AnyCase]


def _parse_device_args(args: str) -> dict[str, str]:
    """Parse UHD's comma-separated device arguments, or raise ValueError.

    >>> _parse_device_args("type=b200, serial=31A2B3C")
    {'type': 'b200', 'serial': '31A2B3C'}
    """
    pairs = {}
    for part in filter(str.strip, args.split(",")):
        match = _KEY_AND_VALUE.fullmatch(part)
        if not match:
            raise ValueError(
                f"{part!r:.60} is not KEY=VALUE; write it like type=b200,serial=31A2B3C"
            )
        pairs[match[1]] = (match[2] or "").strip()
    return pairs


class _Device(Section):
    """A config section that holds UHD's device arguments."""

    args: str = Field(default="", max_length=1000)
    """UHD's device arguments, such as `type=b200,serial=31A2B3C`."""

    @field_validator("args", mode="before")
    @classmethod
    def _allow_blank_args(cls, args: object) -> object:
        """Read an `args:` key with no value, which YAML gives as None, as an empty string."""
        return "" if args is None else args

    @field_validator("args")
    @classmethod
    def _check_args(cls, args: str) -> str:
        """Refuse UHD device arguments that are not comma-separated KEY=VALUE pairs."""
        _parse_device_args(args)
        return args


class Usrp(_Device):
    """The settings that all three USRPs share."""

    subdev: str = Field(default="", pattern=r"^(\w+:\w*)?$")
    """The front end, such as `A:A`. By default the device chooses."""
    tx_antenna: str = Field(default="TX/RX", max_length=40)
    """The transmit port."""
    rx_antenna: str = Field(default="TX/RX", max_length=40)
    """The receive port. By default it is the transmit port, because precoding needs reciprocity."""
    clock_source: ClockSource = "internal"
    """The source of the frequency reference."""
    lo_offset: Hertz = Field(default=0, ge=-1e8, le=1e8)
    """The distance of the local oscillator, and so of its leakage, from the centre frequency."""
    pad_us: Microseconds | None = Field(default=None, ge=0, le=1000)
    """The zeros before a burst, while the transmitter switches on. None is 1/4 of the guard."""
    tail_samples: Count | None = Field(default=None, ge=0, le=1000)
    """The zeros after a burst, which push its end through the up-converter. None is automatic."""
    rx_bandwidth: Hertz | None = Field(default=None, ge=1e5, le=1e9)
    """The bandwidth of a B2xx's analogue receive filter. None keeps the device's own."""
    auto_gain: StrictBool = False
    """Whether each node sets its own transmit and receive gains."""
    dsp_restarts: StrictBool = True
    """Whether the transmit oscillator restarts at each burst, so that a node must undo that."""
    lock_s: Seconds = Field(default=5, ge=0.1, le=3600)
    """The timeout for the reference and the local oscillators to lock."""


class NodeUsrp(_Device):
    """The settings of one node's USRP. Its `args` are added to the shared ones."""

    tx_gain_db: Decibels = Field(default=0, ge=-30, le=100)
    """The transmit gain. With `auto_gain` it is the initial one."""
    rx_gain_db: Decibels = Field(default=0, ge=-30, le=100)
    """The receive gain. With `auto_gain` it is the initial one."""
    max_tx_gain_db: Decibels | None = Field(default=None, ge=-30, le=100)
    """The highest transmit gain that `auto_gain` may set. None means `tx_gain_db`."""
    clock_source: ClockSource | None = None
    """The source of this node's frequency reference. None means the shared setting."""

    @model_validator(mode="after")
    def _check_tx_gain(self) -> "NodeUsrp":
        """Refuse an initial transmit gain that is above the maximum one."""
        if self.max_tx_gain_db is not None and self.tx_gain_db > self.max_tx_gain_db:
            raise ValueError(
                "tx_gain_db is above max_tx_gain_db; lower tx_gain_db, or raise max_tx_gain_db"
            )
        return self


class Radio(Section):
    """The radio settings of all three nodes."""

    backend: Annotated[Literal["zmq", "uhd"], AnyCase] = "zmq"
    """`zmq` uses the channel emulator, and `uhd` uses USRPs."""
    center_freq: Hertz = Field(default=2.45e9, ge=1e6, le=1e11)
    """The carrier frequency."""
    sample_rate: Hertz = Field(default=2e6, ge=1e5, le=5e7)
    """The complex samples per second."""
    amplitude: Fraction = Field(default=0.18, ge=0.001, le=0.25)
    """The RMS amplitude of a burst at full power, where full scale is 1."""
    guard_us: Microseconds = Field(default=100, ge=0, le=2000)
    """The time between downlink and uplink. `guard_samples` raises it if the radios need more."""
    address: str = "tcp://127.0.0.1:5610"
    """The ZMQ address of the channel emulator."""
    wait_s: Seconds = Field(default=60, ge=0.5, le=1e5)
    """The timeout, by the wall clock, for the channel emulator, another node or a radio."""
    realtime_priority: StrictBool = True
    """Whether to ask for real-time scheduling, on USRPs and with a real-time channel emulator."""
    usrp: Usrp = Field(default_factory=Usrp)
    relay: NodeUsrp = Field(default_factory=NodeUsrp)
    robot: NodeUsrp = Field(default_factory=NodeUsrp)
    controller: NodeUsrp = Field(default_factory=NodeUsrp)

    _check_address = field_validator("address")(checked_address)

    def node(self, role: Role) -> NodeUsrp:
        """Return the USRP settings that belong to the node `role` alone."""
        return {"relay": self.relay, "robot": self.robot, "controller": self.controller}[role]

    def device_args(self, role: Role) -> dict[str, str]:
        """Return a node's UHD device arguments: the shared ones, overridden by the node's own."""
        return _parse_device_args(self.usrp.args) | _parse_device_args(self.node(role).args)

    def has_virtual_usrp(self, role: Role) -> bool:
        """Return whether the node's device arguments name gr-pnc's emulated USRP, not hardware."""
        return self.device_args(role).get("type") == "virtual"

    def model(self, role: Role) -> Model | None:
        """Return the USRP model whose hardware impairments the node must allow for.

        Returns:
            None if the node has no device arguments, or has a virtual USRP with no `model`. A real
            device of unknown type counts as a B200, which has the longest delay.
        """
        arguments = self.device_args(role)
        if self.has_virtual_usrp(role):
            named = arguments.get("model")
            return cast(Model, named) if named in BY_UHD_TYPE.values() else None
        return BY_UHD_TYPE.get(arguments.get("type", ""), ASSUMED_MODEL) if arguments else None

    def _filter_delay(self, role: Role) -> float:
        """Return the total delay of a node's transmit and receive filters, in samples.

        It is 0 if the config names no USRP model for the node.
        """
        model = self.model(role)
        return filter_delay(model, self.sample_rate) if model else 0.0

    def round_trip_filter_delay(self, end: End) -> float:
        """Return the delay of the USRPs' filters from the relay to `end` and back, in samples."""
        return self._filter_delay("relay") + self._filter_delay(end)

    @property
    def guard_samples(self) -> int:
        """The time between downlink and uplink, in samples: an even number, and at least 64.

        It is `guard_us`, or more if the USRPs need it. Half of the guard must cover the round-trip
        delay. The whole guard must cover that delay and the zeros before and after a burst.
        """
        guard = max(_MIN_GUARD_SAMPLES, 2 * round(self.guard_us * self.sample_rate / 2e6))
        filter_delays = max(map(self.round_trip_filter_delay, ENDS))
        if not filter_delays:
            return guard
        round_trip = _DELAY_MARGIN * filter_delays + _PROPAGATION_S * self.sample_rate
        with_tail = round_trip + self.tail_samples
        # The default pad is a quarter of the guard, which leaves 3/4 for the rest.
        total = with_tail * 4 / 3 if self.usrp.pad_us is None else with_tail + self.pad_samples
        return max(guard, 2 * math.ceil(max(round_trip, total / 2)))

    @property
    def pad_samples(self) -> int:
        """The number of zero samples sent before a burst, while the transmitter switches on."""
        if self.usrp.pad_us is None:
            return self.guard_samples // 4
        return int(self.usrp.pad_us * self.sample_rate / 1e6)

    @property
    def tail_samples(self) -> int:
        """The number of zero samples sent after a burst, to flush the USRP's up-converter."""
        if self.usrp.tail_samples is not None:
            return self.usrp.tail_samples
        delay = max(map(self._filter_delay, ROLES))
        if delay:
            return max(_TAIL_SAMPLES, math.ceil(_TAIL_PER_FILTER_DELAY * delay))
        return min(_TAIL_SAMPLES, self.guard_samples // 4)

    @property
    def is_virtual(self) -> bool:
        """Whether all nodes use the channel emulator, directly or through virtual USRPs."""
        return self.backend == "zmq" or all(map(self.has_virtual_usrp, ROLES))

    @model_validator(mode="after")
    def _check_usrps(self) -> "Radio":
        """With the `uhd` backend, refuse a missing or invalid device, or too long a `pad_us`."""
        if self.backend != "uhd":
            return self
        pad_us = self.usrp.pad_us or 0
        if pad_us > self.guard_us / 2:
            raise ValueError(
                "usrp.pad_us may be at most half of guard_us; lower it, or raise guard_us to "
                f"{2 * pad_us:g}"
            )
        for role in ROLES:
            arguments = self.device_args(role)
            if not arguments:
                raise ValueError(
                    f"the {role}'s USRP is not named; start from a packaged config such as b200, "
                    "or set radio.usrp.args, for example to type=b200"
                )
            if self.has_virtual_usrp(role):
                _check_virtual_args(arguments)
        return self


def _check_virtual_args(arguments: dict[str, str]) -> None:
    """Raise ValueError if a device argument of the virtual USRP is unknown or has a bad value."""
    for key, value in arguments.items():
        if key not in _VIRTUAL_ARGUMENTS:
            known = ", ".join(_VIRTUAL_ARGUMENTS)
            raise ValueError(f"args: the virtual USRP takes no {key}; it takes {known}")
        pattern, wanted = _VIRTUAL_ARGUMENTS[key]
        if not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(f"args: {key} should be {wanted}, not {value!r:.40}")
