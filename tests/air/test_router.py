"""The air's own ROUTER, against libzmq."""

import socket
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq

from gr_pnc.air.network import zmtp
from gr_pnc.air.network.router import Router
from gr_pnc.errors import RunFailed
from gr_pnc.host import sockets

LONGEST = 1 << 23


@pytest.fixture
def address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return "ipc://air"


def taken(router, count):
    messages = []
    for _ in range(60_000):
        messages += [(peer, bytes(message)) for peer, message in router.receive(0.001)]
        if len(messages) >= count:
            return messages
    raise AssertionError(f"{len(messages)} messages of {count}")


def raw_peer(stack, router, first=zmtp.GREETING):
    raw = stack.enter_context(socket.socket(socket.AF_UNIX))
    raw.settimeout(60)
    raw.connect("air")
    raw.sendall(first)
    assert not [*router.receive(0), *router.receive(0)]
    return raw


def was_dropped(raw):
    raw.setblocking(False)
    try:
        while raw.recv(1 << 16):
            pass
    except BlockingIOError:
        return False
    return True


@pytest.mark.parametrize("host", [None, "127.0.0.1", "[::1]"])
def test_libzmq_exchanges_frames_of_any_size(host, address):
    if host:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host.strip("[]"), 0))
            address = f"tcp://{host}:{probe.getsockname()[1]}"
    sent = [np.random.default_rng(n).bytes(n) for n in (0, 1, 255, 256, 70_000, LONGEST, 3)]
    with (
        closing(Router(address, LONGEST, "")) as router,
        sockets.open_socket(zmq.DEALER, 99, 2 * LONGEST) as dealer,
    ):
        sockets.connect(dealer, address)
        dealer.send_multipart([b"two", b"frames"])
        for message in sent:
            dealer.send(message)
        peers, messages = zip(*taken(router, 1 + len(sent)), strict=True)
        assert list(messages) == [b"", *sent]
        for message in sent:
            peers[0].send(b"head", message)
        router.close(linger_s=60)
        dealer.rcvtimeo = 60_000
        assert [dealer.recv() for _ in sent] == [b"head" + message for message in sent]


def test_messages_come_whole_however_they_are_cut_and_a_heartbeat_is_answered(address):
    stream = zmtp.GREETING + zmtp.command(b"\x04PING\0\0ab") + b"\0\x02hi"
    stream += zmtp.LONG_HEAD.pack(zmtp.LONG, 3) + b"you"
    with closing(Router(address, LONGEST, "")) as router, ExitStack() as stack:
        raw, messages = raw_peer(stack, router, b""), []
        for byte in stream:
            raw.sendall(bytes([byte]))
            messages += [bytes(message) for _, message in router.receive(0)]
        assert messages == [b"hi", b"you"]
        assert raw.recv(999).endswith(b"\x04\x07\x04PONGab")


def test_a_peer_that_does_not_read_costs_a_bounded_queue_and_no_wait(address):
    with closing(Router(address, LONGEST, "")) as router, ExitStack() as stack:
        raw_peer(stack, router).sendall(b"\0\0")
        [(peer, _)] = taken(router, 1)
        for _ in range(2000):
            peer.send(b"", bytes(20_000))
        assert len(peer.unsent) == 256


def test_other_protocols_long_frames_and_a_crowd_are_dropped_and_a_node_is_not(address):
    with closing(Router(address, LONGEST, "")) as router, ExitStack() as stack:
        (node := raw_peer(stack, router)).sendall(b"\0\0")
        taken(router, 1)[0][0].known = True
        assert was_dropped(raw_peer(stack, router, b"GET / HTTP/1.1".ljust(99)))
        too_long = zmtp.GREETING + zmtp.LONG_HEAD.pack(zmtp.LONG, LONGEST + 1)
        assert was_dropped(raw_peer(stack, router, too_long))
        crowd = [raw_peer(stack, router) for _ in range(70)]
        assert sum(map(was_dropped, crowd)) == 7
        assert not was_dropped(node)


def test_a_living_air_keeps_its_address_and_a_dead_one_does_not(address, tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("air")
    with closing(Router(address, 9, "")), pytest.raises(RunFailed, match="in use; change the key"):
        Router(address, 9, "the key")
    assert not list(tmp_path.iterdir())
