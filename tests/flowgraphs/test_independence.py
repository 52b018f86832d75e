"""Flowgraphs in one process are independent, and a message that is not a PDU does no harm."""

import ctypes
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pmt
import pytest
from commands import MAX_WAIT_S
from gnuradio import blocks as stock
from gnuradio import gr
from separate_nodes import wait_until

from gr_pnc import blocks as pnc
from gr_pnc.blocks.runtime import pdu, pmt_vectors, supervision, thread_state
from gr_pnc.blocks.runtime.base import PduBlock

BYTES = pmt.make_u8vector(3, 0)
STRAY_MESSAGES = [
    pmt.intern("TEST"),
    pmt.to_pmt({"a": 1, "b": 2}),
    pmt.from_long(7),
    pmt.PMT_NIL,
    BYTES,
    pmt.cons(pmt.intern("key"), BYTES),
    pmt.cons(pmt.cons(pmt.PMT_T, pmt.PMT_T), BYTES),
    pmt.cons(pmt.make_dict(), pmt.from_long(7)),
]


class Forwarder(PduBlock):
    """Passes on each PDU, and records its `number` and the thread that handled it."""

    def __init__(self, before=lambda: None):
        super().__init__("Forwarder", None, (), "out")
        self.numbers = []
        self.threads = []
        self._before = before
        self.listen("in", self._forward)

    def _forward(self, received):
        self._before()
        self.threads.append(threading.get_ident())
        self.publish("out", b"", received.meta)
        self.numbers.append(received["number"])


def chain(*blocks):
    top = gr.top_block()
    for source, sink in pairwise(blocks):
        top.msg_connect(source, "out", sink, "in")
    return top


@contextmanager
def running(*tops):
    for top in tops:
        top.start()
    try:
        yield
    finally:
        for top in tops:
            top.stop()
            top.wait()


def post(block, message, port="in"):
    block.to_basic_block()._post(pmt.intern(port), message)


def send(first, last, number):
    post(first, pdu.make(b"", number=number))
    wait_until(lambda: number in last.numbers)


def test_a_blocked_handler_does_not_hold_up_another_flowgraph():
    entered = threading.Event()
    released = threading.Event()
    slow = Forwarder(lambda: entered.set() or released.wait(MAX_WAIT_S))
    after_slow, first, second = (Forwarder() for _ in range(3))
    with running(chain(slow, after_slow), chain(first, second)):
        post(slow, pdu.make(b"", number=0))
        assert entered.wait(MAX_WAIT_S)
        send(first, second, 1)
        assert not slow.numbers
        released.set()


def test_calls_are_direct_within_a_flowgraph_and_queued_between_flowgraphs():
    first, second, other, last = (Forwarder() for _ in range(4))
    with running(chain(first, second), chain(other, last)):
        second.message_port_sub(pmt.intern("out"), pmt.cons(other.alias_pmt(), pmt.intern("in")))
        send(first, last, 0)
    assert first.threads == second.threads != other.threads == last.threads


def test_direct_calls_follow_rewiring_and_a_move_to_another_flowgraph():
    first, old, new, elsewhere = (Forwarder() for _ in range(4))
    top = chain(first, old)
    with running(top):
        send(first, old, 0)
        top.lock()
        top.msg_disconnect(first, "out", old, "in")
        top.msg_connect(first, "out", new, "in")
        top.unlock()
        send(first, new, 1)
        with running(chain(elsewhere, old)):
            send(elsewhere, old, 2)
    assert (old.numbers, new.numbers) == ([0, 2], [1])
    assert old.threads == [first.threads[0], elsewhere.threads[0]]
    assert new.threads == first.threads[1:]


def test_flowgraphs_that_start_at_the_same_time_stay_separate():
    all_starting = threading.Barrier(4)

    class Simultaneous(Forwarder):
        def __init__(self):
            super().__init__()
            start = self.start
            self.start = lambda: all_starting.wait(MAX_WAIT_S) is None or start()

    pairs = [(Simultaneous(), Simultaneous()) for _ in range(2)]
    tops = [chain(*pair) for pair in pairs]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(gr.top_block.start, tops))
    for top, (first, second) in zip(tops, pairs, strict=True):
        send(first, second, 0)
        top.stop()
        top.wait()
        assert first.threads == second.threads
    assert len({pair[0]._inputs["in"].dispatcher for pair in pairs}) == 2


