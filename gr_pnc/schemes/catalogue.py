"""The exchanges that run on the radio: ALEM, SLEM, and the two baselines without PNC."""

import cmath
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.base import Exchange, Forward, Slots, Uplink
from gr_pnc.schemes.single_user import Gain, gain_in


def _widened(bits: Bits, width: int) -> Bits:
    wide = np.zeros((len(bits), width), np.uint8)
    wide[:, : bits.shape[1]] = bits
    return wide


def _nearest_rotation(robot: Gain, controller: Gain) -> int:
    if np.shape(robot) != np.shape(controller):
        robot, controller = complex(np.sum(robot)), complex(np.sum(controller))
    turn = cmath.phase(np.vdot(controller, robot))
    return 0 if math.isnan(turn) else round(turn / (math.pi / 2)) % 4


class _Lattice(Exchange):
    """ALEM, and SLEM: the sum on the robot's levels, then the rest of the controller's bits."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        super().__init__(coding, scheme)
        self._codec = pnc_codec(coding if scheme == "alem" else coding.symmetric())
        self.bits = pnc_codec(coding).bits
        self._shared = self._codec.bits["controller"]
        self._extra = self.bits["controller"] - self._shared
        self.forward_bits = self._codec.sum_bits + self._extra
        self.power = dict(self._codec.power)
        if self._extra:
            self.power["controller"] = self._solo["controller"].power

    def slots(self, blocks: int) -> Slots:
        return Slots(
            correction=self._solo["robot"].cells(self._codec.correction_capacity(blocks)),
            shared=blocks * self._codec.block_length,
            controller=self._solo["controller"].cells(blocks * self._extra),
        )

    def modulate(self, end: End, bits: Bits) -> Samples:
        if end == "robot" or not self._extra:
            return self._codec.modulate(end, bits).ravel()
        shared = self._codec.modulate(end, np.ascontiguousarray(bits[:, : self._shared]))
        alone = self._solo[end].send(bits[:, self._shared :])
        return np.concatenate((shared.ravel(), alone))

    def correction(self, robot_symbols: Samples) -> Samples:
        symbols = robot_symbols.reshape(-1, self._codec.block_length)
        if not (capacity := self._codec.correction_capacity(len(symbols))):
            return super().correction(robot_symbols)
        return self._solo["robot"].send(self._codec.correction(symbols), capacity)

    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        cells, gains, noise_var = uplink
        slots, length = self.slots(blocks), self._codec.block_length
        where = slice(slots.correction, slots.correction + slots.shared)
        shared = cells[where].reshape(blocks, length)
        gain = {end: gain_in(gains[end], where, length) for end in gains}
        rotation = 0
        if len(gains) == 1:
            (end,) = gains
            decoded = self._codec.decode_alone(end, shared, noise_var, gain=gain[end])
        else:
            if rotate:
                rotation = _nearest_rotation(gain["robot"], gain["controller"])
            decoded = self._codec.decode(
                shared,
                noise_var,
                robot_gain=gain["robot"],
                controller_gain=gain["controller"],
                correction=self._heard_correction(uplink, blocks),
                rotation=rotation,
            )
        bits, ok = _widened(decoded.bits, self.forward_bits), decoded.ok
        if self._extra and "controller" in gains:
            bits[:, -self._extra :], whole = self._solo["controller"].receive(
                cells, gains["controller"], noise_var, where.stop, (blocks, self._extra)
            )
            ok = ok & whole
        return Forward(bits, ok, rotation)

    def _heard_correction(self, uplink: Uplink, blocks: int) -> Bits | None:
        if not (capacity := self._codec.correction_capacity(blocks)):
            return None
        heard = uplink.cells, uplink.gains["robot"], uplink.noise_var
        return self._solo["robot"].receive(*heard, 0, (1, capacity))[0].ravel()

    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        length = self._codec.block_length
        own = own_symbols[: len(kept) * length].reshape(-1, length)[kept]
        total = np.ascontiguousarray(forward.bits[:, : self._codec.sum_bits])
        peers = self._codec.recover(end, total, own, rotation=forward.rotation)
        return self._with_extra(end, peers, forward.bits)

    def recover_alone(self, end: End, forward: Bits) -> Bits:
        return self._with_extra(end, forward[:, : self._codec.bits[peer_of(end)]], forward)

    def _with_extra(self, end: End, shared: Bits, forward: Bits) -> Bits:
        if end == "controller" or not self._extra:
            return shared
        return np.hstack((shared, forward[:, -self._extra :]))


class _Xor(Exchange):
    """No PNC: the ends take turns, and the relay broadcasts the XOR of their bits."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        super().__init__(coding, scheme)
        self.bits = {end: point_to_point(coding, end).bits for end in ENDS}
        self.power = {end: self._solo[end].power for end in ENDS}
        self.forward_bits = self.bits["controller"]

    def slots(self, blocks: int) -> Slots:
        cells = blocks * self.coding.block_length
        return Slots(robot=cells, controller=cells)

    def modulate(self, end: End, bits: Bits) -> Samples:
        return self._solo[end].send(bits)

    def _columns(self, sender: End) -> slice:
        return slice(0, self.bits[sender])

    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        any_whole = np.zeros(blocks, bool)
        for end, gain in uplink.gains.items():
            start = 0 if end == "robot" else self.slots(blocks).robot
            shape = (blocks, self.bits[end])
            bits, ok = self._solo[end].receive(uplink.cells, gain, uplink.noise_var, start, shape)
            forward[:, self._columns(end)] ^= bits
            any_whole |= ok
        return Forward(forward, any_whole)

    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        own = self._solo[end].receive(own_symbols, 1, 0.01, 0, (len(kept), self.bits[end]))[0]
        return self.recover_alone(end, forward.bits ^ _widened(own[kept], self.forward_bits))


