"""Tests of an end node's traffic sources and sinks, without a link."""

import os
import resource
import socket

import pytest

from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.traffic.loads import Messages, Pattern
from gr_pnc.traffic.network import Udp, endpoint
from gr_pnc.traffic.request import Request
from gr_pnc.traffic.session import Session


def carry(sender, receiver, cycles):
    """Pass up to 1,000 stream bytes per cycle from `sender` straight to `receiver`."""
    for _ in range(cycles):
        offer = sender.offer(0, 1000, True)
        if offer.stream or offer.ends_stream:
            receiver.take_stream(offer.stream, offer.ends_stream)


def test_a_restart_resends_the_file_and_only_a_complete_file_replaces_the_old_one(tmp_path):
    source, target = tmp_path / "a", tmp_path / "-b $(c).bin"
    source.write_bytes(data := bytes(range(256)) * 20)
    target.write_text("old")
    target.chmod(0o600)
    ends = (
        Session(Request(send=str(source)), "robot"),
        Session(Request("", str(target)), "controller"),
    )
    carry(*ends, 3)
    assert target.read_text() == "old"
    for end in ends:
        end.restart()
    carry(*ends, 9)
    assert target.read_bytes() == data
    assert target.stat().st_mode & 0o777 == 0o600
    assert len(os.listdir(tmp_path)) == 2


def test_a_write_that_fails_keeps_the_old_file(tmp_path):
    (target := tmp_path / "out").write_text("old")
    receiver = Session(Request(receive=str(target)), "robot")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        with pytest.raises(RunFailed, match="cannot write"):
            receiver.take_stream(b"F" + bytes(2 << 20), True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    receiver.close()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_slow_reader_pauses_the_stream_and_a_pipe_cannot_be_restarted(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    receiver = Session(Request(receive=str(pipe)), "robot")
    receiver.take_stream(b"F" + bytes(300_000), False)
    assert receiver.hold
    reader, count = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), 0
    while count < 300_000:
        receiver.offer(0, 0, True)
        count += len(os.read(reader, 1 << 20))
    assert not receiver.hold
    with pytest.raises(RunFailed, match="cannot be written again"):
        receiver.restart()
    os.close(reader)


def test_receiving_a_file_without_an_output_path_fails():
    with pytest.raises(RunFailed, match="--receive"):
        Session(Request(), "robot").take_stream(b"Fdata", False)


def test_the_test_loads_detect_missing_or_repeated_data():
    sent = Pattern("robot").read(3000)
    with pytest.raises(RunFailed):
        Pattern("robot").check(sent[:1000] + sent[2000:])
    messages = Messages(64, "robot")
    messages.check(first := messages.take(0)[0][0])
    with pytest.raises(RunFailed):
        messages.check(first)


def test_udp_binds_to_loopback_and_reports_a_port_in_use():
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        assert endpoint(str(holder.getsockname()[1]), "--udp") == holder.getsockname()
        with pytest.raises(RunFailed, match="already in use"):
            Udp(str(holder.getsockname()[1]), "")


@pytest.mark.parametrize(
    "fields",
    [
        {"udp": "70000"},
        {"udp": "5000", "udp_to": "5000"},
        {"tun": "a b"},
        {"tun": "pnc0", "tun_address": "10.0.0.1"},
        {"tun_address": "10.0.0.1/24"},
        {"message_bytes": 3},
        {"duration": float("nan")},
        {"send": "/"},
    ],
    ids=str,
)
def test_bad_requests_are_refused(fields):
    with pytest.raises(BadInput):
        Session(Request(**fields), "robot")
