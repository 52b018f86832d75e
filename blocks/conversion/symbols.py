"""The PDUs of the lattice blocks: bytes to modulate, and symbols with their channel."""

import math
from typing import Any

import numpy as np

from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.records.symbols import (
    DecodedUplink,
    DownlinkSymbols,
    Payload,
    Symbols,
    UplinkSymbols,
)
from gr_pnc.roles import ENDS
from gr_pnc.schemes.packing import sender_mask, senders_in
from gr_pnc.schemes.single_user import Gain

Fields = dict[str, Any]

_BOTH_SENDERS = sender_mask(ENDS)
_DEFAULT_NOISE_VAR = 0.03
"""The noise variance in one real dimension, for a PDU that gives none."""


def mode_from(schedule: Schedule, pdu: Pdu) -> int:
    """Return the number of a PDU's mode. By default it is the config's first mode."""
    mode: int = pdu.get("mode", schedule.first_mode)
    return mode


def senders_from(pdu: Pdu) -> int:
    """Return which end nodes sent: 1 for the robot, plus 2 for the controller. By default both."""
    senders: int = pdu.get("senders", _BOTH_SENDERS)
    return senders


def payload_from(schedule: Schedule, pdu: Pdu) -> Payload:
    """Read the bytes for a modulator."""
    return Payload(pdu.payload, mode_from(schedule, pdu), pdu.get("blocks"))


def symbols_from(schedule: Schedule, pdu: Pdu) -> Symbols:
    """Read the symbols that a modulator made."""
    return Symbols(pdu.samples, mode_from(schedule, pdu), pdu.get("blocks"))


def uplink_symbols_from(schedule: Schedule, pdu: Pdu) -> UplinkSymbols | None:
    """Read the relay's received symbols and their channel. Return None if nobody sent any."""
    senders = senders_in(senders_from(pdu))
    if not pdu.size or not senders:
        return None
    gains = {end: _gain_from(pdu, f"{end}_gain") for end in senders}
    mode = mode_from(schedule, pdu)
    return UplinkSymbols(pdu.samples, gains, _noise_var_from(pdu), mode, pdu.get("blocks"))


def uplink_symbols_fields(received: UplinkSymbols) -> Fields:
    """Return the metadata of the relay's received symbols."""
    return {
        "mode": received.mode,
        "blocks": received.blocks,
        "senders": sender_mask(received.gains),
        "noise_var": received.noise_var,
        "robot_gain": received.gains.get("robot"),
        "controller_gain": received.gains.get("controller"),
    }


def decoded_uplink_from(pdu: Pdu) -> DecodedUplink | None:
    """Read the output of the relay's decoder. Return None if it decoded nothing."""
    if not pdu.size or not pdu["senders"]:
        return None
    return DecodedUplink(
        pdu.payload, pdu["mode"], pdu["senders"], pdu.get("rotation", 0), pdu.get("ok")
    )


def downlink_symbols_from(
    schedule: Schedule, pdu: Pdu, own_blocks: int | None = None
) -> DownlinkSymbols:
    """Read an end node's received symbols and their channel.

    Without the key `kept`, every block counts as forwarded. The number of blocks is then that of
    the key `blocks`, or else `own_blocks`, or else the number that fills the symbols.
    """
    mode = mode_from(schedule, pdu)
    forwarded = pdu.get("kept")
    if forwarded is None:
        codec = schedule.mode(mode).codec
        claimed = pdu.get("blocks") or own_blocks
        forwarded = np.ones(codec.count_blocks(pdu.size, codec.downlink_elements, claimed), bool)
    # With no block to decode, the channel is not used, and so it need not be valid.
    has_blocks = np.count_nonzero(forwarded) > 0
    return DownlinkSymbols(
        pdu.samples,
        _gain_from(pdu, "gain") if has_blocks else 1.0,
        _noise_var_from(pdu) if has_blocks else _DEFAULT_NOISE_VAR,
        mode,
        senders_from(pdu),
        forwarded,
        pdu.get("rotation", 0),
        pdu.get("cycle"),
    )


def downlink_symbols_fields(received: DownlinkSymbols) -> Fields:
    """Return the metadata of an end node's received symbols."""
    return {
        "mode": received.mode,
        "cycle": received.cycle,
        "senders": received.senders,
        "rotation": received.rotation,
        "kept": received.forwarded,
        "gain": received.gain,
        "noise_var": received.noise_var,
    }


def _gain_from(pdu: Pdu, key: str) -> Gain:
    """Read a channel gain: one complex number, by default 1, or one for each symbol."""
    gain = pdu.get(key, 1.0)
    if not isinstance(gain, np.ndarray):
        return complex(gain)
    if len(gain) != pdu.size:
        raise BadInput(f"`{key}` has {len(gain)} values for {pdu.size} symbols")
    return gain.astype(np.complex64, copy=False)


def _noise_var_from(pdu: Pdu) -> float:
    """Read the noise variance in one real dimension."""
    noise_var = float(pdu.get("noise_var", _DEFAULT_NOISE_VAR))
    if not 0 <= noise_var < math.inf:
        raise BadInput(f"`noise_var` is {noise_var}; it must be finite and not negative")
    return noise_var
