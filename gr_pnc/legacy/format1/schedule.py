"""The cycle of air format 1, the division of its payloads into frames, and its two headers."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config import Config
from gr_pnc.legacy.format1.downlink import Format1Downlink
from gr_pnc.legacy.format1.uplink import Format1Uplink
from gr_pnc.link.format.bit_fields import decode_gain, unpack
from gr_pnc.link.format.headers import FEEDBACK_WIDTHS, EndHeader, decode_feedback
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CycleLayout, min_blocks_per_frame
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.roles import End

# The air format fixes all of these values.
_AIR_FORMAT = 1
_MIN_GUARD_SAMPLES = 64
_NOMINAL_FRAME_BYTES = 256
_MAX_FRAMES = 16

_RELAY_HEADER_WIDTHS = (16, 16, 6, 1, 2, 2, 16, 10, *2 * FEEDBACK_WIDTHS)
"""In bits: digest, cycle, mode, permission to send data, senders, rotation, frame mask, target
gain, and the feedback for each end node. Replay needs neither the permission nor the target."""
_END_HEADER_WIDTHS = (6, 1, 10, 7, 1, 4)
"""In bits: mode, payload flag, power headroom, downlink SNR, backlog flag, and frame loss."""
_MIN_SNR_DB = -4
_SNR_STEPS_PER_DB = 2
_LOSS_STEPS = 14
"""The fraction of lost frames is sent in steps of 1/14."""
_NO_FRAMES_RECEIVED = 15
"""The value of the frame loss field if no frames arrived."""


class Format1Schedule(CycleLayout):
    """The layout of a cycle (one exchange period) in air format 1.

    Attributes:
        downlink: The reader of the relay's bursts.
        uplink: The reader of the end nodes' bursts.
        control_start: The start of the uplink's control symbols, in samples from the cycle's start.
    """

    def __init__(self, config: Config) -> None:
        """Work out the bursts, the guard time and the cycle length of air format 1 for a config."""
        numerology = config.ofdm.numerology
        radio = config.radio
        self.downlink = Format1Downlink(numerology)
        self.uplink = Format1Uplink(numerology)
        even_guard = 2 * round(radio.guard_us * radio.sample_rate / 2e6)
        guard = max(_MIN_GUARD_SAMPLES, even_guard)
        super().__init__(config, _AIR_FORMAT, guard, self.downlink.overhead + self.uplink.overhead)
        self.control_start = self.cycle - guard - self.uplink.overhead * numerology.symbol_samples

    @cached_property
    def digest(self) -> int:
        """A 16-bit checksum of all settings that the nodes must agree on. The relay sends it."""
        return self._digest()


def _frame_slices(mode: Mode) -> list[slice]:
    """Divide the code blocks of a payload into frames, and return each frame's slice of blocks.

    There are 1 to 16 frames of nearly equal length, each with about 256 of the controller's bytes.
    `mode` is the scheme with its rates, which fixes the number of blocks.
    """
    nominal = round(mode.payload_bytes("controller") / _NOMINAL_FRAME_BYTES)
    count = max(1, min(nominal, _MAX_FRAMES, mode.blocks // min_blocks_per_frame(mode.codec)))
    return [slice(*pair) for pair in pairwise(n * mode.blocks // count for n in range(count + 1))]


def blocks_kept(mode: Mode, frame_mask: int) -> Array:
    """Expand the relay's mask of forwarded frames into a flag for each code block.

    In air format 1, the relay left out every frame in which a block failed its checks.

    Args:
        mode: The scheme with its rates, which fixes the number of blocks and their frames.
        frame_mask: Bit i is set if frame i was forwarded.

    Returns:
        1 for a forwarded block and 0 for another, uint8, of shape (blocks,).
    """
    kept = np.zeros(mode.blocks, np.uint8)
    for index, frame in enumerate(_frame_slices(mode)):
        kept[frame] = (frame_mask >> index) & 1
    return kept


def blocks_forwarded(mode: Mode, ok: Array) -> int:
    """Count the code blocks that a relay of air format 1 forwards: those of error-free frames.

    Args:
        mode: The scheme with its rates, which fixes the number of blocks and their frames.
        ok: Whether each block passed its checks, of shape (blocks,).
    """
    return sum(len(ok[frame]) for frame in _frame_slices(mode) if ok[frame].all())


class Format1RelayHeader(NamedTuple):
    """The fields of the relay's header in air format 1 that replay needs."""

    digest: int
    """A 16-bit checksum of the settings that the nodes must agree on."""
    cycle: int
    """The cycle number, modulo 2¹⁶."""
    mode: int
    """The burst's row in the table of modes."""
    senders: int
    """A bit for each end node whose data the burst carries."""
    rotation: int
    """The power of j by which the robot's block entered the sum."""
    frames: int
    """A bit for each frame that the burst carries."""
    feedback: dict[End, Feedback]
    """The relay's measurement of each end node's uplink, for those that it received."""

    @classmethod
    def unpack(cls, data: bytes) -> "Format1RelayHeader":
        """Parse the bit fields of the relay's header of air format 1, from its 21 bytes."""
        values = unpack(data, _RELAY_HEADER_WIDTHS)
        digest, cycle, mode, _permission, senders, rotation, frames, _target, *feedback = values
        return cls(digest, cycle, mode, senders, rotation, frames, decode_feedback(feedback))


def unpack_end_header(data: bytes) -> EndHeader:
    """Parse the 4 bytes of an end node's header of air format 1 into the current header record.

    They give the mode, whether a payload was sent, the power headroom (a linear gain), the downlink
    SNR in dB, whether data is waiting, and the fraction of frames lost. The other fields keep their
    defaults.
    """
    mode, loaded, headroom, snr, backlog, lost = unpack(data, _END_HEADER_WIDTHS)
    return EndHeader(
        mode,
        bool(loaded),
        decode_gain(headroom),
        snr_db=snr / _SNR_STEPS_PER_DB + _MIN_SNR_DB,
        lost=None if lost == _NO_FRAMES_RECEIVED else lost / _LOSS_STEPS,
        backlog=bool(backlog),
    )
