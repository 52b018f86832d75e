"""The released name of `design_mcs_table`."""

from gr_pnc.sim.design_mcs_table import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
