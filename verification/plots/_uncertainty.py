"""Figures of the impact as a random variable."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from testbed.analysis.risk import var_against_beta
from testbed.analysis.running.statistics import var_rank
from testbed.errors import InputError
from testbed.result import figure as number
from verification.plots._style import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    Size,
    dataset,
    literal,
    panel,
    panels,
    say_instead,
    spans_decades,
    styled,
)

MOST_POINTS = 5000
_RISK = "a risk, or a verification with uncertain parameters"


def _mark_var(axes: Axes, data: xr.Dataset) -> None:
    """The VaR and its interval on the horizontal axis, where they are finite."""
    var, low, high = (data.attrs[key] for key in ("value_at_risk", "interval_low", "interval_high"))
    limits = axes.get_xlim()
    if low < math.inf:
        label = f"{100 * data.attrs['confidence']:g}% interval, {low:.6g} to {number(high, 6)}"
        axes.axvspan(
            max(low, limits[0]), min(high, limits[1]), color=ORANGE, alpha=0.35, label=label
        )
    if var < math.inf:
        axes.axvline(var, color=RED, linestyle="--", label=f"VaR {var:.6g}")
    axes.set_xlim(limits)


def _infinite(impact: np.ndarray) -> str:
    count = int(np.isinf(impact).sum())
    return f"; {count:,} infinite not shown" if count else ""


@styled
def risk(result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True) -> Figure:
    """The distribution of the impact, with the VaR and its interval. Takes a ``Risk``."""
    data = dataset(result, "outcome", _RISK)
    impact = data["impact"].values
    finite = impact[np.isfinite(impact)]
    figure, axes = panel(ax, size, height=3.8 if finite.size else 0.9)
    axes.set(xlabel="impact", ylabel="sampled plants")
    if title:
        axes.set_title(f"The impact on {len(impact):,} sampled plants{_infinite(impact)}")
    if not finite.size:
        say_instead(axes, "Every sampled impact is infinite, and so is the VaR.")
        return figure
    low, high = finite.min(), finite.max()
    if high <= low * (1 + 1e-9):
        low, high = 0.99 * low, 1.01 * high or 1.0
    is_wide = spans_decades(finite)
    axes.hist(
        finite,
        (np.geomspace if is_wide else np.linspace)(low, high, 42).tolist(),
        color=BLUE,
        label="samples",
    )
    axes.set_xscale("log" if is_wide else "linear")
    _mark_var(axes, data)
    axes.legend()
    return figure


@styled
def var_curve(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The VaR against β, as in the paper's Figure 2. Takes a ``Risk``."""
    data = dataset(result, "outcome", _RISK)
    curve = var_against_beta(
        data["impact"].values, data["outcome"].values, data.attrs["confidence"]
    )
    figure, axes = panel(ax, size)
    axes.set(xlabel="VaR", ylabel="β, the share of plants above it")
    if title:
        axes.set_title(f"The VaR at each level{_infinite(data['impact'].values)}")
    var = curve["value_at_risk"].values
    if np.isinf(var).all():
        say_instead(axes, "The VaR is infinite at every level.")
        return figure
    axes.set_xscale("log" if spans_decades(var) else "linear")
    axes.plot(var, curve["beta"], color=BLUE, label="VaR")
    left, right = axes.get_xlim()
    band = [np.clip(curve[end].values, left, right) for end in ("low", "high")]
    label = f"{100 * data.attrs['confidence']:g}% interval"
    axes.fill_betweenx(curve["beta"], *band, color=SKY, alpha=0.35, linewidth=0, label=label)
    beta, chosen = data.attrs["beta"], data.attrs["value_at_risk"]
    axes.axhline(beta, color=GREY, linestyle=":", linewidth=1)
    if chosen < math.inf:
        axes.axvline(chosen, color=RED, linestyle="--", label=f"{chosen:.6g} at β = {beta:g}")
    axes.set(xlim=(left, max(right, chosen if chosen < math.inf else 0)), ylim=(0, 1))
    axes.legend()
    return figure


@styled
def parameters(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The impact against each parameter. Takes a ``Risk``, and ``ax`` if there is only one."""
    data = dataset(result, "outcome", _RISK).isel(sample=slice(MOST_POINTS))
    impact, names = data["impact"].values, data["parameter"].values
    if not len(names) or np.isinf(impact).all():
        figure, axes = panel(ax, size, height=0.6)
        axes.set(xlabel="parameter", ylabel="impact")
        say_instead(
            axes, "Every sampled impact is infinite." if len(names) else "Nothing is uncertain."
        )
        return figure
    columns = min(3, len(names))
    rows = math.ceil(len(names) / columns)
    if ax is None:
        figure, grid = panels(rows, columns, size=size, height=1 + 2.6 * rows, sharey=True)
    elif len(names) == 1:
        figure, grid = panel(ax, size)[0], [ax]
    else:
        raise InputError(
            f"ax holds one panel, and there are {len(names)} parameters. Pick one with "
            f"result.data.sel(parameter=[{str(names[0])!r}])."
        )
    infinite, var = np.isinf(impact), data.attrs["value_at_risk"]
    for axes, name, values in zip(grid, names, data["parameters"].values.T, strict=False):
        axes.plot(values, impact, ".", color=BLUE, markersize=3, linestyle="none", label="sample")
        if infinite.any():
            top = np.full(infinite.sum(), 0.98)
            axes.plot(values[infinite], top, "^", color=ORANGE, linestyle="none", label="infinite",
                      transform=axes.get_xaxis_transform())  # fmt: skip
            axes.update_datalim(np.column_stack([values, values]), updatey=False)
        if var < math.inf:
            axes.axhline(var, color=RED, linestyle="--", label="VaR")
        axes.set(xlabel=literal(name), yscale="log" if spans_decades(impact) else "linear")
    for axes in grid[len(names) :]:
        axes.remove()
    for axes in grid[::columns]:
        axes.set_ylabel("impact")
    if title:
        grid[0].set_title("The impact against each parameter")
    grid[0].legend()
    return figure


@styled
def coverage(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """What repeated certificates cover, beside the Beta law. Takes a ``Verification``."""
    data = dataset(result, "coverage", "a verification with uncertain parameters")
    shares, samples, beta = data["coverage"].values, data.sizes["sample"], data.attrs["beta"]
    rank, accuracy = var_rank(samples, beta), data.attrs["tested_accuracy"]
    all_tied = len(np.unique(data["impact"])) == 1
    figure, axes = panel(ax, size, height=0.6 if all_tied else 3.8)
    axes.set(xlabel="share of plants that the VaR covers", ylabel="density")
    if all_tied:
        say_instead(axes, "Every sampled impact is the same, so each estimate covers them all.")
        return figure
    axes.hist(shares, 50, density=True, color=SKY, label=f"{len(shares):,} estimates")
    ends = 1 - beta - accuracy, 1 - beta + accuracy
    grid = np.linspace(max(0, min(shares.min(), ends[0])), min(1, max(shares.max(), ends[1])), 300)
    law = rank, samples - rank + 1
    axes.plot(grid, stats.beta.pdf(grid, *law), color="black", label=f"Beta{law}")
    for end, label in zip(ends, (f"promised: 1 − β ± {accuracy:.3g}", None), strict=True):
        axes.axvline(end, color=RED, linestyle="--", label=label)
    tied = " (ties broken at random)" if len(np.unique(data["impact"])) < samples else ""
    if title:
        axes.set_title(f"What VaRs from {samples:,} samples cover{tied}")
    axes.set_ylim(0, 1.35 * axes.get_ylim()[1])
    axes.legend(loc="upper left", framealpha=1)
    return figure
