"""Tests of `pnc sweep`: its runs, statistics, output files and resuming."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from in_process import pnc
from scipy import stats

from gr_pnc.sweep import runs
from gr_pnc.sweep.grid import parse_axis
from gr_pnc.sweep.summary import summarise, winners
from gr_pnc.testbed import Testbed

QUICK = ["--duration", 0.15, "--jobs", 1]
SNRS = ["--over", "air.robot.snr_db=3,22 dB"]


@pytest.fixture(autouse=True)
def journal(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "gr-pnc" / "sweeps"


def fake_report(goodput, fer=0.0, p99=None):
    """Return a minimal report of one run, with the same figures in both directions."""
    direction = {"goodput_bps": goodput, "latency_ms": {"p99": p99}}
    head = {"ok": True, "error": None, "modes": [], "alignment": None, "uplink_blocks": 100}
    return head | {"uplink_fer": fer, "to_robot": direction, "to_controller": direction}


@pytest.fixture
def requested(monkeypatch):
    """Replace the testbed by a fake, and return the list of the runs that are requested."""
    calls = []

    def run_batch(point, seed):
        calls.append((point.overrides, seed))
        return fake_report(1000.0 * len("".join(point.overrides)) + seed)

    monkeypatch.setattr(runs.LinkPoint, "run_batch", run_batch)
    return calls


def test_each_run_equals_a_testbed_run_and_all_output_files_agree(tmp_path):
    outs = [f"--out={tmp_path}/sweep.{kind}" for kind in ("json", "csv", "png")]
    report = pnc("sweep", *SNRS, "--seeds", 2, "--first-seed", 7, *QUICK, *outs, "--json").json
    assert json.loads((tmp_path / "sweep.json").read_text()) == report
    weak, strong = report["points"]
    assert [weak["settings"], strong["settings"]] == [{"air.robot.snr_db": db} for db in (3, 22)]
    assert strong["runs"][1] == Testbed(None, ["air.seed=8"], 0.15).run()
    assert weak["uplink_fer"] > strong["uplink_fer"]
    rows = list(csv.DictReader((tmp_path / "sweep.csv").open()))
    assert float(rows[1]["to_robot.goodput_bps"]) == strong["to_robot"]["goodput_bps"] > 0
    assert float(rows[1]["uplink_fer_high"]) == strong["uplink_fer_ci"][1] > 0
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_workers_need_no_gnu_radio_and_a_failed_link_is_reported(tmp_path, monkeypatch):
    options = ["sweep", "--over=air.robot.snr_db=-30,22", "--seeds=1", "--duration=0.5"]
    options += ["--set=link.timeout_s=0.5", "--message-bytes=40", "--json"]
    here = pnc(*options, "--jobs=1")
    dead, alive = here.json["points"]
    assert (dead["failed_runs"], dead["to_robot"]["goodput_bps"]) == (1, 0)
    assert alive["to_robot"]["latency_ms"]["p99"] > 0
    assert "1 of 2 runs failed" in here.stderr
    for name in ("gnuradio", "pmt"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('GNU Radio was imported')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command = [sys.executable, "-m", "gr_pnc.apps", *options, "--jobs=2"]
    assert json.loads(subprocess.check_output(command)) == here.json


def test_an_interrupted_sweep_resumes_only_with_the_same_settings(requested, journal, monkeypatch):
    whole = pnc("sweep", *SNRS, *QUICK, "--json").json
    run_batch = runs.LinkPoint.run_batch

    def interrupted(point, seed):
        if len(requested) == 10:
            raise KeyboardInterrupt
        return run_batch(point, seed)

    with monkeypatch.context() as patch:
        patch.setattr(runs.LinkPoint, "run_batch", interrupted)
        assert "run the same command again to continue" in pnc("sweep", *SNRS, *QUICK).stderr
    for change in (["--message-bytes", 40], ["--set", "link.lead_ms=5"], ["--duration", 1]):
        requested.clear()
        assert pnc("sweep", *SNRS, *QUICK, *change).code == 0
        assert len(requested) == 6
    requested.clear()
    assert pnc("sweep", *SNRS, *QUICK, "--json").json == whole
    assert len(requested) == 2
    assert not list(journal.iterdir())


@pytest.mark.parametrize(
    "keys",
    [
        [],
        ["link.adaptive=false,true", "air.robot.ppm,air.relay.ppm-0.5=1:2"],
        ["air.robot.ppm=1,2", "link.scheme=alem,routing", "air={robot: {snr_db: 9}},{level_db: 0}"],
    ],
)
def test_every_kind_of_value_can_be_printed_and_plotted(keys, requested, tmp_path):
    done = pnc("sweep", *(f"--over={key}" for key in keys), *QUICK, "--out", tmp_path / "a.svg")
    assert done.code == 0, done.stderr
    assert f"= {3 * 2 ** len(keys)} runs" in done.stderr
    assert len(set(requested)) == 3 * 2 ** len(keys)
    assert ("routing" in (tmp_path / "a.svg").read_text()) == (len(keys) == 3)


def test_intervals_use_students_t_and_skip_missing_values():
    goodputs = [3.0, 9.0, 10.0, 12.0]
    point = summarise({}, [fake_report(each, p99=each if each > 5 else None) for each in goodputs])
    robot = point["to_robot"]
    assert robot["goodput_bps_ci"] == pytest.approx(
        stats.t.interval(0.95, 3, np.mean(goodputs), stats.sem(goodputs))
    )
    assert [robot[f"goodput_bps{key}"] for key in ("", "_median", "_min")] == [8.5, 9.5, 3]
    assert robot["latency_ms"]["p99_min"] == 9
    assert point["uplink_fer_ci"] == pytest.approx([0, 1 - 0.025 ** (1 / 400)])


def test_schemes_are_compared_in_pairs_by_seed_and_tied_schemes_all_win():
    def point(scheme, snr, goodputs):
        return summarise({"link.scheme": scheme, "snr": snr}, list(map(fake_report, goodputs)))

    points = [point(scheme, 1, [110, 210, 310]) for scheme in ("alem", "dlem")]
    points += [point("xor", 1, [100, 199, 301]), point("xor", 2, [90, 300]), point("xor", 3, [0])]
    points += [point("alem", 2, [100, 200])]
    clear, unsure, dead = (each["to_robot"] for each in winners(points))
    assert (clear["schemes"], clear["significant"]) == (["alem", "dlem"], True)
    assert clear["margin"] == pytest.approx(0.05)
    assert (unsure["schemes"], unsure["significant"]) == (["xor"], False)
    assert dead["schemes"] == []


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("0.1:0.3:0.1", ("0.1", "0.2", "0.3")),
        ("20:−20:−20", ("20", "0", "-20")),
        ("1M:2M:1M, 5e6", ("1M", "2M", "5e6")),
        ("joint,mine:Own,joint", ("joint", "mine:Own")),
        ("[],[{kind: outage, at_s: 1}]", ("[]", "[{kind: outage, at_s: 1}]")),
    ],
)
def test_lists_ranges_and_units_are_parsed(typed, values):
    assert parse_axis(f"key={typed}").values == values


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--over air.robot.snr=1,2", "did you mean snr_db?"),
        ("--over air.robot.snr_db", "KEY=A,B,C"),
        ("--over air.robot.snr_db=1,,2", "KEY=A,B,C"),
        ("--over air.robot.snr_db=9:1:1", "is empty"),
        ("--over air.robot.snr_db=1:9:0", "is empty"),
        ("--over air.robot.snr_db=1:9:x", "cannot be read"),
        ("--over air.robot.snr_db=0:1:1e-99", "over 100,000 values"),
        ("--over radio.sample_rate=1M:5M", "mixes units"),
        ("--over air.robot.snr_db=10,1000", "at air.robot.snr_db=1000"),
        ("--over ofdm.fft_size=128,64 --over ofdm.prefix=16,64", "fft_size=64, ofdm.prefix=64"),
        ("--over link.scheme=alem,stem", "at link.scheme=stem"),
        ("--over link.scheme+1=alem", "needs numbers"),
        ("--over air.seed=1,2", "--first-seed"),
        ("--over air.robot.ppm=1 --over air.robot.ppm=2", "twice"),
        ("--over air.robot.ppm=0:99 --over air.relay.ppm=0:99 --seeds 11", "110,000 runs"),
        ("--over a=1 --over b=1 --over c=1 --out x.png", "a plot shows"),
        ("--seeds 0", "whole number"),
        ("--duration nan", "above zero"),
        ("--message-bytes 1", "--message-bytes"),
        ("--out sweep.txt", "must end in"),
        ("--set air.interference.file=/nowhere/trace.txt", "trace.txt"),
    ],
)
def test_bad_input_exits_2_before_anything_runs(options, words, requested):
    done = pnc("sweep", *options.split(), "--jobs", 1)
    assert (done.code, requested) == (2, [])
    assert words in done.stderr
