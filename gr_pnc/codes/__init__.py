"""Nested binary linear codes (polar, LDPC and convolutional), and polar source coding.

A log-likelihood ratio (LLR) is ln(P(bit = 0) / P(bit = 1)), so a positive LLR favours 0.
"""

from gr_pnc.codes.base import NestedCode, register_code

__all__ = ["NestedCode", "register_code"]
