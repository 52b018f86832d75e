"""The parts of the adaptive link, each against a closed form or a brute-force search."""

import itertools
import math
import random

import numpy as np
import pytest

from gr_pnc.config import load
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.link.adaptation.frame_size import FrameSizer
from gr_pnc.link.adaptation.misalignment import equivalent_snr_db, penalties_db
from gr_pnc.link.format import frames
from gr_pnc.link.format.mode_space import bytes_in_turn
from gr_pnc.link.format.modes import SCHEMES, ModePlan, ModeSpec
from gr_pnc.link.format.schedule import schedule_for


def some_spec(rng, space):
    scheme, single = rng.choice(SCHEMES), len(space.single_user)
    if scheme in ("alem", "slem"):
        return ModeSpec(scheme, rng.randrange(len(space.pnc)), to_robot=rng.randrange(single))
    return ModeSpec(scheme, 0, *rng.choices(range(single), k=4), rng.randrange(4))


@pytest.mark.parametrize(
    "overrides", [[], ["link.lead_ms=3"], ["link.cycle_ms=3"], ["ofdm.fft_size=256"]], ids=str
)
def test_every_mode_has_one_number_and_fits_its_cycle_even_while_it_changes(overrides):
    schedule, rng = schedule_for(load("factory", overrides)), random.Random(1)
    length, built = schedule.numerology.symbol_samples, []
    for spec in (some_spec(rng, schedule.space) for _ in range(60)):
        assert ModeSpec.numbered(spec.number) == spec
        built += [spec.number] if schedule.find_mode(spec.number) else []
    assert len(built) > 20

    def samples(plan):
        uplink = schedule.mode(plan.at(schedule.depth + 1)).payload_symbols
        symbols = schedule.downlink_symbols(plan) + uplink + schedule.uplink.overhead
        return symbols * length + 2 * schedule.guard

    for number, following in itertools.pairwise(built):
        whole = schedule.downlink.overhead + schedule.mode(number).downlink_symbols
        assert schedule.downlink_symbols(ModePlan(number)) == whole
        for switch_in in range(schedule.one_way + 2):
            assert samples(ModePlan(number, following, switch_in)) <= schedule.cycle


@pytest.mark.parametrize("xor", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_cycle_without_pnc_is_split_no_worse_than_by_brute_force(xor, seed):
    bits, blocks = np.random.default_rng(seed).integers(200, 1500, 4), 40
    bits[3] = bits[2] if xor else bits[3]

    def needed(robot, controller):
        down = [max(robot, controller), 0] if xor else [controller, robot]
        return np.ceil(8 * np.array([robot, controller, *down]) / bits).sum()

    most = max(size for size in range(64, 8000) if needed(size // 2, size) <= blocks)
    robot, controller = bytes_in_turn(bits, 0.5, blocks, xor)
    assert needed(robot, controller) <= blocks
    assert robot >= most // 2 and controller >= most


@pytest.mark.parametrize("bytes_a_hit", [1500, 6500, 30_000, 10**9])
def test_frames_take_the_size_that_carries_most(bytes_a_hit):
    def carried(size):
        return (1 - frames.DATA_OVERHEAD / size) * math.exp(-size / bytes_a_hit)

    rng, sizer = random.Random(1), FrameSizer(0.01)
    for _ in range(600):
        size = frames.SIZES[sizer.wanted]
        arrived = [rng.random() < math.exp(-size / bytes_a_hit) for _ in range(4096 // size)]
        sizer.update(arrived, 4096)
    assert carried(frames.SIZES[sizer.wanted]) > 0.995 * max(map(carried, frames.SIZES))


def test_misalignment_costs_nothing_at_none_and_never_less_with_more():
    table = schedule_for(load("factory")).space.pnc
    for mcs, penalty in zip(table, penalties_db(table), strict=True):
        orders = mcs.coding.robot_order, len(mcs.coding.rates)
        powers = np.array([Constellation.hypercube(order).power for order in orders])
        robot = 10 ** (mcs.robot_snr_db / 10)
        level = robot, robot * powers[1] / powers[0]
        worth = [equivalent_snr_db(*level, turn, 0.0, powers, penalty) for turn in (0, 0.15, 0.7)]
        assert worth[0] == pytest.approx(mcs.robot_snr_db, abs=1.01)
        assert worth[0] + 0.6 > worth[1] > worth[2] - 0.6
