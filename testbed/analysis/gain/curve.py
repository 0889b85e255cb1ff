"""The ratio against frequency."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from testbed.analysis.gain.compute import gain_of
from testbed.analysis.gain.result import Gain
from testbed.analysis.problem import Problem, Solution
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.linear.response import best_direction, respond, respond_at
from testbed.linear.view import BilinearMap, View
from testbed.linear.zeros.verdict import Structure
from testbed.model.checks import vector
from testbed.options import At, Model


def _grid(view: View, found: Gain) -> Array:
    """Even on a logarithmic axis, in discrete time on a linear one too, and dense at the peak."""
    count = int(np.clip(2e10 / (len(view.given.A) + 1) ** 3, 20, 200))
    poles = np.linalg.eigvals(view.given.A if isinstance(view, BilinearMap) else view.loop.A)
    if isinstance(view, BilinearMap):
        lowest, highest = view.slowest_decay / 30, 100 * np.abs(poles).max(initial=view.rate)
        if found.frequency is not None and 0 < found.frequency < math.inf:
            lowest, highest = min(lowest, found.frequency / 10), max(highest, found.frequency * 10)
        parts = [np.geomspace(lowest, highest, 2 * count)]
    else:
        lowest, highest = np.clip(np.abs(poles - 1).min(initial=1.0) / 30, 1e-7, 1e-3), np.pi
        parts = [np.geomspace(lowest, highest, count), np.linspace(lowest, highest, count)]
    peak = found.frequency if found.frequency != math.inf else None
    if peak is not None:
        offsets = np.geomspace(1e-5, 0.1, count // 8) * peak
        parts += [peak - offsets, peak + offsets, np.array([peak])]
    grid = np.unique(np.concatenate(parts))
    grid = grid[(grid >= lowest) & (grid <= highest)]
    return grid if found.bounded or not peak else grid[np.abs(grid / peak - 1) > 1e-9]


def _row(
    solution: Solution, structure: Structure, found: Gain, frequency: float
) -> tuple[float, ...]:
    view = solution.view
    try:
        Gp, Gr = respond_at(solution.given, view.point_at(frequency))
        strongest, weakest = (np.linalg.svd(G, compute_uv=False) for G in (Gp, Gr))
        full_rank = structure.rank == len(found.channels) > 0 or (view.unseen and found.frequency)
        sizes = strongest.max(initial=0.0) ** 2, weakest[-1] ** 2 if full_rank else 0.0
    except np.linalg.LinAlgError:  # The frequency is 0, where the loop has a mode.
        Gp = Gr = np.zeros((1, 1))
        sizes = math.inf, math.inf
    if found.frequency is None:  # No attack does harm, or one does at every frequency.
        return found.value, *sizes
    try:
        if view.unseen and Gr.any() and np.linalg.matrix_rank(Gr) == Gr.shape[1]:
            # The discrete image cannot follow a residual that rolls off this steeply.
            return float(best_direction(Gp, Gr)[0]), *sizes
        loop = structure.whole.loop if view.unseen else structure.reduction.loop
        ratio = best_direction(*respond(loop, view.angle(frequency)))[0]
        return float(ratio * structure.scaled.gain_unit), *sizes
    except np.linalg.LinAlgError:  # The frequency is exactly a zero's.
        return math.inf, *sizes


def sweep(
    model: Model,
    frequencies: ArrayLike | None = None,
    *,
    energy: float | None = None,
    at: At = None,
) -> xr.Dataset:
    """``ratio``, the largest ``|Gp v|² / |Gr v|²``, against ``frequency``.

    Frequencies are in rad/sample, or in rad per unit of time on a continuous loop. The ratio is
    that of the whole residual, whatever the alarm. With an ``energy``, ``Gr`` is every limited
    signal under its best weight, as in a :class:`Certificate`, so the ratio peaks at the gain.

    Beside it are the largest squared singular value of ``Gp`` (``performance``) and the least of
    ``Gr`` (``residual``). A sweep is for looking at: it can miss a peak, and :func:`gain` does not.

    Examples
    --------
    >>> import testbed
    >>> round(float(testbed.sweep(testbed.load("paper"), [0.0]).ratio[0]), 3)
    208.864
    """
    problem = Problem.at(model, at, energy=energy)
    if energy is None:
        problem = replace(problem, limits=replace(problem.limits, alarms=1))
    scenario, found = problem.scenario, gain_of(problem)
    solution = found._solution
    with problem.working():
        if frequencies is None:
            grid = _grid(solution.view, found)
        else:
            grid = vector(frequencies, "frequencies")
        structure = Structure(solution.loop) if solution.peak is None else solution.peak.structure
        rows = [_row(solution, structure, found, frequency) for frequency in grid]
    columns = dict(zip(("ratio", "performance", "residual"), np.array(rows).T, strict=True))
    attrs = {
        "gain": found.value,
        "peak_frequency": math.nan if found.frequency is None else found.frequency,
        "sample_time": scenario.sample_time,
        "alarm": scenario.alarm,
    }
    if energy is not None:
        attrs["energy"] = energy
    return xr.Dataset(
        {name: ("frequency", column) for name, column in columns.items()},
        {"frequency": grid},
        provenance(scenario) | attrs,
    )
