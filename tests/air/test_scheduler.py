"""The channel emulator's scheduler, its wire format, and the scoring of a run."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_pnc.air.network import wire
from gr_pnc.air.scheduler import Scheduler
from gr_pnc.air.scoring.audit import BlockAudit
from gr_pnc.air.scoring.latency import Latencies
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES
from gr_pnc.schemes.burst_codec import Uplink
from gr_pnc.schemes.packing import to_blocks, to_bytes

BURST = np.full(100, 0.1, np.complex64)


def joined(*overrides):
    schedule = schedule_for(load("ideal", overrides))
    scheduler = Scheduler(schedule)
    return schedule, scheduler, {role: scheduler.join(role) for role in ROLES}


def test_lock_step_enforces_the_lead_time_and_names_the_blocking_nodes():
    schedule, scheduler, _ = joined()
    received = {role: time + len(samples) for role, time, samples in scheduler.advance_lock_step()}
    assert not list(scheduler.advance_lock_step())
    earliest = received["robot"] + schedule.lead_samples
    assert not scheduler.submit_burst("robot", earliest - 1, BURST, 0)
    assert scheduler.submit_burst("robot", earliest, BURST, earliest + 500)
    assert (scheduler.bursts, scheduler.late_bursts) == (2, 1)
    assert scheduler.blocking_nodes() == ["controller", "relay"]


def test_in_real_time_a_late_burst_is_dropped_and_counted():
    _, scheduler, starts = joined()
    assert not scheduler.submit_burst("robot", starts["robot"] + 4000, BURST, 0, wall=5000)
    assert scheduler.submit_burst("robot", starts["robot"] + 6000, BURST, 0, wall=5000)
    received = np.concatenate(
        [s for role, _, s in scheduler.advance_real_time(9000) if role == "relay"]
    )
    assert np.abs(received[4000:4100]).mean() < np.abs(received[6010:6090]).mean() / 4
    assert scheduler.late_bursts == 1


def test_lost_samples_leave_a_gap_in_the_times():
    _, scheduler, _ = joined("air.events=[{kind: lost_samples, at_s: 0.002, samples: 777}]")
    first, second = (
        (t, len(s)) for role, t, s in scheduler.advance_real_time(20_000) if role == "robot"
    )
    assert second[0] - sum(first) == 777


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, 60), st.lists(st.tuples(st.integers(0, 55), st.integers(0, 255)), max_size=3))
def test_a_damaged_wire_message_is_refused_or_usable(length, changes):
    frame = bytearray(wire.Message(wire.Kind.BURST, "robot", 7, 1, 2, bytes(24)).pack())
    for at, value in changes:
        frame[at] = value
    message = wire.parse(bytes(frame[:length]))
    if not changes:
        assert (message is not None) == (length >= 32 and (min(length, 56) - 32) % 8 == 0)
    if message:
        assert message.role in ROLES and message.text.isprintable()
        if message.kind in (wire.Kind.BURST, wire.Kind.SAMPLES):
            assert 8 * len(message.samples) == len(message.body)


def test_the_audit_counts_exactly_the_blocks_that_were_corrupted():
    schedule = schedule_for(load())
    rng = np.random.default_rng(0)
    mode = schedule.modes[0]
    audit = BlockAudit(schedule)
    codec = mode.codec
    elements = 0
    for end in ENDS:
        payload = rng.bytes(mode.payload_bytes(end))
        elements += codec.modulate(end, to_blocks(payload, codec.bits[end], mode.blocks))
        for cycle in (65534, 65535, 0):
            audit.note_sent(end, cycle, 0, payload)
    bits = codec.relay(Uplink(elements, dict.fromkeys(ENDS, 1), 0.01), mode.blocks).bits
    audit.note_decoded(65534, (0, list(ENDS), 0, to_bytes(bits)))
    assert (audit.block_errors, audit.blocks) == (0, mode.blocks)
    bits[[2, 2, 9], [0, 300, 536]] ^= 1
    audit.note_decoded(65535, (0, list(ENDS), 0, to_bytes(bits)))
    assert audit.block_errors == 2
    audit.note_decoded(65536, None)
    assert audit.block_errors == 2 + mode.blocks


def test_latency_percentiles_are_those_of_the_matched_records():
    latencies = Latencies()
    latencies.offered[0].extend(np.arange(100.0))
    latencies.delivered[0].extend(np.arange(100.0) + np.arange(1, 101) / 1e3)
    latencies.match()
    assert latencies.percentiles_ms() == {"p50": 50, "p99": 99}
