"""Figures. Each function takes a result and returns a Matplotlib figure, and shows nothing."""

from verification.plots._defence import allocation, protection
from verification.plots._hardening import hardening
from verification.plots._harm import attack, gain, growth, impacts
from verification.plots._reach import reach
from verification.plots._style import save
from verification.plots._uncertainty import coverage, parameters, risk, var_curve

__all__ = [
    "allocation",
    "attack",
    "coverage",
    "gain",
    "growth",
    "hardening",
    "impacts",
    "parameters",
    "protection",
    "reach",
    "risk",
    "save",
    "var_curve",
]
