"""Tests of recording, monitoring and replay.

The main test makes one noisy run with a gap in its samples. The run is recorded, monitored and
tapped by stock blocks, and then it is replayed.
"""

import json
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import sigmf
import yaml
from commands import pnc_json, sets
from in_process import pnc

from gr_pnc.apps.flowgraph import packaged_flowgraph
from gr_pnc.config import load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.observe import recorder
from gr_pnc.observe.feed import Subscriber
from gr_pnc.observe.recorder import Recorder
from gr_pnc.observe.recording import Recording
from gr_pnc.roles import ROLES

GAP = 70_000
"""The number of samples that the relay's radio loses during the run."""
SCHEDULE = schedule_for(load())


def tapped_relay(folder):
    """Return the path of a new relay.grc, in which stock blocks save the decoder's output."""
    graph = yaml.safe_load(packaged_flowgraph("relay").read_bytes())
    sink = {"file": str(folder / "live"), "type": "byte", "unbuffered": "True"}
    for name, kind, parameters in (
        ("stream", "pdu_pdu_to_tagged_stream", {"type": "byte"}),
        ("sink", "blocks_file_sink", sink),
    ):
        states = {"coordinate": [0, 0], "rotation": 0, "state": "enabled"}
        graph["blocks"].append(
            {"name": name, "id": kind, "parameters": parameters, "states": states}
        )
    graph["connections"] += [["decoder", "out", "stream", "pdus"], ["stream", "0", "sink", "0"]]
    (folder / "mine.grc").write_text(yaml.safe_dump(graph))
    return folder / "mine.grc"


class Run(NamedTuple):
    """A finished run's folder, its report, and the updates that each role's monitor received."""

    folder: Path
    report: dict
    news: dict


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run the link for 1.5 s at a low SNR, while recording it and following two monitor feeds."""
    folder, ended = tmp_path_factory.mktemp("r"), threading.Event()
    feeds = {role: f"ipc://{folder}/{role}-feed" for role in ("relay", "robot")}
    news = {role: [] for role in feeds}

    def follow():
        subscribers = {role: Subscriber(address) for role, address in feeds.items()}
        while not ended.is_set():
            for role, subscriber in subscribers.items():
                news[role] += filter(None, [subscriber.receive(0.02)])
        for subscriber in subscribers.values():
            subscriber.close()

    follower = threading.Thread(target=follow)
    follower.start()
    try:
        report = pnc_json(
            *("loopback", "--duration", 1.5, "--record", folder / "recorded"),
            *("--flowgraph", f"relay={tapped_relay(folder)}"),
            *(f"--monitor={role}={address}" for role, address in feeds.items()),
            *sets(
                "air.robot.snr_db=4",
                f"air.events=[{{kind: lost_samples, node: relay, at_s: 0.4, samples: {GAP}}}]",
            ),
        )
    finally:
        ended.set()
        follower.join()
    return Run(folder, report, news)


def test_a_live_run_its_recordings_and_its_monitors_agree(run):
    """The checks form one test, so that parallel workers do not each repeat the run."""
    for check in (
        check_sigmf_is_valid,
        check_replay_matches_live_run,
        check_end_node_replay,
        check_monitor_readings,
        check_truncated_recording,
    ):
        check(run)


def check_sigmf_is_valid(run):
    """Check that the recordings are valid SigMF, and that the relay's shows the gap."""
    for role in ROLES:
        opened = sigmf.sigmffile.fromfile(str(run.folder / "recorded" / role))
        opened.validate()
        assert opened.sample_count > 1.4 * SCHEDULE.sample_rate
        assert "air" not in opened.get_global_field("pnc:config")
    before, after = Recording(run.folder / "recorded/relay.sigmf-meta").stretches
    assert after.time - before.time - before.length == GAP


def check_replay_matches_live_run(run):
    """Check that the relay's replay decodes the same bytes as the live run."""
    report = pnc("replay", run.folder / "recorded", "--out", run.folder / "again", "--json").json
    live, again = ((run.folder / name).read_bytes() for name in ("live", "again"))
    assert run.report["uplink_fer"] > 0.06  # The replay must reproduce the errors too.
    # The stock blocks may be stopped before the last PDUs.
    common_length = min(len(live), len(again))
    assert common_length > 0.9 * max(len(live), len(again), 100_000)
    assert live[:common_length] == again[:common_length]
    assert (report["complete"], report["gaps"], report["missing_samples"]) == (
        True,
        1,
        GAP,
    )
    assert (run.folder / "recorded/relay.png").read_bytes().startswith(b"\x89PNG")


