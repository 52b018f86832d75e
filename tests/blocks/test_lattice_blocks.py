"""Tests of the lattice blocks in a user's own flowgraph, among GNU Radio's stock blocks."""

import random
import subprocess
import sys

import numpy as np
import pmt
import pytest
from gnuradio import blocks as stock
from gnuradio import gr
from gnuradio import pdu as stock_pdu
from separate_nodes import wait_until

from gr_pnc import blocks as pnc
from gr_pnc.blocks.runtime import pdu, supervision
from gr_pnc.config import load
from gr_pnc.lattice import pnc_codec
from gr_pnc.link.format.modes import ModeSpec
from gr_pnc.link.format.schedule import schedule_for

NEEDS_CORRECTION = ["coding.rates=[0.003, 0.40, 0.55, 0.90]", "link.scheme=alem"]


def standard_pdu(data, **meta):
    """Return a PDU that is built with GNU Radio's own PMT functions."""
    return pmt.cons(pmt.to_pmt(meta), pmt.to_pmt(np.asarray(data)))


def run_block(block, **messages):
    """Post one message on each named port, and return the PDU on `out`, or the block's error."""
    top, sink = gr.top_block(), stock.message_debug()
    top.msg_connect(block, "out", sink, "store")
    top.start()
    for port, message in messages.items():
        block.to_basic_block()._post(pmt.intern(port.rstrip("_")), message)
    wait_until(lambda: sink.num_messages() or block.supervisor.error)
    top.stop()
    top.wait()
    return block.supervisor.error or pmt.to_python(sink.get_message(0))


@pytest.fixture(autouse=True)
def _supervised():
    with supervision.supervised():
        yield


@pytest.mark.parametrize("correction", ["syndrome", "polar", "shaping"])
def test_the_four_blocks_exchange_bytes_without_a_radio(correction):
    settings = {"overrides": [*NEEDS_CORRECTION, f"coding.correction={correction}"]}
    rng = np.random.default_rng(1)
    bits = pnc_codec(load(None, settings["overrides"]).coding).bits
    data = {end: rng.integers(0, 256, count, np.uint8) for end, count in bits.items()}
    own = {
        end: run_block(
            pnc.LatticeModulator(role=end, **settings), in_=standard_pdu(data[end], mine=7)
        )
        for end in data
    }
    assert own["robot"][0] == {"mine": 7, "blocks": 8}
    meta, total = run_block(pnc.CorrectionSender(**settings), in_=standard_pdu(own["robot"][1]))
    assert (meta["correction_symbols"] == 0) == (correction == "shaping")
    total[meta["correction_symbols"] :] += 1j * own["controller"][1]
    received = standard_pdu(total, controller_gain=1j)
    meta, forward = run_block(pnc.RelayPncDecoder(**settings), in_=received)
    relay = pnc.LatticeModulator(role="relay", **settings)
    meta, downlink = run_block(relay, in_=standard_pdu(forward, **meta))
    for end, peer in (("robot", "controller"), ("controller", "robot")):
        decoder = pnc.DownlinkDecoder(role=end, **settings)
        found = run_block(
            decoder, in_=standard_pdu(downlink, **meta), own=standard_pdu(own[end][1])
        )
        assert np.array_equal(found[1], data[peer])


