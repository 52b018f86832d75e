"""Both promises: what was written against, or stored with, the first release still works."""

import hashlib
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import pnc_json
from in_process import pnc
from surface import key_paths, surface
from taps import keys_seen, tapped

from gr_pnc.air import wire
from gr_pnc.apps.flowgraph import compiled
from gr_pnc.config import load
from gr_pnc.format1.receivers import Format1EndReceiver, Format1RelayReceiver
from gr_pnc.format1.schedule import Format1Schedule
from gr_pnc.link import frames
from gr_pnc.node.coding import decode_uplink
from gr_pnc.node.packet import Packet
from gr_pnc.schemes.burst_codec import Forward
from gr_pnc.schemes.packing import to_blocks

V1 = Path(__file__).parent / "v1"


def stored(name):
    return json.loads((V1 / name).read_text())


def assert_has_released_keys(command, report):
    assert set(stored("json_keys.json")[command]) - set(key_paths(report)) == set()


def holds(now, then):
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then


def test_every_name_argument_flag_and_port_is_still_there():
    assert set((V1 / "surface.txt").read_text().splitlines()) - surface() == set()


@pytest.mark.parametrize("name", stored("configs.json"))
def test_a_released_config_means_what_it_did(name, tmp_path):
    then = stored("configs.json")[name]
    (tmp_path / "printed.yaml").write_text(json.dumps(then))
    for file in (V1 / name, tmp_path / "printed.yaml"):
        assert holds(pnc("check", file, "--json").json["config"], then)


def test_released_flowgraphs_carry_a_load():
    roles = ("relay", "robot", "controller")
    own = [f"--flowgraph={role}={V1 / role}.grc" for role in roles]
    report = pnc_json("loopback", "--duration=0.4", *own)
    assert report["to_robot"]["bytes"] > 15_000
    assert_has_released_keys("loopback", report)


def test_a_users_blocks_on_every_wire_find_the_released_keys_and_types(tmp_path, monkeypatch):
    monkeypatch.setenv("TAP_LOG", str(tmp_path / "log"))
    report = pnc_json("loopback", "--duration=0.3", *tapped(V1, tmp_path))
    assert report["to_robot"]["bytes"] > 10_000
    assert set(stored("pdu_keys.json")) - set(keys_seen(tmp_path / "log")) == set()


@pytest.mark.parametrize("name", ["monitor", "playground"])
def test_released_windows_compile(name):
    assert list(compiled(V1 / f"{name}.grc").glob("*.py"))


@pytest.mark.parametrize("role", ["relay", "robot"])
def test_a_released_adaptive_recording_decodes_to_the_same_bytes(role, tmp_path):
    shutil.copy(V1 / f"{role}.sigmf-meta", tmp_path)
    samples = lzma.decompress((V1 / f"{role}.sigmf-data.xz").read_bytes())
    (tmp_path / f"{role}.sigmf-data").write_bytes(samples)
    report = pnc("replay", tmp_path, "--out", tmp_path / "out", "--json").json
    digest = hashlib.sha256((tmp_path / "out").read_bytes()).hexdigest()
    assert holds(report | {"sha256": digest}, stored("decoded.json")[role])
    if role == "robot":
        assert_has_released_keys("replay", report)


@pytest.mark.parametrize(
    "arguments",
    ["check", "simulate --snr=7 --frames=500", "design --bits=300 --list-size=1", "doctor"],
)
def test_reports_keep_their_keys(arguments):
    assert_has_released_keys(arguments.split()[0], pnc(*arguments.split(), "--json").json)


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
    heard = Packet(list(Format1RelayReceiver(schedule).feed(0, samples))[1])
    forward = to_blocks(decode_uplink(schedule, heard).data, codec.forward_bits, mode.blocks)
    own = codec.modulate("robot", sent["robot_bits"])
    assert (codec.peer_bits("robot", Forward(forward, every), own) == sent["controller_bits"]).all()

    samples = np.concatenate((quiet[:99], sent["downlink"], quiet, quiet))
    samples += np.random.default_rng(0).normal(0, 1e-3, 2 * len(samples)).view(complex)
    reports = map(Packet, Format1EndReceiver(schedule).feed(0, samples))
    (heard,) = (each for each in reports if each.size)
    bits = codec.receive("robot", heard.samples, heard["gain"], heard["noise_var"], mode.blocks)
    width = codec.bits["controller"]
    assert (bits[:, :width] == sent["forward"][:, :width]).all()
    assert heard["arrived"] == pytest.approx([0.1, 1.0], abs=0.02)
