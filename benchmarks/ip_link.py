"""Run ping and iperf3 over `--tun` between two network namespaces, in real time.

    PYTHONPATH=tests/support python benchmarks/ip_link.py [KEY=VALUE ...]

It needs root.
"""

import json
import subprocess
import sys

from separate_nodes import SeparateNodes

from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for

HOSTS = {"controller": "10.77.0.1", "robot": "10.77.0.2"}
"""The IP address of each end node's TUN interface."""
SECONDS = 20
"""The duration of the TCP test. A longer test gives less weight to TCP's slow start."""


def in_namespace(bed: SeparateNodes, end: str, *command: str) -> list[str]:
    """Return a command line that runs `command` in the network namespace of an end node."""
    return ["nsenter", "-n", "-t", str(bed.nodes[end].pid), *command]


def run_towards_robot(bed: SeparateNodes, *command: str) -> str:
    """Run `command ROBOT_ADDRESS` at the controller, and return its output."""
    run = in_namespace(bed, "controller", *command, HOSTS["robot"])
    return subprocess.run(run, capture_output=True, text=True, timeout=10 * SECONDS).stdout


def tcp_bps(bed: SeparateNodes) -> float:
    """Measure the TCP throughput from the controller to the robot with iperf3, in bit/s."""
    serve = in_namespace(bed, "robot", "iperf3", "--server", "--one-off", "--forceflush")
    with subprocess.Popen(serve, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout and server.stdout.readline(), "iperf3 did not start"
            report = run_towards_robot(bed, "iperf3", f"--time={SECONDS}", "--json", "--client")
        finally:
            server.kill()
    return float(json.loads(report)["end"]["sum_received"]["bits_per_second"])


def main(overrides: list[str]) -> None:
    """Start the link with the KEY=VALUE `overrides`, and print ping times and TCP throughput."""
    schedule = schedule_for(load(None, overrides))
    max_bps = schedule.goodput_bps(schedule.modes[schedule.first_mode], "controller")
    with SeparateNodes("air.realtime=true", *overrides) as bed:
        bed.start("air")
        bed.start("relay")
        for end, host in HOSTS.items():
            bed.start(end, "--tun=pnc0", f"--tun-address={host}/24", within=["unshare", "-n"])
        bed.wait_for(lambda: bed.log("air").count("has joined") == 3)
        # The first ping waits for the link. The others each fill an MTU of 1,500 bytes.
        run_towards_robot(bed, "ping", "-c1", "-W30")
        pings = run_towards_robot(bed, "ping", "-q", "-c100", "-i0.1", "-s1472", "-Mdo")
        print(*pings.splitlines()[-2:], sep="\n")
        tcp = tcp_bps(bed)
    print(f"TCP: {tcp / 1e3:.0f} kbit/s, {tcp / max_bps:.0%} of the link's {max_bps / 1e3:.0f}")


if __name__ == "__main__":
    main(sys.argv[1:])
