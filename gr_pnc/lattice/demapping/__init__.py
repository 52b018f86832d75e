"""Soft demappers: from received symbols to the log-likelihood ratios (LLRs) of each level.

The channel is  y = a·x_robot + b·x_controller + noise.  The decoder wants the digits, in base
φ = 1 + j, of the sum of the two lattice points. It asks for one digit (level) at a time, and says
what it has decoded below. So a demapper works in three steps:

1. `observe` scales y, a and b by the noise. The result is called an *observation*.
2. The demapper is called on the observation, and does the work that all the levels share.
3. It returns a `LevelLlrs`, which the decoder calls for each level.

`gr_pnc.lattice.reference` states the mathematics of the compiled kernels in plain NumPy.
"""

from gr_pnc.lattice.demapping.interface import DemapFunction
from gr_pnc.lattice.demapping.joint import pair_llrs
from gr_pnc.lattice.demapping.llr_table import LlrTable
from gr_pnc.lattice.demapping.observation import observe
from gr_pnc.lattice.demapping.selection import make_demapper

__all__ = ["DemapFunction", "LlrTable", "make_demapper", "observe", "pair_llrs"]
