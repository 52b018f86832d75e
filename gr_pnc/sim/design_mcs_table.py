"""The command that designs the whole MCS table and prints it.

Run it from the top of the checkout:

    python -m gr_pnc.sim.design_mcs_table > gr_pnc/link/format/mcs_table.yaml

`gr_pnc.sim.rate_design.mcs_table` does the work.
"""

from gr_pnc.sim.rate_design.mcs_table import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
