"""Tests of `pnc design`, through its command line."""

import json
import shlex

import pytest
from in_process import pnc

from gr_pnc.config import load


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def test_the_design_for_537_bits_needs_less_snr_than_the_papers_design(tmp_path):
    out = tmp_path / "designed.yaml"
    asked = ["--bits", 537, "--robot-order", 3, "--levels", 4, "--fer", "1e-3"]
    report = pnc("design", *asked, "--out", out, "--json").json
    assert report["limit_snr_db"] < report["total_snr_db"] < 10.3
    run = pnc("simulate", out, "--total-snr", 10.3, "--frames", 15000, "--jobs", 1, "--json").json
    assert run["bits"] == report["bits"]
    assert run["bits"]["controller"] == 537
    assert run["bits"]["robot"] >= 281
    assert run["points"][0]["uplink_fer_ci"][1] < 1e-3
    assert pnc("check", out).code == 0


def test_the_written_config_differs_only_in_its_coding(tmp_path):
    out = tmp_path / "designed.yaml"
    overrides = ["coding.block_length=128", "coding.list_size=1", "air.robot.snr_db=17"]
    flags = [word for override in overrides for word in ("--set", override)]
    outcome = pnc(
        "design", "mobile", *flags, "--robot-snr", 9, "--controller-snr", 15, "--out", out
    )
    assert "Predicted" in outcome.stdout
    assert "Limit" in outcome.stdout
    before = load("mobile", overrides)
    after = load(out)
    assert (after.coding.block_length, after.coding.list_size) == (128, 1)
    assert after.coding.rates != before.coding.rates
    assert after.model_copy(update={"coding": before.coding}) == before


def test_exponents_units_and_file_names_with_spaces_are_accepted(tmp_path):
    out = tmp_path / "my design.json"
    outcome = pnc("design", "--bits", "1e3", "--set", "link.scheme=xor", "--out", out)
    assert json.loads(out.read_text())["coding"]["rates"] == list(load(out).coding.rates)
    check = shlex.split(outcome.stdout.partition("Check it")[2])
    run = pnc(*check[1:], "--frames", 10, "--jobs", 1, "--json").json
    assert (run["scheme"], run["bits"]["controller"]) == ("alem", 1000)
    snrs = ["--robot-snr", "9 dB", "--controller-snr", "15dB", "--robot-order", 3, "--levels", 4]
    assert pnc("design", *snrs, "--json").json["snr_db"]["robot"] == pytest.approx(9, abs=0.1)


def test_a_design_with_few_bits_for_the_robot_gives_a_warning():
    assert "--robot-order" in pnc("design", "--bits", 537, "--levels", 8).stderr
    assert not pnc("design", "--bits", 537).stderr


def test_the_error_for_too_many_bits_names_a_maximum_that_works():
    refused = pnc("design", "--bits", 1025, "--robot-order", 3, "--levels", 4)
    assert refused.code == 2
    assert "at most 1024 bits" in refused.stderr
    assert pnc("design", "--bits", 1024, "--json").json["level_bits"] == [256] * 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "either --bits"),
        ("--robot-snr 10", "both SNRs"),
        ("--bits 537 --robot-snr 10 --controller-snr 16", "either --bits"),
        ("--bits 0", "whole number"),
        ("--bits 1", "at least 2 bits"),
        ("--bits 1024 --set coding.check_bits=10", "1014 bits beside"),
        ("--robot-snr high --controller-snr 3", "number of dB"),
        ("--bits 537 --levels 9", "use 1 to 8"),
        ("--bits 537 --robot-order 9", "robot order of 9"),
        ("--bits 537 --robot-order 5 --levels 4", "use 1 to 4"),
        ("--bits 537 --fer 0", "--fer"),
        ("--bits 537 --fer nan", "--fer"),
        ("--bits 537 --list-size 0", "--list-size"),
        ("--robot-snr inf --controller-snr 3", "--robot-snr"),
        ("--robot-snr -24 --controller-snr -24 --levels 2", "raise the SNRs"),
        ("--bits 537 --set coding.code=ldpc", "polar"),
        ("--bits 537 --set coding.check_bits=0 --list-size 8", "check_bits"),
        ("--bits 537 --out no/such/folder.yaml", "cannot write"),
    ],
)
def test_bad_input_exits_2_and_names_its_cure(arguments, words):
    outcome = pnc("design", *arguments.split())
    assert (outcome.code, outcome.stdout) == (2, "")
    assert words in outcome.stderr


def test_the_figure_of_improvements_shows_lower_error_rates(tmp_path, monkeypatch):
    monkeypatch.setattr("gr_pnc.apps.figures.beyond._total_snrs_db", lambda coding, quick: [9.2])
    assert pnc("reproduce", "--only", "beyond", "--quick", "--jobs", 1, "--out", tmp_path).code == 0
    points = json.loads((tmp_path / "beyond.json").read_text())["points"]
    fers = {point["curve"]: point["uplink_fer"] for point in points}
    assert fers["The paper's design"] > fers["Designed rates"] > fers["List of 8"] > 0
    assert (tmp_path / "beyond.png").stat().st_size > 10_000
