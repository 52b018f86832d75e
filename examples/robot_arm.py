"""A controller steers a simulated two-joint arm through the relay, and times the loop.

    python examples/robot_arm.py --out arm.png

Both programs speak plain UDP to their node, on the `control` profile and at the wall's pace. The
controller sends a short trajectory, which bridges a command that is lost. The arm answers each at
once with its joints' angles, and the time until that answer is the loop's delay. On a slow host,
`--speed` runs the air in slow motion, and all times are scaled back to air time.
"""

import argparse
import math
import select
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

SCHEMES = ("auto", "alem", "slem", "xor", "routing")
PERIOD_S = 0.01
WAYPOINTS = 6
COMMAND = struct.Struct(f"!d{2 * WAYPOINTS}f")  # when it was sent; angles, a period apart
STATE = struct.Struct("!d2f")  # the time of the command that it answers; the joints' angles
SERVO_S, STEP_S = 0.01, 0.002
FEEDBACK = 5.0
START_S, LAST_ANSWER_S = 300, 0.08

Angles = tuple[float, float]


class Reading(NamedTuple):
    delay: float
    angles: Angles


def tip(angles: Angles) -> complex:
    """Of two links, each half a metre long."""
    return complex(np.exp(1j * np.cumsum(angles)).sum() / 2)


def wanted(seconds: float) -> Angles:
    """The angles that take the tip round a circle, once a second."""
    target = 0.6 + 0.2 * np.exp(2j * math.pi * seconds)
    elbow = 2 * math.acos(abs(target))
    return float(np.angle(target)) - elbow / 2, elbow


class Arm:
    """Each joint is a servo that lags behind its set point, and sags under the load."""

    def __init__(self) -> None:
        self.angles, self._time = np.array(wanted(0)), 0.0
        self._plan, self._plan_sent = np.tile(self.angles, (WAYPOINTS, 1)), 0.0
        self._plan_came = 0.0

    def obey(self, command: bytes, now: float) -> bytes:
        while self._time < now:
            at = (self._time - self._plan_came) / PERIOD_S
            set_point = [np.interp(at, range(WAYPOINTS), joint) for joint in self._plan.T]
            self.angles += (set_point - self.angles - 0.05) * STEP_S / SERVO_S
            self._time += STEP_S
        sent, *plan = COMMAND.unpack(command)
        if sent > self._plan_sent:  # a repeat of an older command may come after a newer one
            self._plan, self._plan_sent, self._plan_came = np.reshape(plan, (-1, 2)), sent, now
        return STATE.pack(sent, *self.angles)


class Controller:
    """Plans ahead by the delay that it has measured, and integrates the error that comes back."""

    def __init__(self) -> None:
        self.readings: list[Reading] = []
        self._trim = np.zeros(2)

    def command(self, now: float) -> bytes:
        ahead = now + SERVO_S + (self.readings[-1].delay / 2 if self.readings else 0)
        plan = np.array([wanted(ahead + n * PERIOD_S) for n in range(WAYPOINTS)]) + self._trim
        return COMMAND.pack(now, *plan.ravel())

    def hear(self, state: bytes, now: float) -> None:
        sent, shoulder, elbow = STATE.unpack(state)
        self._trim += FEEDBACK * PERIOD_S * np.subtract(wanted((sent + now) / 2), (shoulder, elbow))
        self.readings.append(Reading(now - sent, (shoulder, elbow)))


def local_socket() -> socket.socket:
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.bind(("127.0.0.1", 0))
    return opened


