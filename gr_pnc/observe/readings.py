"""What a node can tell about its link from one cycle, as named numbers for a plot or a report.

A name that begins with an end node is about that end node: its SNR and its carrier, or the data
on its way there.
"""

import cmath
import math
from collections import Counter, defaultdict

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.schedule import CycleLayout
from gr_pnc.node.records.receptions import DownlinkMeasurement, UplinkMeasurement
from gr_pnc.node.records.symbols import DownlinkSymbols, UplinkSymbols
from gr_pnc.roles import ENDS, End, peer_of

Readings = dict[str, float]

_MAX_SYMBOLS_SHOWN = 2048
"""The symbols in a constellation plot. More would fill it better, and draw more slowly."""


def at_relay(
    schedule: CycleLayout, measurement: UplinkMeasurement, payload: UplinkSymbols | None
) -> Readings:
    """Return each end node's SNR, CFO, frame error rate and goodput, and their alignment.

    The relay cannot read the data. So the frame error rate is what the end nodes' headers report,
    and the goodput is the mode's rate times the share of the frames that arrived.
    """
    readings: Readings = {}
    mode = schedule.mode(payload.mode if payload else schedule.first_mode)
    for end, (header, feedback, noise) in measurement.arrivals.items():
        if feedback.gain > 0 and noise > 0:
            readings[f"{end}_snr_db"] = 10 * math.log10(feedback.gain**2 / noise)
        if header.lost is not None:
            readings[f"{end}_fer"] = header.lost
        peer = measurement.arrivals.get(peer_of(end))
        peer_is_sending = peer and peer.header.backlog and header.lost is not None
        rate = schedule.goodput_bps(mode, peer_of(end)) * (1 - (header.lost or 0))
        readings[f"{end}_goodput_bps"] = rate if peer_is_sending else 0.0

    gains = {end: np.asarray(gain) for end, gain in payload.gains.items()} if payload else {}
    for end, gain in gains.items():
        if (cfo_hz := _residual_cfo_hz(schedule, gain)) is not None:
            readings[f"{end}_cfo_hz"] = cfo_hz
    if len(gains) == len(ENDS) and mode.codec.uses_pnc:
        controller = gains["controller"]
        product = np.vdot(controller, gains["robot"])
        readings |= _alignment(product, np.vdot(controller, controller).real)
    return readings


def _residual_cfo_hz(schedule: CycleLayout, gains: Array) -> float | None:
    """Estimate a CFO in Hz from the phase between the two halves of a burst's channel gains.

    `gains` has one complex value for each payload symbol. The result is None if the payload is
    shorter than two OFDM symbols.
    """
    per_symbol = schedule.numerology.cells
    half_symbols = gains.size // per_symbol // 2
    if not half_symbols:
        return None
    half = half_symbols * per_symbol
    rotation = np.vdot(gains[:half], gains[half : 2 * half])
    seconds = half_symbols * schedule.numerology.symbol_samples / schedule.sample_rate
    return cmath.phase(rotation) / math.tau / seconds


def at_end(
    schedule: CycleLayout, end: End, measurement: DownlinkMeasurement, mode: int
) -> Readings:
    """Return the SNR and the CFO of a downlink in mode number `mode`, and the uplinks' alignment.

    The alignment comes from the relay's feedback on both end nodes, and only with PNC.
    """
    readings = {f"{end}_snr_db": measurement.snr_db, f"{end}_cfo_hz": measurement.cfo_hz}
    codec = schedule.mode(mode).codec
    if len(measurement.feedback) == len(ENDS) and codec.uses_pnc:
        steps = {
            each: cmath.rect(feedback.gain / codec.power[each] ** 0.5, feedback.phase)
            for each, feedback in measurement.feedback.items()
        }
        product = steps["robot"] * steps["controller"].conjugate()
        readings |= _alignment(product, abs(steps["controller"]) ** 2)
    return readings


def _alignment(product: complex, controller_power: float) -> Readings:
    """Return the phase, in multiples of π, and the relative gain error of the robot's lattice step.

    Args:
        product: The robot's gain times the conjugate of the controller's.
        controller_power: The squared magnitude of the controller's gain.
    """
    if not controller_power > 0:
        return {}
    ratio = complex(product) / float(controller_power)
    return {"phase_error_pi": cmath.phase(ratio) / math.pi, "gain_error": abs(ratio) - 1}


def uplink_symbols(schedule: CycleLayout, payload: UplinkSymbols) -> Samples:
    """Return some equalised uplink symbols at lattice spacing 1, for a constellation plot.

    With PNC they are from the slot that both end nodes share.
    """
    mode = schedule.mode(payload.mode)
    slots = mode.codec.slots(mode.blocks)
    end: End = "controller" if "controller" in payload.gains else "robot"
    start = slots.correction + (slots.robot if end == "controller" else 0)
    where = slice(start, start + (slots.shared or slots.elements_of(end)))
    gain = np.broadcast_to(payload.gains[end], payload.values.shape)
    return _equalised(payload.values[where], gain[where])


def downlink_symbols(schedule: CycleLayout, payload: DownlinkSymbols) -> Samples:
    """Return some equalised downlink symbols at lattice spacing 1, for a constellation plot."""
    count = schedule.mode(payload.mode).codec.downlink_elements(int(payload.forwarded.sum()))
    gain = np.broadcast_to(payload.gain, payload.values.shape)
    return _equalised(payload.values[:count], gain[:count])


def _equalised(received: Samples, gains: Samples) -> Samples:
    """Divide the first received symbols by their gains (zero forcing), and leave out erasures."""
    received = received[:_MAX_SYMBOLS_SHOWN]
    gains = gains[:_MAX_SYMBOLS_SHOWN]
    return np.asarray(received[gains != 0] / gains[gains != 0], np.complex64)


class Average:
    """The mean of each reading, over the cycles that had it."""

    def __init__(self) -> None:
        """Start with no readings."""
        self._sums = defaultdict[str, float](float)
        self._counts = Counter[str]()

    def add(self, readings: Readings) -> None:
        """Take the readings of one cycle. Values that are not finite are left out."""
        for name, value in readings.items():
            if math.isfinite(value):
                self._sums[name] += value
                self._counts[name] += 1

    def means(self) -> Readings:
        """Return the mean of each reading so far."""
        return {name: total / self._counts[name] for name, total in self._sums.items()}