class _Routing(_Xor):
    """No network coding: each message has a downlink of its own, on the levels its link bears."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        super().__init__(coding, scheme)
        self.forward_bits = sum(self.bits.values())
        self._to_controller_scale = (self.power["robot"] / self.power["controller"]) ** 0.5

    def _columns(self, sender: End) -> slice:
        split = self.bits["controller"]
        return slice(split, None) if sender == "robot" else slice(0, split)

    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        return self.recover_alone(end, forward.bits)

    def recover_alone(self, end: End, forward: Bits) -> Bits:
        return forward[:, self._columns(peer_of(end))]

    def downlink_cells(self, blocks: int) -> int:
        return sum(self._solo[end].cells(blocks * self.bits[peer_of(end)]) for end in ENDS)

    def broadcast(self, forward: Bits) -> Samples:
        robots, controllers = (self._solo[e].send(self.recover_alone(e, forward)) for e in ENDS)
        return np.concatenate((robots, controllers * np.float32(self._to_controller_scale)))

    def hear(self, end: End, cells: Samples, gain: Gain, noise_var: float, blocks: int) -> Bits:
        peer, start = peer_of(end), 0
        if end == "controller":
            start = self._solo["robot"].cells(blocks * self.bits["controller"])
            gain = gain * self._to_controller_scale
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        shape = (blocks, self.bits[peer])
        heard = self._solo[end].receive(cells, gain, noise_var, start, shape)
        forward[:, self._columns(peer)] = heard[0]
        return forward


_SCHEMES: dict[str, Callable[[Coding, str], Exchange]] = {
    "alem": _Lattice,
    "slem": _Lattice,
    "xor": _Xor,
    "routing": _Routing,
}


@cache
def exchange_for(coding: Coding, scheme: str) -> Exchange:
    if scheme not in _SCHEMES:
        raise BadInput(
            f"link.scheme: {scheme} runs only in `pnc simulate`; "
            f"on the radio use dlem, {', '.join(_SCHEMES)}"
        )
    return _SCHEMES[scheme](coding, scheme)
