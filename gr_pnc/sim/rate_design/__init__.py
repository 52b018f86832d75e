"""Rate design: the code rates of the lattice levels, the MCS table, and finite-length limits.

A lattice symbol is a Gaussian integer, written in base φ = 1 + j with binary digits. Each digit is
a *level* and has a polar code of its own, as in multilevel coding. An end node's *order* is the
number of levels that it uses, so its constellation has 2^order points.
"""
