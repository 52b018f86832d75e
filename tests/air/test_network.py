"""The channel emulator's server and client, with each other and with plain ZMQ peers."""

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq

from gr_pnc.air.network import client as client_module
from gr_pnc.air.network import wire
from gr_pnc.air.network.client import AirClient
from gr_pnc.air.network.connection import Connection
from gr_pnc.air.network.listener import Listener
from gr_pnc.air.network.server import AirServer
from gr_pnc.air.network.wire import Kind, Message
from gr_pnc.config import load
from gr_pnc.errors import RunFailed
from gr_pnc.host import memory, priority, sockets
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES

ADDRESS = "ipc://air"
TIMEOUT_S = 120
"""Only a failing test waits this long."""
SILENCE = np.zeros(0, np.complex64)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Keep the socket's file in a temporary folder, and the test independent of other processes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "freeze_and_trim_heap", lambda: None)
    monkeypatch.setattr(client_module, "another_compiles", lambda since: False)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def config_for(address=ADDRESS, wait_s=TIMEOUT_S):
    return load("ideal", [f"radio.address='{address}'", f"radio.wait_s={wait_s}"])


def free_tcp_address(host):
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host.strip("[]"), 0))
            return f"tcp://{host}:{probe.getsockname()[1]}"
    except OSError:
        pytest.skip(f"this host has no address {host}")


def until(attempt):
    """Call `attempt` until it returns something true, and return that."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := attempt()):
        assert time.monotonic() < deadline
    return result


def start_server(config):
    """Run a server in a thread, and return both."""
    server = AirServer(schedule_for(config), lambda line: None)
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    return server, thread


def new_client(stack, config, role="robot"):
    client = AirClient(config.radio, role)
    stack.callback(client.leave)
    return client


def join_all(stack, config):
    """Return a client for each role, and the first samples that each has received."""
    clients = {role: new_client(stack, config, role) for role in ROLES}
    with ThreadPoolExecutor(len(ROLES)) as pool:
        first = pool.map(lambda client: until(client.receive), clients.values())
        return clients, dict(zip(ROLES, first, strict=True))


def finish(clients, first, thread):
    """Let both end nodes leave, and wait until the server has ended the run normally."""
    for end in ENDS:
        clients[end].leave()
    clients["relay"].send(0, SILENCE, first["relay"][0] + 200_000)
    until(lambda: clients["relay"].receive() is None and clients["relay"].closed)
    thread.join(TIMEOUT_S)
    assert not thread.is_alive()


class UsersEmulator:
    """A plain ZMQ ROUTER, such as a user's own channel emulator has."""

    def __init__(self, stack, heartbeat_ms=0):
        """Use heartbeats only if the queue cannot fill, because libzmq 4.3 then aborts."""
        self.context = stack.enter_context(zmq.Context())
        self.socket = stack.enter_context(sockets.open_socket(zmq.ROUTER, 8, -1, self.context))
        self.socket.rcvtimeo = 1000 * TIMEOUT_S
        self.socket.heartbeat_ivl = heartbeat_ms
        self.socket.heartbeat_timeout = 1000 * TIMEOUT_S
        sockets.bind(self.socket, ADDRESS, "")

    def read(self):
        self.peer, frame = self.socket.recv_multipart()
        return wire.parse(frame)

    def await_hello(self, client):
        until(lambda: client.receive() is None and self.socket.poll(0))
        self.hello = self.read()
        assert self.hello.kind is Kind.HELLO

    def tell(self, kind, time=0, body=b""):
        message = Message(kind, self.hello.role, self.hello.token, time, 0, body)
        self.socket.send_multipart((self.peer, message.pack()))

    def admit(self, client):
        self.await_hello(client)
        self.tell(Kind.WELCOME, body=wire.WELCOME_BODY.pack(0))
        self.tell(Kind.SAMPLES)
        until(client.receive)

    def stop(self):
        self.socket.close()
        self.context.term()


@pytest.mark.parametrize("host", [None, "127.0.0.1", "[::1]"])
def test_a_burst_crosses_the_emulator_and_the_run_ends_normally(host, stack, tmp_path):
    config = config_for(free_tcp_address(host) if host else ADDRESS)
    server, thread = start_server(config)
    clients, first = join_all(stack, config)
    burst = np.full(30_000, 0.18, np.complex64)
    for role, client in clients.items():
        start = first[role][0] + len(first[role][1]) + schedule_for(config).lead_samples
        client.send(start, burst if role == "robot" else SILENCE, start + 2 * len(burst))
    time_at_relay, samples = until(clients["relay"].receive)
    assert time_at_relay == first["relay"][0] + len(first["relay"][1])
    assert np.abs(samples[30_000:35_000]).mean() > 4 * np.abs(samples[:5000]).mean()
    finish(clients, first, thread)
    report = server.report()
    assert (report["bursts"], report["late_bursts"], report["foreign_messages"]) == (1, 0, 0)
    assert not list(tmp_path.iterdir())


