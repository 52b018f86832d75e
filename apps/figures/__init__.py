"""The figures that `pnc reproduce` computes and draws.

To add figures, put a module here with a tuple `FIGURES` of `Figure` objects. It is found
automatically.

The figures compare the paper's schemes. ALEM is asymmetric and SLEM is symmetric transmission, both
with lattice-based encoding and modulation. DLEM chooses between those two. STEM is symmetric
transmission with traditional encoding and modulation, which is a polar code with QAM.
"""

import importlib
import pkgutil

from gr_pnc.apps.figures.base import Curve, Figure, FigureRun, Findings, Row

__all__ = ["Curve", "Figure", "FigureRun", "Findings", "Row", "all_figures"]


def all_figures() -> dict[str, Figure]:
    """Import every module of this package, and return all their `FIGURES` by name."""
    modules = (
        importlib.import_module(f"{__name__}.{module.name}")
        for module in pkgutil.iter_modules(__path__)
    )
    return {figure.name: figure for module in modules for figure in getattr(module, "FIGURES", ())}
