"""Nested lattices for physical-layer network coding."""

from gr_pnc.lattice.codec import Decoded, PncCodec, PointToPoint, pnc_codec, point_to_point
from gr_pnc.lattice.coding import Coding

__all__ = ["Coding", "Decoded", "PncCodec", "PointToPoint", "pnc_codec", "point_to_point"]
