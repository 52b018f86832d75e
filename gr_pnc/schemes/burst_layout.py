"""Where a scheme's bits and symbols lie in an uplink burst and in the relay's broadcast.

A burst carries many exchanges at once, each with one *block* of bits from each end node. The
resource elements of the uplink are divided into four *slots*, any of which may be empty:

    | the robot's correction | the robot alone | both at once (PNC) | the controller alone |

So the robot's symbols are always the first elements, and the controller's are the last. For each
block the relay makes one row of *forwarded* bits, which holds the scheme's messages in order. The
broadcast has a slot at the robot's downlink rate, and with routing also one at the controller's.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, PncCodec, pnc_codec
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.catalogue import Message, messages_of, pnc_slot_coding
from gr_pnc.schemes.single_user import SingleUserLink, single_user_link


class Slots(NamedTuple):
    """The number of resource elements in each slot of an uplink, in the order that they are sent.

    Attributes:
        correction: The robot's side information, which the relay needs to decode the sum.
        robot: The bits that the robot sends alone.
        shared: The blocks that both end nodes send at once (PNC).
        controller: The bits that the controller sends alone.
    """

    correction: int = 0
    robot: int = 0
    shared: int = 0
    controller: int = 0

    def elements_of(self, end: End) -> int:
        """Return the number of uplink resource elements that an end node's data fills.

        They are those in which both end nodes send at once (`shared`), plus those in which `end`
        sends alone. The robot's side information for the relay is not counted.
        """
        return self.shared + (self.robot if end == "robot" else self.controller)


class DownlinkSlot(NamedTuple):
    """One slot of the relay's broadcast.

    Attributes:
        link: Its encoder and decoder.
        columns: The columns of the forwarded bits (blocks, forward_bits) that it carries.
        elements: Its number of resource elements.
    """

    link: SingleUserLink
    columns: slice
    elements: int


class Hops(NamedTuple):
    """The coding of each hop on which one node sends alone. Each hop uses all its coding's levels.

    Attributes:
        from_robot: The uplink from the robot to the relay, which also carries the correction.
        from_controller: The uplink from the controller to the relay.
        to_robot: The downlink from the relay, for all that the robot must receive.
        to_controller: The downlink from the relay, for what only the controller must receive.
    """

    from_robot: Coding
    from_controller: Coding
    to_robot: Coding
    to_controller: Coding

    @classmethod
    def from_coding(cls, coding: Coding) -> "Hops":
        """Return the paper's choice: each end node sends and receives at its rate in `coding`.

        The result has a lattice code for each hop (one-way link), in the order robot to relay,
        controller to relay, relay to robot, and relay to controller. `coding.symmetric()` is the
        code at the robot's rate, and `coding` itself has the controller's.
        """
        return cls(coding.symmetric(), coding, coding.symmetric(), coding)


class _SoloPart(NamedTuple):
    """The bits that an end node sends alone, outside the PNC slot.

    Attributes:
        own: Their columns in the end node's block.
        forwarded: Their columns in the relay's forwarded bits.
    """

    own: slice
    forwarded: slice


class BurstLayout:
    """The sizes and positions of one scheme's slots, in the uplink and in the broadcast.

    Attributes:
        scheme: "alem", "slem", "xor" or "routing".
        coding: The lattice of the PNC slot, which also sets the block length.
        hops: The coding of each hop on which one node sends alone.
        bits: The information bits in a block, by end node.
        power: The mean of |symbol|² in each end node's strongest slot, at lattice spacing 1.
        forward_bits: The number of bits that the relay broadcasts for each block.
        downlink_power: The mean of |symbol|² in the broadcast.
        uses_pnc: Whether there is a slot in which both end nodes send at once.
        slots: Returns the uplink's `Slots` for a number of blocks, and caches them.
        downlink_slots: Returns the broadcast's list of `DownlinkSlot` likewise.
    """

    def __init__(
        self,
        scheme: str,
        coding: Coding,
        hops: Hops,
        bits: tuple[int, int],
        after_format_1: bool = True,
    ) -> None:
        """Build the codecs of a relaying scheme, and lay out its uplink and downlink bursts.

        A data block is the bits that one end node sends in one exchange. A slot is a run of
        resource elements in a burst. A message is bits that the relay broadcasts, made from one or
        both data blocks.

        Args:
            scheme: "alem" (PNC of the whole data blocks), "slem" (PNC of equally long parts, with
                the controller's other bits sent alone), or "xor" or "routing" (time division).
            coding: The lattice of the slot in which both end nodes send at once.
            hops: The lattice codes of the four links on which one node sends alone: robot to relay,
                controller to relay, relay to robot, and relay to controller.
            bits: The information bits in the robot's data block and in the controller's.
            after_format_1: Whether the version of the over-the-air format is 2 or later, whose
                receivers save time with approximate LLRs. If False, bursts decode exactly as they
                did in version 1.
        """
        self._approximate_llrs = after_format_1
        links = [single_user_link(hop, self._approximate_llrs) for hop in hops]
        self._uplinks = dict(zip(ENDS, links[:2], strict=True))
        self._downlinks = dict(zip(ENDS, links[2:], strict=True))
        self.scheme = scheme
        self.coding = coding
        self.hops = hops
        self.bits: dict[End, int] = dict(zip(ENDS, bits, strict=True))

        self._pnc_codec: PncCodec | None = None
        self._solo_parts: dict[End, _SoloPart] = {}
        self._downlink_columns: dict[End, slice] = {}
        self.power: dict[End, float] = {}
        self.forward_bits = 0
        for message in messages_of(scheme, *bits):
            self._add_message(message)

        self.uses_pnc = self._pnc_codec is not None
        self.downlink_power = self._downlinks["robot"].power
        self.slots = lru_cache(maxsize=8)(self._compute_slots)
        self.downlink_slots = lru_cache(maxsize=8)(self._compute_downlink_slots)

    def _add_message(self, message: Message) -> None:
        """Append a message to the bits that the relay forwards, and record how it is sent.

        A message is `message.bits` bits for each exchange. `message.parts` gives the range of each
        end node's bits from which the relay makes it. The message gets the next columns of the
        forwarded bits, and `_downlink_columns` assigns them to the downlink of its weakest
        receiver.

        If both end nodes send it at once (PNC), this sets `_pnc_codec`. Otherwise `_solo_parts`
        records each sender's columns in its own bits and in the forwarded bits. In both cases,
        `power` receives each sender's mean |symbol|².
        """
        start = self.forward_bits
        self.forward_bits += message.bits
        receiver = message.weakest_receiver
        earlier = self._downlink_columns.get(receiver, slice(start, start))
        self._downlink_columns[receiver] = slice(earlier.start, self.forward_bits)
        if message.is_pnc:
            self._pnc_codec = pnc_codec(pnc_slot_coding(self.scheme, self.coding))
            self.power |= self._pnc_codec.power
            return
        for end, part in message.parts.items():
            forwarded = slice(start, start + len(part))
            self._solo_parts[end] = _SoloPart(slice(part.start, part.stop), forwarded)
            self.power[end] = self._uplinks[end].power

    def _compute_slots(self, blocks: int) -> Slots:
        """Return the number of resource elements in each of the four slots of an uplink burst.

        The slots are the robot's side information (correction), the robot alone, both end nodes at
        once (PNC), and the controller alone. An unused slot has 0. Each end node sends `blocks`
        data blocks, one for each exchange. A data block takes one code block of the PNC slot, and
        `_solo_parts` gives the range of its bits that are sent alone.
        """
        alone = dict.fromkeys(ENDS, 0)
        for end, (own, _) in self._solo_parts.items():
            alone[end] = self._uplinks[end].elements_for(blocks * (own.stop - own.start))
        codec = self._pnc_codec
        if codec is None:
            return Slots(robot=alone["robot"], controller=alone["controller"])
        correction = self._uplinks["robot"].elements_for(codec.correction_capacity(blocks))
        return Slots(correction, alone["robot"], blocks * codec.block_length, alone["controller"])

    def uplink_elements(self, blocks: Array) -> Array:
        """Return the total resource elements of the uplink, for each count in the array `blocks`.

        `blocks` counts the data blocks (one for each exchange) that each end node sends, and the
        result has its shape. A data block takes one code block in which both end nodes send at
        once, if the scheme uses PNC. The bits that a node sends alone, and the robot's side
        information (correction), are each rounded up to whole code blocks.

        This is a vectorised `sum(self.slots(n))`. It holds only if the side information has the
        same length for every data block.
        """
        solo_bits = [(end, own.stop - own.start) for end, (own, _) in self._solo_parts.items()]
        if self._pnc_codec:
            solo_bits.append(("robot", self._pnc_codec.correction_capacity(1)))
        # -(-a // b) is a / b rounded up. `_uplinks[end].bits` is the bits in one code block.
        solo_blocks = sum(-(-blocks * bits // self._uplinks[end].bits) for end, bits in solo_bits)
        return np.asarray((blocks * self.uses_pnc + solo_blocks) * self.coding.block_length)

    def _compute_downlink_slots(self, blocks: int) -> list[DownlinkSlot]:
        """Return the slots (runs of resource elements) of the relay's broadcast, in order.

        The relay forwards `blocks` rows of bits, one for each exchange. Each slot has its encoder
        and decoder (`link`), the `columns` of those rows that it carries, and its number of
        resource `elements`, in whole code blocks.
        """
        slots = []
        for end, columns in self._downlink_columns.items():
            link = self._downlinks[end]
            elements = link.elements_for(blocks * (columns.stop - columns.start))
            slots.append(DownlinkSlot(link, columns, elements))
        return slots

    def downlink_elements(self, blocks: int) -> int:
        """Return the total number of resource elements in the relay's broadcast.

        The relay forwards `blocks` rows of bits, one for each exchange between the end nodes.
        """
        return sum(slot.elements for slot in self.downlink_slots(blocks))

    def count_blocks(
        self, elements: int, elements_for: Callable[[int], int], claimed: int | None = None
    ) -> int:
        """Return the number of data blocks whose symbols fill exactly this many resource elements.

        A data block is the bits that one end node sends in one exchange.

        Args:
            elements: The number of resource elements.
            elements_for: Gives the number of elements that a number of data blocks takes.
            claimed: A number of data blocks to verify; a negative one counts as 0. Without it, the
                largest number that fits is taken, but at most one for each code block in
                `elements`.

        Raises:
            BadInput: If that number of blocks does not take exactly `elements`.
        """
        if claimed is None:
            blocks = elements // self.coding.block_length
            while blocks and elements_for(blocks) > elements:
                blocks -= 1
        else:
            blocks = max(claimed, 0)
        if elements_for(blocks) != elements:
            count = "a whole number of" if claimed is None else claimed
            raise BadInput(
                f"{elements} symbols are not {count} blocks of this config; "
                "check that they were modulated with the same config"
            )
        return blocks
