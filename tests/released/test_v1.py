"""The ZMQ protocol and air format 1, as commit 4434ce9 released them."""

import json
from pathlib import Path

import numpy as np
import pytest

from gr_pnc.air.network import wire
from gr_pnc.config import load
from gr_pnc.legacy.format1.receivers import Format1EndReceiver, Format1RelayReceiver
from gr_pnc.legacy.format1.schedule import Format1Schedule
from gr_pnc.link.format import frames
from gr_pnc.node.coding import decode_uplink
from gr_pnc.schemes.burst_codec import Forward
from gr_pnc.schemes.packing import to_blocks

V1 = Path(__file__).parent / "v1"


def stored(name):
    return json.loads((V1 / name).read_text())


def test_the_zmq_protocol_is_version_1():
    frame = bytes.fromhex(stored("vectors.json")["wire"])
    message = wire.Message(wire.Kind.BURST, "relay", 2**63 + 5, -3, 2**40, b"12345678")
    assert message.pack() == frame
    assert wire.parse(frame) == message


def test_air_format_1_has_the_digests_that_it_had():
    for overrides, digest in stored("vectors.json")["digests"]:
        assert Format1Schedule(load(None, overrides)).digest == digest


def test_the_scrambler_is_as_it_was():
    assert frames.scramble(bytes(16), "robot", 9).hex() == stored("vectors.json")["scrambler"]


@pytest.mark.parametrize("index", range(5))
def test_bursts_of_air_format_1_decode(index):
    overrides = stored("vectors.json")["digests"][index][0]
    schedule = Format1Schedule(load(None, [*overrides, "link.cycle_ms=0.2"]))
    with np.load(V1 / "bursts.npz") as arrays:
        sent = {key[2:]: arrays[key] for key in arrays if key.startswith(f"{index}_")}
    mode, quiet = schedule.modes[schedule.first_mode], np.zeros(schedule.cycle, np.complex64)
    codec, every = mode.codec, np.ones(mode.blocks, bool)

    samples = np.concatenate((quiet, sent["uplink"], quiet))
    uplink = list(Format1RelayReceiver(schedule).feed(0, samples))[1].payload
    forward = to_blocks(decode_uplink(schedule, uplink).data, codec.forward_bits, mode.blocks)
    own = codec.modulate("robot", sent["robot_bits"])
    assert (codec.peer_bits("robot", Forward(forward, every), own) == sent["controller_bits"]).all()

    samples = np.concatenate((quiet[:99], sent["downlink"], quiet, quiet))
    samples += np.random.default_rng(0).normal(0, 1e-3, 2 * len(samples)).view(complex)
    (reception,) = (each for each in Format1EndReceiver(schedule).feed(0, samples) if each.payload)
    downlink = reception.payload
    bits = codec.receive("robot", downlink.values, downlink.gain, downlink.noise_var, mode.blocks)
    width = codec.bits["controller"]
    assert (bits[:, :width] == sent["forward"][:, :width]).all()
    (feedback,) = reception.measurement.feedback.values()
    assert [feedback.gain, feedback.phase] == pytest.approx([0.1, 1.0], abs=0.02)
