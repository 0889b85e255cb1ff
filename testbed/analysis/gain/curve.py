"""The ratio against frequency."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from testbed.analysis.gain.one_loop import realised
from testbed.analysis.gain.peak import Peak, find_peak
from testbed.analysis.gain.response import best_direction, respond
from testbed.files.results import provenance
from testbed.model.arrays import Array
from testbed.model.checks import vector
from testbed.model.scenario import as_scenario
from testbed.options import At, Model


def _grid(peak: Peak, states: int) -> Array:
    """Even on both a linear and a logarithmic axis, and dense around the peak."""
    count = int(np.clip(2e10 / (states + 1) ** 3, 20, 200))
    slowest = np.abs(np.linalg.eigvals(peak.structure.scaled.loop.A) - 1).min(initial=1.0)
    lowest = float(np.clip(slowest / 30, 1e-7, 1e-3))
    parts = [np.geomspace(lowest, np.pi, count), np.linspace(lowest, np.pi, count)]
    if peak.frequency is not None:
        offsets = np.geomspace(1e-5, 0.1, count // 8) * peak.frequency
        parts += [peak.frequency - offsets, peak.frequency + offsets, np.array([peak.frequency])]
    grid = np.unique(np.concatenate(parts))
    grid = grid[(grid >= lowest) & (grid <= np.pi)]
    return grid if peak.value < math.inf else grid[np.abs(grid - (peak.frequency or 0)) > 1e-9]


def sweep(model: Model, frequencies: ArrayLike | None = None, *, at: At = None) -> xr.Dataset:
    """``ratio``, the largest ``|Gp v|² / |Gr v|²``, against ``frequency`` in rad/sample.

    Beside it are the largest squared singular value of ``Gp`` (``performance``) and the least of
    ``Gr`` (``residual``). A sweep is for looking at: it can miss a peak, and :func:`gain` does not.

    Examples
    --------
    >>> import testbed
    >>> round(float(testbed.sweep(testbed.load("paper"), [0.0]).ratio[0]), 3)
    208.864
    """
    scenario = as_scenario(model)
    with realised(scenario, scenario.point(at)) as loop:
        peak = find_peak(loop)
        grid = (
            _grid(peak, len(loop.A)) if frequencies is None else vector(frequencies, "frequencies")
        )
        structure, rows = peak.structure, []
        everywhere = peak.value == 0 or (peak.blindness and peak.blindness.zero is None)
        for frequency in grid:
            Gp, Gr = respond(loop, frequency)
            ratio = peak.value
            if not everywhere:
                try:
                    scaled = best_direction(*respond(structure.reduction.loop, frequency))[0]
                    ratio = float(scaled * structure.scaled.gain_unit)
                except np.linalg.LinAlgError:  # The frequency is exactly a zero's.
                    ratio = math.inf
            strongest, weakest = (np.linalg.svd(G, compute_uv=False) for G in (Gp, Gr))
            least = weakest[-1] if structure.rank == len(scenario.channels) > 0 else 0.0
            rows.append((ratio, strongest.max(initial=0.0) ** 2, least**2))
    columns = dict(zip(("ratio", "performance", "residual"), np.array(rows).T, strict=True))
    attrs = {
        "gain": peak.value,
        "peak_frequency": math.nan if peak.frequency is None else peak.frequency,
    }
    return xr.Dataset(
        {name: ("frequency", column) for name, column in columns.items()},
        {"frequency": grid},
        provenance(scenario) | attrs,
    )
