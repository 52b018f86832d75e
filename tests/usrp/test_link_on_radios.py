"""Tests of the whole link in lock-step, with hardware impairments. Every byte is checked."""

import pytest
from radio_rig import with_gain_control

from gr_pnc.roles import ENDS, ROLES
from gr_pnc.testbed import Testbed


def for_all_nodes(*settings):
    """Return overrides that apply each KEY=VALUE setting to all three nodes' emulated radios."""
    return [f"air.{role}.{setting}" for role in ROLES for setting in settings]


def delivered_bytes(bed, start, stop):
    """Return the bytes delivered in both directions between two simulated times, in seconds."""
    before = bed.run(start)
    after = bed.run(stop)
    assert after["ok"], after["error"]
    return sum(after[f"to_{end}"]["bytes"] - before[f"to_{end}"]["bytes"] for end in ENDS)


def outage(node, at_s, duration_ms):
    """Return the YAML of one outage in `air.events`."""
    return f"{{kind: outage, node: {node}, at_s: {at_s}, duration_ms: {duration_ms}}}"


@pytest.mark.parametrize(
    ("config", "keys"),
    [
        ("b200", []),
        ("b200", ["radio.sample_rate=1M", "radio.guard_us=100"]),
        ("x310", []),
        ("loopback", ["radio.guard_us=200", *for_all_nodes("filter_delay_samples=64")]),
    ],
    ids=["b200", "slow b200", "x310", "64 samples"],
)
@pytest.mark.parametrize("last", ENDS)
def test_an_end_node_joins_last_without_disturbing_the_other_and_recovers_from_an_outage(
    config, keys, last
):
    events = f"air.events=[{outage(last, 0, 150)}, {outage(last, 0.45, 200)}]"
    bed = Testbed(config, [*keys, events], duration=1000)
    bed.run(0.1)
    contexts, first = bed._nodes["relay"].link._control.contexts, {*ENDS} - {last}
    for step in range(100, 400, 5):
        bed.run(step / 1e3)
        assert [contexts[end].silent_cycles for end in first] == [0]
    assert delivered_bytes(bed, 0.4, 0.45) > 0
    assert delivered_bytes(bed, 0.7, 0.85) > 0


@pytest.mark.parametrize(
    ("config", "air", "without_remedy"),
    [
        ("x310", for_all_nodes("lost_tail_samples=45"), "tail_samples=0"),
        ("n210", ["air.controller.snr_db=43", "air.controller.lo_leakage_db=-30"], "lo_offset=0"),
        ("x310", for_all_nodes("switch_on_us=130"), "pad_us=0"),
    ],
    ids=["lost tail", "LO leakage", "switch-on"],
)
def test_the_packaged_config_compensates_for_an_emulated_impairment(config, air, without_remedy):
    def bytes_with(*keys):
        return delivered_bytes(
            Testbed(config, ["link.adaptive=true", *air, *keys], duration=1000), 0, 0.6
        )

    assert bytes_with(f"radio.usrp.{without_remedy}") < 0.85 * bytes_with()


@pytest.mark.parametrize("error_db", [-15, 15])
def test_automatic_gain_finds_the_best_transmit_gain_of_the_weaker_end_node(error_db):
    """The amplifiers compress by 1 dB at 70 dB, and the robot's SINR is best near 60 dB."""
    gains = f"tx_gain_db={50 + error_db}", f"rx_gain_db={35 + error_db}", "max_tx_gain_db=65"
    keys = [f"radio.{role}.{each}" for role in ROLES for each in gains]
    keys += for_all_nodes("rated_tx_gain_db=50", "rated_rx_gain_db=35")
    bed, controls = with_gain_control(
        "b200", [*keys, "radio.usrp.auto_gain=true", "link.adaptive=true"]
    )
    fixed = Testbed("b200", ["link.adaptive=true", *for_all_nodes("rated_tx_gain_db=21")], 1000)
    assert delivered_bytes(bed, 3, 4) > 0.9 * delivered_bytes(fixed, 0, 2) / 2
    robot = controls["robot"]
    assert 56 <= robot.tx_db - robot._feedback().mean_backoff_db <= 62


def test_the_rate_control_recovers_from_what_it_learnt_at_the_wrong_gains():
    def gains(tx_db, rx_db):
        settings = f"tx_gain_db={tx_db}", f"rx_gain_db={rx_db}", "max_tx_gain_db=31"
        rated = for_all_nodes("rated_tx_gain_db=16", "rated_rx_gain_db=16")
        own = [f"radio.{role}.{each}" for role in ROLES for each in settings]
        return [*own, *rated, "link.adaptive=true", "air.seed=4"]

    bed, _ = with_gain_control("x310", [*gains(1, 1), "radio.usrp.auto_gain=true"])
    assert delivered_bytes(bed, 3, 5) > 0.9 * delivered_bytes(
        Testbed("x310", gains(25, 11.5), 1000), 2, 4
    )


@pytest.mark.parametrize(
    ("args", "delay", "by_s"),
    [("type=b200", 135, 0.12), ("type=b200", 0, 0.3), ("''", 200, 0.3)],
    ids=["as named", "faster than named", "not named"],
)
def test_a_robot_joins_last_though_the_round_trip_outlasts_its_control_symbols(args, delay, by_s):
    keys = ["radio.sample_rate=16M", "link.lead_ms=2", f"radio.usrp.args={args}"]
    keys += [
        f"air.events=[{outage('robot', 0, 40)}]",
        *for_all_nodes(f"filter_delay_samples={delay}"),
    ]
    assert delivered_bytes(Testbed("ideal", keys, duration=1000), 0, by_s) > 0
