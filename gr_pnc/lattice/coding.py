"""The `coding` section of the config: everything that defines a lattice and its decoder.

The lattice is a multilevel code. Level l is digit l of every symbol in base 1 + j, and a binary
code of rate `rates[l]` protects it. Each level's code contains the code of the level below.
"""

import math
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import ValidationInfo, field_validator

from gr_pnc.codes.base import code_names, find_code
from gr_pnc.lattice.demapping.user import BUILT_IN_DEMAPPERS, find_demapper
from gr_pnc.settings import AnyCase, Count, Fraction, Section

BLOCK_LENGTHS = tuple(2**power for power in range(6, 13))
"""The supported block lengths, in symbols."""
MAX_LEVELS = 8
"""The maximum number of levels. All the digits of a symbol must fit in one byte."""
MAX_LIST_SIZE = 256
"""The maximum number of paths in the list decoder, whose time and memory grow with it."""
MAX_CHECK_BITS = 24
"""The maximum number of parity checks in a block. Their results must fit in a 32-bit mask."""
_DEFAULT_CHECK_BITS = 10
"""The parity checks in a block when a list is used.

A wrong path passes c checks about once in 2^c. More checks raise the rate of the level's code, and
so weaken it.
"""


def _level_bits(length: int, rates: tuple[float, ...]) -> tuple[int, ...]:
    """Return floor(length × rate) for each rate: the information bits of each binary code.

    A lattice code block has one binary code for each level (binary digit of its symbols). Each code
    has `length` coded bits. For example, length 256 and rates (0.45, 1) give (115, 256).
    """
    return tuple(math.floor(length * rate) for rate in rates)


def _room_for_checks(length: int, bits: tuple[int, ...]) -> list[int]:
    """Return how many CRC-like check bits each level can add: bits[l + 1] − bits[l] for level l.

    The top level uses `length` in place of bits[l + 1]. A level with bits[l] = 0 gets 0. For
    example, length 256 and bits (0, 115, 166, 256) give [0, 51, 90, 0].

    A level is one binary digit of the lattice symbols, and has its own binary code. That code, with
    its check bits, must be a subcode of the next level's code.

    Args:
        length: The block length, in symbols.
        bits: The information bits in a code block at each level, from the lowest.
    """
    return [above - own if own else 0 for own, above in pairwise((*bits, length))]


