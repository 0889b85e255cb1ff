"""How large an attack is beside its residual, and how much of that residual is rounding."""

import numpy as np

from testbed.linear.arrays import Array
from testbed.simulation.simulator import Simulator

# A factor that changes every rounding in a run, as a power of two would not.
ODD_SCALE = 0.7357588823428847
# A run is compared this many numbers at a time, so that memory does not grow with the horizon.
PIECE = 2**21


def rounding_share(simulator: Simulator, signal: Array, *, tail: bool) -> float:
    """The loop is linear, so a scaled copy of a signal departs from it by rounding alone."""
    length = max(64, PIECE // sum(simulator.widths.values()) // simulator.count)
    states: list[Array | None] = [None, None]
    lost = total = 0.0
    for first in range(0, len(signal), length):
        piece, is_last = signal[first : first + length], first + length >= len(signal)
        own, scaled = (
            simulator.run(piece * scale, tail=tail and is_last, keep=True, initial=state)
            for scale, state in zip((1.0, ODD_SCALE), states, strict=True)
        )
        states, residual = [own.final, scaled.final], own.signals["y_r"]
        lost += float(((scaled.signals["y_r"] / ODD_SCALE - residual) ** 2).sum()) / 2
        total += float((residual**2).sum())
    return lost / total if total else 0.0


def oversize(simulator: Simulator, signal: Array) -> float:
    """How many times larger the signal is than the largest stealthy white noise of its length."""
    pulses = np.diag(np.linalg.norm(signal, axis=0))[:, None]
    if simulator.has_integrators:  # A single pulse would leave an offset, with infinite energy.
        pulses = pulses * np.array([[1.0], [-1.0]]) / np.sqrt(2)
    runs = simulator.run(pulses)
    return float(np.sqrt(runs.residuals.sum(axis=0).max() / simulator.scenario.threshold))