def test_a_script_shares_counters_and_warnings_within_each_flowgraph_only(monkeypatch):
    from gnuradio.pdu import pdu_set

    monkeypatch.setattr(supervision, "_WARNING_DELAY_S", 0)
    first, second, other, last = (Forwarder() for _ in range(4))
    top = gr.top_block()
    between = pdu_set(pmt.intern("seen"), pmt.PMT_T)
    top.msg_connect(first, "out", between, "pdus")
    top.msg_connect(between, "pdus", second, "in")
    with running(top, chain(other, last)):
        first.supervisor.counters["bursts"] = 3
        first.supervisor.set_warning("radio", "a fault: its cure")
    assert (second.supervisor.counters, second.supervisor.warnings) == ({"bursts": 3}, ["a fault"])
    assert (other.supervisor.counters, other.supervisor.warnings) == ({}, [])


def test_a_chosen_supervisor_applies_only_to_its_own_thread():
    with supervision.supervised() as supervisor, ThreadPoolExecutor(1) as pool:
        assert Forwarder().supervisor is supervisor
        assert pool.submit(Forwarder).result().supervisor is not supervisor


PORTS = {
    "BurstTransmitter": ["in"],
    "CorrectionSender": ["in"],
    "DownlinkDecoder": ["in", "own"],
    "EndLink": ["in", "send"],
    "ErrorMeter": ["in"],
    "LatticeModulator": ["in"],
    "RelayLink": ["in"],
    "RelayPncDecoder": ["in"],
    "SumChannel": ["robot", "controller"],
    "Traffic": ["in"],
}


@pytest.mark.parametrize("name", PORTS)
def test_every_input_port_logs_and_drops_what_is_not_a_pdu(name, capfd):
    with supervision.supervised() as supervisor:
        block = getattr(pnc, name)()
    assert list(block._inputs) == PORTS[name]
    for port in PORTS[name]:
        for message in STRAY_MESSAGES:
            getattr(block, f"_on_{port}")(message)
        assert f"Dropped a message on port `{port}`" in "".join(capfd.readouterr())
    assert supervisor.error is None


def test_a_flood_of_stray_messages_gives_few_log_lines_and_later_pdus_pass(capfd):
    first, second = (Forwarder() for _ in range(2))
    with running(chain(first, second)):
        for message in STRAY_MESSAGES * 100:
            post(first, message)
        send(first, second, 5)
    assert "".join(capfd.readouterr()).count("Dropped a message") == 3
    assert second.numbers == [5]


def test_queued_skips_what_is_not_a_pdu():
    block = Forwarder()
    for message in (*STRAY_MESSAGES, pdu.make(b"", number=4)):
        post(block, message)
    assert [received["number"] for received in block.queued("in")] == [4]


def test_a_stock_block_receives_what_follows_a_stray_message():
    modulator = pnc.LatticeModulator()
    store = stock.message_debug()
    top = gr.top_block()
    top.msg_connect(modulator, "out", store, "store")
    with running(top):
        post(modulator, pmt.intern("TEST"))
        post(modulator, pdu.make(bytes(20)))
        wait_until(store.num_messages)
    assert store.num_messages() == 1


@pytest.mark.parametrize("dtype", pmt_vectors.VECTOR_TYPES)
@pytest.mark.parametrize("size", [0, 5])
def test_vectors_convert_alike_without_the_direct_copy(dtype, size, monkeypatch):
    array = np.arange(size).astype(dtype)
    fast = pdu.to_pmt(array)
    monkeypatch.setattr(pmt_vectors, "_address_in", None)
    assert pmt.serialize_str(pdu.to_pmt(array)) == pmt.serialize_str(fast)
    back = pdu.from_pmt(fast)
    assert back.dtype == dtype and np.array_equal(back, array)


def test_keeping_the_thread_state_is_skipped_without_the_c_interface(monkeypatch):
    monkeypatch.setattr(ctypes, "pythonapi", object())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(thread_state.keep_thread_state).result()
