"""Lattice-coded physical-layer network coding."""

__version__ = "0.1.0"
