"""Figures of what protection leaves."""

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
    dataset,
    literal,
    panel,
    panels,
    say_instead,
    spans_decades,
    styled,
)


def _bars(axes: Axes, labels: Sequence[str], series: Mapping[str, Array]) -> None:
    """Pairs of horizontal bars. An infinite one is an outline that runs off the axis."""
    series = {name: values for name, values in series.items() if not np.isnan(values).all()}
    every = np.concatenate(list(series.values()))
    top, is_wide = every[np.isfinite(every)].max(initial=0.0) or 1.0, spans_decades(every)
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
            else:
                axes.barh(row, value, height, facecolor=color, hatch=hatch, edgecolor="white")
                axes.text(value, row, " " + number(value, 4), va="center", fontsize=8)
        handles.append(Patch(facecolor=color, hatch=hatch, edgecolor="white", label=name))
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels])
    axes.set(
        xscale="log" if is_wide else "linear", xlim=(start, edge), ylim=(len(labels) - 0.5, -0.5)
    )
    axes.set(xlabel="impact that is left", ylabel="protected")
    if np.isinf(every).all():
        axes.set_xticks([])
    axes.grid(axis="y", visible=False)
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0)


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
    if data.attrs.get("harm") == "peak":
        right.axvline(1, color=RED, linestyle=":")
        right.set_xlabel("share of the limit that can be reached")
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
    if title:
        axes.set_title("Protecting one channel")
    return figure
