"""The relay's feedback on an uplink burst, from which an end node calibrates its transmitter."""

import math
from typing import NamedTuple

_CFO_UNIT = 8 * math.tau
"""The unit in which the carrier frequency offset (CFO) is fed back, in radians per cycle.

The field spans ±0.5, which is ±4 rotations per cycle. A larger unit would give more range and less
resolution. The air format fixes it.
"""
_NO_CFO = -0.5
"""The value of that field if the relay has not measured the CFO."""


class Feedback(NamedTuple):
    """The relay's measurement of one end node's uplink burst."""

    gain: float
    """The linear amplitude with which a resource element of unit power arrived."""
    phase: float
    """The phase with which it arrived, in radians."""
    delay: float
    """How late the burst arrived, in samples."""
    coefficient: complex
    """One basis coefficient of the frequency response, relative to the gain.

    The cycle number modulo 6 says which one. The imaginary part of coefficient 0 is a phase slope,
    which would only repeat the delay, so it carries the CFO instead.
    """

    def with_cfo(self, radians_per_cycle: float | None) -> "Feedback":
        """Return a copy with a carrier frequency offset in its coefficient's imaginary part.

        The relay's feedback on an uplink carries one complex coefficient of a polynomial fit to the
        frequency response. Use this only for coefficient 0, the linear term. Its imaginary part is
        a phase slope, which would only repeat the delay. That part becomes radians_per_cycle /
        (16π), or −0.5 for None.

        Args:
            radians_per_cycle: The offset, as the phase advance over one cycle (one downlink and one
                uplink); or None if it was not measured.
        """
        code = _NO_CFO if radians_per_cycle is None else radians_per_cycle / _CFO_UNIT
        return self._replace(coefficient=complex(self.coefficient.real, code))

    @property
    def cfo(self) -> float | None:
        """The burst's carrier frequency offset in radians per cycle, or None.

        It is the phase advance of an uplink over one cycle (one downlink and one uplink), as the
        relay measured it. The relay stores it in the imaginary part of `coefficient`, in units of
        16π; −0.5 or less means that it was not measured. This holds only if `coefficient` is number
        0, the linear term of the polynomial fit to the frequency response.
        """
        return None if self.coefficient.imag <= _NO_CFO else self.coefficient.imag * _CFO_UNIT