def test_foreign_messages_are_counted_and_other_protocols_do_no_harm(stack):
    server, thread = start_server(config_for())
    stranger = stack.enter_context(sockets.open_socket(zmq.DEALER, 99, 99))
    stranger.connect(ADDRESS)
    hello = Message(Kind.HELLO, "robot", 7, body=wire.HELLO_BODY.pack(2e6, 2.45e9)).pack()
    for frame in (b"", b"GET / HTTP/1.1", hello[:-1], Message(Kind.BYE, "robot", 7).pack()):
        stranger.send(frame)
    stranger.send_multipart([hello, hello])
    until(lambda: time.sleep(0.01) or server.foreign_messages == 5)
    for data in [b"GET / HTTP/1.1\r\n\r\n", np.random.default_rng(0).bytes(300), *[b""] * 70]:
        raw = stack.enter_context(socket.socket(socket.AF_UNIX))
        raw.connect("air")
        raw.sendall(data)
    finish(*join_all(stack, config_for()), thread)


def test_a_node_with_another_sample_rate_is_refused_with_the_reason(stack):
    _, thread = start_server(config_for())
    other = load(config_for(), ["radio.sample_rate=1M"])
    with pytest.raises(RunFailed, match="the configs differ"):
        until(new_client(stack, other).receive)
    finish(*join_all(stack, config_for()), thread)


def test_a_node_that_rejoins_after_leaving_gets_samples_again(stack):
    _, thread = start_server(config_for())
    clients, first = join_all(stack, config_for())
    clients["relay"].send(0, SILENCE, first["relay"][0] + 50_000)
    clients["robot"].leave()
    assert clients["robot"].receive() is None
    clients["robot"].rejoin()
    assert until(clients["robot"].receive)[0] >= first["robot"][0]
    finish(clients, first, thread)


