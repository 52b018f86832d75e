"""Checks pnc survey on short recordings, against the settings of the channel emulator."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from in_process import pnc

from gr_pnc.air.channel.medium import Medium
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.observe.recording import find_recordings
from gr_pnc.roles import ENDS, ROLES
from gr_pnc.survey.report import report_on
from gr_pnc.survey.rig import Survey
from gr_pnc.testbed import Testbed

NOTCH = [[1, 0], [0, 0], [0, 0.6]]
STATIC_RIG = [
    "air.robot.ppm=3",
    "air.robot.phase_noise_deg=2",
    "air.robot.lo_leakage_db=-35",
    "air.robot.filter_delay_samples=30",
    "air.controller.delay_spread_ns=0",
    f"air.controller.taps={NOTCH}",
    *(f"air.{role}.ripple_db=0" for role in ROLES),
]


def recorded(folder, config, overrides, seconds):
    """Run the link, record all three nodes in `folder`, and return the folder."""
    Testbed(config, overrides, seconds, record=folder).run()
    return folder


def surveyed(*paths):
    """Return the survey's report on the recordings at these paths."""
    return report_on(Survey([each for path in paths for each in find_recordings(path)]))


@pytest.fixture(scope="module")
def static(tmp_path_factory):
    """Return the folder and the report of a 1.5 s recording of a rig with no fading."""
    folder = recorded(tmp_path_factory.mktemp("static"), None, STATIC_RIG, 1.5)
    return folder, pnc("survey", folder, "--out", folder / "rig.yaml", "--json").json


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """Return the folder of a recording that is too short for any estimate."""
    return recorded(tmp_path_factory.mktemp("short"), None, [*STATIC_RIG, "air.seed=2"], 0.1)


def test_the_figures_of_a_static_rig_match_its_settings(static):
    _, report = static
    robot = report["robot"]
    controller = report["controller"]
    for link, snr_db, ppm, phase_deg in ((robot, 22, 3, 5**0.5), (controller, 28, 2, 2**0.5)):
        assert link["snr_db"] == pytest.approx(snr_db, abs=0.5)
        assert link["uplink_snr_db"] == pytest.approx(snr_db, abs=0.5)
        assert (link["ppm"], link["clock_ppm"]) == pytest.approx((ppm, ppm), abs=0.03)
        assert link["link_wander_deg"] == pytest.approx(phase_deg, rel=0.2)
    assert robot["phase_noise_deg"] == pytest.approx(2, rel=0.2)
    assert robot["leakage_dbfs"] == pytest.approx(-35, abs=2)
    assert robot["round_trip_samples"] == pytest.approx(30 + 2 * 2, abs=0.7)
    # There are two paths, 1 µs apart, with the powers 1 and 0.36.
    assert controller["delay_spread_ns"] == pytest.approx(1000 * 0.6 / 1.36, rel=0.15)
    assert report["lead"]["advised_ms"] == 10
    assert Path(report["plot"]).read_bytes().startswith(b"\x89PNG")


def test_absent_effects_are_reported_as_unknown_with_a_reason(static):
    _, report = static
    for key in ("doppler_hz", "rician_k_db", "shadowing_db", "interference_db"):
        assert [report[end][key] for end in ENDS] == [None, None]
    missing = {f"{role}.{key}" for role in ROLES for key, v in report[role].items() if v is None}
    assert missing == set(report["unknown"])


def test_the_written_config_reproduces_the_rigs_frequency_response_and_goodput(static):
    config = load(static[0] / "rig.yaml")
    radians = np.linspace(-2.5, 2.5, 51)
    true, found = (
        np.abs(np.polyval([complex(*tap) for tap in taps], np.exp(1j * radians)))
        for taps in (NOTCH, config.air.controller.taps)
    )
    assert found / found.mean() == pytest.approx(true / true.mean(), abs=0.1)
    rig, imitation = (
        Testbed(each, ["link.adaptive=true"], 1).run()["to_robot"]["goodput_bps"]
        for each in (load(None, STATIC_RIG), config)
    )
    assert imitation == pytest.approx(rig, rel=0.15)


def test_the_channel_emulators_taps_filter_a_tone_and_keep_the_mean_gain():
    def gain(taps, radians):
        medium = Medium(load("ideal", [f"air.robot.taps={taps}"]))
        first = int(medium.crystals["robot"].local(1000))
        medium.send("robot", first, 0.1 * np.exp(1j * radians * np.arange(3000)))
        received = medium.noise_free_uplink("robot", int(medium.crystals["relay"].local(2000)), 500)
        return np.mean(np.abs(received) ** 2)

    taps = [[3, 0], *[[0, 0]] * 30, [0, 1.5]]
    for radians in (-1.0, 0.3, 2.0):
        expected = abs(3 + 1.5j * np.exp(-31j * radians)) ** 2 / (3**2 + 1.5**2)
        assert gain(taps, radians) / gain([], radians) == pytest.approx(expected, rel=0.04)
    with pytest.raises(BadInput, match="taps are all zero"):
        load("ideal", ["air.robot.taps=[[0, 0]]"])


def test_a_few_dozen_rayleigh_fades_are_not_mistaken_for_a_line_of_sight(tmp_path):
    """On this seed the power happens to vary as little as with a K factor of 0 dB."""
    link = ["doppler_hz=8", "rician_k_db=-100", "delay_spread_ns=60"]
    report = surveyed(
        recorded(tmp_path, None, ["air.seed=13", *(f"air.robot.{k}" for k in link)], 4)
    )
    assert report["robot"]["doppler_hz"] == pytest.approx(8, rel=0.15)
    assert report["robot"]["rician_k_db"] is None


