"""The figures that `pnc reproduce` draws.

To add some, put a module here with a tuple `FIGURES` of `Figure`; it is found by itself.
"""

import importlib
import pkgutil

from gr_pnc.apps.figures.base import Curve, Figure, Lab, Row

__all__ = ["Curve", "Figure", "Lab", "Row", "all_figures"]


def all_figures() -> dict[str, Figure]:
    modules = (
        importlib.import_module(f"{__name__}.{module.name}")
        for module in pkgutil.iter_modules(__path__)
    )
    return {figure.name: figure for module in modules for figure in getattr(module, "FIGURES", ())}
