"""The choice of a demapper, from the config's `coding.demapper` and from who transmits."""

from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping.interface import DemapFunction
from gr_pnc.lattice.demapping.joint import JointDemapper, pair_classes
from gr_pnc.lattice.demapping.modulo import ModuloDemapper
from gr_pnc.lattice.demapping.per_axis import AxisDemapper
from gr_pnc.lattice.demapping.user import UserDemapper
from gr_pnc.roles import End

_MIN_POINTS_FOR_AXES = 32
"""With fewer constellation points than this, one pass over them all is as quick as two PAMs."""
_SILENCE = Constellation.hypercube(0)


def make_demapper(
    name: str,
    robot: Constellation,
    controller: Constellation,
    rotation: int,
    order: int,
    approximate: bool = False,
    soft_levels: int | None = None,
) -> DemapFunction:
    """Build a soft demapper for the sum j^rotation·x_robot + x_controller of two lattice points.

    The demapper takes a float32 array of shape (6, symbols). Its rows are Re y, Im y, Re a, Im a,
    Re b and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b are the robot's and
    the controller's channel gains, and σ² is the noise variance per real dimension.

    The demapper returns a function (level, known) that gives float32 LLRs in the shape of `known`.
    Write the sum as Σ d_l·(1 + j)^l, with binary digits d_l. `known` holds the decoded digits: one
    uint8 for each symbol, with d_l in bit l. The LLR is ln(P(d_level equals its bit in `known`) /
    P(it differs)), given that all lower digits equal their bits in `known`.

    Args:
        name: "joint" (sums likelihoods over all pairs of symbols), "modulo" (equalises by one gain
            and treats the lattice as infinite), or a user's class as `module:Class`.
        robot: The robot's constellation: its symbols, their lattice points and their probabilities.
        controller: The same for the controller.
        rotation: The phase rotation of the robot's symbols, in steps of 90°, from 0 to 3.
        order: The number of digits (levels) of the sum that are decoded.
        approximate: Whether the joint demapper may save time with LLRs that are off by up to 0.12.
        soft_levels: With `approximate`, the LLRs from this level up need only the right sign.
    """
    if name == "modulo":
        # Equalise by the mean of the two gains, or by the controller's if the robot is silent.
        robot_share = 0.5 if robot.power else 0.0
        return ModuloDemapper(robot, controller, rotation, robot_share)
    if name == "joint":
        return JointDemapper(robot, controller, rotation, order, approximate, soft_levels)
    classes = pair_classes(robot, controller, rotation, order)
    return UserDemapper(name, robot, controller, classes, order)


class DemapperCache:
    """The demappers of one codec. Each is built when it is first needed, and is then kept."""

    def __init__(
        self,
        name: str,
        constellations: dict[End, Constellation],
        orders: dict[End, int],
        soft_levels: int,
        robot_is_shaped: bool,
    ) -> None:
        """Keep the settings from which the soft demappers will be built.

        Args:
            name: "joint" (sums likelihoods over all pairs of symbols), "modulo" (equalises by one
                gain and treats the lattice as infinite), or a user's class as `module:Class`.
            constellations: The symbols that each end node sends, by "robot" and "controller".
            orders: The number m of levels (binary digits of a lattice point) that each end node
                uses, by the same keys. Its constellation has 2^m points.
            soft_levels: From this level up, the decoder needs only the signs of the LLRs.
            robot_is_shaped: Whether the robot's symbols have unequal probabilities.
        """
        self._name = name
        self._constellations = constellations
        self._orders = orders
        self._soft_levels = soft_levels
        self._robot_is_shaped = robot_is_shaped
        self._demappers: dict[tuple[int | End, bool], DemapFunction] = {}

    def for_sum(self, rotation: int, approximate: bool) -> DemapFunction:
        """Return the soft demapper for the sum j^rotation·x_robot + x_controller.

        It is built on first use, and then cached. `rotation` is from 0 to 3. With `approximate`,
        the demapper may save time with LLRs that are off by up to 0.12.

        The demapper takes a float32 array of shape (6, symbols). Its rows are Re y, Im y, Re a,
        Im a, Re b and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b are the
        robot's and the controller's channel gains, and σ² is the noise variance per real dimension.

        The demapper returns a function (level, known) that gives float32 LLRs in the shape of
        `known`. Write the sum of the lattice points as Σ d_l·(1 + j)^l, with binary digits d_l.
        `known` holds the decoded digits: uint8, of shape (block length, code blocks), with d_l in
        bit l. The LLR is ln(P(d_level equals its bit in `known`) / P(it differs)), given that all
        lower digits equal their bits in `known`.
        """
        key = (rotation, approximate)
        if key not in self._demappers:
            self._demappers[key] = make_demapper(
                self._name,
                self._constellations["robot"],
                self._constellations["controller"],
                rotation,
                self._orders["controller"],
                approximate,
                self._soft_levels,
            )
        return self._demappers[key]

    def for_one_transmitter(self, end: End, approximate: bool) -> DemapFunction:
        """Return the soft demapper for symbols that `end` sends while the other end node is silent.

        It is built on first use, and then cached. With `approximate`, the demapper may save time
        with LLRs that are off by up to 0.12.

        The demapper takes a float32 array of shape (6, symbols). Its rows are Re y, Im y, Re a,
        Im a, Re b and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b both hold
        the sender's channel gain, and σ² is the noise variance per real dimension.

        The demapper returns a function (level, known) that gives float32 LLRs in the shape of
        `known`. Write the sent lattice point as Σ d_l·(1 + j)^l, with binary digits d_l. `known`
        holds the decoded digits: uint8, of shape (block length, code blocks), with d_l in bit l.
        The LLR is ln(P(d_level equals its bit in `known`) / P(it differs)), given that all lower
        digits equal their bits in `known`.
        """
        key = (end, approximate)
        if key not in self._demappers:
            self._demappers[key] = self._build_for_one_transmitter(end, approximate)
        return self._demappers[key]

    def _build_for_one_transmitter(self, end: End, approximate: bool) -> DemapFunction:
        """Build the soft demapper for symbols that `end` sends alone.

        The result is normally a demapper for two transmitters, of which one always sends 0. It
        instead demaps I and Q separately if `approximate` is True, the config's demapper `_name`
        is "joint" (an exact sum over all symbols), and there are 32 or more equally likely points.

        The demapper takes a float32 array of shape (6, symbols). Its rows are Re y, Im y, Re a,
        Im a, Re b and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b both hold
        the sender's channel gain, and σ² is the noise variance per real dimension.

        The demapper returns a function (level, known) that gives float32 LLRs in the shape of
        `known`. Write the sent lattice point as Σ d_l·(1 + j)^l, with binary digits d_l. `known`
        holds the decoded digits: uint8, of shape (block length, code blocks), with d_l in bit l.
        The LLR is ln(P(d_level equals its bit in `known`) / P(it differs)), given that all lower
        digits equal their bits in `known`.
        """
        own = self._constellations[end]
        # The joint demapper allows unequal probabilities only for its first transmitter.
        needs_prior = end == "robot" and self._robot_is_shaped and self._name != "modulo"
        is_large = len(own.points) >= _MIN_POINTS_FOR_AXES
        if approximate and is_large and not needs_prior and self._name == "joint":
            return AxisDemapper(own, self._soft_levels)
        first = own if needs_prior else _SILENCE
        second = _SILENCE if needs_prior else own
        order = self._orders[end]
        return make_demapper(self._name, first, second, 0, order, approximate, self._soft_levels)