def test_fading_is_separated_from_interference_on_an_adaptive_link(tmp_path):
    overrides = [
        "link.adaptive=true",
        "air.robot.doppler_hz=20",
        "air.robot.rician_k_db=6",
        "air.interference.sources=[{level_db: 30, duty: 0.05, burst_ms: 1}]",
    ]
    report = surveyed(recorded(tmp_path, None, overrides, 2))
    assert report["robot"]["doppler_hz"] == pytest.approx(20, rel=0.3)
    assert report["robot"]["rician_k_db"] == pytest.approx(6, abs=2)
    assert report["robot"]["snr_db"] == pytest.approx(22, abs=1)
    assert report["controller"]["doppler_hz"] is None
    for role in ROLES:
        assert report[role]["interference_duty"] == pytest.approx(0.05, rel=0.4)
        assert report[role]["interference_db"] == pytest.approx(30, abs=2)


def test_a_single_recording_gives_the_figures_of_its_own_link_only(static, tmp_path):
    done = pnc("survey", static[0] / "robot.sigmf-meta", "--plot", tmp_path / "one.png")
    snr = next(line for line in done.stdout.splitlines() if line.startswith("SNR, downlink"))
    assert float(snr.split()[3]) == pytest.approx(22, abs=0.5) and "unknown" in snr
    assert done.code == 0 and "the controller's recording is needed" in done.stdout


def test_a_very_short_recording_gives_unknown_figures(short):
    report = report_on(Survey(find_recordings(short), seconds=0.1))
    assert report["robot"]["snr_db"] is None and report["lead"] is None
    assert "record for longer" in report["unknown"]["robot.snr_db"]


def test_a_link_that_starts_late_in_the_recording_is_found(tmp_path):
    outage = "air.events=[{kind: outage, node: relay, at_s: 0, duration_ms: 600}]"
    recordings = find_recordings(recorded(tmp_path, None, [outage], 1))
    report = report_on(Survey(recordings, seconds=0.4))
    assert report["robot"]["uplink_snr_db"] == pytest.approx(22, abs=1)


def test_outages_lost_samples_and_clipping_do_not_corrupt_the_other_figures(tmp_path):
    events = (
        "air.events=[{kind: outage, at_s: 0.5, duration_ms: 700},"
        "{kind: overflow, node: controller, at_s: 1.3, samples: 5000}]"
    )
    report = surveyed(recorded(tmp_path, None, [events, "air.level_db=-3"], 1.8))
    assert report["robot"]["doppler_hz"] is None
    assert report["controller"]["clock_ppm"] == pytest.approx(2, abs=0.03)
    assert report["controller"]["evm_db"] > -35  # Its receiver clips.
    assert not report["interference"]["sources"]


def test_the_round_trip_includes_the_early_start_of_a_ranging_probe(tmp_path):
    delay = ["radio.guard_us=400", "air.robot.filter_delay_samples=300"]
    report = surveyed(recorded(tmp_path, "ideal", delay, 0.6))
    assert report["robot"]["round_trip_samples"] == pytest.approx(300 + 2 * 2, abs=0.5)


def test_the_start_of_a_recording_can_be_skipped(tmp_path):
    step = "air.events=[{kind: gain_step, at_s: 0.3, gain_db: -8}]"
    recordings = find_recordings(recorded(tmp_path, None, [step], 0.7))
    robot = report_on(Survey(recordings, skip=0.4))["robot"]
    assert (robot["snr_db"], robot["uplink_snr_db"]) == pytest.approx((14, 14), abs=1)
    assert robot["round_trip_samples"] == pytest.approx(4, abs=0.5)
    with pytest.raises(BadInput, match="lower --skip"):
        Survey(recordings, skip=2)


def test_recordings_with_no_link_are_refused(short, tmp_path):
    for role in ROLES:
        shutil.copy(short / f"{role}.sigmf-meta", tmp_path)
        noise = np.random.default_rng(1).normal(0, 0.01, 400_000).astype("<f4")
        noise.tofile(tmp_path / f"{role}.sigmf-data")
    done = pnc("survey", tmp_path, "--out", tmp_path / "rig.yaml")
    assert done.code == 2 and "there is no link in" in done.stderr
    assert not (tmp_path / "rig.yaml").exists()


@pytest.mark.parametrize("other", ["controller", "relay"])
def test_recordings_of_two_runs_are_detected_from_their_samples(static, tmp_path, other):
    """The two runs have the same clocks and metadata, so only their samples differ."""
    recorded(tmp_path, None, [*STATIC_RIG, "air.robot.snr_db=19"], 0.2)
    paths = static[0] / "robot.sigmf-meta", tmp_path / f"{other}.sigmf-meta"
    done = pnc("survey", *paths, "--seconds", 0.3)
    assert done.code == 2 and "two different runs" in done.stderr


def test_other_bad_input_is_refused(static, short, tmp_path):
    robot = static[0] / "robot.sigmf-meta"
    meta = json.loads((short / "relay.sigmf-meta").read_text())
    meta["global"]["pnc:config"]["link"]["lead_ms"] = 20
    (tmp_path / "relay.sigmf-meta").write_text(json.dumps(meta))
    shutil.copy(short / "relay.sigmf-data", tmp_path)
    for arguments, message in (
        ([robot, tmp_path], "their configs differ"),
        ([robot, short / "relay.sigmf-meta", "--seconds", 0.2], "two different runs"),
        ([robot, short / "robot.sigmf-meta"], "both the robot's"),
        ([Path(__file__).parents[1] / "released/v1/relay.sigmf-meta"], "air format 1"),
        ([robot, "--out", robot], "is a recording"),
        ([robot, "--seconds", 0], "above zero"),
    ):
        done = pnc("survey", *arguments)
        assert done.code == 2 and message in " ".join(done.stderr.split())
