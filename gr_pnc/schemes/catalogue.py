"""The definition of each relaying scheme, as the messages that its relay broadcasts.

An *exchange* carries one block from each end node to the other, and the controller's block may be
the longer one. The paper's names use EM for "channel encoder and modulator":

- ALEM is asymmetric transmission with lattice-based EM. Both end nodes send their whole blocks at
  once, at different orders, and the relay decodes the sum (PNC).
- SLEM is symmetric transmission with lattice-based EM. The two send equal numbers of bits at once,
  and the controller sends the rest of its block alone.
- DLEM is dynamic transmission with lattice-based EM. It chooses ALEM or SLEM by their air time.
- STEM is symmetric transmission with traditional EM. It has the slots of SLEM, but codes and
  modulates in separate steps, and the relay decodes the XOR of the bits.
- XOR uses time division: the end nodes send one after the other, and the relay broadcasts the XOR.
- Routing also uses time division, and the relay forwards each block on its own.

The simulator and the radio both run a scheme from this description.
"""

from typing import Literal, NamedTuple

from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.roles import End

PNC_SCHEMES = ("alem", "slem")
"""The schemes in which the relay decodes a sum of lattice points."""


class Message(NamedTuple):
    """Bits that the relay broadcasts, made from a part of one or both end nodes' blocks.

    Attributes:
        parts: For each end node that contributes, the indices of the bits in its block.
        is_pnc: Whether both end nodes send their parts at once, so that the channel adds them. If
            not, they use time division, and the relay takes the XOR of the parts.
    """

    parts: dict[End, range]
    is_pnc: bool = False

    @property
    def bits(self) -> int:
        """Return the length of the broadcast message in bits, which is that of its longest part.

        `parts` holds the range of bits that each end node contributes. The relay combines the parts
        into one message by a lattice sum or by XOR.
        """
        return max(map(len, self.parts.values()))

    @property
    def weakest_receiver(self) -> End:
        """Return the end node whose downlink sets the rate of this broadcast message.

        `parts` is keyed by the end nodes whose bits are in the message. The controller's bits go to
        the robot, which has the weaker link, so the result is the robot whenever the controller
        contributes.
        """
        return "robot" if "controller" in self.parts else "controller"


def messages_of(scheme: str, robot_bits: int, controller_bits: int) -> tuple[Message, ...]:
    """Return the messages that the relay broadcasts for one data block from each end node.

    A data block is the bits that one end node sends in one exchange.

    >>> [message.bits for message in messages_of("slem", 281, 537)]
    [281, 256]

    Args:
        scheme: "alem" (PNC of the whole blocks), "slem" or "stem" (PNC of equally long parts, with
            the controller's other bits sent alone), "xor" or "routing" (time division).
        robot_bits: The information bits in the robot's data block.
        controller_bits: The information bits in the controller's data block.

    Returns:
        The messages in the order of the broadcast, without any that would be empty. Each has
        `parts`, the range of bits that each end node contributes, and `is_pnc`, which says whether
        the end nodes send them at once.
    """
    robot = range(robot_bits)
    controller = range(controller_bits)
    symmetric = (
        Message({"robot": robot, "controller": controller[:robot_bits]}, is_pnc=True),
        Message({"controller": controller[robot_bits:]}),
    )
    messages = {
        "alem": (Message({"robot": robot, "controller": controller}, is_pnc=True),),
        "slem": symmetric,
        "stem": symmetric,
        "xor": (Message({"robot": robot, "controller": controller}),),
        "routing": (Message({"controller": controller}), Message({"robot": robot})),
    }[scheme]
    return tuple(message for message in messages if message.bits)


def pnc_slot_coding(scheme: str, coding: Coding) -> Coding:
    """Return the lattice code for the part of the uplink in which both end nodes send at once.

    The asymmetric scheme ("alem") uses `coding` as it is, in which the controller may have a higher
    rate than the robot. Any other scheme gets a copy in which both have the robot's rate.
    """
    return coding if scheme == "alem" else coding.symmetric()


def dlem_choice(coding: Coding) -> Literal["alem", "slem"]:
    """Choose asymmetric PNC (ALEM) or symmetric PNC (SLEM), as the dynamic scheme (DLEM) does.

    In both, the end nodes send one code block at once, and there is one extra uplink transmission.
    In ALEM they send at their own rates, and the robot then sends side information (the correction)
    that the relay needs to decode the sum. In SLEM both send at the robot's rate, and the
    controller sends its remaining bits alone. SLEM is chosen if ALEM needs a correction, and SLEM's
    extra transmission takes no more code blocks than ALEM's. `coding` is the lattice code, which
    sets both rates.
    """
    codec = pnc_codec(coding)
    if codec.mean_correction_bits == 0:
        return "alem"
    extra_bits = codec.bits["controller"] - codec.bits["robot"]
    slem_extra_blocks = extra_bits / point_to_point(coding, "controller").bits
    alem_extra_blocks = codec.mean_correction_bits / point_to_point(coding, "robot").bits
    return "slem" if slem_extra_blocks <= alem_extra_blocks else "alem"
