"""That the benchmarks run and compare like with like. No test judges a speed."""

import pytest
from commands import pnc, pnc_json


def test_bench_measures_every_part_and_both_decoders_make_the_same_errors():
    report = pnc_json("bench", "loopback", "--seconds", 0.5)
    assert set(report["nodes"]) == {"robot", "controller", "relay", "air"}
    plain, listed = (report["decoders"][name] for name in ("sc", "list_8"))
    assert plain["ours_fer"] > listed["ours_fer"] > 0
    for decoder in (plain, listed):
        assert decoder["ours_fer"] == pytest.approx(decoder["gnuradio_fer"], abs=0.02)


def test_a_length_out_of_range_is_refused():
    done = pnc("bench", "--seconds", 0)
    assert done.returncode == 2 and "0.5 to 600" in done.stderr
