"""`pnc loopback` runs the three flowgraphs and the channel emulator as four processes."""

import os
import random
import signal
import subprocess
from pathlib import Path

import pytest
import yaml
from commands import MAX_WAIT_S, PNC, pnc, pnc_json, sets
from in_process import pnc as pnc_here
from separate_nodes import wait_until

from gr_pnc.apps.flowgraph import packaged_flowgraph
from gr_pnc.testbed import Testbed

FILES = ["--controller-in=a", "--robot-out=a.out", "--robot-in=b", "--controller-out=b.out"]
WALL_KEYS = ("wall_seconds", "cpu_seconds", "memory_bytes")


def exchange(folder, to_robot, to_controller, *overrides):
    (folder / "a").write_bytes(to_robot)
    (folder / "b").write_bytes(to_controller)
    report = pnc_json("loopback", *FILES, *sets(*overrides), cwd=folder)
    assert (folder / "a.out").read_bytes() == to_robot
    assert (folder / "b.out").read_bytes() == to_controller
    assert sorted(os.listdir(folder)) == ["a", "a.out", "b", "b.out"]
    return report


def random_bytes(count):
    return random.Random(count).randbytes(count)


def test_files_cross_the_default_link_at_the_documented_rate(tmp_path):
    report = exchange(tmp_path, random_bytes(300_000), bytes(90_000))
    assert report["to_robot"]["goodput_bps"] > 0.6e6
    assert report["lock_seconds"] < 0.5
    assert report["uplink_fer"] < 0.01
    assert report["alignment"]["phase_rms_pi"] < 0.05
    assert report["late_bursts"] == 0


@pytest.mark.parametrize(("size", "prefix"), [(64, 4), (128, 64), (256, 8)])
def test_files_cross_with_every_fft_size(size, prefix, tmp_path):
    """The testbed's tests try each size at both extremes of the prefix."""
    exchange(
        tmp_path,
        random_bytes(12_000),
        random_bytes(5000),
        f"ofdm.fft_size={size}",
        f"ofdm.prefix={prefix}",
    )


def test_an_empty_file_and_a_one_byte_file_replace_existing_outputs(tmp_path):
    (tmp_path / "a.out").write_text("old")
    exchange(tmp_path, b"", b"\0")


def test_a_lossy_link_with_a_correction_slot_is_reproducible(tmp_path):
    lossy = ["air.robot.snr_db=3.5", "coding.rates=[0.003, 0.40, 0.55, 0.90]"]
    lossy += ["link.scheme=alem", "coding.correction=polar"]
    reports = [
        exchange(tmp_path, random_bytes(9000), random_bytes(20_000), *lossy) for _ in range(2)
    ]
    first, second = ({k: v for k, v in r.items() if k not in WALL_KEYS} for r in reports)
    assert first == second
    assert first["uplink_fer"] > 0.03 and first["retransmissions"]


def test_a_stream_from_stdin_reaches_stdout_without_delaying_messages():
    data = random_bytes(100_000)
    flags = ["--controller-in", "-", "--robot-out", "-", "--message-bytes", 64]
    done = pnc("loopback", *flags, input=data, text=False)
    assert (done.returncode, done.stdout) == (0, data)
    p99_ms = float(done.stderr.split(b"(p99 ")[1].split(b")")[0])
    assert p99_ms < 45  # A message travels for three cycles, and may wait for one more.


def test_the_low_latency_profile_meets_its_deadline():
    report = pnc_json("loopback", "low_latency", "--message-bytes", 64, "--duration", 0.6)
    for way in ("to_robot", "to_controller"):
        assert report[way]["bytes"] > 40 * 64
        assert report[way]["latency_ms"]["p99"] <= 12


def test_a_run_with_a_deadline_gives_the_share_on_time_and_both_plots(tmp_path):
    flags = ["--message-bytes=56", "--duration=0.4", "--plot-latency=tail.png", "--plot=a.svg"]
    done = pnc("loopback", "control", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("% of the messages on time") == 2
    assert (tmp_path / "tail.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "a.svg").read_text()


def test_a_link_that_is_too_weak_says_why_and_keeps_the_old_output(tmp_path):
    for name in ("a", "b", "a.out"):
        (tmp_path / name).write_text(name)
    poor = sets("air.robot.snr_db=2", "link.timeout_s=0.5")
    report = pnc_json("loopback", *FILES, *poor, cwd=tmp_path, code=1)
    assert "no data has moved" in report["error"]
    assert sorted(os.listdir(tmp_path)) == ["a", "a.out", "b"]
    assert (tmp_path / "a.out").read_text() == "a.out"


def test_an_exception_in_a_users_block_ends_the_run(tmp_path):
    code = (
        "import numpy\nfrom gnuradio import gr\n"
        "class blk(gr.sync_block):\n"
        "    def __init__(self):\n"
        "        gr.sync_block.__init__(self, 'Mine', [numpy.complex64], None)\n"
        "    def work(self, given, _):\n"
        "        return 1 // 0\n"
    )
    graph = yaml.safe_load(packaged_flowgraph("relay").read_text())
    mine = {"name": "mine", "id": "epy_block", "parameters": {"_source_code": code}}
    graph["blocks"].append(mine | {"states": {"state": "enabled", "coordinate": [0, 0]}})
    graph["connections"].append(["radio", "0", "mine", "0"])
    (tmp_path / "relay.grc").write_text(yaml.safe_dump(graph, sort_keys=False))
    done = pnc("loopback", "--flowgraph", tmp_path / "relay.grc")
    assert done.returncode == 1
    assert "relay: Mine: ZeroDivisionError" in done.stderr


def test_ctrl_c_leaves_no_process_and_no_partial_file(tmp_path):
    command = [PNC, "loopback", "--controller-in", "/dev/zero", "--robot-out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as parent:
        try:
            wait_until(lambda: os.listdir(tmp_path) or parent.poll() is not None)
            children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
        finally:
            parent.send_signal(signal.SIGINT)
        assert "Traceback" not in parent.communicate(timeout=MAX_WAIT_S)[1]
    assert parent.returncode == 130
    assert len(children) == 4
    assert not any(Path("/proc", child).exists() for child in children)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("loopback --controller-in nowhere --robot-out out", "cannot read nowhere"),
        ("loopback --controller-in /dev/null --robot-out no/folder", "cannot write no/folder"),
        ("loopback --controller-in /dev/null", "--robot-out"),
        ("loopback --set coding.robot_order=5", "coding.robot_order"),
        ("loopback --set link.scheme=stem", "pnc simulate"),
        ("run relay --send /dev/null", "takes no --send"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(arguments, named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = pnc_here(*arguments.split())
    assert done.code == 2
    assert named in done.stderr


def test_the_config_that_check_prints_loads_as_the_same_config(tmp_path):
    (tmp_path / "mine.yaml").write_text(pnc_here("check", "mobile").stdout)
    mine, ours = (pnc_here("check", name, "--json") for name in (tmp_path / "mine.yaml", "mobile"))
    assert mine.json == ours.json


def test_the_testbed_and_the_flowgraphs_give_the_same_report():
    overrides = ["link.adaptive=true", "ofdm.fft_size=128", "air.seed=5"]
    apart = pnc_json("loopback", "--duration=0.5", *sets(*overrides))
    together = Testbed(None, overrides, duration=0.5).run()
    assert together["to_robot"]["bytes"] > 50_000
    for key in ("to_robot", "to_controller"):
        assert together[key].items() <= apart[key].items()
    assert together["modes"] == apart["modes"]
