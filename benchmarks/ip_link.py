"""ping and iperf3 over `--tun`, in real time, between two network namespaces. It needs root.

PYTHONPATH=tests/support python benchmarks/ip_link.py [KEY=VALUE ...]
"""

import json
import subprocess
import sys

from separate_nodes import SeparateNodes

from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for

HOSTS = {"controller": "10.77.0.1", "robot": "10.77.0.2"}
SECONDS = 20


def inside(bed: SeparateNodes, end: str, *command: str) -> list[str]:
    return ["nsenter", "-n", "-t", str(bed.nodes[end].pid), *command]


def from_controller(bed: SeparateNodes, *command: str) -> str:
    run = inside(bed, "controller", *command, HOSTS["robot"])
    return subprocess.run(run, capture_output=True, text=True, timeout=10 * SECONDS).stdout


def tcp_bps(bed: SeparateNodes) -> float:
    serve = inside(bed, "robot", "iperf3", "--server", "--one-off", "--forceflush")
    with subprocess.Popen(serve, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout and server.stdout.readline(), "iperf3 did not start"
            report = from_controller(bed, "iperf3", f"--time={SECONDS}", "--json", "--client")
        finally:
            server.kill()
    return float(json.loads(report)["end"]["sum_received"]["bits_per_second"])


def main(overrides: list[str]) -> None:
    schedule = schedule_for(load(None, overrides))
    most = schedule.goodput_bps(schedule.modes[schedule.first_mode], "controller")
    with SeparateNodes("air.realtime=true", *overrides) as bed:
        bed.start("air")
        bed.start("relay")
        for end, host in HOSTS.items():
            bed.start(end, "--tun=pnc0", f"--tun-address={host}/24", within=["unshare", "-n"])
        bed.wait_for(lambda: bed.log("air").count("has joined") == 3)
        from_controller(bed, "ping", "-c1", "-W30")
        pings = from_controller(bed, "ping", "-q", "-c100", "-i0.1", "-s1472", "-Mdo")
        print(*pings.splitlines()[-2:], sep="\n")
        tcp = tcp_bps(bed)
    print(f"TCP: {tcp / 1e3:.0f} kbit/s, {tcp / most:.0%} of the link's {most / 1e3:.0f}")


if __name__ == "__main__":
    main(sys.argv[1:])
