"""The relay's header and the end nodes' header in air format 2, to and from bytes.

The relay's header opens each downlink burst. An end node's header is in the control symbols that
close each uplink burst. docs/air-format.md has the tables of their fields.

A *gain* here is the linear amplitude, against the relay's full scale, with which a resource
element of unit power arrives at the relay.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from gr_pnc.link.format.bit_fields import (
    GAIN_BITS,
    UniformQuantiser,
    decode_gain,
    encode_gain,
    pack,
    unpack,
)
from gr_pnc.link.format.modes import MODE_BITS, ModePlan
from gr_pnc.phy import downlink, uplink
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.roles import ENDS, End

ADDRESS = 0
"""The address of the pair of end nodes that a burst is for, or from.

The other addresses are reserved for further robots.
"""

_PHASE_RAD = UniformQuantiser(width=8, minimum=-math.pi, step=math.tau / 256)
_DELAY_SAMPLES = UniformQuantiser(width=16, minimum=-512, step=1 / 64)
_COEFFICIENT = UniformQuantiser(width=7, minimum=-0.5, step=1 / 128)
_NOISE_DB = UniformQuantiser(width=7, minimum=-127, step=1)
_SNR_DB = UniformQuantiser(width=7, minimum=-4.5, step=0.5)
_DIP_DB = UniformQuantiser(width=4, minimum=0, step=2)
_BACKOFF_DB = UniformQuantiser(width=7, minimum=0, step=0.25)
_FRAME_LOSS = UniformQuantiser(width=4, minimum=0, step=1 / 14)
_NO_FRAMES_RECEIVED = 15
"""The code of the frame loss when the downlink carried no frames from the other end node."""

# The bytes that datagrams with a deadline need have a logarithmic code: code n ≥ 1 stands for
# 32 · 1.25^(n − 1) bytes, and code 0 for none.
_MIN_DEMAND_BYTES = 32
_DEMAND_RATIO = 1.25
_MAX_DEMAND_CODE = 31

FEEDBACK_WIDTHS = (
    GAIN_BITS,
    _PHASE_RAD.width,
    _DELAY_SAMPLES.width,
    _COEFFICIENT.width,  # real part
    _COEFFICIENT.width,  # imaginary part
)
"""The widths, in bits, of the fields of the relay's feedback to one end node."""
_FEEDBACK_FIELDS = len(FEEDBACK_WIDTHS)
_NO_FEEDBACK = Feedback(0, 0, 0, 0j)

_RELAY_COMMON_WIDTHS = (
    16,  # digest
    4,  # address
    16,  # cycle
    MODE_BITS,  # plan.mode
    MODE_BITS,  # plan.following
    12,  # plan.switch_in
    2,  # senders
    2,  # rotation
    GAIN_BITS,  # target gain
    _NOISE_DB.width,
    1,  # clipping
)
_RELAY_COMMON_FIELDS = len(_RELAY_COMMON_WIDTHS)
_RELAY_WIDTHS = _RELAY_COMMON_WIDTHS + len(ENDS) * FEEDBACK_WIDTHS

_END_WIDTHS = (
    4,  # address
    MODE_BITS,
    1,  # whether there was a payload
    GAIN_BITS,  # headroom
    _BACKOFF_DB.width,
    1,  # precoded
    _SNR_DB.width,
    _DIP_DB.width,
    _FRAME_LOSS.width,
    1,  # backlog
    1,  # clipping
    5,  # express_bytes
)


def decode_feedback(codes: list[int]) -> dict[End, Feedback]:
    """Decode the channel measurements that the relay's header feeds back to the end nodes.

    Args:
        codes: Ten quantiser codes, five for the robot and then five for the controller: the gain,
            the phase, the delay, and the real and imaginary part of one basis coefficient. That is
            the weight, relative to the gain, of one Legendre polynomial in a model of the uplink's
            frequency response over the subcarriers. The polynomial's degree, 1 to 6, changes from
            header to header. For degree 1, the imaginary part carries the carrier frequency offset
            instead.

    Returns:
        By end node, how its uplink arrived at the relay: `gain` (a linear amplitude), `phase`
        (radians), `delay` (samples, positive if late) and the complex `coefficient`. An end
        node whose gain code is 0 was not received by the relay, and is left out.
    """
    codes_by_end = codes[:_FEEDBACK_FIELDS], codes[_FEEDBACK_FIELDS:]
    return {
        end: Feedback(
            decode_gain(gain),
            _PHASE_RAD.decode(phase),
            _DELAY_SAMPLES.decode(delay),
            complex(_COEFFICIENT.decode(real), _COEFFICIENT.decode(imag)),
        )
        for end, (gain, phase, delay, real, imag) in zip(ENDS, codes_by_end, strict=True)
        if gain
    }


