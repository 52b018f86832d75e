"""Tests of a user's own precoder and rate control, in the testbed and in the flowgraphs."""

import os
import sys
from pathlib import Path

import pytest
from commands import pnc, pnc_json, sets
from in_process import pnc as pnc_in_process

from gr_pnc.errors import BadInput
from gr_pnc.testbed import Testbed

EXAMPLES = Path(__file__).parents[2] / "examples"
PRECODER = "link.precoder=regularised_precoder:Regularised"
RATE_CONTROL = "link.rate_control=threshold_rate_control:Threshold"
PLUGIN_SOURCE = """
import sys
import numpy as np
from gr_pnc.link.format.modes import ModeSpec

class Empty:
    def __init__(self, given): pass

class NoArgument:
    def weights(self, channel): pass
    def choose(self, seen): pass

def gives(make):
    return type("Gives", (Empty,), dict.fromkeys(("weights", "choose"), lambda _, x: make(x)))

class Raises(Empty):
    def weights(self, channel):
        raise KeyError("two", "lines\\n")
    choose = weights

class RaisesAtOnce(Raises):
    def __init__(self, given):
        raise ValueError("two\\nlines")

class RaisesLater(Raises):
    calls = 0
    def weights(self, channel):
        self.calls += 1
        return 1 / channel if self.calls < 20 else super().weights(channel)

Exits = gives(lambda _: sys.exit(0))
Text = gives(lambda _: "fast")
Table = gives(lambda _: np.ones((7, 7)))
Nothing = gives(lambda _: None)
Zeros = gives(lambda channel: 0 * channel)
Nans = gives(lambda channel: np.nan * channel)
Huge = gives(lambda channel: 1e200 / channel.astype(complex))
Scrambles = gives(lambda channel: 1j ** np.arange(len(channel)) / channel)
NoSuchRow = gives(lambda _: ModeSpec("alem", 10_000))
NoSuchScheme = gives(lambda _: ModeSpec("xor"))
RowsAsArray = gives(lambda _: ModeSpec("alem", np.arange(2)))
Fixed = gives(lambda _: ModeSpec("alem", 5, to_robot=4))
"""


@pytest.fixture(autouse=True)
def on_the_path(tmp_path, monkeypatch):
    """Make the examples and the test's plug-in modules importable, here and in new processes."""
    (tmp_path / "mine.py").write_text(PLUGIN_SOURCE)
    (tmp_path / "needs_more.py").write_text("\nimport not_installed")
    for folder in (EXAMPLES, tmp_path):
        monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", f"{EXAMPLES}{os.pathsep}{tmp_path}")
    monkeypatch.delitem(sys.modules, "mine", raising=False)


def run(*overrides, duration=0.4):
    """Run the testbed with a load of `duration` seconds, and return its report."""
    return Testbed(None, overrides, duration=duration).run(2 * duration)


def test_the_precoder_weights_are_applied_whatever_their_scale():
    usual = run()["to_robot"]["bytes"]
    for own in (PRECODER, "link.precoder=mine:Huge"):
        assert run(own)["to_robot"]["bytes"] > 0.9 * usual > 10_000
    # Bad weights corrupt blocks, until the relay tells the end nodes to stop precoding.
    scrambled = run("link.precoder=mine:Scrambles")
    assert run()["uplink_fer"] == 0 and scrambled["uplink_fer"] > 0.04
    assert scrambled["to_robot"]["bytes"] > 0.5 * usual


def test_the_example_rate_control_follows_the_snr():
    weak, strong = (
        run("link.adaptive=true", RATE_CONTROL, *(f"air.{end}.snr_db={db}" for end, db in snrs))
        for snrs in ((("robot", 14), ("controller", 18)), (("robot", 28), ("controller", 34)))
    )
    assert weak["ok"] and strong["ok"] and max(weak["uplink_fer"], strong["uplink_fer"]) < 0.1
    assert strong["to_robot"]["bytes"] > 1.5 * weak["to_robot"]["bytes"] > 10_000


