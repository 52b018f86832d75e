"""The robot arm example runs."""

import re
import subprocess
import sys

from commands import MAX_WAIT_S


def test_the_example_closes_its_loop_over_the_link_and_plots_it(tmp_path, request):
    script = request.config.rootpath / "examples" / "robot_arm.py"
    flags = ["--schemes=alem", "--seconds=0.2", "--speed=0.04", f"--out={tmp_path}/arm.png"]
    done = subprocess.run(
        [sys.executable, script, *flags], capture_output=True, text=True, timeout=MAX_WAIT_S
    )
    assert done.returncode == 0, done.stderr
    # The loop passes the relay twice, and each pass takes at least its lead time of 5 ms.
    assert float(re.search(r"alem: loop delay ([\d.]+) ms", done.stdout)[1]) > 10
    assert (tmp_path / "arm.png").read_bytes().startswith(b"\x89PNG")
