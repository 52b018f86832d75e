"""All three nodes in this process, locked, stopped and started as a user's script may."""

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
from gr_pnc.apps.runner.node import _python_blocks, _shorten_streams
from gr_pnc.blocks import pdu, supervision
from gr_pnc.blocks.runtime import lifecycle
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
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


def restart_after_giving_all_back(top):
    top.stop()
    top.wait()
    lifecycle.release_stopped()
    top.start()


def test_files_datagrams_recording_and_monitor_outlive_every_restart(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("l"), free_port()
    config = load(None, [f"radio.address=ipc://{folder}/air", "link.timeout_s=1000"])
    (folder / "in").write_bytes(data := random.Random(1).randbytes(200_000))
    heard, mouth = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    heard.bind(("127.0.0.1", 0))
    heard.settimeout(60)
    flags = {
        "controller": {"send": f"{folder}/in", "udp": port, "monitor": f"ipc://{folder}/feed"},
        "robot": {"receive": f"{folder}/out", "udp_to": heard.getsockname()[1]},
        "relay": {"record": str(folder)},
    }
    with supervision.supervised(supervision.Supervisor(lambda _: None)) as supervisor:
        tops = [Flowgraph(packaged_flowgraph(r)).build(config=config, **flags[r]) for r in ROLES]
    air = threading.Thread(target=AirServer(schedule_for(config), lambda _: None).run, daemon=True)
    air.start()
    try:
        for top in tops:
            top.start()
            _shorten_streams(list(_python_blocks(top, set())), top.edge_list())
        for disturb in (relock, restart, restart_after_giving_all_back):
            for number, top in enumerate(tops):
                mouth.sendto(word := f"{disturb.__name__} {number}".encode(), ("127.0.0.1", port))
                assert heard.recv(99) == word
                disturb(top)
        monitor = Subscriber(flags["controller"]["monitor"])
        assert monitor.receive(60).news.role == "controller"
        monitor.close()
        wait_until(lambda: supervisor.error or (folder / "out").exists())
    finally:
        for top in tops:
            top.stop()
            top.wait()
        for each in (*supervisor.cleanups, heard.close, mouth.close):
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


def test_on_a_tapped_wire_each_pdu_is_handled_once_in_whatever_order_its_copy_is_met():
    with supervision.supervised():
        sender, decoder = pnc.LatticeModulator(role="robot"), pnc.DownlinkDecoder(role="robot")
    top, tap, inlet, handled = gr.top_block(), stock.message_debug(), decoder._inputs["own"], []
    inlet.handler = lambda received: handled.append(received["cycle"])
    top.msg_connect(sender, "out", decoder, "own")
    top.msg_connect(sender, "out", tap, "store")
    top.start()
    top.stop()
    top.wait()  # wired, and with no thread to take from the queues
    for cycle in range(3):
        sender._on_in(pdu.make(bytes(30), cycle=cycle))
    copies = [decoder.gateway.delete_head_nowait(pmt.intern("own")) for _ in range(3)]
    for copy in reversed(copies):
        decoder._on_own(copy)
    assert handled == [0, 1, 2] and not inlet.handled
    assert tap.nmsgs(pmt.intern("store")) == 3


def test_a_trouble_that_is_over_is_named_whole(monkeypatch):
    said = []
    supervisor, now = supervision.Supervisor(said.append), time.monotonic()
    for seconds, text in ((0, "no air at ipc:///a: b"), (5, "no air at ipc:///a: b"), (6, None)):
        monkeypatch.setattr(time, "monotonic", lambda seconds=seconds: now + seconds)
        supervisor.trouble("air", text)
    assert said == ["no air at ipc:///a: b", "no longer: no air at ipc:///a"]
