"""Decoding a recording with the receiver and the decoder that the node itself ran."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.schedule import Schedule
from gr_pnc.node import conditions
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.observe import readings
from gr_pnc.observe.readings import Readings
from gr_pnc.observe.recording import Recording
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.base import to_bytes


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
    if recording.role == "relay":
        return _as_relay(recording, schedule)
    return _as_end(recording, schedule, recording.role)


def _as_relay(recording: Recording, schedule: Schedule) -> Iterator[Cycle]:
    receiver = RelayReceiver(schedule)
    for piece in recording.pieces():
        for report in receiver.feed(*piece):
            if report.cycle is None:
                continue
            mode, uplink = schedule.modes[report.mode], report.uplink
            missing = " or the ".join(end for end in ENDS if end not in report.arrivals)
            trouble = conditions.absent(missing) if missing else None
            measured = readings.at_relay(schedule, mode, report.arrivals, uplink)
            cycle = Cycle(
                report.time, conditions.CLIPPING if receiver.clipping else trouble, measured
            )
            if uplink:
                forward = mode.exchange.relay(uplink, mode.blocks, schedule.rotates)
                cycle = cycle._replace(
                    symbols=readings.uplink_symbols(mode, uplink),
                    decoded=to_bytes(forward.bits),
                    blocks=mode.blocks,
                    forwarded_blocks=int(mode.blocks_of(mode.whole_frames(forward.ok)).sum()),
                )
            yield cycle


def _as_end(recording: Recording, schedule: Schedule, end: End) -> Iterator[Cycle]:
    """What the end sent is not recorded, so this stops at the relay's broadcast."""
    receiver = EndReceiver(schedule, end)
    for piece in recording.pieces():
        for report in receiver.feed(*piece):
            if (heard := report.downlink) is None:
                yield Cycle(report.time, receiver.trouble, {})
                continue
            mode = schedule.modes[heard.header.mode]
            measured = readings.at_end(end, mode, heard.snr_db, heard.cfo_hz, heard.arrived)
            cycle = Cycle(report.time, receiver.trouble, measured)
            if kept := int(mode.blocks_of(heard.header.frames).sum()):
                bits = mode.exchange.hear(end, heard.cells, heard.gains, heard.noise_var, kept)
                cells = heard.cells[: mode.exchange.downlink_cells(kept)]
                cycle = cycle._replace(
                    symbols=readings.equalised(cells, heard.gains[: len(cells)]),
                    decoded=to_bytes(bits),
                    blocks=kept,
                    forwarded_blocks=kept,
                )
            yield cycle
