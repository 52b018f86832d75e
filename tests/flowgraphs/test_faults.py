"""Nodes in separate processes survive faults between them, or fail with a clear reason."""

import os
import random
import signal
import socket
import subprocess

import pytest
import zmq
from separate_nodes import SeparateNodes

from gr_pnc.air.network import wire

ENDS = {
    "controller": ("--send", "a", "--receive", "b.out"),
    "robot": ("--send", "b", "--receive", "a.out"),
}


def start_all(bed):
    for role in ("air", "relay", *ENDS):
        bed.start(role, *ENDS.get(role, ()))


def send_foreign_frames(address):
    rng = random.Random(1)
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger = 5000
        stranger.connect(address)
        burst = wire.Message(wire.Kind.BURST, "robot", 7, 0, 1 << 50, bytes(800)).pack()
        for frame in (b"", b"GET / HTTP/1.1", burst, burst[:-3], burst[:20], rng.randbytes(999)):
            stranger.send(frame)
        stranger.send_multipart([burst, burst])
    with socket.socket(socket.AF_UNIX) as raw:
        raw.connect(address.removeprefix("ipc://"))
        raw.sendall(rng.randbytes(300))


def test_files_arrive_intact_despite_start_order_restarts_and_foreign_frames():
    rng = random.Random(2)
    files = {"a": rng.randbytes(150_000), "b": rng.randbytes(60_000)}
    with SeparateNodes("link.timeout_s=1000", "radio.wait_s=400") as bed:
        for name, data in files.items():
            (bed.folder / name).write_bytes(data)
        for role in ("robot", "relay", "controller"):
            bed.start(role, *ENDS.get(role, ()))
        bed.wait_for(lambda: "waiting for the air" in bed.log("robot"))
        bed.start("air")
        bed.wait_for(lambda: bed.partial_size("a"))
        send_foreign_frames(bed.address)
        for role, peer in (("relay", None), ("robot", "controller"), ("controller", "robot")):
            bed.kill(role)
            before = bed.partial_size("a")
            bed.start(role, *ENDS.get(role, ()))
            if peer:
                bed.wait_for(lambda peer=peer: "has restarted" in bed.log(peer))
                bed.wait_for(lambda: bed.partial_size("a"))  # Both now know both sessions.
            else:
                bed.wait_for(lambda before=before: bed.partial_size("a") > before + 10_000)
        for end in ENDS:
            assert bed.result(end)["received_file"]
        assert bed.result("air")["foreign_messages"] >= 7
        bed.result("relay")
        assert {name: (bed.folder / f"{name}.out").read_bytes() for name in files} == files
        assert not list(bed.folder.glob(".*partial*"))


def test_a_frozen_node_is_named_and_a_second_emulator_finds_the_address_in_use():
    with SeparateNodes() as bed, SeparateNodes() as other:
        for name in "ab":
            (bed.folder / name).symlink_to("/dev/zero")
        start_all(bed)
        bed.wait_for(lambda: bed.partial_size("a"))
        bed.nodes["robot"].send_signal(signal.SIGSTOP)
        other.start("air", "--set", f"radio.address={bed.address}")
        assert "already in use" in other.result("air", code=1)["error"]
        bed.wait_for(lambda: "the air is waiting for the robot" in bed.log("controller"))

        bed.kill("air")
        bed.nodes["controller"].send_signal(signal.SIGINT)
        bed.nodes["relay"].send_signal(signal.SIGTERM)
        assert bed.result("controller", code=130)["error"] == "interrupted"
        assert bed.result("relay")["forwarded_blocks"]
        assert not bed.partial_size("b") and not (bed.folder / "b.out").exists()


def test_every_wait_times_out_and_names_the_missing_process():
    with SeparateNodes("radio.wait_s=1") as bed, SeparateNodes("radio.wait_s=1") as other:
        bed.start("air")
        other.start("relay")
        assert "the robot and the controller" in bed.result("air", code=1)["error"]
        assert "no word from the air" in other.result("relay", code=1)["error"]


def test_a_full_disk_fails_both_end_nodes_with_a_reason():
    with SeparateNodes("link.timeout_s=0.5") as bed:
        bed.start("air")
        bed.start("relay")
        bed.start("robot", "--receive", "/dev/full")
        bed.start("controller", "--send", "/dev/zero")
        assert "No space left" in bed.result("robot", code=1)["error"]
        assert "no data has moved" in bed.result("controller", code=1)["error"]


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_udp_keeps_datagram_boundaries_and_replies_reach_the_sender():
    port = free_port()
    rng = random.Random(3)
    with (
        SeparateNodes() as bed,
        socket.socket(type=socket.SOCK_DGRAM) as server,
        socket.socket(type=socket.SOCK_DGRAM) as client,
    ):
        server.bind(("127.0.0.1", 0))
        for each in (server, client):
            each.settimeout(120)
        bed.start("air")
        bed.start("relay")
        bed.start("robot", "--udp-to", server.getsockname()[1])
        bed.start("controller", "--udp", port)
        bed.wait_for(lambda: bed.log("air").count("has joined") == 3)
        sent = [rng.randbytes(size) for size in (40_000, 1472, 0, 1, 64)]
        for datagram in sent:
            client.sendto(datagram, ("127.0.0.1", port))
        received = [server.recvfrom(65535) for _ in sent]
        assert [datagram for datagram, _ in received] == sent[2:] + sent[:2]
        server.sendto(b"done", received[0][1])
        assert client.recv(100) == b"done"


def can_make_interfaces():
    trial = ["unshare", "-n", "ip", "tuntap", "add", "mode", "tun"]
    return os.geteuid() == 0 and not subprocess.run(trial, capture_output=True).returncode


def test_ping_crosses_between_two_network_namespaces():
    if not can_make_interfaces():
        pytest.skip("needs root, and Linux's tun module")
    with SeparateNodes() as bed:
        bed.start("air")
        bed.start("relay")
        for end, host in (("robot", 2), ("controller", 1)):
            flags = ["--tun", "pnc0", "--tun-address", f"10.77.0.{host}/24"]
            bed.start(end, *flags, within=["unshare", "-n"])
        bed.wait_for(lambda: bed.log("air").count("has joined") == 3)
        inside = ["nsenter", "-n", "-t", str(bed.nodes["controller"].pid)]
        ping = ["ping", "-c5", "-l5", "-W120", "-s1472", "-Mdo", "10.77.0.2"]
        done = subprocess.run([*inside, *ping], capture_output=True, text=True)
        assert "5 received" in done.stdout, done.stdout + done.stderr
