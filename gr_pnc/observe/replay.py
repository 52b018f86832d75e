"""Decoding a recording with the same receiver and decoder that the node itself ran."""

from collections.abc import Iterator
from typing import NamedTuple

from gr_pnc.arrays import Samples
from gr_pnc.legacy.format1.receivers import Format1EndReceiver, Format1RelayReceiver
from gr_pnc.legacy.format1.schedule import Format1Schedule, blocks_forwarded
from gr_pnc.link.format.schedule import CycleLayout, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.coding import decode_uplink
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.records.receptions import DownlinkReception, UplinkReception
from gr_pnc.node.records.symbols import NO_SAMPLES
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.observe import readings
from gr_pnc.observe.readings import Readings
from gr_pnc.observe.recording import Recording
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.packing import to_bytes


class ReplayedCycle(NamedTuple):
    """What one cycle of a recording shows.

    Attributes:
        time: The end of the cycle, in samples of the node's clock.
        warning: What was wrong with the reception, in words, or None.
        readings: The measurements of the link. They are empty if no node was received.
        symbols: Some equalised payload symbols at lattice spacing 1, complex64, for a plot.
        decoded: The bytes that the relay broadcast.
        blocks: The number of code blocks that were received.
        forwarded_blocks: How many of those the relay forwarded.
    """

    time: int
    warning: str | None
    readings: Readings
    symbols: Samples = NO_SAMPLES
    decoded: bytes = b""
    blocks: int = 0
    forwarded_blocks: int = 0


def replay(recording: Recording, schedule: Schedule) -> Iterator[ReplayedCycle]:
    """Feed a recording to the receiver of its role and its air format, and yield each cycle."""
    role = recording.role
    old = Format1Schedule(schedule.config) if recording.air_format == 1 else None
    layout = old or schedule
    if role == "relay":
        relay = Format1RelayReceiver(old) if old else RelayReceiver(schedule)
        for time, samples in recording.pieces():
            cycles = (_at_relay(layout, each) for each in relay.feed(time, samples))
            yield from filter(None, cycles)
    else:
        end = Format1EndReceiver(old) if old else EndReceiver(schedule, role)
        for time, samples in recording.pieces():
            yield from (_at_end(layout, role, each) for each in end.feed(time, samples))


def _at_relay(schedule: CycleLayout, reception: UplinkReception) -> ReplayedCycle | None:
    """Decode and measure one uplink. Return None for a reception that is of no cycle."""
    measurement = reception.measurement
    payload = reception.payload
    if measurement is None:
        return None
    absent = " or the ".join(end for end in ENDS if end not in measurement.arrivals)
    warning = measurement.warning or (conditions.absent(absent) if absent else None)
    cycle = ReplayedCycle(
        reception.time, warning, readings.at_relay(schedule, measurement, payload)
    )
    if payload is None:
        return cycle
    mode = schedule.mode(payload.mode)
    decoded = decode_uplink(schedule, payload)
    forwarded_blocks = mode.code_blocks
    if isinstance(schedule, Format1Schedule) and decoded.ok is not None:
        forwarded_blocks = blocks_forwarded(mode, decoded.ok)
    return cycle._replace(
        symbols=readings.uplink_symbols(schedule, payload),
        decoded=decoded.data,
        blocks=mode.code_blocks,
        forwarded_blocks=forwarded_blocks,
    )


def _at_end(schedule: CycleLayout, end: End, reception: DownlinkReception) -> ReplayedCycle:
    """Decode and measure one downlink.

    What the end node sent is not recorded, so the decoding stops at the relay's broadcast.
    """
    payload = reception.payload
    if payload is None or reception.measurement is None:
        return ReplayedCycle(reception.time, reception.warning, {})
    measured = readings.at_end(schedule, end, reception.measurement, payload.mode)
    cycle = ReplayedCycle(reception.time, reception.warning, measured)
    forwarded = int(payload.forwarded.sum())
    if not len(payload.values) or not forwarded:
        return cycle
    mode = schedule.mode(payload.mode)
    bits = mode.codec.receive(end, payload.values, payload.gain, payload.noise_var, forwarded)
    blocks = forwarded * mode.code_blocks // mode.blocks
    return cycle._replace(
        symbols=readings.downlink_symbols(schedule, payload),
        decoded=to_bytes(bits),
        blocks=blocks,
        forwarded_blocks=blocks,
    )
