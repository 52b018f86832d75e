"""One noisy run with a gap, recorded, monitored, and tapped by stock blocks; then its replay."""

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

LOST = 70_000
SCHEDULE = schedule_for(load())


def tapped_relay(folder):
    """relay.grc, with stock blocks that write what its decoder puts out to a file."""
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
    folder: Path
    report: dict
    news: dict


@pytest.fixture(scope="module")
def run(tmp_path_factory):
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

    (follower := threading.Thread(target=follow)).start()
    try:
        report = pnc_json(
            *("loopback", "--duration", 1.5, "--record", folder / "heard"),
            *("--flowgraph", f"relay={tapped_relay(folder)}"),
            *(f"--monitor={role}={address}" for role, address in feeds.items()),
            *sets(
                "air.robot.snr_db=4",
                f"air.events=[{{kind: lost_samples, node: relay, at_s: 0.4, samples: {LOST}}}]",
            ),
        )
    finally:
        ended.set()
        follower.join()
    return Run(folder, report, news)


def test_a_live_run_its_recordings_and_its_monitors_agree(run):
    """One test, so that parallel workers do not each make the run."""
    for check in (valid, replayed_as_live, broadcast_at_an_end, monitored, cut_short):
        check(run)


def valid(run):
    for role in ROLES:
        opened = sigmf.sigmffile.fromfile(str(run.folder / "heard" / role))
        opened.validate()
        assert opened.sample_count > 1.4 * SCHEDULE.sample_rate
        assert "air" not in opened.get_global_field("pnc:config")
    before, after = Recording(run.folder / "heard/relay.sigmf-meta").stretches
    assert after.time - before.time - before.length == LOST


def replayed_as_live(run):
    report = pnc("replay", run.folder / "heard", "--out", run.folder / "again", "--json").json
    live, again = ((run.folder / name).read_bytes() for name in ("live", "again"))
    assert run.report["uplink_fer"] > 0.06  # so the same mistakes are made too
    both = min(len(live), len(again))  # the stock blocks may be stopped before the last PDUs
    assert both > 0.9 * max(len(live), len(again), 100_000)
    assert live[:both] == again[:both]
    assert (report["complete"], report["gaps"], report["missing_samples"]) == (True, 1, LOST)
    assert (run.folder / "heard/relay.png").read_bytes().startswith(b"\x89PNG")


def broadcast_at_an_end(run):
    out = run.folder / "broadcast"
    report = pnc("replay", run.folder / "heard", "--role=controller", "--out", out, "--json").json
    assert report["means"]["controller_cfo_hz"] == pytest.approx(-2e-6 * 2.45e9, rel=0.02)
    assert out.read_bytes()[:500] in (run.folder / "again").read_bytes()


def monitored(run):
    def values(role, name):
        found = [each.news.readings.get(name) for each in run.news[role]]
        return [value for value in found if value is not None]

    def median(role, name):
        return np.median(values(role, name))

    assert median("robot", "robot_cfo_hz") == pytest.approx(2e-6 * 2.45e9, rel=0.02)
    assert median("relay", "robot_snr_db") == pytest.approx(4, abs=2)
    for role in run.news:
        assert abs(median(role, "phase_error_pi")) < 0.1
        # Means, since in-order delivery comes in spurts.
        assert 0 < np.mean(values(role, "robot_fer")) < 1
        assert 0 < np.mean(values(role, "robot_goodput_bps")) < 1e6
        assert max(len(each.symbols) for each in run.news[role]) > 1000


def cut_short(run):
    """As a crash leaves it: half a sample at the end, and a capture that has none."""
    meta = json.loads((run.folder / "heard/relay.sigmf-meta").read_text())
    del meta["global"]["pnc:samples"]
    (run.folder / "cut.sigmf-meta").write_text(json.dumps(meta))
    data = (run.folder / "heard/relay.sigmf-data").read_bytes()
    (run.folder / "cut.sigmf-data").write_bytes(data[: 8 * 600_000 + 4])
    out = run.folder / "part"
    report = pnc("replay", run.folder / "cut.sigmf-data", "--out", out, "--json").json
    assert (report["complete"], report["samples"], report["gaps"]) == (False, 600_000, 0)
    assert report["blocks"] > 100
    assert (run.folder / "again").read_bytes().startswith(out.read_bytes())


def record(folder, *pieces):
    made = Recorder(folder, "relay", load())
    for start, count in pieces:
        made.take(start, np.full(count, start, np.complex64))
    made.close()
    return made.path


def test_an_earlier_recording_is_never_replaced(tmp_path):
    first, second = record(tmp_path, (5, 10), (15, 10)), record(tmp_path, (7, 1))
    assert (first.name, second.name) == ("relay.sigmf-meta", "relay-2.sigmf-meta")
    assert Recording(first).stretches == [(5, 20)]


def test_a_slow_disk_makes_a_gap_and_holds_nothing_up(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_MOST_WAITING_BYTES", 100)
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


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BadInput, match="it is a file"):
        record(tmp_path / "file")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:50], "not JSON"),
        (lambda text: "[]", "not made by gr-pnc"),
        (lambda text: text.replace('"pnc:format": 1', '"pnc:format": 2'), "upgrade"),
        (lambda text: text.replace("cf32_le", "rf32_le"), "core:datatype"),
        (lambda text: text.replace('start": 0', 'start": 3'), "captures must start at 0"),
    ],
)
def test_damaged_metadata_is_bad_input(tmp_path, damage, words):
    path = record(tmp_path, (0, 10))
    path.write_text(damage(path.read_text()))
    outcome = pnc("replay", path)
    assert (outcome.code, words in outcome.stderr) == (2, True), outcome.stderr


def test_replay_will_not_write_over_its_recording(tmp_path):
    data = record(tmp_path, (0, 10)).with_suffix(".sigmf-data")
    assert pnc("replay", tmp_path, "--out", data).code == 2
    assert data.stat().st_size == 80


def test_a_recording_of_silence_says_who_is_missing(tmp_path):
    outcome = pnc("replay", record(tmp_path, (0, 100_000)))
    assert outcome.code == 1
    assert "nothing comes from the robot or the controller" in outcome.stderr
