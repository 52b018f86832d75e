"""Short runs on the difficult channels, which guard the figures of docs/goodput.md."""

import pytest

from gr_pnc.testbed import Testbed

FIXED = ["link.adaptive=false", "link.scheme=dlem"]
FAST = ["air.robot.channel=tdl-d", "air.robot.doppler_hz=113"]
POOR_CRYSTALS = [
    "air.robot.phase_noise_deg=3.2",
    "air.robot.phase_noise_separate=0.3",
    "air.controller.phase_noise_deg=2",
]


def run(config, *overrides, duration=1.0, **traffic):
    """Run the testbed, assert that the run succeeded, and return its report."""
    report = Testbed(config, overrides, duration, **traffic).run()
    assert report["ok"], report["error"]
    return report


@pytest.mark.parametrize(
    ("config", "overrides", "min_kbps"),
    [
        ("factory", FIXED, 540),
        ("factory", [], 750),
        ("factory", FIXED + FAST, 540),
        ("factory", FAST, 750),
        ("busy_band", FIXED, 400),
        ("busy_band", [], 900),
    ],
    ids=str,
)
def test_the_link_stays_up(config, overrides, min_kbps):
    assert run(config, *overrides, duration=1.5)["to_robot"]["goodput_bps"] > 1e3 * min_kbps


@pytest.mark.parametrize(
    ("config", "overrides", "uses_pnc"),
    [
        ("loopback", [], True),
        ("factory", ["air.robot.doppler_hz=40"], False),
        ("loopback", [*POOR_CRYSTALS, "air.seed=101"], False),
    ],
)
def test_the_relay_chooses_pnc_only_where_the_end_nodes_can_align(config, overrides, uses_pnc):
    shares = run(config, "link.adaptive=true", "link.scheme=auto", *overrides)["schemes"]
    assert sum(shares.values()) == pytest.approx(1)
    assert (shares.get("alem", 0) + shares.get("slem", 0) > 0.5) == uses_pnc


def test_commands_meet_their_deadline_beside_a_full_load():
    report = run("control", duration=1.5, message_bytes=56, bulk=True)
    for direction in (report["to_robot"], report["to_controller"]):
        assert direction["on_time"] > 0.97 and direction["latency_tail"][-1][0] <= 40
        assert direction["bytes"] > 1.3 * 150 * 56


def test_an_outage_loses_few_commands_beyond_those_sent_during_it():
    outage = "air.events=[{kind: outage, at_s: 0.4, duration_ms: 500}]"
    direction = run("control", outage, duration=1.5, message_bytes=56)["to_robot"]
    assert 45 <= direction["longest_miss_run"] <= 75
    assert direction["latency_tail"][-1][0] <= 40