@contextmanager
def link(scheme: str, speed: float) -> Iterator[tuple[socket.socket, socket.socket]]:
    """The four processes, and a socket at each end: the controller's and the arm's."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        desk, arm = (stack.enter_context(local_socket()) for _ in range(2))
        with local_socket() as spare:
            desk.connect(spare.getsockname())
        flags = {
            "air": ["--realtime", f"--set=air.speed={speed}"],
            "relay": [],
            "robot": [f"--udp-to={arm.getsockname()[1]}"],
            "controller": [f"--udp={desk.getpeername()[1]}"],
        }
        shared = [f"--set=radio.address=ipc://{folder}/air", f"--set=link.scheme={scheme}"]
        nodes, log = [], Path(folder, "log")
        words = stack.enter_context(log.open("a"))
        for role, own in flags.items():
            run = [sys.executable, "-m", "gr_pnc.apps", "run", role, "control", *shared, *own]
            nodes.append(stack.enter_context(subprocess.Popen(run, stderr=words)))
            stack.callback(nodes[-1].terminate)
        deadline = time.monotonic() + START_S
        while not select.select([arm], [], [], 0.5)[0]:
            if time.monotonic() > deadline or any(node.poll() is not None for node in nodes):
                sys.exit(f"the link did not come up:\n{log.read_text()}")
            desk.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # the port was not yet open
            desk.send(b"")
        yield desk, arm
        if "bursts are late" in log.read_text():
            print(f"{scheme}: this host sent bursts late, which adds delay; lower --speed")


def steer(desk: socket.socket, port: socket.socket, seconds: float, speed: float) -> list[Reading]:
    controller, arm, began, due = Controller(), Arm(), time.monotonic(), 0.0

    def now() -> float:
        return (time.monotonic() - began) * speed

    while now() < seconds + LAST_ANSWER_S:
        if now() >= due:
            if due < seconds - PERIOD_S / 2:
                desk.send(controller.command(now()))
            due += PERIOD_S
        ready = select.select([desk, port], [], [], max(due - now(), 0) / speed)[0]
        if port in ready:
            command, node = port.recvfrom(COMMAND.size)
            if command:
                port.sendto(arm.obey(command, now()), node)
        if desk in ready:
            controller.hear(desk.recv(STATE.size), now())
    return controller.readings


def plot(results: dict[str, list[Reading]], file: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    delays, paths = figure.subplots(1, 2, width_ratios=(3, 2))
    for scheme, readings in results.items():
        ordered = sorted(1e3 * reading.delay for reading in readings)
        delays.step(ordered, np.linspace(1, 0, len(ordered), endpoint=False), label=scheme.upper())
        tips = np.array([tip(reading.angles) for reading in readings])
        paths.plot(tips.real, tips.imag, lw=1)
    circle = np.array([tip(wanted(turn)) for turn in np.linspace(0, 1, 100)])
    paths.plot(circle.real, circle.imag, "k:", label="wanted")
    delays.set(xlabel="Loop delay (ms of air time)", xlim=(0, None), yscale="log")
    delays.set_ylabel("Share of answers that took so long or longer")
    paths.set(xlabel="Tip's x (m)", ylabel="Tip's y (m)", aspect="equal")
    for panel in (delays, paths):
        panel.grid(alpha=0.3)
    delays.legend(loc="lower left")
    paths.legend(loc="center")
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description="Steer a simulated arm over the link.")
    parser.add_argument("--out", type=Path, default=Path("arm.png"), help="the plot")
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=SCHEMES[:1])
    parser.add_argument("--seconds", type=float, default=10, help="of air, for each scheme")
    parser.add_argument("--speed", type=float, default=1, help="air seconds in a wall second")
    asked = parser.parse_args()
    if not (asked.seconds >= 0.1 and 0.001 <= asked.speed <= 1):
        parser.error("give --seconds of 0.1 or more, and a --speed from 0.001 to 1")
    if asked.out.suffix not in (".png", ".svg", ".pdf") or not asked.out.parent.is_dir():
        parser.error("--out: name a .png, .svg or .pdf file in a folder that exists")
    results = {}
    for scheme in asked.schemes:
        with link(scheme, asked.speed) as ends:
            results[scheme] = steer(*ends, asked.seconds, asked.speed)
        if not results[scheme]:
            sys.exit(f"{scheme}: no command was answered; lower --speed")
        median, worst = np.percentile([1e3 * each.delay for each in results[scheme]], (50, 99))
        answered = len(results[scheme]) / round(asked.seconds / PERIOD_S)
        print(
            f"{scheme}: loop delay {median:.1f} ms, p99 {worst:.1f} ms; "
            f"{answered:.1%} of the commands answered",
            flush=True,
        )
    plot(results, asked.out)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
