"""The config's `coding` section: everything that fixes a lattice and its decoder."""

import math
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import ValidationInfo, field_validator

from gr_pnc.codes.base import code_names, find_code
from gr_pnc.lattice import user_demapper
from gr_pnc.settings import AnyCase, Count, Fraction, Section

BLOCK_LENGTHS = tuple(2**power for power in range(6, 13))
MAX_LEVELS = 8
MAX_LIST_SIZE = 256
MAX_CHECK_BITS = 24
_USUAL_CHECK_BITS = 10


def _level_bits(length: int, rates: tuple[float, ...]) -> tuple[int, ...]:
    return tuple(math.floor(length * rate) for rate in rates)


def _check_room(length: int, bits: tuple[int, ...]) -> list[int]:
    """The check bits that each level can add and still lie within the next level's code."""
    return [above - own if own else 0 for own, above in pairwise((*bits, length))]


class Coding(Section):
    """A pair of nested Construction D lattices, and how the relay decodes their sum.

    >>> Coding().level_bits
    (0, 115, 166, 256)
    >>> Coding(list_size=8).level_checks
    (0, 0, 10, 0)
    """

    code: str = "polar"
    """polar, ldpc, convolutional, or a NestedCode of your own as module:Class."""
    block_length: Count = 256
    """Symbols in a block."""
    rates: tuple[Fraction, ...] = (0.003, 0.45, 0.65, 1.0)
    """One for each level, which carries floor(block_length × rate) bits of information."""
    robot_order: Count = 3
    """The levels that the robot uses. The controller uses all."""
    correction: Annotated[Literal["polar", "syndrome", "shaping"], AnyCase] = "syndrome"
    """How the robot's block is made to fit the levels above its own."""
    demapper: str = "joint"
    """joint, modulo, or a Demapper of your own as module:Class."""
    list_size: Count = 1
    """Paths kept when a block that has failed its checks is decoded again."""
    check_bits: Count | None = None
    """Checks in a block, on top of `rates`. By default 10 with a list, and none without."""

    @field_validator("code")
    @classmethod
    def _known_code(cls, name: str) -> str:
        name = name.strip()
        if name.lower() in code_names():
            return name.lower()
        find_code(name)
        return name

    @field_validator("demapper")
    @classmethod
    def _known_demapper(cls, name: str) -> str:
        name = name.strip()
        if name.lower() in user_demapper.BUILT_IN:
            return name.lower()
        user_demapper.find_demapper(name)
        return name

    @field_validator("block_length")
    @classmethod
    def _power_of_two(cls, length: int) -> int:
        if length not in BLOCK_LENGTHS:
            raise ValueError(f"{length} will not do; use {', '.join(map(str, BLOCK_LENGTHS))}")
        return length

    @field_validator("rates")
    @classmethod
    def _nested(cls, rates: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        if not 1 <= len(rates) <= MAX_LEVELS:
            raise ValueError(f"there are {len(rates)}; give 1 to {MAX_LEVELS}, one for each level")
        for rate in rates:
            if not 0 <= rate <= 1:
                raise ValueError(f"{rate:g} is not a code rate; give numbers from 0 to 1")
        for lower, upper in pairwise(rates):
            if upper < lower:
                raise ValueError(
                    f"they fall from {lower:g} to {upper:g}, but each level's code must contain "
                    f"the one below; put them in rising order, as in {sorted(rates)}"
                )
        length = info.data.get("block_length")
        if length and not any(_level_bits(length, rates)):
            raise ValueError(f"no level carries a bit; raise the last rate to 1/{length} or more")
        return rates

    @field_validator("robot_order")
    @classmethod
    def _within_the_controllers(cls, order: int, info: ValidationInfo) -> int:
        if not {"block_length", "rates"} <= info.data.keys():
            return order
        bits = _level_bits(info.data["block_length"], info.data["rates"])
        least = bits.count(0) + 1
        if order > len(bits):
            raise ValueError(
                f"{order} is above the controller's order, which is the number of rates; "
                f"lower it to {len(bits)} or less, or add rates"
            )
        if order < least:
            raise ValueError(
                f"at order {order} the robot carries no bits; raise it to {least} or more, "
                "or raise the first rates"
            )
        return order

    @field_validator("list_size")
    @classmethod
    def _bounded_list(cls, size: int) -> int:
        if not 1 <= size <= MAX_LIST_SIZE:
            raise ValueError(f"{size} will not do; use 1 (no list) to {MAX_LIST_SIZE}")
        return size

    @field_validator("check_bits")
    @classmethod
    def _checks_fit(cls, count: int | None, info: ValidationInfo) -> int | None:
        if count is None or not {"block_length", "rates"} <= info.data.keys():
            return count
        length = info.data["block_length"]
        room = min(
            MAX_CHECK_BITS, sum(_check_room(length, _level_bits(length, info.data["rates"])))
        )
        if not 0 <= count <= room:
            raise ValueError(f"{count} will not do; these rates leave room for 0 to {room}")
        if count == 0 and room and info.data.get("list_size", 1) > 1:
            raise ValueError(
                "the list runs only when a check fails; leave this key out, or set list_size to 1"
            )
        return count

    @property
    def demaps_jointly(self) -> bool:
        """Whether the demapper uses each end's own gain, as all but `modulo` do."""
        return self.demapper != "modulo"

    @property
    def level_bits(self) -> tuple[int, ...]:
        """Information bits at each level."""
        return _level_bits(self.block_length, self.rates)

    @property
    def wanted_checks(self) -> int:
        """`check_bits`, or its default."""
        usual = _USUAL_CHECK_BITS if self.list_size > 1 else 0
        return usual if self.check_bits is None else self.check_bits

    @property
    def level_checks(self) -> tuple[int, ...]:
        """Check bits at each level. They sit as high as they fit, to cover all that is below."""
        left = self.wanted_checks
        checks: list[int] = []
        for room in reversed(_check_room(self.block_length, self.level_bits)):
            checks.insert(0, min(room, left))
            left -= checks[0]
        return tuple(checks)

    def throughput(self, correction_bits: float | None = None) -> float:
        """The controller's bits for each symbol of ALEM's slots, with no loss.

        The correction and the downlink go at the robot's rate. By default the correction is a
        syndrome: what the levels above the robot's leave unused.

        >>> round(Coding().throughput(), 3)
        0.721
        """
        robot, controller = sum(self.level_bits[: self.robot_order]), sum(self.level_bits)
        if correction_bits is None:
            correction_bits = sum(
                self.block_length - bits for bits in self.level_bits[self.robot_order :]
            )
        return controller * robot / (robot + controller + correction_bits) / self.block_length

    def symmetric(self) -> "Coding":
        """The same, cut to the robot's levels."""
        return self.model_copy(update={"rates": self.rates[: self.robot_order]})
