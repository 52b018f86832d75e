"""Tests of `pnc simulate`: its report, output files, error messages and resuming."""

import csv
import json
import signal
import subprocess
import sys
import time

import pytest
from in_process import pnc

from gr_pnc import __version__
from gr_pnc.apps.tables import write_csv

SHORT = ("simulate", "--snr", "6:7:0.5", "--frames", 100)


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


def test_the_json_has_the_documented_keys_and_says_how_it_was_made():
    report = pnc(*SHORT, "--seed", 7, "--json").json
    assert (report["format"], report["version"], report["seed"]) == (1, __version__, 7)
    assert report["bits"] == {"robot": 281, "controller": 537}
    assert [point["snr_db"] for point in report["points"]] == [6, 6.5, 7]
    for point in report["points"]:
        assert {"noise_var", "uplink_fer", "throughput_bps", "correction_bits"} <= point.keys()
        assert point["frames"] == 100
        assert point["power"] == {"robot": 1, "controller": 2.5}
        assert point["fer_ci"][0] <= point["fer"] <= point["fer_ci"][1]


def test_the_config_and_seed_in_a_result_reproduce_it(tmp_path):
    first = pnc(*SHORT, "--set", "link.scheme=SLEM", "--seed", 3, "--json").json
    (tmp_path / "again.yaml").write_text(json.dumps(first["config"]))
    assert pnc(*SHORT, "again.yaml", "--seed", first["seed"], "--json").json == first


def test_the_three_ways_to_set_the_noise_agree():
    def point(*noise):
        return pnc("simulate", *noise, "--frames", "1e2", "--json").json["points"][0]

    first = point("--snr", "7 dB")
    assert point("--noise-var", first["noise_var"]) == first
    assert point("--total-snr", first["total_snr_db"])["errors"] == first["errors"]


def test_the_table_and_every_kind_of_file_hold_the_same_results(tmp_path):
    names = ["r.json", "r.csv", "r.png", "r.svg", "r.pdf"]
    outcome = pnc(*SHORT, *(word for name in names for word in ("--out", name)))
    report = json.loads((tmp_path / "r.json").read_text())
    with (tmp_path / "r.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    for point, row in zip(report["points"], rows, strict=True):
        assert f"{point['fer']:.2e}" in outcome.stdout
        assert [float(row["fer_low"]), float(row["fer_high"])] == point["fer_ci"]
        assert (row["format"], row["version"], row["seed"]) == ("1", __version__, "1")
        assert json.loads(row["config"]) == report["config"]
    for name in names[2:]:
        assert f'"version": "{__version__}"'.encode() in (tmp_path / name).read_bytes()


def test_csv_text_is_escaped_against_formulas_but_negative_numbers_are_not(tmp_path):
    texts = ["=1+1", "+1", "-1", "@A1", "\t=1", "\r=1"]
    write_csv(tmp_path / "t.csv", [{"curve": text, "snr_db": -1.5} for text in [*texts, 'π, "a"']])
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["curve"] for row in rows] == ["'" + text for text in texts] + ['π, "a"']
    assert {row["snr_db"] for row in rows} == {"-1.5"}


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["--snr", ""], "such as 4:9:0.5"),
        (["--snr", "9:4:0.5"], "4:9:0.5"),
        (["--snr", "4:9:0"], "4:9:0.5"),
        (["--snr", "4:9:-1"], "4:9:0.5"),
        (["--snr", "4-9"], "FIRST:LAST:STEP"),
        (["--snr", "nan"], "±100 dB"),
        (["--snr", "4:9:1e-9"], "larger step"),
        (["--snr", "8", "--noise-var", "0.1"], "only one"),
        (["--noise-var", "0"], "from 1e-12"),
        (["--frames", "0"], "whole number"),
        (["--frames", "2,5"], "whole number"),
        (["--errors", "inf"], "whole number"),
        (["--gain-offset", "-1"], "from 0.01"),
        (["--phase-offset", "9"], "from -2"),
        (["--set", "coding.code=ldpc", "--set", "coding.block_length=648"], "512, 1024"),
        (["--set", "coding.code=turbo"], "polar, ldpc, convolutional"),
        (["--out", "r.xlsx"], ".json, .csv"),
        (["--out", "missing/r.csv"], "No such file"),
        (["--jobs", "2", "--scheduler", "tcp://127.0.0.1:0"], "only one"),
    ],
)
def test_bad_input_exits_2_and_says_what_would_work(arguments, cure):
    outcome = pnc("simulate", *arguments)
    assert (outcome.code, outcome.stdout) == (2, "")
    assert cure in outcome.stderr


def test_ctrl_c_keeps_the_old_file_and_the_same_command_resumes(tmp_path):
    arguments = ["simulate", "--snr", "7", "--frames", "1e9", "--jobs", "1", "--out", "r.json"]
    (tmp_path / "r.json").write_text("old")

    def saved_frames():
        files = (tmp_path / "cache/gr-pnc/sweeps").glob("[!.]*.json")
        return [json.loads(file.read_text())["tally"]["frames"] for file in files]

    def interrupt_at_the_first_save():
        before = saved_frames()
        command = [sys.executable, "-m", "gr_pnc.apps", *arguments]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                while saved_frames() == before and process.poll() is None:
                    time.sleep(0.02)
                process.send_signal(signal.SIGINT)
                _, stderr = process.communicate(timeout=60)
            finally:
                process.kill()
        assert process.returncode == 130
        assert stderr == "pnc: interrupted; run the same command again to continue\n"
        (frames,) = saved_frames()
        return frames

    assert interrupt_at_the_first_save() < interrupt_at_the_first_save()
    assert (tmp_path / "r.json").read_text() == "old"