def test_a_running_emulator_keeps_its_address_and_a_dead_one_does_not(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("air")
    for address in (ADDRESS, free_tcp_address("127.0.0.1")):
        with (
            closing(Listener(address)),
            pytest.raises(RunFailed, match=r"in use; change radio\.address"),
        ):
            AirServer(schedule_for(config_for(address)))
    assert not list(tmp_path.iterdir())


def test_the_emulator_listens_on_a_host_name(stack):
    address = free_tcp_address("127.0.0.1")
    listener = stack.enter_context(closing(Listener(address.replace("127.0.0.1", "localhost"))))
    stack.enter_context(closing(Connection(address))).send(b"hello", TIMEOUT_S)
    assert until(lambda: list(listener.receive(0.1)))[0][1] == b"hello"


def test_a_peer_that_does_not_read_loses_messages_and_stalls_nobody(stack):
    listener = stack.enter_context(closing(Listener(ADDRESS)))
    connections = [stack.enter_context(closing(Connection(ADDRESS))) for _ in range(2)]
    peers = []
    for connection in connections:
        connection.send(b"hello", TIMEOUT_S)
        peers.append(until(lambda: list(listener.receive(0.1)))[0][0])
    for _ in range(2000):
        listener.send(peers[0], bytes(100_000))
    listener.send(peers[1], b"for the other")
    assert until(lambda: connections[1].receive(0.1)) == b"for the other"

    queued = 0
    while (frame := connections[0].receive(0.1)) != b"end":
        queued += frame is not None
        listener.send(peers[0], b"end")
    assert 100 < queued < 500


@pytest.mark.parametrize("to_emulator", [False, True])
def test_a_message_over_the_size_limit_is_not_read(to_emulator, stack, monkeypatch):
    monkeypatch.setattr(wire, "MAX_BYTES", 1000)
    listener = stack.enter_context(closing(Listener(ADDRESS)))
    connection = stack.enter_context(closing(Connection(ADDRESS)))
    connection.send(bytes(1000), TIMEOUT_S)
    [(peer, frame)] = until(lambda: list(listener.receive(0.1)))
    assert len(frame) == 1000
    if to_emulator:
        connection.send(bytes(1001), TIMEOUT_S)
    else:
        listener.send(peer, bytes(1001))
    until(lambda: connection.receive(0.1) is None and connection.handshakes)
    until(lambda: connection.receive(0.1) or connection.handshakes > 1 or not connection.connected)
    assert connection.receive(0) is None and not list(listener.receive(0))


def test_the_client_exchanges_messages_of_any_size_with_a_users_emulator(stack):
    emulator = UsersEmulator(stack, heartbeat_ms=5)
    client = new_client(stack, config_for())
    emulator.admit(client)
    for count in (0, 1, 27, 28, 9000, 1 << 20):
        sent = np.random.default_rng(count).normal(size=2 * count).astype("f4").view("c8")
        client.send(count, sent, 5)
        burst = emulator.read()
        assert (burst.kind, burst.time, burst.horizon) == (Kind.BURST, count, 5)
        emulator.tell(Kind.SAMPLES, count, burst.body)
        start, samples = until(client.receive)
        assert start == count and np.array_equal(samples, sent)
        assert samples.flags.aligned and samples.flags.writeable


def test_the_last_burst_and_the_goodbye_are_sent_before_the_client_disconnects(stack):
    emulator = UsersEmulator(stack)
    client = new_client(stack, config_for())
    emulator.admit(client)
    client.send(0, np.ones(100_000, np.complex64), 1)
    client.leave()
    assert [emulator.read().kind for _ in range(2)] == [Kind.BURST, Kind.BYE]


def test_one_thread_receives_while_another_sends(stack, monkeypatch):
    emulator = UsersEmulator(stack)
    client = new_client(stack, config_for(wait_s=1e5))
    emulator.admit(client)
    # With no timeout to help it, the receiver would hang if a sender used up its wake-up.
    monkeypatch.setattr(client_module, "_RECEIVE_TIMEOUT_S", 1e4)
    with ThreadPoolExecutor(1) as pool:
        try:
            for n in range(300):
                receiving = pool.submit(until, client.receive)
                emulator.tell(Kind.SAMPLES, n)
                for _ in range(3):
                    client.send(n, SILENCE, 1)
                assert [emulator.read().time for _ in range(3)] == [n] * 3
                assert receiving.result(TIMEOUT_S)[0] == n
        finally:
            monkeypatch.setattr(client_module, "_RECEIVE_TIMEOUT_S", 0.1)
            client.leave()


def test_closing_a_connection_wakes_the_thread_that_waits_on_it():
    connection = Connection(ADDRESS)
    with ThreadPoolExecutor(1) as pool:
        receiving = pool.submit(connection.receive, 2 * TIMEOUT_S)
        until(lambda: connection._receiver_waits or receiving.done())
        connection.close(b"nobody is there to read this")
        assert receiving.result(TIMEOUT_S) is None


def test_the_client_joins_an_emulator_that_starts_late_or_restarts_before_answering(stack):
    client = new_client(stack, config_for())
    assert client.receive() is None
    first = UsersEmulator(stack)
    first.await_hello(client)
    first.stop()
    UsersEmulator(stack).admit(client)


def test_after_its_emulator_has_gone_the_client_joins_no_other_until_told_to(stack):
    first = UsersEmulator(stack)
    client = new_client(stack, config_for())
    first.admit(client)
    first.stop()
    second = UsersEmulator(stack)
    until(lambda: client.receive() is None and client.waiting_for)
    assert "waiting for the air" in client.waiting_for and not second.socket.poll(0)
    client.rejoin()
    second.admit(client)


def test_bursts_for_an_emulator_that_has_gone_are_dropped_without_an_error(stack):
    emulator = UsersEmulator(stack)
    client = new_client(stack, config_for())
    emulator.admit(client)
    emulator.stop()
    for _ in range(1000):
        client.send(0, SILENCE, 1)


def test_the_client_times_out_without_an_emulator(stack):
    with pytest.raises(RunFailed, match="no word from the air"):
        until(new_client(stack, config_for(wait_s=0.5)).receive)


def test_the_client_times_out_if_the_emulator_stops_reading(stack):
    emulator = UsersEmulator(stack)
    client = new_client(stack, config_for())
    emulator.admit(client)
    client._radio = config_for(wait_s=0.5).radio
    with pytest.raises(RunFailed, match="has taken no bursts"):
        for _ in range(1000):
            client.send(0, np.zeros(20_000, np.complex64), 1)


def test_a_client_that_gets_its_own_hello_back_connects_again(stack):
    emulator = UsersEmulator(stack)
    client = new_client(stack, config_for())
    emulator.await_hello(client)
    first_peer = emulator.peer
    emulator.tell(Kind.HELLO, body=emulator.hello.body)
    emulator.admit(client)
    assert emulator.peer != first_peer


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="it needs Linux")
def test_real_time_priority_reaches_the_threads_of_zmq(stack, monkeypatch):
    raised = {}
    monkeypatch.setattr(
        os, "sched_setscheduler", lambda thread, _, to: raised.update({thread: to.sched_priority})
    )
    emulator = UsersEmulator(stack)
    before = set(os.listdir("/proc/self/task"))
    client = new_client(stack, config_for())
    emulator.await_hello(client)
    zmq_threads = {int(thread) for thread in set(os.listdir("/proc/self/task")) - before}
    emulator.tell(Kind.WELCOME, body=wire.WELCOME_BODY.pack(1))
    until(lambda: client.receive() or raised)
    assert zmq_threads and zmq_threads <= raised.keys()
    assert max(raised[thread] for thread in zmq_threads) > priority.AIR > raised[os.getpid()]
