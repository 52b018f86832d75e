"""Each scheme, as the messages that its relay broadcasts.

An *exchange* carries one block from each end. The simulator and the radio both run it from this
description: what is sent at once, what is sent alone, and how the relay combines it.
"""

from typing import Literal, NamedTuple

from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.roles import End, peer_of

PNC_SCHEMES = ("alem", "slem")


class Message(NamedTuple):
    """Bits that the relay broadcasts, made from a part of the block of one end or of both."""

    parts: dict[End, range]
    """Which of each sender's bits."""
    summed: bool = False
    """Whether both send at once, and the air adds. If not, they take turns and the relay XORs."""

    @property
    def bits(self) -> int:
        return max(map(len, self.parts.values()))

    @property
    def weakest_hearer(self) -> End:
        """Whose downlink sets its rate."""
        return peer_of("controller" if "controller" in self.parts else "robot")


def messages_of(scheme: str, robot_bits: int, controller_bits: int) -> tuple[Message, ...]:
    """
    >>> [message.bits for message in messages_of("slem", 281, 537)]
    [281, 256]
    """
    robot, controller = range(robot_bits), range(controller_bits)
    symmetric = (
        Message({"robot": robot, "controller": controller[:robot_bits]}, summed=True),
        Message({"controller": controller[robot_bits:]}),
    )
    messages = {
        "alem": (Message({"robot": robot, "controller": controller}, summed=True),),
        "slem": symmetric,
        "stem": symmetric,
        "xor": (Message({"robot": robot, "controller": controller}),),
        "routing": (Message({"controller": controller}), Message({"robot": robot})),
    }[scheme]
    return tuple(message for message in messages if message.bits)


def summed_coding(scheme: str, coding: Coding) -> Coding:
    """The lattice of the slot in which both ends send."""
    return coding if scheme == "alem" else coding.symmetric()


def dlem_choice(coding: Coding) -> Literal["alem", "slem"]:
    """DLEM takes SLEM if its slot 3 is no longer than ALEM's correction slot, else ALEM."""
    codec = pnc_codec(coding)
    if codec.mean_correction_bits == 0:
        return "alem"
    extra_bits = codec.bits["controller"] - codec.bits["robot"]
    slot_3 = extra_bits / point_to_point(coding, "controller").bits
    correction_slot = codec.mean_correction_bits / point_to_point(coding, "robot").bits
    return "slem" if slot_3 <= correction_slot else "alem"
