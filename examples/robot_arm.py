"""Steer a simulated two-joint arm through the relay, and measure the control loop's delay.

    python examples/robot_arm.py --out arm.png

The controller and the arm each exchange plain UDP datagrams with their node. The link uses the
`control` config and runs in real time. Each command holds a short trajectory, which bridges the
loss of later commands. The arm answers each command at once with its joint angles, and the time
until that answer arrives is the loop delay. On a slow host, `--speed` runs the channel emulator in
slow motion. All times are then scaled back to simulated time.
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
"""The time between commands. A shorter period follows the path better, and loads the link more."""
WAYPOINTS = 6
"""The set points in a command. More would bridge a longer loss, in a larger datagram."""
COMMAND = struct.Struct(f"!d{2 * WAYPOINTS}f")
"""A command: its send time, and then both joint angles of each waypoint, one period apart."""
STATE = struct.Struct("!d2f")
"""An answer: the send time of the command that it answers, and then both joint angles."""
SERVO_TIME_CONSTANT_S = 0.01
"""The time constant with which each joint follows its set point."""
SAG_RAD = 0.05
"""How far the load pulls each joint below its set point."""
STEP_S = 0.002
"""The step of the arm's simulation. A smaller step is more exact, and costs more CPU time."""
INTEGRAL_GAIN = 5.0
"""The controller's gain, in 1/s. A higher gain removes the sag sooner, but tolerates less delay."""
START_TIMEOUT_S = 300
"""The wall-clock time that the link may take to start, which includes compiling its kernels."""
LAST_ANSWER_S = 0.08
"""How long the run continues after the commands end, so that the last answers can arrive."""

Angles = tuple[float, float]
"""The angles of the shoulder and the elbow, in radians."""


class Reading(NamedTuple):
    """One answer of the arm, as the controller received it.

    Attributes:
        delay: The time from sending the command to receiving its answer, in seconds.
        angles: The arm's joint angles when it answered, in radians.
    """

    delay: float
    angles: Angles


def tip_position(angles: Angles) -> complex:
    """Return the position x + jy of the arm's tip, in metres. Both links are 0.5 m long."""
    return complex(np.exp(1j * np.cumsum(angles)).sum() / 2)


def target_angles(seconds: float) -> Angles:
    """Return the joint angles, in radians, that put the tip on its target at the time `seconds`.

    The target moves once per second round a circle with a radius of 0.2 m. The angles are the
    inverse kinematics of two links of 0.5 m each.
    """
    target = 0.6 + 0.2 * np.exp(2j * math.pi * seconds)
    elbow = 2 * math.acos(abs(target))
    return float(np.angle(target)) - elbow / 2, elbow


class Arm:
    """A simulated arm. Each joint is a first-order servo that sags under its load."""

    def __init__(self) -> None:
        """Start at the target's first position, with a plan to stay there."""
        self.angles = np.array(target_angles(0))
        self._time = 0.0
        self._plan = np.tile(self.angles, (WAYPOINTS, 1))
        self._plan_sent = 0.0
        self._plan_received = 0.0

    def execute(self, command: bytes, now: float) -> bytes:
        """Simulate the arm up to `now`, adopt the command if it is the newest, and answer it.

        Args:
            command: A datagram in the format `COMMAND`.
            now: The simulated time in seconds.

        Returns:
            A datagram in the format `STATE`, with the present joint angles.
        """
        while self._time < now:
            periods = (self._time - self._plan_received) / PERIOD_S
            set_point = [np.interp(periods, range(WAYPOINTS), joint) for joint in self._plan.T]
            self.angles += (set_point - self.angles - SAG_RAD) * STEP_S / SERVO_TIME_CONSTANT_S
            self._time += STEP_S
        sent, *plan = COMMAND.unpack(command)
        # A retransmission of an older command may arrive after a newer command.
        if sent > self._plan_sent:
            self._plan = np.reshape(plan, (-1, 2))
            self._plan_sent = sent
            self._plan_received = now
        return STATE.pack(sent, *self.angles)


class Controller:
    """An integral controller that plans ahead by the delay that it has measured."""

    def __init__(self) -> None:
        """Start with no readings and no integrated error."""
        self.readings: list[Reading] = []
        self._integral = np.zeros(2)

    def command(self, now: float) -> bytes:
        """Return the `COMMAND` datagram to send at the simulated time `now`, in seconds."""
        one_way_s = self.readings[-1].delay / 2 if self.readings else 0
        ahead = now + SERVO_TIME_CONSTANT_S + one_way_s
        waypoints = [target_angles(ahead + n * PERIOD_S) for n in range(WAYPOINTS)]
        plan = np.array(waypoints) + self._integral
        return COMMAND.pack(now, *plan.ravel())

    def receive(self, state: bytes, now: float) -> None:
        """Record a `STATE` datagram that arrived at `now` seconds, and integrate its error."""
        sent, shoulder, elbow = STATE.unpack(state)
        # The arm measured its angles about halfway through the round trip.
        error = np.subtract(target_angles((sent + now) / 2), (shoulder, elbow))
        self._integral += INTEGRAL_GAIN * PERIOD_S * error
        self.readings.append(Reading(now - sent, (shoulder, elbow)))


def local_socket() -> socket.socket:
    """Return a UDP socket that is bound to a free port on the loopback interface."""
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.bind(("127.0.0.1", 0))
    return opened