def noise_report_end(cycle: int) -> End:
    """Return the end node whose noise power the relay's header reports in this cycle.

    A cycle is one downlink and one uplink. The result is the robot if the cycle number `cycle` is
    even, and the controller if it is odd. The relay measures that power in the end node's uplink.
    The power includes the end node's own distortion, which the end node must know to find where its
    amplifier starts to compress.
    """
    return ENDS[cycle % len(ENDS)]


class RelayHeader(NamedTuple):
    """The header of a downlink burst.

    Attributes:
        digest: A 16-bit checksum of the settings that all nodes must agree on.
        address: The pair of end nodes that the burst is for.
        cycle: The number of this burst's cycle, modulo 2^16.
        plan: The mode of this burst's payload, and any change of mode that is under way.
        senders: A bit mask of the end nodes whose data this burst carries.
        rotation: The power of j, from 0 to 3, by which the robot's block entered the PNC sum.
        target_gain: The linear amplitude with which one lattice step of either end node should
            arrive at the relay. 0 asks for full power.
        noise_db: The power of noise and distortion in one resource element at the relay, in dB
            against full scale. It is that of the end node that `noise_report_end` names.
        clipping: Whether the relay's receiver clips.
        feedback: The relay's measurement of each end node that it received in the uplink that
            this burst forwards.
    """

    digest: int
    address: int
    cycle: int
    plan: ModePlan
    senders: int
    rotation: int
    target_gain: float
    noise_db: float
    clipping: bool
    feedback: dict[End, Feedback]

    def pack(self) -> bytes:
        """Quantise the fields of the downlink header, and return its 27 bytes.

        The fields are, in order:
            - `digest`: the 16-bit checksum of the config.
            - `address`: the number of the pair of end nodes.
            - `cycle`: the number of the cycle (one downlink and one uplink), modulo 2^16.
            - `plan`: the numbers of the current and the next mode (relaying scheme and code rates),
                and the cycles until the change.
            - `senders`: a bit mask of whose data is forwarded: 1 for the robot, 2 for the
                controller.
            - `rotation`: r, where the relay decoded j^r · (robot's symbols) + (controller's).
            - `target_gain`: the wanted distance between constellation points at the relay, as a
                linear amplitude against full scale, or 0 for full power.
            - `noise_db`: the relay's noise power per resource element, in dB against full scale.
            - `clipping`: whether the relay's receiver clips.
            - `feedback`: by end node, its uplink's linear gain, phase in radians, delay in samples,
                and one complex coefficient of a polynomial fit to its frequency response.

        An end node without feedback gets gain code 0.
        """
        codes = [self.digest, self.address, self.cycle, *self.plan, self.senders, self.rotation]
        codes += [encode_gain(self.target_gain), _NOISE_DB.encode(self.noise_db), self.clipping]
        for end in ENDS:
            gain, phase, delay, coefficient = self.feedback.get(end, _NO_FEEDBACK)
            codes += [encode_gain(gain), _PHASE_RAD.encode(phase), _DELAY_SAMPLES.encode(delay)]
            codes += [_COEFFICIENT.encode(coefficient.real), _COEFFICIENT.encode(coefficient.imag)]
        return pack(codes, _RELAY_WIDTHS, downlink.HEADER_BYTES)

    @classmethod
    def unpack(cls, data: bytes, with_feedback: bool = True) -> "RelayHeader":
        """Parse the 27 bytes of a downlink header.

        Args:
            data: The bytes, as `pack` made them.
            with_feedback: If False, the relay's measurements of the uplink channels are left empty,
                which is faster.

        Returns:
            - `digest`: the 16-bit checksum of the config.
            - `address`: the number of the pair of end nodes.
            - `cycle`: the number of the cycle (one downlink and one uplink), modulo 2^16.
            - `plan`: the numbers of the current and the next mode (relaying scheme and code rates),
                and the cycles until the change.
            - `senders`: a bit mask of whose data is forwarded: 1 for the robot, 2 for the
                controller.
            - `rotation`: r, where the relay decoded j^r · (robot's symbols) + (controller's).
            - `target_gain`: the wanted distance between constellation points at the relay, as a
                linear amplitude against full scale, or 0 for full power.
            - `noise_db`: the relay's noise power per resource element, in dB against full scale.
            - `clipping`: whether the relay's receiver clips.
            - `feedback`: by end node, its uplink's linear gain, phase in radians, delay in samples,
                and one complex coefficient of a polynomial fit to its frequency response.
        """
        codes = unpack(data, _RELAY_WIDTHS if with_feedback else _RELAY_COMMON_WIDTHS)
        digest, address, cycle, mode, following, switch_in, *rest = codes[:_RELAY_COMMON_FIELDS]
        senders, rotation, target_gain, noise, clipping = rest
        return cls(
            digest,
            address,
            cycle,
            ModePlan(mode, following, switch_in),
            senders,
            rotation,
            decode_gain(target_gain),
            _NOISE_DB.decode(noise),
            bool(clipping),
            decode_feedback(codes[_RELAY_COMMON_FIELDS:]) if with_feedback else {},
        )

    @property
    def trailer(self) -> bytes:
        """The byte that repeats `senders` and `rotation` at the end of a long downlink burst.

        Bits 3 and 2 are `senders`, the mask of the end nodes whose data is forwarded (bit 2 for the
        robot, bit 3 for the controller). Bits 1 and 0 are `rotation`: r, where the relay decoded
        j^r · (the robot's code block) + (the controller's). An end node that lost the header to
        interference can predict the other fields that it needs.
        """
        return bytes([self.senders << 2 | self.rotation])

    @property
    def trailer_salt(self) -> int:
        """The 32-bit number that is mixed into the CRC of the downlink burst's trailer.

        The trailer is a byte at the end of the burst that repeats two fields of the header. This
        number is made from four others: the config's checksum (`digest`), the cycle number, the
        number of the mode (scheme and rates) and the address. So an end node that lost the header
        accepts the trailer only if it has predicted those four correctly.
        """
        # Digest and cycle number have 16 bits each. The shift puts the 25-bit mode at the top.
        return (self.digest << 16 | self.cycle) ^ (self.plan.mode << 7) ^ self.address

    def with_trailer(self, trailer: bytes) -> "RelayHeader":
        """Return a copy of this header with `senders` and `rotation` from a received trailer.

        The trailer is one byte at the end of a downlink burst. Bits 3 and 2 are the mask of the end
        nodes whose data is forwarded (bit 2 for the robot, bit 3 for the controller). Bits 1 and 0
        are r, where the relay decoded j^r · (the robot's code block) + (the controller's).
        """
        return self._replace(senders=(trailer[0] >> 2) & 3, rotation=trailer[0] & 3)


