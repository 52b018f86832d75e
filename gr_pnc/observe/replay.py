"""Decoding a recording with the receiver and the decoder that the node itself ran."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.legacy.format1.receivers import Format1EndReceiver, Format1RelayReceiver
from gr_pnc.legacy.format1.schedule import Format1Schedule, blocks_forwarded
from gr_pnc.link.format.schedule import CycleLayout, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.coding import decode_uplink
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.packet import Packet, mode_of
from gr_pnc.node.receiver import Receiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.observe import readings
from gr_pnc.observe.readings import Readings
from gr_pnc.observe.recording import Recording
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.packing import to_bytes


class Cycle(NamedTuple):
    time: int
    trouble: str | None
    readings: Readings
    """Empty if nobody was heard."""
    symbols: Samples = np.zeros(0, np.complex64)
    decoded: bytes = b""
    blocks: int = 0
    forwarded_blocks: int = 0


def replay(recording: Recording, schedule: Schedule) -> Iterator[Cycle]:
    role = recording.role
    layout: CycleLayout = schedule
    receiver: Receiver
    if recording.air_format == 1:
        layout = old = Format1Schedule(schedule.config)
        receiver = Format1RelayReceiver(old) if role == "relay" else Format1EndReceiver(old)
    else:
        receiver = RelayReceiver(schedule) if role == "relay" else EndReceiver(schedule, role)
    for piece in recording.pieces():
        for heard in map(Packet, receiver.feed(*piece)):
            if role != "relay":
                yield _at_end(layout, role, heard)
            elif heard.get("cycle") is not None:
                yield _at_relay(layout, heard)


def _at_relay(schedule: CycleLayout, heard: Packet) -> Cycle:
    missing = " or the ".join(end for end in ENDS if heard.get(f"{end}_arrival") is None)
    trouble = heard.get("trouble", conditions.absent(missing) if missing else None)
    cycle = Cycle(heard["time"], trouble, readings.at_relay(schedule, heard))
    if not heard.size:
        return cycle
    mode, decoded = mode_of(schedule, heard), Packet(decode_uplink(schedule, heard))
    old = isinstance(schedule, Format1Schedule)
    return cycle._replace(
        symbols=readings.uplink_symbols(schedule, heard),
        decoded=decoded.payload,
        blocks=mode.code_blocks,
        forwarded_blocks=blocks_forwarded(mode, decoded["ok"]) if old else mode.code_blocks,
    )


def _at_end(schedule: CycleLayout, end: End, heard: Packet) -> Cycle:
    """What the end sent is not recorded, so this stops at the relay's broadcast."""
    cycle = Cycle(heard["time"], heard.get("trouble"), readings.at_end(schedule, end, heard))
    if not heard.size or not (kept := int(heard["kept"].sum())):
        return cycle
    channel, mode = (heard["gain"], heard["noise_var"]), mode_of(schedule, heard)
    blocks = kept * mode.code_blocks // mode.blocks
    return cycle._replace(
        symbols=readings.downlink_symbols(schedule, heard),
        decoded=to_bytes(mode.codec.receive(end, heard.samples, *channel, kept)),
        blocks=blocks,
        forwarded_blocks=blocks,
    )
