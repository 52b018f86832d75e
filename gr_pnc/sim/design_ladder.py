"""The released import path of `gr_pnc.sim.rate_design.mcs_table`."""

from gr_pnc.sim.rate_design.mcs_table import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
