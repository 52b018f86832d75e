"""The measures that keep a node's memory small, and its report of the peak memory."""

import subprocess
import sys

from gr_pnc.config import load
from gr_pnc.node.warm_up import compile_in_child

ALLOCATES_30_MB = """
from gr_pnc.host import memory
before = memory.peak_bytes()
held = b"x" * 30_000_000
memory.freeze_and_trim_heap()
print(before, memory.peak_bytes(), held.count(b"x"))
"""


def test_peak_memory_excludes_the_parent_and_trimming_the_heap_keeps_data():
    ballast = b"x" * 100_000_000
    done = subprocess.run([sys.executable, "-c", ALLOCATES_30_MB], capture_output=True, check=True)
    before, after, kept = map(int, done.stdout.split())
    assert before + 25_000_000 < after < len(ballast)
    assert kept == 30_000_000


def test_a_child_process_can_fill_the_kernel_cache_for_a_config():
    messages = []
    assert compile_in_child(load("low_latency"), messages.append)
    assert "compiling" in messages[0]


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
