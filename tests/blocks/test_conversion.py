"""The conversion between the stages' typed records and PDUs, on the records of a real run."""

import re
from pathlib import Path

import numpy as np
import pytest

from gr_pnc.blocks.conversion import bursts, receptions, symbols, traffic
from gr_pnc.blocks.runtime import pdu
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.end_link import EndLinkStage
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.records.traffic import Datagram, PeerRestarted, StreamPiece
from gr_pnc.node.relay_link import RelayLinkStage
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.testbed import Testbed
from gr_pnc.traffic.stage import TrafficStage

OVERRIDES = ["link.deadline_ms=50", "link.scheme=dlem"]
SPIED = {
    "uplinks": (RelayReceiver, "_receive_cycle"),
    "downlinks": (EndReceiver, "_receive_cycle"),
    "relay answers": (RelayLinkStage, "answer"),
    "end answers": (EndLinkStage, "transmit"),
    "requests": (EndLinkStage, "request_traffic"),
    "replies": (TrafficStage, "answer"),
}


@pytest.fixture(scope="module")
def records():
    found = {name: [] for name in SPIED}

    def spy(name, method):
        return lambda *arguments: found[name].append(method(*arguments)) or found[name][-1]

    with pytest.MonkeyPatch.context() as patch:
        for name, (stage, method) in SPIED.items():
            patch.setattr(stage, method, spy(name, getattr(stage, method)))
        assert Testbed("ideal", OVERRIDES, duration=0.3, message_bytes=64, bulk=True).run()["ok"]
    return found


def through_pmt(data, fields):
    return pdu.Pdu(pdu.make(data, **fields))


def assert_same(read, written):
    if isinstance(written, dict):
        assert read.keys() == written.keys()
        assert_same(tuple(read.values()), tuple(written.values()))
    elif isinstance(written, tuple):
        for pair in zip(read, written, strict=True):
            assert_same(*pair)
    else:
        assert np.array_equal(read, written)


def test_an_uplink_reception_survives_a_pmt_exactly(records):
    schedule = schedule_for(load("ideal", OVERRIDES))
    assert any(each.measurement.alignment for each in records["uplinks"])
    for each in records["uplinks"]:
        values = each.payload.values if each.payload else pdu.NO_SAMPLES
        message = through_pmt(values, receptions.uplink_reception_fields(each))
        assert_same(receptions.uplink_measurement_from(message), each.measurement)
        assert_same(symbols.uplink_symbols_from(schedule, message), each.payload)


def test_a_downlink_reception_survives_a_pmt_exactly(records):
    schedule = schedule_for(load("ideal", OVERRIDES))
    planned = [each for each in records["downlinks"] if each.plan and each.payload]
    assert {each.plan.waveform.is_probe for each in planned} == {False, True}
    assert any(each.payload.senders for each in planned)
    for each in planned:
        fields = receptions.downlink_reception_fields(each)
        message = through_pmt(each.payload.values, fields)
        if each.payload.senders:
            assert_same(symbols.downlink_symbols_from(schedule, message), each.payload)
        assert_same(receptions.downlink_measurement_from(message)[:3], each.measurement[:3])
        decoded = receptions.decoded_downlink_from(schedule, through_pmt(b"", fields))
        assert_same(decoded.grant, each.plan.grant)
        if not each.plan.waveform.is_probe:
            assert_same(bursts.waveform_from(message, "robot"), each.plan.waveform)


def test_a_relay_answer_survives_a_pmt_exactly(records):
    schedule = schedule_for(load("ideal", OVERRIDES))
    assert any(each.payload.data for each in records["relay answers"])
    for each in records["relay answers"]:
        message = through_pmt(each.payload.data, bursts.relay_answer_fields(each))
        assert symbols.payload_from(schedule, message) == each.payload
        assert bursts.waveform_from(message, "relay") == each.waveform
        assert bursts.levels_from(message) == each.levels


def test_traffic_survives_a_pmt_exactly(records):
    for each in (Datagram(b"x"), StreamPiece(b"y", True), StreamPiece(b"", False), PeerRestarted()):
        read = traffic.delivery_or_request_from(through_pmt(*traffic.delivery_contents(each)))
        assert (type(read), read) == (type(each), each)
    for request, (_, reply) in zip(records["requests"], records["replies"], strict=True):
        message = through_pmt(b"", traffic.request_fields(request))
        assert traffic.delivery_or_request_from(message) == request
        message = through_pmt(reply.stream.data, traffic.reply_fields(reply))
        assert traffic.reply_from(message) == reply


def test_the_manual_names_every_pdu_key(records):
    fields = [
        *map(receptions.uplink_reception_fields, records["uplinks"]),
        *map(receptions.downlink_reception_fields, records["downlinks"]),
        *map(bursts.relay_answer_fields, records["relay answers"]),
        *map(bursts.end_answer_fields, filter(None, records["end answers"])),
        *map(traffic.request_fields, records["requests"]),
        *(traffic.reply_fields(reply) for _, reply in records["replies"]),
    ]
    keys = set().union(*fields)
    assert {"weights", "mismatch", "room"} < keys
    page = (Path(__file__).parents[2] / "docs" / "blocks.md").read_text(encoding="utf-8")
    assert keys - set(re.findall(r"`(\w+)`", page)) == set()
