"""Tests of `pnc reproduce`: the files that it writes, and the numbers that it reads from curves."""

import csv
import json
from dataclasses import replace

import pytest
from in_process import pnc

from gr_pnc.apps.figures.base import snr_at_fer
from gr_pnc.apps.sweeps import MonteCarloRunner

PAPERS_FIGURES = [
    "compression",
    "fer",
    "throughput",
    "fer_corrected",
    "throughput_corrected",
    "correction_time",
    "offsets",
    "dlem",
]
FIGURES = [*PAPERS_FIGURES, "codes", "stem_variants"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Return a folder with every figure in FIGURES, computed from 8 exchanges per point."""
    out = tmp_path_factory.mktemp("figures")
    measure = MonteCarloRunner.measure
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(
            MonteCarloRunner,
            "measure",
            lambda self, title, points: measure(
                self, title, [replace(p, frames=8) for p in points]
            ),
        )
        only = ["--only", FIGURES[0].upper(), "--only", ",".join(FIGURES[1:])]
        report = pnc("reproduce", "--out", out, "--quick", "--jobs", 1, "--json", *only).json
    assert list(report["figures"]) == FIGURES
    return out


def load(out, name):
    return json.loads((out / f"{name}.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_is_a_plot_with_its_data(out, name):
    assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    report = load(out, name)
    assert (report["format"], report["seed"], report["quick"]) == (1, 1, True)
    with (out / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        curves = [row["curve"] for row in csv.DictReader(file)]
    assert curves == [point["curve"] for point in report["points"]] != []


@pytest.mark.parametrize("name", ["fer", "fer_corrected", "offsets", "dlem"])
def test_the_papers_figures_use_its_own_correction_and_demapper(out, name):
    codings = [point["experiment"]["coding"] for point in load(out, name)["points"]]
    assert {(each["correction"], each["demapper"]) for each in codings} == {("polar", "modulo")}


def test_the_compression_rate_exceeds_the_entropy_and_falls_with_block_length(out):
    points = [p for p in load(out, "compression")["points"] if p["flip_probability"] <= 0.2]
    short, long = ([p for p in points if p["curve"] == f"N = {n}"] for n in (256, 1024))
    for first, second in zip(short, long, strict=True):
        assert first["entropy"] < second["compression_rate"] < first["compression_rate"]


def test_the_correction_is_longer_than_slot_3_at_385_bits_but_not_at_472(out):
    times = load(out, "correction_time")["findings"]
    assert times["385: slot 3, µs"] == pytest.approx(256 * 143 / 385)
    assert times["385: mean correction, µs"] > times["385: slot 3, µs"]
    assert times["472: mean correction, µs"] < times["472: slot 3, µs"]


def test_an_snr_is_interpolated_only_where_the_curve_crosses_the_error_rate():
    curve = [{"snr_db": db, "fer": fer} for db, fer in [(5, 1), (6, 1e-2), (7, 1e-4), (8, 0)]]
    assert snr_at_fer(curve, 1e-3) == pytest.approx(6.5)
    assert snr_at_fer(curve, 1e-5) is None


def test_bad_input_is_refused_before_any_work(tmp_path):
    unknown = pnc("reproduce", "--out", tmp_path / "new", "--only", "fig6")
    assert unknown.code == 2
    assert "fer_corrected" in unknown.stderr
    assert not (tmp_path / "new").exists()
    (tmp_path / "file").touch()
    assert pnc("reproduce", "--out", tmp_path / "file").code == 2