class EndHeader(NamedTuple):
    """The header that an end node sends in the control symbols of its uplink burst.

    Attributes:
        mode: The number of the mode of this uplink, as the relay announced it.
        has_payload: Whether a payload came before these control symbols.
        headroom: The power headroom, as the linear amplitude gain at the relay that the end node
            expects from full power. 0 means unknown.
        backoff_db: How far below full power this burst was sent.
        precoded: Whether the subcarriers were weighted to invert the channel.
        snr_db: The SNR of the last downlink in its median segment (a segment is a quarter of a
            burst). None if the end node missed that downlink.
        dip_db: How far the SNR of the worst segment lay below `snr_db`.
        lost: The share, from 0 to 1, of the other end node's frames that were lost in the last
            downlink. None if it carried no such frames.
        backlog: Whether more data waits than this burst held.
        clipping: Whether the end node's receiver clips.
        express_bytes: The bytes that each cycle must hold for the datagrams that have a deadline.
        address: The pair of end nodes that the sender belongs to.
    """

    mode: int = 0
    has_payload: bool = False
    headroom: float = 0.0
    backoff_db: float = 0.0
    precoded: bool = False
    snr_db: float | None = None
    dip_db: float = 0.0
    lost: float | None = None
    backlog: bool = False
    clipping: bool = False
    express_bytes: int = 0
    address: int = ADDRESS

    def pack(self) -> bytes:
        """Quantise the fields of the uplink header, and return its 9 bytes.

        `mode` is the number of the uplink's relaying scheme and code rates. `headroom` is the
        linear amplitude gain at the relay that full power would give. `snr_db` is the median SNR of
        the last downlink's four quarters in time. `dip_db` is how far the worst quarter lay below
        that, and `lost` is that downlink's share (0 to 1) of lost frames. `express_bytes` is the
        bytes per cycle (one downlink and one uplink) that datagrams with a deadline need.
        """
        codes = (
            self.address,
            self.mode,
            self.has_payload,
            encode_gain(self.headroom),
            _BACKOFF_DB.encode(self.backoff_db),
            self.precoded,
            # SNR code 0 is reserved for a missed downlink.
            0 if self.snr_db is None else max(1, _SNR_DB.encode(self.snr_db)),
            _DIP_DB.encode(self.dip_db),
            _NO_FRAMES_RECEIVED if self.lost is None else _FRAME_LOSS.encode(self.lost),
            self.backlog,
            self.clipping,
            _encode_demand(self.express_bytes),
        )
        return pack(codes, _END_WIDTHS, uplink.HEADER_BYTES)

    @staticmethod
    @lru_cache(maxsize=8)
    def unpack(data: bytes) -> "EndHeader":
        """Parse the 9 bytes of an uplink header. The latest results are cached.

        Returns:
            - `mode`: the number of the uplink's relaying scheme and code rates.
            - `has_payload`: whether the uplink had a payload.
            - `headroom`: the linear amplitude gain at the relay at full power, or 0 if unknown.
            - `backoff_db`: how far below full power the burst was sent.
            - `precoded`: whether its subcarriers were weighted to invert the channel.
            - `snr_db`: the median SNR of the last downlink's four quarters in time; None if missed.
            - `dip_db`: how far the worst quarter lay below that.
            - `lost`: that downlink's share (0 to 1) of lost frames; None if it had no frames.
            - `backlog`: whether more data waits.
            - `clipping`: whether the end node's receiver clips.
            - `express_bytes`: the bytes per uplink that datagrams with a deadline need.
            - `address`: the number of the pair of end nodes.
        """
        address, mode, has_payload, headroom, backoff, precoded, *rest = unpack(data, _END_WIDTHS)
        snr, dip, lost, backlog, clipping, demand = rest
        return EndHeader(
            mode,
            bool(has_payload),
            decode_gain(headroom),
            _BACKOFF_DB.decode(backoff),
            bool(precoded),
            _SNR_DB.decode(snr) if snr else None,
            _DIP_DB.decode(dip),
            None if lost == _NO_FRAMES_RECEIVED else _FRAME_LOSS.decode(lost),
            bool(backlog),
            bool(clipping),
            _decode_demand(demand),
            address,
        )


