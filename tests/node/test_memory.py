"""What keeps a node small, and its report of that. No test judges a size."""

import subprocess
import sys

from gr_pnc.config import load
from gr_pnc.node.warm_up import compile_apart

GROWS = """
from gr_pnc.host import memory
before, held = memory.peak_bytes(), b"x" * 30_000_000
memory.settle()
print(before, memory.peak_bytes(), held.count(b"x"))
"""


def test_the_peak_is_a_process_s_own_and_settling_keeps_its_data():
    ballast = b"x" * 100_000_000
    done = subprocess.run([sys.executable, "-c", GROWS], capture_output=True, check=True)
    before, after, kept = map(int, done.stdout.split())
    assert before + 25_000_000 < after < len(ballast)
    assert kept == 30_000_000


def test_a_child_can_fill_the_cache_for_a_config():
    said = []
    assert compile_apart(load("low_latency"), said.append)
    assert "compiling" in said[0]


LOADS_FROM_THE_CACHE = """
import sys
import numba, numpy as np
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import warm_up
from gr_pnc.phy.estimation.noise import symbol_noise

warm_up(schedule_for(load("low_latency")), print)
assert "scipy.linalg" not in sys.modules
readings = np.ones(20, np.float32)
assert numba.njit(lambda empty: symbol_noise(empty).sum())(readings) == symbol_noise(readings).sum()
assert symbol_noise.stats.cache_hits
"""


def test_cached_kernels_load_without_scipy_and_a_new_one_can_still_call_them():
    done = subprocess.run([sys.executable, "-c", LOADS_FROM_THE_CACHE], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
