"""The parts of link adaptation, each compared with a closed form or a brute-force search."""

import itertools
import math
import random

import numpy as np
import pytest

from gr_pnc.config import load
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.link.adaptation.frame_size import FrameSizer
from gr_pnc.link.adaptation.misalignment import effective_snr_db, penalties_db
from gr_pnc.link.format import frames
from gr_pnc.link.format.mode_space import time_division_bytes
from gr_pnc.link.format.modes import SCHEMES, ModePlan, ModeSpec
from gr_pnc.link.format.schedule import schedule_for


def random_spec(rng, space):
    """Return a mode with a random scheme and random rows of the MCS tables."""
    scheme = rng.choice(SCHEMES)
    single = len(space.single_user)
    if scheme in ("alem", "slem"):
        return ModeSpec(scheme, rng.randrange(len(space.pnc)), to_robot=rng.randrange(single))
    return ModeSpec(scheme, 0, *rng.choices(range(single), k=4), rng.randrange(4))


@pytest.mark.parametrize(
    "overrides", [[], ["link.lead_ms=3"], ["link.cycle_ms=3"], ["ofdm.fft_size=256"]], ids=str
)
def test_every_mode_has_one_number_and_fits_its_cycle_even_during_a_change(overrides):
    schedule = schedule_for(load("factory", overrides))
    rng = random.Random(1)
    length = schedule.numerology.symbol_samples
    built = []
    for spec in (random_spec(rng, schedule.space) for _ in range(60)):
        assert ModeSpec.numbered(spec.number) == spec
        built += [spec.number] if schedule.find_mode(spec.number) else []
    assert len(built) > 20

    def samples(plan):
        """Return the samples that both bursts and the guards of one cycle take under a plan."""
        uplink = schedule.mode(plan.at(schedule.pipeline_depth + 1)).payload_symbols
        symbols = schedule.downlink_symbols(plan) + uplink + schedule.uplink.overhead
        return symbols * length + 2 * schedule.guard_samples

    for number, following in itertools.pairwise(built):
        whole = schedule.downlink.overhead + schedule.mode(number).downlink_symbols
        assert schedule.downlink_symbols(ModePlan(number)) == whole
        for switch_in in range(schedule.one_way_cycles + 2):
            assert samples(ModePlan(number, following, switch_in)) <= schedule.cycle


@pytest.mark.parametrize("xor", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_time_division_fits_as_many_bytes_as_a_brute_force_search(xor, seed):
    bits = np.random.default_rng(seed).integers(200, 1500, 4)
    blocks = 40
    bits[3] = bits[2] if xor else bits[3]

    def needed(robot, controller):
        """Return the code blocks that all hops need for these bytes from the two end nodes."""
        down = [max(robot, controller), 0] if xor else [controller, robot]
        return np.ceil(8 * np.array([robot, controller, *down]) / bits).sum()

    max_bytes = max(size for size in range(64, 8000) if needed(size // 2, size) <= blocks)
    robot, controller = time_division_bytes(bits, 0.5, blocks, xor)
    assert needed(robot, controller) <= blocks
    assert robot >= max_bytes // 2 and controller >= max_bytes


@pytest.mark.parametrize("bytes_per_loss", [1500, 6500, 30_000, 10**9])
def test_the_frame_sizer_picks_the_size_with_the_best_goodput(bytes_per_loss):
    def efficiency(size):
        """Return the share of the payload that arrives as data, in frames of `size` bytes."""
        return (1 - frames.FRAME_OVERHEAD_BYTES / size) * math.exp(-size / bytes_per_loss)

    rng = random.Random(1)
    sizer = FrameSizer(0.01)
    for _ in range(600):
        size = frames.FRAME_SIZES[sizer.requested]
        arrived = [rng.random() < math.exp(-size / bytes_per_loss) for _ in range(4096 // size)]
        sizer.update(arrived, 4096)
    assert efficiency(frames.FRAME_SIZES[sizer.requested]) > 0.995 * max(
        map(efficiency, frames.FRAME_SIZES)
    )


def test_the_effective_snr_is_the_true_snr_when_aligned_and_falls_with_the_phase_offset():
    table = schedule_for(load("factory")).space.pnc
    for mcs, penalty in zip(table, penalties_db(table), strict=True):
        orders = mcs.coding.robot_order, len(mcs.coding.rates)
        powers = np.array([Constellation.hypercube(order).power for order in orders])
        robot = 10 ** (mcs.robot_snr_db / 10)
        snrs = robot, robot * powers[1] / powers[0]
        snr_db = [effective_snr_db(*snrs, phase, 0.0, powers, penalty) for phase in (0, 0.15, 0.7)]
        assert snr_db[0] == pytest.approx(mcs.robot_snr_db, abs=1.01)
        assert snr_db[0] + 0.6 > snr_db[1] > snr_db[2] - 0.6
