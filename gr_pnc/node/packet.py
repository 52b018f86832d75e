"""What passes from stage to stage: bytes or samples, and named fields. In a block it is a PDU."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CycleLayout
from gr_pnc.schemes.single_user import Gain

NO_SAMPLES: Samples = np.zeros(0, np.complex64)
BOTH = 3
"""`senders` when the robot (1) and the controller (2) both sent."""

_LARGE_TIME = 1 << 36
_USUAL_NOISE_VAR = 0.03
_LEAST_NOISE_VAR = 1e-20


class Received(Protocol):
    """A stage's input. docs/blocks.md lists the fields."""

    @property
    def size(self) -> int: ...
    @property
    def payload(self) -> bytes: ...
    @property
    def samples(self) -> Samples: ...
    def get(self, key: str, default: Any = None) -> Any: ...
    def __getitem__(self, key: str) -> Any: ...


class Result(NamedTuple):
    """A stage's output. A field whose value is None is left out."""

    data: bytes | Array
    fields: Mapping[str, Any] = {}


class Packet:
    """A Result as the next stage's input, where there is no GNU Radio."""

    def __init__(self, result: Result, earlier: Mapping[str, Any] = {}) -> None:
        self._data, self.size = result.data, len(result.data)
        self._fields = {**earlier, **{k: v for k, v in result.fields.items() if v is not None}}

    def then(self, result: Result) -> "Packet":
        """The result, with this packet's other fields passed on."""
        return Packet(result, self._fields)

    @property
    def payload(self) -> bytes:
        return bytes(self._data)

    @property
    def samples(self) -> Samples:
        return np.asarray(self._data) if self.size else NO_SAMPLES

    def get(self, key: str, default: Any = None) -> Any:
        return self._fields.get(key, default)

    def __getitem__(self, key: str) -> Any:
        return self._fields[key]


def origin_for(time: int) -> int:
    """What a `timing` near this time counts from, so that a float still resolves it finely."""
    return time if abs(time) >= _LARGE_TIME else 0


def mode_of(schedule: CycleLayout, received: Received) -> Mode:
    return schedule.mode(received.get("mode", schedule.first_mode))


def gain_of(received: Received, key: str) -> Gain:
    gain = received.get(key, 1.0)
    if not isinstance(gain, np.ndarray):
        return complex(gain)
    if len(gain) != received.size:
        raise BadInput(f"`{key}` has {len(gain)} values for {received.size} symbols")
    return gain.astype(np.complex64, copy=False)


def noise_of(received: Received) -> float:
    noise_var = float(received.get("noise_var", _USUAL_NOISE_VAR))
    if not 0 <= noise_var < math.inf:
        raise BadInput(f"`noise_var` is {noise_var}; it must be finite and not negative")
    return max(noise_var, _LEAST_NOISE_VAR)
