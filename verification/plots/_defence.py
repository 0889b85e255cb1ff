"""Figures of what protection leaves, and of designs side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.linear.arrays import Array
from testbed.result import figure as number
from verification.plots._placement import budgets
from verification.plots._style import (
    BLUE,
    ORANGE,
    RED,
    Size,
    axis_label,
    dataset,
    literal,
    panel,
    panels,
    say_instead,
    spans_decades,
    styled,
)

# A comparison draws the peaks of this many outputs.
MOST_OUTPUTS = 4


def _bars(
    axes: Axes,
    labels: Sequence[str],
    series: Mapping[str, Array],
    *,
    least: float = 0.0,
    legend: bool = True,
) -> None:
    """Pairs of horizontal bars. An infinite one is an outline that runs off the axis.

    The axis reaches at least to ``least``.
    """
    series = {name: values for name, values in series.items() if not np.isnan(values).all()}
    every = np.concatenate(list(series.values()))
    every = every[~np.isnan(every)]
    top, is_wide = every[np.isfinite(every)].max(initial=least) or 1.0, spans_decades(every)
    start, edge = (every.min() / 3, top * 6) if is_wide else (0.0, top * 1.25)
    height, handles = 0.8 / len(series), []
    for index, (name, values) in enumerate(series.items()):
        color, hatch = (ORANGE, "///") if name.startswith("nominal") else (BLUE, "")
        rows = np.arange(len(labels)) - 0.4 + (index + 0.5) * height
        for row, value in zip(rows, values, strict=True):
            if value == math.inf:
                axes.barh(row, edge, height, facecolor="white", edgecolor=color, linestyle="--")
                axes.text(0.99, row, "infinite →", ha="right", va="center", fontsize=8,
                          transform=axes.get_yaxis_transform())  # fmt: skip
            elif not math.isnan(value):
                axes.barh(row, value, height, facecolor=color, hatch=hatch, edgecolor="white")
                axes.text(value, row, " " + number(value, 4), va="center", fontsize=8)
        handles.append(Patch(facecolor=color, hatch=hatch, edgecolor="white", label=name))
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels])
    axes.set(
        xscale="log" if is_wide else "linear", xlim=(start, edge), ylim=(len(labels) - 0.5, -0.5)
    )
    if np.isinf(every).all():
        axes.set_xticks([])
    axes.grid(axis="y", visible=False)
    if legend:
        axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0)


def _mark_limit(axes: Axes) -> None:
    axes.axvline(1, color=RED, linestyle=":")
    axes.set_xlabel("share of the limit that is reached")


@styled
def allocation(result: Any, *, size: Size = None, title: bool = True) -> Figure:
    """The best risk against the budget, and the paper's Figure 3. Takes an ``Allocation``."""
    data = dataset(result, "best_risk", "an allocation")
    height = max(3.8, 1.2 + 0.42 * data.sizes["candidate"])
    figure, (left, right) = panels(1, 2, size=size, height=height, width_ratios=(2, 3))
    budgets(data, ax=left, title=title)
    metric = "CVaR" if data.attrs["metric"] == "cvar" else "VaR"
    series = {f"{metric} at β = {data.attrs['beta']:g}": data["risk"].values}
    series["nominal"] = data["nominal_impact"].values
    _bars(right, list(data["candidate"].values), series)
    right.set(xlabel="impact that is left", ylabel="protected")
    if data.attrs.get("harm") == "peak":
        _mark_limit(right)
    return figure


@styled
def protection(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The impact that is left when each channel alone is protected. Takes a ``Verification``."""
    data = dataset(result, "protected_impact", "a verification")
    figure, axes = panel(ax, size, height=1.4 + 0.45 * data.sizes["protected"])
    series = {
        f"VaR, from {data.attrs['protected_samples']} samples": data["protected_var"].values,
        "nominal": data["protected_impact"].values,
    }
    every = np.concatenate(list(series.values()))
    if not (np.isfinite(every) & (every > 0)).any():
        say_instead(axes, "No choice leaves a finite, positive impact.")
        return figure
    _bars(axes, list(data["protected"].values), series)
    axes.set(xlabel="impact that is left", ylabel="protected")
    if title:
        axes.set_title("Protecting one channel")
    return figure


@styled
def comparison(result: Any, *, size: Size = None, title: bool = True) -> Figure:
    """Each design's impact, peaks and verdict. Takes a ``Comparison``."""
    is_result = hasattr(result, "designs")
    data = dataset(result.to_dataset() if is_result else result, "peak_at_risk", "a comparison")
    names, at_risk = list(data["design"].values), f"VaR at β = {data.attrs['beta']:g}"
    drawn = [("impact", {"nominal": data["impact"], at_risk: data["value_at_risk"]})]
    for index in range(min(data.sizes["output"], MOST_OUTPUTS)):
        output = data.isel(output=index)
        label = axis_label(f"peak of {output['output'].item()}", output["unit"].item())
        drawn.append((label, {"nominal": output["peak"], at_risk: output["peak_at_risk"]}))
    has_limits = bool(
        np.isfinite(data["share_of_limit"]).any() or (data["safety"] != "unknown").any()
    )
    count = len(drawn) + has_limits
    columns = 2 if count in (2, 4) else 3
    rows = math.ceil(count / columns)
    figure, grid = panels(
        rows, columns, size=size, height=rows * (1.4 + 0.45 * len(names)), sharey=True
    )
    for axes in grid[count:]:
        axes.set_visible(False)
    if has_limits:
        first, *grid = grid
        _bars(first, names, {"nominal": data["share_of_limit"].values}, least=1.0, legend=False)
        _mark_limit(first)
        verdicts = first.secondary_yaxis("right")
        verdicts.set_ticks(range(len(names)), list(data["safety"].values))
        verdicts.tick_params(length=0)
        verdicts.spines["right"].set_visible(False)
    for index, (axes, (label, series)) in enumerate(zip(grid, drawn, strict=False)):
        _bars(
            axes, names, {name: column.values for name, column in series.items()}, legend=not index
        )
        axes.set_xlabel(label)
    if title:
        figure.suptitle(data.attrs["calibration"], fontsize=11)
    return figure