def check_end_node_replay(run):
    """Check that the controller's replay finds its CFO and the relay's broadcast."""
    out = run.folder / "broadcast"
    report = pnc(
        "replay", run.folder / "recorded", "--role=controller", "--out", out, "--json"
    ).json
    assert report["means"]["controller_cfo_hz"] == pytest.approx(-2e-6 * 2.45e9, rel=0.02)
    assert out.read_bytes()[:500] in (run.folder / "again").read_bytes()


def check_monitor_readings(run):
    """Check the monitors' readings against the emulated channel."""

    def values(role, name):
        found = [each.news.readings.get(name) for each in run.news[role]]
        return [value for value in found if value is not None]

    def median(role, name):
        return np.median(values(role, name))

    assert median("robot", "robot_cfo_hz") == pytest.approx(2e-6 * 2.45e9, rel=0.02)
    assert median("relay", "robot_snr_db") == pytest.approx(4, abs=2)
    for role in run.news:
        assert abs(median(role, "phase_error_pi")) < 0.1
        # These use means, because in-order delivery is bursty.
        assert 0 < np.mean(values(role, "robot_fer")) < 1
        assert 0 < np.mean(values(role, "robot_goodput_bps")) < 1e6
        assert max(len(each.symbols) for each in run.news[role]) > 1000


def check_truncated_recording(run):
    """Check a recording as a crash leaves it, with half a sample and a capture without samples."""
    meta = json.loads((run.folder / "recorded/relay.sigmf-meta").read_text())
    del meta["global"]["pnc:samples"]
    (run.folder / "cut.sigmf-meta").write_text(json.dumps(meta))
    data = (run.folder / "recorded/relay.sigmf-data").read_bytes()
    (run.folder / "cut.sigmf-data").write_bytes(data[: 8 * 600_000 + 4])
    out = run.folder / "part"
    report = pnc("replay", run.folder / "cut.sigmf-data", "--out", out, "--json").json
    assert (report["complete"], report["samples"], report["gaps"]) == (False, 600_000, 0)
    assert report["blocks"] > 100
    assert (run.folder / "again").read_bytes().startswith(out.read_bytes())


def record(folder, *pieces):
    """Record pieces that are given as (start, count) in samples, and return the metadata's path."""
    made = Recorder(folder, "relay", load())
    for start, count in pieces:
        made.take(start, np.full(count, start, np.complex64))
    made.close()
    return made.path


def test_an_earlier_recording_is_never_replaced(tmp_path):
    first, second = record(tmp_path, (5, 10), (15, 10)), record(tmp_path, (7, 1))
    assert (first.name, second.name) == ("relay.sigmf-meta", "relay-2.sigmf-meta")
    assert Recording(first).stretches == [(5, 20)]


def test_a_slow_disk_makes_a_gap_and_does_not_block_the_node(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_MAX_WAITING_BYTES", 100)
    made, free = Recorder(tmp_path, "robot", load()), threading.Event()
    write = made._write
    made._write = lambda *piece: free.wait() and write(*piece)
    for start in range(0, 100, 10):
        made.take(start, np.zeros(10, np.complex64))
    free.set()
    made.close()
    assert (made.dropped, Recording(made.path).stretches) == (80, [(0, 20)])


def test_a_full_disk_fails_the_run(tmp_path):
    made = Recorder(tmp_path, "robot", load())
    made._file.close()
    made._file = open("/dev/full", "wb")  # noqa: SIM115
    made.take(0, np.zeros(10, np.complex64))
    with pytest.raises(RunFailed, match="No space left"):
        made.close()


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BadInput, match="it is a file"):
        record(tmp_path / "file")


@pytest.mark.parametrize(
    ("damage", "expected_text"),
    [
        (lambda text: text[:50], "not JSON"),
        (lambda text: "[]", "not made by gr-pnc"),
        (lambda text: text.replace('"pnc:format": 1', '"pnc:format": 2'), "upgrade"),
        (lambda text: text.replace("cf32_le", "rf32_le"), "core:datatype"),
        (lambda text: text.replace('start": 0', 'start": 3'), "captures must start at 0"),
    ],
)
def test_damaged_metadata_is_bad_input(tmp_path, damage, expected_text):
    path = record(tmp_path, (0, 10))
    path.write_text(damage(path.read_text()))
    outcome = pnc("replay", path)
    assert (outcome.code, expected_text in outcome.stderr) == (2, True), outcome.stderr


def test_replay_does_not_overwrite_its_recording(tmp_path):
    data = record(tmp_path, (0, 10)).with_suffix(".sigmf-data")
    assert pnc("replay", tmp_path, "--out", data).code == 2
    assert data.stat().st_size == 80


def test_the_replay_of_silence_names_the_missing_nodes(tmp_path):
    outcome = pnc("replay", record(tmp_path, (0, 100_000)))
    assert outcome.code == 1
    assert "nothing is received from the robot or the controller" in outcome.stderr
