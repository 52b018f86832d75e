"""An earlier name of the command `python -m gr_pnc.sim.design_mcs_table`, which still works."""

from gr_pnc.sim.rate_design.mcs_table import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
