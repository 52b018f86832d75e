"""Nested Construction D lattices over the Gaussian integers, for compute-and-forward.

Two end nodes each send a block of lattice points at the same time. The sum of two lattice points
is a lattice point, so the relay can decode the sum directly. This package uses these terms:

- A *Gaussian integer* is a complex number a + jb with whole a and b.
- Its *digits* are the bits d_l of its expansion Σ d_l·φ^l in the base φ = 1 + j.
- *Level* l is digit l of every symbol in a block. One binary code protects each level.
- The *order* m of a transmitter is the number of levels that it uses, so it has 2^m points.
- A *class* (coset) modulo φ^m is the set of Gaussian integers that share their lowest m digits.
- A block is x = u·G modulo φ^m. G is the *basis* that the binary codes share, and the digits of
  the *coefficients* u hold the information bits.
- The *correction* is side information from the robot, whose order is the lower one. With it, the
  relay turns the robot's block into a codeword at the levels that only the controller uses.

Read `ring`, `levels`, `constellation`, `decoder` and `codec` in that order. `reference` states
the mathematics of the demappers in plain NumPy.
"""

from gr_pnc.lattice.codec import Decoded, PncCodec, pnc_codec
from gr_pnc.lattice.coding import Coding
from gr_pnc.lattice.demapping.user import Demapper
from gr_pnc.lattice.single_transmitter import PointToPoint, point_to_point

__all__ = [
    "Coding",
    "Decoded",
    "Demapper",
    "PncCodec",
    "PointToPoint",
    "pnc_codec",
    "point_to_point",
]
