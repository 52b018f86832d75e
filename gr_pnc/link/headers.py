"""The two headers, to and from bytes. docs/air-format.md has the tables."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gr_pnc.phy import downlink, uplink
from gr_pnc.phy.precoding import Feedback
from gr_pnc.roles import ENDS, End


class _Scale(NamedTuple):
    """A real number in `width` bits."""

    width: int
    lowest: float
    step: float

    def code(self, value: float) -> int:
        steps = (value - self.lowest) / self.step
        return round(min(max(steps, 0), (1 << self.width) - 1)) if math.isfinite(steps) else 0

    def value(self, code: int) -> float:
        return self.lowest + code * self.step


_GAIN_DB = _Scale(10, -90, 0.1)
_PHASE = _Scale(8, -math.pi, math.tau / 256)
_DELAY = _Scale(16, -512, 1 / 64)
_TERM = _Scale(7, -0.5, 1 / 128)
_SNR_DB = _Scale(7, -4, 0.5)
_LOST = _Scale(4, 0, 1 / 14)
_NOTHING_HEARD = 15

_FEEDBACK_WIDTHS = (_GAIN_DB.width, _PHASE.width, _DELAY.width, _TERM.width, _TERM.width)
_RELAY_WIDTHS = (16, 16, 6, 1, 2, 2, 16, _GAIN_DB.width, *_FEEDBACK_WIDTHS, *_FEEDBACK_WIDTHS)
_END_WIDTHS = (6, 1, _GAIN_DB.width, _SNR_DB.width, 1, _LOST.width)


def _gain_code(gain: float) -> int:
    """Zero stands for none."""
    return max(1, _GAIN_DB.code(20 * math.log10(gain))) if gain > 0 else 0


def _gain(code: int) -> float:
    return float(10 ** (_GAIN_DB.value(code) / 20)) if code else 0.0


def _pack(values: Iterable[int], widths: tuple[int, ...], size: int) -> bytes:
    word = 0
    for value, width in zip(values, widths, strict=True):
        word = word << width | value & (1 << width) - 1
    return (word << 8 * size - sum(widths)).to_bytes(size, "big")


def _unpack(data: bytes, widths: tuple[int, ...]) -> Iterator[int]:
    word, left = int.from_bytes(data, "big"), 8 * len(data)
    for width in widths:
        left -= width
        yield word >> left & (1 << width) - 1


class RelayHeader(NamedTuple):
    digest: int
    cycle: int
    mode: int
    open: bool
    """Whether the uplink that answers this burst may carry data."""
    senders: int
    """Whose data this burst carries."""
    rotation: int
    frames: int
    """A bit for each frame that this burst carries."""
    target: float
    """The gain, for a lattice step, that both ends should arrive with."""
    feedback: dict[End, Feedback]

    def pack(self) -> bytes:
        values = [*self[:7], _gain_code(self.target)]
        for end in ENDS:
            gain, phase, delay, term = self.feedback.get(end, Feedback(0, 0, 0, 0))
            values += [_gain_code(gain), _PHASE.code(phase), _DELAY.code(delay)]
            values += [_TERM.code(term.real), _TERM.code(term.imag)]
        return _pack(values, _RELAY_WIDTHS, downlink.HEADER_BYTES)

    @classmethod
    def unpack(cls, data: bytes) -> "RelayHeader":
        digest, cycle, mode, is_open, senders, rotation, frames, target, *rest = _unpack(
            data, _RELAY_WIDTHS
        )
        feedback = {}
        for end, (gain, phase, delay, real, imag) in zip(ENDS, (rest[:5], rest[5:]), strict=True):
            if gain:
                term = complex(_TERM.value(real), _TERM.value(imag))
                feedback[end] = Feedback(
                    _gain(gain), _PHASE.value(phase), _DELAY.value(delay), term
                )
        return cls(
            digest, cycle, mode, bool(is_open), senders, rotation, frames, _gain(target), feedback
        )


class EndHeader(NamedTuple):
    mode: int
    loaded: bool
    """Whether payload rows came before these control rows."""
    reach: float
    snr_db: float
    """Of the downlink."""
    backlog: bool
    lost: float | None
    """The share of the peer's frames that the last downlink failed to bring."""

    def pack(self) -> bytes:
        lost = _NOTHING_HEARD if self.lost is None else _LOST.code(self.lost)
        reach, snr = _gain_code(self.reach), _SNR_DB.code(self.snr_db)
        values = (self.mode, self.loaded, reach, snr, self.backlog, lost)
        return _pack(values, _END_WIDTHS, uplink.HEADER_BYTES)

    @classmethod
    def unpack(cls, data: bytes) -> "EndHeader":
        mode, loaded, reach, snr, backlog, lost = _unpack(data, _END_WIDTHS)
        share = None if lost == _NOTHING_HEARD else _LOST.value(lost)
        return cls(mode, bool(loaded), _gain(reach), _SNR_DB.value(snr), bool(backlog), share)


class Arrival(NamedTuple):
    """One end's control rows."""

    header: EndHeader
    feedback: Feedback
    noise: float

    def as_numbers(self) -> list[float]:
        gain, phase, delay, term = self.feedback
        header = int.from_bytes(self.header.pack(), "big")
        return [header, gain, phase, delay, term.real, term.imag, self.noise]

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Arrival":
        word, gain, phase, delay, real, imag, noise = numbers
        header = EndHeader.unpack(int(word).to_bytes(uplink.HEADER_BYTES, "big"))
        return cls(header, Feedback(gain, phase, delay, complex(real, imag)), noise)
