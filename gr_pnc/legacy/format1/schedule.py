"""The cycle of air format 1, its frames, and its two headers."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config import Config
from gr_pnc.legacy.format1.downlink import Format1Downlink
from gr_pnc.legacy.format1.uplink import Format1Uplink
from gr_pnc.link.format.bit_fields import gain_value, unpack
from gr_pnc.link.format.headers import FEEDBACK_WIDTHS, EndHeader, feedback_from
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CycleLayout, least_blocks
from gr_pnc.phy.estimation.calibration import Feedback
from gr_pnc.roles import End


class Format1Schedule(CycleLayout):
    def __init__(self, config: Config) -> None:
        numerology, radio = config.ofdm.numerology, config.radio
        self.downlink, self.uplink = Format1Downlink(numerology), Format1Uplink(numerology)
        guard = max(64, 2 * round(radio.guard_us * radio.sample_rate / 2e6))
        super().__init__(config, 1, guard, self.downlink.overhead + self.uplink.overhead)
        self.control_start = self.cycle - guard - self.uplink.overhead * numerology.symbol_samples

    @cached_property
    def digest(self) -> int:
        return self._digest()


def _frames(mode: Mode) -> list[slice]:
    """The blocks of each frame. The relay left out a frame in which a block failed its checks."""
    usual = round(mode.payload_bytes("controller") / 256)
    count = max(1, min(usual, 16, mode.blocks // least_blocks(mode.codec)))
    return [slice(*pair) for pair in pairwise(n * mode.blocks // count for n in range(count + 1))]


def blocks_kept(mode: Mode, frame_mask: int) -> Array:
    kept = np.zeros(mode.blocks, np.uint8)
    for index, frame in enumerate(_frames(mode)):
        kept[frame] = frame_mask >> index & 1
    return kept


def blocks_forwarded(mode: Mode, ok: Array) -> int:
    return sum(len(ok[frame]) for frame in _frames(mode) if ok[frame].all())


class Format1RelayHeader(NamedTuple):
    digest: int
    cycle: int
    mode: int
    senders: int
    rotation: int
    frames: int
    feedback: dict[End, Feedback]

    @classmethod
    def unpack(cls, data: bytes) -> "Format1RelayHeader":
        values = unpack(data, (16, 16, 6, 1, 2, 2, 16, 10, *2 * FEEDBACK_WIDTHS))
        digest, cycle, mode, _, senders, rotation, frames = values[:7]
        return cls(digest, cycle, mode, senders, rotation, frames, feedback_from(values[8:]))


def end_header(data: bytes) -> EndHeader:
    mode, loaded, headroom, snr, backlog, lost = unpack(data, (6, 1, 10, 7, 1, 4))
    heard = EndHeader(mode, bool(loaded), gain_value(headroom), backlog=bool(backlog))
    return heard._replace(snr_db=snr / 2 - 4, lost=None if lost == 15 else lost / 14)
