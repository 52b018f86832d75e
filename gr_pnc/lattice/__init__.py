"""Nested Construction D lattices over the Gaussian integers, for compute-and-forward."""

from gr_pnc.lattice.codec import Decoded, PncCodec, PointToPoint, pnc_codec, point_to_point
from gr_pnc.lattice.coding import Coding
from gr_pnc.lattice.user_demapper import Demapper

__all__ = [
    "Coding",
    "Decoded",
    "Demapper",
    "PncCodec",
    "PointToPoint",
    "pnc_codec",
    "point_to_point",
]
