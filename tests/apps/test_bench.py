"""Tests that `pnc bench` runs, and that its comparisons are fair. No test judges a speed."""

import json

import pytest
from commands import pnc, pnc_json
from surface import key_paths

from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for


def test_bench_measures_every_part_and_our_decoders_are_as_accurate_as_gnu_radios(request):
    report = pnc_json("bench", "loopback", "--seconds", 0.5)
    assert set(report["nodes"]) == {"robot", "controller", "relay", "air"}
    released = json.loads(
        (request.config.rootpath / "tests/released/v1/json_keys.json").read_text()
    )
    assert set(released["bench"]) <= set(key_paths(report))
    plain, listed = (report["decoders"][name] for name in ("sc", "list_8"))
    assert plain["ours_fer"] > listed["ours_fer"] > 0
    assert plain["ours_fer"] == pytest.approx(plain["gnuradio_fer"], abs=0.02)
    assert listed["ours_fer"] <= listed["gnuradio_fer"] < plain["gnuradio_fer"]
    fixed = report["fixed_cost"]
    assert set(fixed["us_per_cycle"]) == set(report["nodes"])
    assert fixed["cycle_samples"] < schedule_for(load("loopback")).cycle / 4
    # Neither receiver may gain speed by skipping bursts. Ours needs the first one to synchronise.
    assert min(report["ofdm"][name]["delivered"] for name in ("ours", "gnuradio")) > 0.9
    assert 1.1 < report["ofdm"]["gnuradio"]["bits_per_sample"] < 2 * 48 / 80


def test_a_duration_out_of_range_is_refused():
    done = pnc("bench", "--seconds", 0)
    assert done.returncode == 2 and "0.5 to 600" in done.stderr