def test_the_mode_that_a_rate_control_chooses_is_the_one_used():
    bed = Testbed(None, ["link.adaptive=true", "link.rate_control=mine:Fixed"], duration=0.4)
    space, used = bed._nodes["relay"].link._schedule.space, bed.run()["modes"][0]
    assert used["rates"] == list(space.pnc[5].coding.rates)
    assert used["hop_bits"]["to_robot"] == space.single_user_bits[4]


def test_both_examples_give_the_same_run_in_the_flowgraphs():
    pytest.importorskip("gnuradio")
    overrides = ["link.adaptive=true", PRECODER, RATE_CONTROL]
    in_flowgraphs, in_testbed = (
        pnc_json("loopback", "--duration=0.4", *sets(*overrides)),
        run(*overrides),
    )
    assert in_flowgraphs["modes"] == in_testbed["modes"] != run("link.adaptive=true")["modes"]
    assert in_flowgraphs["to_robot"]["bytes"] == in_testbed["to_robot"]["bytes"] > 10_000


@pytest.mark.parametrize("command", ["check", "loopback", "run relay", "sweep"])
@pytest.mark.parametrize(
    ("setting", "expected_text"),
    [
        ("precoder=mine:Empty", "needs a method weights(self, channel)"),
        ("precoder=mine:NoArgument", "needs a method __init__(self, numerology)"),
        ("precoder=zero_forcing", "use inversion, or your own as module:Class"),
        ("precoder=mine:Typo", "has no Typo; its classes are: Empty, NoArgument"),
        ("precoder=needs_more:X", "at line 2 of"),
        ("rate_control=mine:Empty", "needs a method choose(self, seen)"),
        ("rate_control=absent:X", "is it on PYTHONPATH?"),
        ("rate_control=mine:gives", "is not a class"),
    ],
)
def test_an_unsuitable_plugin_is_refused_before_anything_runs(command, setting, expected_text):
    outcome = pnc_in_process(*command.split(), *sets("link.adaptive=true", f"link.{setting}"))
    assert (outcome.code, outcome.stdout, expected_text in outcome.stderr) == (2, "", True), (
        outcome.stderr
    )


@pytest.mark.parametrize(
    ("key", "name", "expected_text"),
    [
        *(
            (key, name, expected_text)
            for key in ("precoder", "rate_control")
            for name, expected_text in (
                ("Raises", r"mine:Raises failed at line 18 of .*mine.py: KeyError"),
                ("RaisesAtOnce", "failed at line 23 .* ValueError: two lines"),
                ("Exits", "SystemExit"),
            )
        ),
        *(
            ("precoder", name, "must return 52 finite weights")
            for name in ("Text", "Table", "Nothing", "Zeros", "Nans")
        ),
        *(
            ("rate_control", name, "return None, or a ModeSpec")
            for name in ("Text", "Table", "NoSuchRow", "NoSuchScheme", "RowsAsArray")
        ),
    ],
)
def test_a_fault_in_a_plugin_is_reported_in_one_line(key, name, expected_text):
    with pytest.raises(BadInput, match=expected_text) as raised:
        run("link.adaptive=true", f"link.{key}=mine:{name}")
    assert "\n" not in str(raised.value)


def test_a_class_that_raises_ends_the_flowgraphs_and_its_recording_replays_without_it(tmp_path):
    pytest.importorskip("gnuradio")
    own = sets("link.adaptive=true", RATE_CONTROL, "link.precoder=mine:RaisesLater")
    done = pnc("loopback", "--record", tmp_path / "recorded", *own)
    assert done.returncode == 1
    assert "the precoder mine:RaisesLater failed at line 18" in done.stderr.splitlines()[-1]
    pnc_in_process("replay", tmp_path / "recorded", "--role=robot", "--json")
    assert "mine" not in sys.modules and (tmp_path / "recorded" / "robot.png").exists()
