"""The inputs and outputs of the modulator, the correction sender and the two decoders."""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.roles import End
from gr_pnc.schemes.single_user import Gain

NO_SAMPLES: Samples = np.zeros(0, np.complex64)


class Payload(NamedTuple):
    """The bytes that one burst carries.

    Attributes:
        data: The bytes. They are empty if the burst has no payload.
        mode: The number of the mode in which to send them.
        blocks: The number of code blocks, or None for as many as the bytes need.
    """

    data: bytes
    mode: int
    blocks: int | None = None


class Symbols(NamedTuple):
    """The lattice symbols that one burst carries.

    Attributes:
        values: The symbols at lattice spacing 1, complex64, of shape (symbols,).
        mode: The number of their mode.
        blocks: The number of code blocks, or None if it is not known.
        correction_symbols: How many of the first symbols belong to the robot's correction slot.
    """

    values: Samples
    mode: int
    blocks: int | None = None
    correction_symbols: int = 0


class UplinkSymbols(NamedTuple):
    """The payload of an uplink as the relay received it: y = Σ gains[end] · x[end] + noise.

    Attributes:
        values: The received symbols y, complex64, of shape (symbols,). The robot's symbols are
            the first ones and the controller's the last ones. With PNC the two overlap.
        gains: The channel gain of each end node that sent, for symbols x at lattice spacing 1.
            Each is one complex number, or complex64 of shape (symbols,).
        noise_var: The noise variance in one real dimension, in the units of y.
        mode: The number of the mode.
        blocks: The number of code blocks, or None for as many as fill the symbols.
    """

    values: Samples
    gains: dict[End, Gain]
    noise_var: float
    mode: int
    blocks: int | None = None


class DecodedUplink(NamedTuple):
    """What the relay decoded from an uplink, and will broadcast.

    Attributes:
        data: The bits to forward, packed into bytes. With PNC they are those of the lattice sum.
        mode: The number of the mode.
        senders: The end nodes that sent: 1 for the robot, plus 2 for the controller.
        rotation: The quarter turns by which the robot's symbols are rotated in the sum, 0 to 3.
        ok: Whether each code block passed its checks, bool, of shape (blocks,), or None if that
            is not known.
    """

    data: bytes
    mode: int
    senders: int
    rotation: int = 0
    ok: Array | None = None


class DownlinkSymbols(NamedTuple):
    """The payload of a downlink as an end node received it: y = gain · x + noise.

    Attributes:
        values: The received symbols y, complex64, of shape (symbols,).
        gain: The channel gain for symbols x at lattice spacing 1. It is one complex number, or
            complex64 of shape (symbols,). A gain of 0 marks an erasure.
        noise_var: The noise variance in one real dimension, in the units of y.
        mode: The number of the mode.
        senders: The end nodes whose data it carries: 1 for the robot, plus 2 for the controller.
        forwarded: Whether the relay forwarded each code block, 0 or 1, of shape (blocks,).
        rotation: The quarter turns by which the robot's symbols are rotated in the sum, 0 to 3.
        cycle: The number of the uplink that it forwards, or None if that is not known.
    """

    values: Samples
    gain: Gain
    noise_var: float
    mode: int
    senders: int
    forwarded: Array
    rotation: int = 0
    cycle: int | None = None