@contextmanager
def link(scheme: str, speed: float) -> Iterator[tuple[socket.socket, socket.socket]]:
    """Run the three nodes and the channel emulator as processes, for the length of the context.

    Args:
        scheme: The value of `link.scheme`.
        speed: Simulated seconds per wall-clock second.

    Yields:
        The controller's UDP socket and the arm's, once a datagram has crossed the link.
    """
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        controller_socket = stack.enter_context(local_socket())
        arm_socket = stack.enter_context(local_socket())
        with local_socket() as spare:  # This finds a free port for the controller's node.
            controller_socket.connect(spare.getsockname())
        flags = {
            "air": ["--realtime", f"--set=air.speed={speed}"],
            "relay": [],
            "robot": [f"--udp-to={arm_socket.getsockname()[1]}"],
            "controller": [f"--udp={controller_socket.getpeername()[1]}"],
        }
        shared = [f"--set=radio.address=ipc://{folder}/air", f"--set=link.scheme={scheme}"]
        nodes = []
        log = Path(folder, "log")
        log_file = stack.enter_context(log.open("a"))
        for role, own in flags.items():
            run = [sys.executable, "-m", "gr_pnc.apps", "run", role, "control", *shared, *own]
            nodes.append(stack.enter_context(subprocess.Popen(run, stderr=log_file)))
            stack.callback(nodes[-1].terminate)
        # Send empty datagrams until one of them crosses the link.
        deadline = time.monotonic() + START_TIMEOUT_S
        while not select.select([arm_socket], [], [], 0.5)[0]:
            if time.monotonic() > deadline or any(node.poll() is not None for node in nodes):
                sys.exit(f"the link did not come up:\n{log.read_text()}")
            # Clear the error that a send leaves while the node's port is not yet open.
            controller_socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            controller_socket.send(b"")
        yield controller_socket, arm_socket
        if "bursts are late" in log.read_text():
            print(f"{scheme}: this host sent bursts late, which adds delay; lower --speed")


def steer(
    controller_socket: socket.socket, arm_socket: socket.socket, seconds: float, speed: float
) -> list[Reading]:
    """Run the control loop over the link, and return a reading for each answer that arrived.

    Args:
        controller_socket: A UDP socket that is connected to the controller's node.
        arm_socket: The UDP socket to which the robot's node delivers.
        seconds: The simulated time for which commands are sent.
        speed: Simulated seconds per wall-clock second.
    """
    controller = Controller()
    arm = Arm()
    started = time.monotonic()
    due = 0.0

    def now() -> float:
        """Return the simulated time since the loop started, in seconds."""
        return (time.monotonic() - started) * speed

    while now() < seconds + LAST_ANSWER_S:
        if now() >= due:
            if due < seconds - PERIOD_S / 2:
                controller_socket.send(controller.command(now()))
            due += PERIOD_S
        ready = select.select([controller_socket, arm_socket], [], [], max(due - now(), 0) / speed)[
            0
        ]
        if arm_socket in ready:
            command, node = arm_socket.recvfrom(COMMAND.size)
            if command:  # Empty datagrams are left over from the link's start.
                arm_socket.sendto(arm.execute(command, now()), node)
        if controller_socket in ready:
            controller.receive(controller_socket.recv(STATE.size), now())
    return controller.readings


def plot(results: dict[str, list[Reading]], file: Path) -> None:
    """Plot each scheme's delay distribution (its CCDF) and the path of the tip to `file`."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    delays, paths = figure.subplots(1, 2, width_ratios=(3, 2))
    for scheme, readings in results.items():
        ordered = sorted(1e3 * reading.delay for reading in readings)
        delays.step(ordered, np.linspace(1, 0, len(ordered), endpoint=False), label=scheme.upper())
        tips = np.array([tip_position(reading.angles) for reading in readings])
        paths.plot(tips.real, tips.imag, lw=1)
    circle = np.array([tip_position(target_angles(seconds)) for seconds in np.linspace(0, 1, 100)])
    paths.plot(circle.real, circle.imag, "k:", label="target")
    delays.set(xlabel="Loop delay (ms of simulated time)", xlim=(0, None), yscale="log")
    delays.set_ylabel("Fraction of answers with at least this delay")
    paths.set(xlabel="Tip's x (m)", ylabel="Tip's y (m)", aspect="equal")
    for panel in (delays, paths):
        panel.grid(alpha=0.3)
    delays.legend(loc="lower left")
    paths.legend(loc="center")
    figure.savefig(file, dpi=100)


def main() -> None:
    """Run the control loop with each scheme, print its delays, and save the plot."""
    parser = argparse.ArgumentParser(description="Steer a simulated arm over the link.")
    parser.add_argument("--out", type=Path, default=Path("arm.png"), help="the file for the plot")
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=SCHEMES[:1])
    parser.add_argument(
        "--seconds", type=float, default=10, help="the simulated time for each scheme"
    )
    parser.add_argument(
        "--speed", type=float, default=1, help="simulated seconds per wall-clock second"
    )
    arguments = parser.parse_args()
    if not (arguments.seconds >= 0.1 and 0.001 <= arguments.speed <= 1):
        parser.error("give --seconds of 0.1 or more, and a --speed from 0.001 to 1")
    if arguments.out.suffix not in (".png", ".svg", ".pdf") or not arguments.out.parent.is_dir():
        parser.error("--out: name a .png, .svg or .pdf file in a folder that exists")
    results = {}
    for scheme in arguments.schemes:
        with link(scheme, arguments.speed) as sockets:
            results[scheme] = steer(*sockets, arguments.seconds, arguments.speed)
        if not results[scheme]:
            sys.exit(f"{scheme}: no command was answered; lower --speed")
        median, p99 = np.percentile([1e3 * each.delay for each in results[scheme]], (50, 99))
        answered = len(results[scheme]) / round(arguments.seconds / PERIOD_S)
        print(
            f"{scheme}: loop delay {median:.1f} ms, p99 {p99:.1f} ms; "
            f"{answered:.1%} of the commands answered",
            flush=True,
        )
    plot(results, arguments.out)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
