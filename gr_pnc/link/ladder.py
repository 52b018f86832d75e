"""The designed codings that an adaptive link chooses from."""

from gr_pnc.lattice import Coding


def ladder(base: Coding) -> list[Coding]:
    return [base]