class Coding(Section):
    """A pair of nested Construction D lattices, and how the relay decodes their sum.

    A lattice is a multilevel code. Each *level* is one binary digit of every symbol, in base 1 + j,
    and has its own binary code. The *order* of an end node is the number of levels that it uses.

    >>> Coding().level_bits
    (0, 115, 166, 256)
    >>> Coding(list_size=8).level_checks
    (0, 0, 10, 0)
    """

    code: str = "polar"
    """The binary codes: polar, ldpc, convolutional, or a NestedCode of your own as module:Class."""
    block_length: Count = 256
    """The number of symbols in a block: a power of two from 64 to 4096."""
    rates: tuple[Fraction, ...] = (0.003, 0.45, 0.65, 1.0)
    """The code rate of each level, which carries floor(block_length × rate) information bits."""
    robot_order: Count = 3
    """The number of levels that the robot uses, from the lowest. The controller uses all."""
    correction: Annotated[Literal["polar", "syndrome", "shaping"], AnyCase] = "syndrome"
    """How the robot's block is made to fit the codes of the levels above its own."""
    demapper: str = "joint"
    """The soft demapper: joint, modulo, or a Demapper of your own as module:Class."""
    list_size: Count = 1
    """The number of paths kept when a block that has failed its checks is decoded again."""
    check_bits: Count | None = None
    """The parity checks in a block, on top of `rates`. The default is 10 with a list, else 0."""

    @field_validator("code")
    @classmethod
    def _validate_code(cls, name: str) -> str:
        """Validate the name of the binary code family, and return it without outer spaces.

        A known name, such as polar, is returned in lower case. Any other must be a `module:Class`
        that can be imported, or `find_code` raises an error.
        """
        name = name.strip()
        if name.lower() in code_names():
            return name.lower()
        find_code(name)
        return name

    @field_validator("demapper")
    @classmethod
    def _validate_demapper(cls, name: str) -> str:
        """Validate the name of the soft demapper, and return it without outer spaces.

        A built-in name (joint or modulo) is returned in lower case. Any other must be a
        `module:Class` that can be imported, or `find_demapper` raises an error.
        """
        name = name.strip()
        if name.lower() in BUILT_IN_DEMAPPERS:
            return name.lower()
        find_demapper(name)
        return name

    @field_validator("block_length")
    @classmethod
    def _validate_block_length(cls, length: int) -> int:
        """Return the code block length in lattice symbols; raise ValueError if unsupported."""
        if length not in BLOCK_LENGTHS:
            choices = ", ".join(map(str, BLOCK_LENGTHS))
            raise ValueError(f"{length} is not a supported block length; use {choices}")
        return length

    @field_validator("rates")
    @classmethod
    def _validate_rates(cls, rates: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        """Return the levels' code rates, if they lie in 0..1, never fall, and carry some bits.

        Otherwise raise ValueError. Level l is binary digit l of the lattice points in base 1 + j,
        and has its own binary code. `info.data` holds the fields that are already validated.
        """
        if not 1 <= len(rates) <= MAX_LEVELS:
            raise ValueError(
                f"there are {len(rates)} rates; give 1 to {MAX_LEVELS}, one for each level"
            )
        for rate in rates:
            if not 0 <= rate <= 1:
                raise ValueError(f"{rate:g} is not a code rate; give numbers from 0 to 1")
        for lower, upper in pairwise(rates):
            if upper < lower:
                raise ValueError(
                    f"the rates fall from {lower:g} to {upper:g}, but each level's code must "
                    f"contain the one below; put them in rising order, as in {sorted(rates)}"
                )
        length = info.data.get("block_length")
        if length and not any(_level_bits(length, rates)):
            raise ValueError(f"no level carries a bit; raise the last rate to 1/{length} or more")
        return rates

    @field_validator("robot_order")
    @classmethod
    def _validate_robot_order(cls, order: int, info: ValidationInfo) -> int:
        """Return `order`, the robot's number of levels, or raise ValueError if it is out of range.

        The range is z + 1 to len(rates), where z is the number of levels that carry no bits. A
        level is one binary digit of the lattice symbols, and has one code rate in `rates`. The
        rates never fall, so those z levels are the lowest. The robot uses the lowest `order`
        levels.

        Nothing is checked if `block_length` or `rates` was invalid, and so is missing from
        `info.data`.
        """
        if not {"block_length", "rates"} <= info.data.keys():
            return order
        bits = _level_bits(info.data["block_length"], info.data["rates"])
        min_order = bits.count(0) + 1
        if order > len(bits):
            raise ValueError(
                f"{order} is above the controller's order, which is the number of rates; "
                f"lower it to {len(bits)} or less, or add rates"
            )
        if order < min_order:
            raise ValueError(
                f"at order {order} the robot carries no bits; raise it to {min_order} or more, "
                "or raise the first rates"
            )
        return order

    @field_validator("list_size")
    @classmethod
    def _validate_list_size(cls, size: int) -> int:
        """Return the list decoder's number of paths, or raise ValueError if it is out of range."""
        if not 1 <= size <= MAX_LIST_SIZE:
            raise ValueError(f"{size} is out of range; use 1 (no list) to {MAX_LIST_SIZE}")
        return size

    @field_validator("check_bits")
    @classmethod
    def _validate_check_bits(cls, count: int | None, info: ValidationInfo) -> int | None:
        """Return `count`, the CRC-like check bits in a code block, or raise ValueError if invalid.

        The range is 0 to room = min(MAX_CHECK_BITS, block_length − k). Here k is the information
        bits of the lattice's lowest-rate binary code that carries any. A count of 0 is also invalid
        if `list_size` > 1 and room > 0.

        Nothing is checked if `count` is None (the default), or if `block_length` or `rates` was
        invalid, and so is missing from `info.data`.
        """
        if count is None or not {"block_length", "rates"} <= info.data.keys():
            return count
        length = info.data["block_length"]
        bits = _level_bits(length, info.data["rates"])
        room = min(MAX_CHECK_BITS, sum(_room_for_checks(length, bits)))
        if not 0 <= count <= room:
            raise ValueError(f"{count} is out of range; these rates leave room for 0 to {room}")
        if count == 0 and room and info.data.get("list_size", 1) > 1:
            raise ValueError(
                "the list decoder runs only when a check fails, so it needs checks; "
                "leave this key out, or set list_size to 1"
            )
        return count

    @property
    def demaps_jointly(self) -> bool:
        """Return whether the relay's soft demapper uses each end node's own channel gain.

        Only the `modulo` demapper does not: it equalises the sum of both signals by one gain.
        """
        return self.demapper != "modulo"

    @property
    def level_bits(self) -> tuple[int, ...]:
        """Return each level's information bits in a code block: floor(block_length × rates[l]).

        Level l is binary digit l of the lattice symbols, and has its own binary code of rate
        `rates[l]`.
        """
        return _level_bits(self.block_length, self.rates)

    @property
    def wanted_checks(self) -> int:
        """Return the requested parity checks in a code block: `check_bits`, or its default.

        The checks are extra bits that detect decoding errors, like a CRC. The default is 10 with a
        list decoder, and 0 without one.
        """
        default = _DEFAULT_CHECK_BITS if self.list_size > 1 else 0
        return default if self.check_bits is None else self.check_bits

    @property
    def level_checks(self) -> tuple[int, ...]:
        """Return the number of CRC-like check bits in a code block at each level, lowest first.

        The `wanted_checks` bits are given out from the highest level down. Each level takes as many
        as it has room for, and any that remain are dropped. For example, 24 checks and room for (0,
        51, 20, 0) give (0, 4, 20, 0).

        A level is one binary digit of the lattice symbols, and has its own binary code. Its room is
        the next level's information bits (`block_length` for the top level) minus its own. A level
        without information bits has no room.
        """
        remaining = self.wanted_checks
        checks: list[int] = []
        for room in reversed(_room_for_checks(self.block_length, self.level_bits)):
            checks.insert(0, min(room, remaining))
            remaining -= checks[0]
        return tuple(checks)

    def throughput(self, correction_bits: float | None = None) -> float:
        """Return the controller's throughput in a two-way relay exchange, if no block is lost.

        The result is C / (n + n·S/R + n·C/R). Here n is `block_length`, S is `correction_bits`, and
        R and C are the robot's and the controller's information bits in a code block. The three
        terms are the symbols of three time slots: both end nodes send at once, the robot sends S
        bits of side information, and the relay broadcasts the C bits of the sum. The last two slots
        carry R/n bits per symbol. `level_bits` has the information bits of each of the lattice's
        binary codes (levels). The robot uses the first `robot_order`, and the controller uses all.

        >>> round(Coding().throughput(), 3)
        0.721

        Args:
            correction_bits: The bits of side information for one code block. The default is the
                number of redundant bits in the codes of the levels that the robot does not use.

        Returns:
            The controller's information bits per lattice symbol, counting the symbols of all three
            slots.
        """
        robot = sum(self.level_bits[: self.robot_order])
        controller = sum(self.level_bits)
        if correction_bits is None:
            correction_bits = sum(
                self.block_length - bits for bits in self.level_bits[self.robot_order :]
            )
        return controller * robot / (robot + controller + correction_bits) / self.block_length

    def symmetric(self) -> "Coding":
        """Return a copy with only the first `robot_order` rates, which both end nodes then use.

        Each rate belongs to the binary code of one level (binary digit of the lattice symbols). The
        robot uses the lowest `robot_order` levels, and the controller uses all.
        """
        return self.model_copy(update={"rates": self.rates[: self.robot_order]})
