"""The two headers of air format 2, to and from bytes. docs/air-format.md has the tables."""

import math
from functools import lru_cache
from typing import NamedTuple

from gr_pnc.link.format.bit_fields import Scale, gain_code, gain_value, pack, unpack
from gr_pnc.link.format.modes import MODE_BITS, ModePlan
from gr_pnc.phy import downlink, uplink
from gr_pnc.phy.estimation.calibration import Feedback
from gr_pnc.roles import ENDS, End

ADDRESS = 0
"""Of the pair of ends that a burst is for or from. The others are kept for further robots."""

_PHASE = Scale(8, -math.pi, math.tau / 256)
_DELAY = Scale(16, -512, 1 / 64)
_TERM = Scale(7, -0.5, 1 / 128)
_NOISE_DB = Scale(7, -127, 1)
_SNR_DB = Scale(7, -4.5, 0.5)
_DIP_DB = Scale(4, 0, 2)
_BACKOFF_DB = Scale(7, 0, 0.25)
_LOST = Scale(4, 0, 1 / 14)
_NOTHING_HEARD = 15
_EXPRESS_STEP = 1.25
_LEAST_EXPRESS = 32

FEEDBACK_WIDTHS = (10, _PHASE.width, _DELAY.width, _TERM.width, _TERM.width)
_RELAY_WIDTHS = (16, 4, 16, MODE_BITS, MODE_BITS, 12, 2, 2, 10, 7, 1, *2 * FEEDBACK_WIDTHS)
_END_WIDTHS = (4, MODE_BITS, 1, 10, 7, 1, 7, 4, 4, 1, 1, 5)


def feedback_from(codes: list[int]) -> dict[End, Feedback]:
    return {
        end: Feedback(
            gain_value(gain),
            _PHASE.value(phase),
            _DELAY.value(delay),
            complex(_TERM.value(real), _TERM.value(imag)),
        )
        for end, (gain, phase, delay, real, imag) in zip(ENDS, (codes[:5], codes[5:]), strict=True)
        if gain
    }


def noise_is_of(cycle: int) -> End:
    """The ends take turns. Each must learn of its own distortion, to find its amplifier's knee."""
    return ENDS[cycle % len(ENDS)]


class RelayHeader(NamedTuple):
    digest: int
    address: int
    cycle: int
    plan: ModePlan
    senders: int
    """Whose data this burst carries."""
    rotation: int
    target: float
    """The gain, for a lattice step, that both ends should arrive with; 0 for full power."""
    noise_db: float
    """Noise and distortion in a cell of one end's at the relay, against full scale."""
    clipping: bool
    feedback: dict[End, Feedback]

    def pack(self) -> bytes:
        values = [self.digest, self.address, self.cycle, *self.plan, self.senders, self.rotation]
        values += [gain_code(self.target), _NOISE_DB.code(self.noise_db), self.clipping]
        for end in ENDS:
            gain, phase, delay, term = self.feedback.get(end, (0, 0, 0, 0j))
            values += [gain_code(gain), _PHASE.code(phase), _DELAY.code(delay)]
            values += [_TERM.code(term.real), _TERM.code(term.imag)]
        return pack(values, _RELAY_WIDTHS, downlink.HEADER_BYTES)

    @classmethod
    def unpack(cls, data: bytes, with_feedback: bool = True) -> "RelayHeader":
        values = unpack(data, _RELAY_WIDTHS if with_feedback else _RELAY_WIDTHS[:11])
        digest, address, cycle, mode, following, switch, senders, rotation = values[:8]
        levels = gain_value(values[8]), _NOISE_DB.value(values[9]), bool(values[10])
        plan = ModePlan(mode, following, switch)
        feedback = feedback_from(values[11:]) if with_feedback else {}
        return cls(digest, address, cycle, plan, senders, rotation, *levels, feedback)

    @property
    def trailer(self) -> bytes:
        return bytes([self.senders << 2 | self.rotation])

    @property
    def trailer_salt(self) -> int:
        """A trailer counts only for an end that has guessed the rest of the header rightly."""
        return (self.digest << 16 | self.cycle) ^ self.plan.mode << 7 ^ self.address

    def with_trailer(self, trailer: bytes) -> "RelayHeader":
        return self._replace(senders=trailer[0] >> 2 & 3, rotation=trailer[0] & 3)


class EndHeader(NamedTuple):
    mode: int = 0
    loaded: bool = False
    """Whether a payload came before these control symbols."""
    headroom: float = 0.0
    """The gain at the relay that the end expects full power to give."""
    backoff_db: float = 0.0
    precoded: bool = False
    snr_db: float | None = None
    """Of the last downlink, in its median segment; None if the end missed it."""
    dip_db: float = 0.0
    """How far its worst segment lay below that."""
    lost: float | None = None
    """The share of the peer's frames that it failed to bring."""
    backlog: bool = False
    clipping: bool = False
    express_bytes: int = 0
    """What a cycle must hold for the datagrams that have a deadline."""
    address: int = ADDRESS

    def pack(self) -> bytes:
        snr = 0 if self.snr_db is None else max(1, _SNR_DB.code(self.snr_db))
        lost = _NOTHING_HEARD if self.lost is None else _LOST.code(self.lost)
        steps = math.log(max(self.express_bytes / _LEAST_EXPRESS, 1), _EXPRESS_STEP)
        express = min(1 + math.ceil(steps), 31) if self.express_bytes else 0
        power = gain_code(self.headroom), _BACKOFF_DB.code(self.backoff_db), self.precoded
        heard = snr, _DIP_DB.code(self.dip_db), lost, self.backlog, self.clipping
        values = self.address, self.mode, self.loaded, *power, *heard, express
        return pack(values, _END_WIDTHS, uplink.HEADER_BYTES)

    @staticmethod
    @lru_cache(maxsize=8)
    def unpack(data: bytes) -> "EndHeader":
        address, mode, loaded, headroom, backoff, precoded, *rest = unpack(data, _END_WIDTHS)
        snr, dip, lost, backlog, clipping, express = rest
        return EndHeader(
            mode,
            bool(loaded),
            gain_value(headroom),
            _BACKOFF_DB.value(backoff),
            bool(precoded),
            _SNR_DB.value(snr) if snr else None,
            _DIP_DB.value(dip),
            None if lost == _NOTHING_HEARD else _LOST.value(lost),
            bool(backlog),
            bool(clipping),
            math.floor(_LEAST_EXPRESS * _EXPRESS_STEP ** (express - 1)) if express else 0,
            address,
        )


class Arrival(NamedTuple):
    """One end's control symbols, or its ranging probe."""

    header: EndHeader
    feedback: Feedback
    noise: float

    def as_numbers(self, packed: bytes | None = None) -> list[float]:
        """For a PDU. The header takes the first and the last, as neither float holds it whole.

        `packed` is the header's bytes, if they are at hand.
        """
        gain, phase, delay, term = self.feedback
        high, low = divmod(int.from_bytes(packed or self.header.pack(), "big"), 1 << 32)
        return [high, gain, phase, delay, term.real, term.imag, self.noise, low]

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Arrival":
        high, gain, phase, delay, real, imag, noise, low = numbers
        header = EndHeader.unpack((int(high) << 32 | int(low)).to_bytes(uplink.HEADER_BYTES, "big"))
        return cls(header, Feedback(gain, phase, delay, complex(real, imag)), noise)
