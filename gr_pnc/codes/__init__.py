"""Nested binary codes."""

from gr_pnc.codes.base import NestedCode, register_code

__all__ = ["NestedCode", "register_code"]