def _encode_demand(byte_count: int) -> int:
    """Round a request for bytes per cycle up to 32 · 1.25^(n − 1), and return the 5-bit code n.

    An end node requests these bytes for its datagrams that have a deadline. A cycle is one downlink
    and one uplink. Code 0 means no request, and the code saturates at 31.
    """
    if not byte_count:
        return 0
    steps = math.log(max(byte_count / _MIN_DEMAND_BYTES, 1), _DEMAND_RATIO)
    return min(1 + math.ceil(steps), _MAX_DEMAND_CODE)


def _decode_demand(code: int) -> int:
    """Return the bytes per cycle that a 5-bit code requests: 32 · 1.25^(code − 1), or 0 for 0.

    An end node requests these bytes for its datagrams that have a deadline. A cycle is one downlink
    and one uplink.
    """
    return math.floor(_MIN_DEMAND_BYTES * _DEMAND_RATIO ** (code - 1)) if code else 0


class Arrival(NamedTuple):
    """What the relay received of one end node's control symbols, or of its ranging probe.

    Attributes:
        header: The decoded header. For a probe, the receiver makes one that gives the headroom.
        feedback: The measured gain, phase and delay, and one basis coefficient of the frequency
            response.
        noise: The power of noise and distortion in one resource element, linear, against full
            scale.
    """

    header: EndHeader
    feedback: Feedback
    noise: float
