"""Figures. Each function takes a result and returns a Matplotlib figure, and shows nothing."""

from verification.plots._defence import allocation, comparison, protection
from verification.plots._hardening import hardening
from verification.plots._harm import attack, gain, growth, impacts, sizes
from verification.plots._placement import budgets, placement
from verification.plots._reach import reach
from verification.plots._style import save
from verification.plots._uncertainty import coverage, parameters, risk, var_curve
from verification.plots._witness import witness

__all__ = [
    "allocation",
    "attack",
    "budgets",
    "comparison",
    "coverage",
    "gain",
    "growth",
    "hardening",
    "impacts",
    "parameters",
    "placement",
    "protection",
    "reach",
    "risk",
    "save",
    "sizes",
    "var_curve",
    "witness",
]