@pytest.mark.parametrize("stock_block_between", [False, True])
def test_direct_calls_and_stock_subscribers_see_the_same_pdus_once_and_in_order(
    stock_block_between,
):
    top, tap, sink = gr.top_block(), stock.message_debug(), stock.message_debug()
    modulator, sender = pnc.LatticeModulator(), pnc.CorrectionSender()
    setter = stock_pdu.pdu_set(pmt.intern("seen"), pmt.PMT_T)
    if stock_block_between:
        top.msg_connect(modulator, "out", setter, "pdus")
    top.msg_connect(
        *((setter, "pdus") if stock_block_between else (modulator, "out")), sender, "in"
    )
    top.msg_connect(modulator, "out", tap, "store")
    top.msg_connect(sender, "out", sink, "store")
    top.start()
    rng = random.Random(1)
    for number in range(200):
        message = pdu.make(rng.randbytes(30), number=number)
        modulator.to_basic_block()._post(pmt.intern("in"), message)
    wait_until(lambda: min(tap.num_messages(), sink.num_messages()) >= 200)
    top.stop()
    top.wait()
    assert tap.num_messages() == sink.num_messages() == 200
    for number in range(200):
        (_, tapped), (meta, out) = (pmt.to_python(each.get_message(number)) for each in (tap, sink))
        assert (meta["number"], meta.get("seen", False)) == (number, stock_block_between)
        assert np.array_equal(tapped, out)


@pytest.mark.parametrize(
    "value",
    [True, -3, 2.5, 1j, "text", np.float32(2), np.arange(5.0), np.arange(3, dtype=np.uint8)],
    ids=repr,
)
def test_pmt_conversions_agree_with_those_of_gnu_radio(value):
    assert np.array_equal(pmt.to_python(pdu.to_pmt(value)), value)
    made = pdu.Pdu.of(b"", None, {"key": value})
    direct, converted = made["key"], pdu.Pdu(made.as_message())["key"]
    assert type(direct) is type(converted) and np.array_equal(direct, converted)


@pytest.mark.parametrize(
    ("message", "expected_text"),
    [
        (standard_pdu(np.zeros(256, np.float32)), "complex samples"),
        (standard_pdu(np.zeros(255, np.complex64)), "not a whole number of blocks"),
        (standard_pdu(np.zeros(256, np.complex64), mode=9), "has 2 modes"),
        (standard_pdu(np.zeros(256, np.complex64), noise_var=-1.0), "noise_var"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_for_an_invalid_pdu_names_the_fault(message, expected_text):
    assert expected_text in str(run_block(pnc.RelayPncDecoder(), in_=message))


def test_a_failure_ends_a_users_own_script_with_code_1():
    script = (
        "import pmt; from gnuradio import blocks, gr; from gr_pnc.blocks import CorrectionSender\n"
        "top, ours = gr.top_block(), CorrectionSender()\n"
        "strobe = blocks.message_strobe(pmt.cons(pmt.PMT_NIL, pmt.make_u8vector(3, 0)), 10)\n"
        "top.msg_connect(strobe, 'strobe', ours, 'in'); top.run()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.returncode == 1
    assert b"Correction Sender: " in done.stderr and b"complex samples" in done.stderr


def test_the_downlink_decoder_takes_the_number_of_blocks_from_the_own_symbols():
    """In this mode the downlink is so short that its size alone does not give the number."""
    overrides = ["link.adaptive=true", "link.scheme=alem"]
    number = ModeSpec("alem", 0, 0, 0, 8, 8, 2).number
    mode = schedule_for(load(None, overrides)).mode(number)
    own = mode.codec.modulate("robot", np.zeros((mode.blocks, mode.codec.bits["robot"]), np.uint8))
    downlink = mode.codec.broadcast(np.zeros((mode.blocks, mode.codec.forward_bits), np.uint8))
    _, data = run_block(
        pnc.DownlinkDecoder(overrides=overrides),
        own=standard_pdu(own, mode=number, cycle=5, blocks=mode.blocks),
        in_=standard_pdu(downlink, mode=number, cycle=5),
    )
    assert data.tobytes() == bytes(mode.payload_bytes("controller"))


@pytest.mark.parametrize(
    "meta", [{"senders": 1}, {"cycle": 5}, {"senders": 2, "kept": np.zeros(3, np.uint8)}], ids=str
)
def test_the_downlink_decoder_does_not_check_a_channel_that_it_does_not_use(meta):
    message = standard_pdu(np.zeros(7, np.complex64), noise_var=-1.0, **meta)
    _, data = run_block(pnc.DownlinkDecoder(), in_=message)
    assert not data.any()
