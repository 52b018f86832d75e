"""Rate design: the rates of the lattice levels, the MCS table, and their limits."""
