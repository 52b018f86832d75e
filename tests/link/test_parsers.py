"""Property-based tests of the parsers of frames and headers."""

from hypothesis import given, settings
from hypothesis import strategies as st

from gr_pnc.config import load
from gr_pnc.link.format import frames
from gr_pnc.link.format.chunks import (
    OFFSET_MODULUS,
    Ack,
    BlockAck,
    Data,
    DeadlineAck,
    DeadlineDatagram,
    Hello,
    Status,
)
from gr_pnc.link.format.headers import EndHeader, RelayHeader
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.transport.session import EndSession

quick = settings(derandomize=True, max_examples=200, deadline=None)
channels = st.integers(0, 2)
offsets = st.integers(0, OFFSET_MODULUS - 1)
chunks = st.one_of(
    st.builds(Data, channels, offsets, st.binary(max_size=20)),
    st.builds(Ack, channels, offsets, st.tuples(st.tuples(offsets, offsets)), st.booleans()),
    st.builds(Status, st.booleans(), st.booleans(), st.integers(0, 3)),
    st.builds(
        DeadlineDatagram,
        st.integers(0, 65535),
        st.integers(0, 9),
        st.just(20),
        st.binary(max_size=9),
    ),
    st.builds(DeadlineAck, st.integers(0, 65535), st.integers(0, 2**120 - 1)),
    st.lists(st.tuples(st.integers(0, 65535), st.integers(0, 2**32 - 1)), min_size=1, max_size=4)
    .map(tuple)
    .map(BlockAck),
    st.builds(Hello, offsets, offsets),
)


@quick
@given(st.lists(chunks, max_size=4), st.integers(0, 8 * 120 - 1))
def test_a_frame_parses_only_if_it_is_intact_and_has_the_right_salt(sent, bit):
    frame = bytearray(frames.append_crc(b"".join(chunk.pack() for chunk in sent), 120, 5))
    assert frames.parse_frame(bytes(frame), 5) == sent
    assert frames.parse_frame(bytes(frame), 6) is None
    assert frames.parse_frame(bytes(frame[: bit // 8]), 5) is None
    frame[bit // 8] ^= 1 << bit % 8
    assert frames.parse_frame(bytes(frame), 5) is None


@quick
@given(st.binary(max_size=60))
def test_any_body_with_a_good_crc_is_rejected_or_parses_within_its_length(body):
    parsed = frames.parse_frame(frames.append_crc(body, 64, 0), 0)
    assert parsed is None or sum(len(chunk.pack()) for chunk in parsed) <= 60


@quick
@given(st.binary(min_size=27, max_size=27), st.binary(min_size=9, max_size=9))
def test_any_header_unpacks_to_values_that_pack_again(relay_bytes, end_bytes):
    for kind, data in ((RelayHeader, relay_bytes), (EndHeader, end_bytes)):
        header = kind.unpack(data)
        assert kind.unpack(header.pack()) == header


@quick
@given(st.binary(max_size=1100), st.integers(0, 65535))
def test_a_random_payload_delivers_nothing(payload, cycle):
    schedule = schedule_for(load())
    link = EndSession(schedule, "robot")
    assert link.receive(payload, schedule.modes[0], cycle) == []
    assert not link.connected
