from gr_pnc.lattice.demapping import *  # noqa: D100, F403
