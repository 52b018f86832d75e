"""What users wrote against a release, or stored with it, still works.

The folder v1 holds the fixtures of commit 4434ce9, and v2 those of commit fc5062b.
"""

import csv
import hashlib
import json
import lzma
import shutil
import sys
from pathlib import Path

import pytest
from commands import pnc_json
from in_process import pnc
from surface import key_paths, surface
from taps import keys_seen, tapped

from gr_pnc.apps.flowgraph import compiled
from gr_pnc.testbed import Testbed

V1, V2 = (Path(__file__).parent / name for name in ("v1", "v2"))
each_release = pytest.mark.parametrize("release", [V1, V2], ids=["v1", "v2"])


def stored(release, name):
    return json.loads((release / name).read_text())


def assert_has_released_keys(release, command, report):
    assert set(stored(release, "json_keys.json")[command]) - set(key_paths(report)) == set()


def holds(now, then):
    """Return whether `now` has every value of `then`. It may have more keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then


def unpack_recording(release, role, folder):
    shutil.copy(release / f"{role}.sigmf-meta", folder)
    samples = lzma.decompress((release / f"{role}.sigmf-data.xz").read_bytes())
    (folder / f"{role}.sigmf-data").write_bytes(samples)


@each_release
def test_every_name_argument_flag_and_port_is_still_there(release):
    assert set((release / "surface.txt").read_text().splitlines()) - surface() == set()


@pytest.mark.parametrize(
    "file",
    [release / name for release in (V1, V2) for name in stored(release, "configs.json")],
    ids=lambda file: f"{file.parent.name}/{file.name}",
)
def test_a_released_config_means_what_it_did(file, tmp_path):
    then = stored(file.parent, "configs.json")[file.name]
    (tmp_path / "printed.yaml").write_text(json.dumps(then))
    for each in (file, tmp_path / "printed.yaml"):
        assert holds(pnc("check", each, "--json").json["config"], then)


@each_release
def test_released_flowgraphs_carry_a_load(release):
    roles = ("relay", "robot", "controller")
    own = [f"--flowgraph={role}={release / role}.grc" for role in roles]
    report = pnc_json("loopback", "--duration=0.4", *own)
    assert report["to_robot"]["bytes"] > 15_000
    assert_has_released_keys(release, "loopback", report)


@each_release
def test_user_blocks_on_every_connection_find_the_released_keys_and_types(
    release, tmp_path, monkeypatch
):
    monkeypatch.setenv("TAP_LOG", str(tmp_path / "log"))
    report = pnc_json("loopback", "--duration=0.3", *tapped(release, tmp_path))
    assert report["to_robot"]["bytes"] > 10_000
    assert set(stored(release, "pdu_keys.json")) - set(keys_seen(tmp_path / "log")) == set()


@each_release
@pytest.mark.parametrize("name", ["monitor", "playground"])
def test_released_windows_compile(release, name):
    assert list(compiled(release / f"{name}.grc").glob("*.py"))


@each_release
@pytest.mark.parametrize("role", ["relay", "robot"])
def test_a_released_adaptive_recording_decodes_to_the_same_bytes(release, role, tmp_path):
    unpack_recording(release, role, tmp_path)
    report = pnc("replay", tmp_path, "--out", tmp_path / "out", "--json").json
    digest = hashlib.sha256((tmp_path / "out").read_bytes()).hexdigest()
    assert holds(report | {"sha256": digest}, stored(release, "decoded.json")[role])
    if role == "robot":
        assert_has_released_keys(release, "replay", report)


@pytest.mark.parametrize(
    "arguments",
    ["check", "simulate --snr=7 --frames=500", "design --bits=300 --list-size=1", "doctor"],
)
def test_reports_keep_their_keys(arguments):
    report = pnc(*arguments.split(), "--json").json
    for release in (V1, V2):
        assert_has_released_keys(release, arguments.split()[0], report)


def test_the_report_on_messages_with_a_deadline_keeps_its_keys():
    report = pnc_json("loopback", "control", "--duration=0.4", "--message-bytes=56")
    assert_has_released_keys(V2, "control", report)


@pytest.mark.parametrize(
    "overrides",
    [
        ["coding.demapper=max_log_demapper:MaxLog"],
        ["link.precoder=regularised_precoder:Regularised"],
        ["link.rate_control=threshold_rate_control:Threshold", "link.adaptive=true"],
    ],
    ids=["demapper", "precoder", "rate control"],
)
def test_a_released_plug_in_carries_a_load(overrides, tmp_path, monkeypatch):
    # The copy has a name of its own, because other tests import today's example.
    key, _, target = overrides[0].partition("=")
    module = target.partition(":")[0]
    shutil.copy(V2 / f"{module}.py", tmp_path / f"released_{module}.py")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    report = Testbed(None, [f"{key}=released_{target}", *overrides[1:]], duration=0.4).run()
    assert report["ok"]
    assert report["to_robot"]["bytes"] > 15_000


def test_a_saved_sweep_can_be_run_again_and_gives_the_same_keys_and_columns(tmp_path):
    saved = stored(V2, "sweep.json")
    (tmp_path / "config.yaml").write_text(json.dumps(saved["config"]))
    options = "--over=link.scheme=alem,xor", "--seeds=2", "--duration=0.3", "--jobs=1"
    table = tmp_path / "sweep.csv"
    report = pnc("sweep", tmp_path / "config.yaml", *options, "--out", table, "--json").json
    assert set(key_paths(saved)) - set(key_paths(report)) == set()
    assert holds(report["config"], saved["config"])
    now, then = (next(csv.reader(f.read_text().splitlines())) for f in (table, V2 / "sweep.csv"))
    assert set(then) - set(now) == set()


def test_a_released_recording_gives_the_survey_that_was_saved(tmp_path):
    for role in ("relay", "robot"):
        unpack_recording(V2, role, tmp_path)
    saved, report = stored(V2, "survey.json"), pnc("survey", tmp_path, "--json").json
    assert {key for key in key_paths(saved) if ".unknown." not in key} <= set(key_paths(report))
    for key, tolerance in (("snr_db", 0.5), ("uplink_snr_db", 0.5), ("ppm", 0.02)):
        assert report["robot"][key] == pytest.approx(saved["robot"][key], abs=tolerance)
