"""Tests of a user's demapper, named as module:Class: its LLRs, and how its errors are reported."""

import sys
from pathlib import Path

import numpy as np
import pytest
from in_process import pnc

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping import make_demapper, observe
from gr_pnc.sim.exchange import Experiment
from gr_pnc.sim.journal import Journal, class_digest
from gr_pnc.sim.point import Point
from gr_pnc.sim.tally import Tally

EXAMPLE = "max_log_demapper:MaxLog"
CLASSES = """
import numpy as np
from scipy.special import logsumexp
from max_log_demapper import MaxLog

class Exact(MaxLog):
    def log_likelihoods(self, y, a, b):
        means = np.multiply.outer(a, self.robot) + np.multiply.outer(b, self.controller)
        return logsumexp(self.log_prior - abs(y[:, None, None] - means) ** 2, axis=2)

class Hard(MaxLog):
    def log_likelihoods(self, *arguments):
        logs = super().log_likelihoods(*arguments)
        logs = np.where(logs == logs.max(axis=1, keepdims=True), np.inf, -np.inf)
        logs[:3] = np.nan
        return logs

class Transposed(MaxLog):
    def log_likelihoods(self, *arguments):
        return super().log_likelihoods(*arguments).T

class Raises(MaxLog):
    def log_likelihoods(self, *arguments):
        return np.zeros(2) + np.zeros(3)

class NoMethod:
    def __init__(self, robot, controller, log_prior): pass

class NoArguments:
    def log_likelihoods(self, received, robot_gain, controller_gain): pass
"""


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    """Make the classes above and the examples importable, and yield the folder of the former."""
    folder = tmp_path_factory.mktemp("demappers")
    (folder / "own_demappers.py").write_text(CLASSES)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.syspath_prepend(Path(__file__).parents[2] / "examples")
        patch.setenv("XDG_CACHE_HOME", str(folder))
        yield folder
    sys.modules.pop("own_demappers", None)


@pytest.mark.parametrize(("orders", "rotation"), [((2, 3), 0), ((3, 4), 1), ((0, 5), 0)])
def test_an_exact_user_demapper_gives_the_llrs_of_the_joint_demapper(orders, rotation):
    rng = np.random.default_rng(1)
    values = (rng.normal(size=(3, 1, 300, 2)) @ [1, 1j]).astype(np.complex64)
    observation = observe(*values, 0.4)
    known = rng.integers(0, 256, (300, 1), np.uint8)
    constellations = [Constellation.hypercube(order) for order in orders]
    built_in, users = (
        make_demapper(name, *constellations, rotation, orders[1])(observation)
        for name in ("joint", "own_demappers:Exact")
    )
    for level in range(3):
        expected = np.clip(built_in(level, known), -8, 8)
        # The built-in demapper flattens likelihoods that are below 2^-60 of the largest.
        assert np.mean(abs(np.clip(users(level, known), -8, 8) - expected) < 0.03) > 0.97


@pytest.mark.parametrize("correction", ["polar", "syndrome", "shaping"])
def test_the_example_carries_data_in_the_simulator(correction):
    coding = f"{{demapper: '{EXAMPLE}', rates: [0, 0.4, 0.55, 0.9], correction: {correction}}}"
    options = ["--set", f"coding={coding}", "--set", "link.scheme=alem"]
    report = pnc("simulate", *options, "--snr", "2,18", "--frames", 30, "--json").json
    assert [point["fer"] for point in report["points"]] == [1, 0]


def test_a_shaped_robot_is_decoded_alone():
    codec = pnc_codec(Coding(demapper=EXAMPLE, rates=(0, 0.4, 0.55, 0.9), correction="shaping"))
    bits = np.random.default_rng(1).integers(0, 2, (4, codec.bits["robot"]), np.uint8)
    decoded = codec.decode_alone("robot", 2j * codec.modulate("robot", bits), 0.05, gain=2j)
    assert np.array_equal(decoded.bits, bits)


def test_infinite_log_likelihoods_are_certain_and_nans_are_erasures():
    link = point_to_point(Coding(demapper="own_demappers:Hard"), "robot")
    bits = np.random.default_rng(1).integers(0, 2, (4, link.bits), np.uint8)
    assert np.array_equal(link.decode(link.modulate(bits), 0.05).bits, bits)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("exact", "use modulo, joint, or your own as module:Class"),
        ("nowhere:Exact", "is it on PYTHONPATH?"),
        ("own_demappers:NoMethod", "log_likelihoods(self, received, robot_gain, controller_gain)"),
        ("own_demappers:NoArguments", "__init__(self, robot, controller, log_prior)"),
    ],
)
def test_a_name_that_is_not_a_demapper_is_refused_before_anything_runs(name, words):
    done = pnc("check", "--set", f"coding.demapper={name}")
    assert done.code == 2
    assert words in done.stderr


@pytest.mark.parametrize(
    ("name", "words"),
    [("Transposed", r"shape \(symbols, classes\)"), ("Raises", "line 24 of .*own_")],
)
def test_an_error_in_a_user_demapper_is_reported_with_its_cause(name, words):
    link = point_to_point(Coding(demapper=f"own_demappers:{name}"), "robot")
    with pytest.raises(BadInput, match=words):
        link.decode(np.zeros((1, 256), np.complex64), 0.1)


def test_the_journal_discards_the_counts_of_a_demapper_that_was_edited(folder, tmp_path):
    point = Point(Experiment(coding=Coding(demapper="own_demappers:Exact")), 0.1, 1000)
    Journal(tmp_path).save(point, Tally(frames=500))
    assert Journal(tmp_path).load(point).frames == 500
    (folder / "own_demappers.py").write_text(CLASSES + "# edited\n")
    class_digest.cache_clear()
    assert Journal(tmp_path).load(point) == Tally()
