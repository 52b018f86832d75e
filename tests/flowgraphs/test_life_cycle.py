"""Nodes survive being locked, stopped and restarted, as a user's script may do to them."""

import random
import socket
import threading
import time

import pmt
import pytest
from gnuradio import blocks as stock
from gnuradio import gr
from separate_nodes import wait_until

from gr_pnc import blocks as pnc
from gr_pnc.air.network.server import AirServer
from gr_pnc.apps.flowgraph import Flowgraph, packaged_flowgraph
from gr_pnc.apps.runner.node import feed_receivers_directly, python_blocks
from gr_pnc.blocks import pdu, supervision
from gr_pnc.blocks.runtime import lifecycle
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node import conditions
from gr_pnc.observe.feed import Subscriber
from gr_pnc.observe.recording import find_recording
from gr_pnc.roles import ROLES


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def relock(top):
    top.lock()
    top.unlock()


def restart(top):
    top.stop()
    top.wait()
    top.start()


def restart_after_releasing_ports(top):
    top.stop()
    top.wait()
    lifecycle.release_stopped()
    top.start()


def test_files_datagrams_recording_and_monitor_survive_every_kind_of_restart(tmp_path_factory):
    folder = tmp_path_factory.mktemp("l")
    port = free_port()
    config = load(None, [f"radio.address=ipc://{folder}/air", "link.timeout_s=1000"])
    data = random.Random(1).randbytes(200_000)
    (folder / "in").write_bytes(data)
    receiver, sender = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    receiver.bind(("127.0.0.1", 0))
    receiver.settimeout(60)
    flags = {
        "controller": {"send": f"{folder}/in", "udp": port, "monitor": f"ipc://{folder}/feed"},
        "robot": {"receive": f"{folder}/out", "udp_to": receiver.getsockname()[1]},
        "relay": {"record": str(folder)},
    }
    with supervision.supervised(supervision.Supervisor(lambda _: None)) as supervisor:
        tops = [Flowgraph(packaged_flowgraph(r)).build(config=config, **flags[r]) for r in ROLES]
    air = threading.Thread(target=AirServer(schedule_for(config), lambda _: None).run, daemon=True)
    air.start()
    try:
        for top in tops:
            top.start()
            feed_receivers_directly(list(python_blocks(top)), top.edge_list())
        for disturb in (relock, restart, restart_after_releasing_ports):
            for number, top in enumerate(tops):
                datagram = f"{disturb.__name__} {number}".encode()
                sender.sendto(datagram, ("127.0.0.1", port))
                assert receiver.recv(99) == datagram
                disturb(top)
        monitor = Subscriber(flags["controller"]["monitor"])
        assert monitor.receive(60).news.role == "controller"
        monitor.close()
        wait_until(lambda: supervisor.error or (folder / "out").exists())
    finally:
        for top in tops:
            top.stop()
            top.wait()
        for each in (*supervisor.cleanups, receiver.close, sender.close):
            each()
    air.join(60)
    assert supervisor.error is None and not air.is_alive()
    assert (folder / "out").read_bytes() == data
    assert find_recording(folder).complete and len(list(folder.glob("*.sigmf-data"))) == 1


def test_a_new_flowgraph_can_take_the_port_of_a_stopped_one():
    port = str(free_port())
    with supervision.supervised() as supervisor:
        first = pnc.Traffic(udp=port)
        first.start()
        with pytest.raises(RuntimeError, match="in use"):
            pnc.Traffic(udp=port)
        first.stop()
        pnc.Traffic(udp=port)
    for cleanup in supervisor.cleanups:
        cleanup()


def test_a_pdu_that_also_goes_to_a_stock_block_is_handled_once_in_any_order_of_copies():
    with supervision.supervised():
        sender = pnc.LatticeModulator(role="robot")
        decoder = pnc.DownlinkDecoder(role="robot")
    top = gr.top_block()
    tap = stock.message_debug()
    input_port = decoder._inputs["own"]
    handled = []
    input_port.handler = lambda received: handled.append(received["cycle"])
    top.msg_connect(sender, "out", decoder, "own")
    top.msg_connect(sender, "out", tap, "store")
    top.start()
    top.stop()
    top.wait()  # The blocks stay wired, and no thread takes from their queues.
    for cycle in range(3):
        sender._on_in(pdu.make(bytes(30), cycle=cycle))
    copies = [decoder.gateway.delete_head_nowait(pmt.intern("own")) for _ in range(3)]
    for copy in reversed(copies):
        decoder._on_own(copy)
    assert handled == [0, 1, 2] and not input_port.already_handled
    assert tap.nmsgs(pmt.intern("store")) == 3


def messages_for(reports, monkeypatch):
    """Return what a supervisor says for warnings that are given as (seconds, text)."""
    said = []
    supervisor = supervision.Supervisor(said.append)
    start = time.monotonic()
    for seconds, text in reports:
        monkeypatch.setattr(time, "monotonic", lambda seconds=seconds: start + seconds)
        supervisor.set_warning("radio", text)
    return said


def test_the_end_of_a_warning_is_reported_in_a_whole_sentence(monkeypatch):
    reports = [(0, conditions.LATE), (5, conditions.LATE), (6, None)]
    assert messages_for(reports, monkeypatch) == [conditions.LATE, "Bursts are on time again."]


def test_the_end_of_an_unknown_warning_names_its_whole_heading(monkeypatch):
    warning = "no air at ipc:///a: b"
    first, second = messages_for([(0, warning), (5, warning), (6, None)], monkeypatch)
    assert first == warning
    assert "no air at ipc:///a" in second and ": b" not in second


def test_a_brief_fault_is_not_reported(monkeypatch):
    assert not messages_for([(0, conditions.LATE), (0.5, conditions.LATE), (6, None)], monkeypatch)
