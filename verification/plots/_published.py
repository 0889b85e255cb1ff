"""Our numbers beside published ones."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from verification.plots._style import BLUE, ORANGE, panels, styled


@styled
def side_by_side(
    channels: Sequence[str], quantities: Mapping[str, Sequence[tuple[float, float]]]
) -> Figure:
    """The paper's Figure 3: a panel for each quantity, with (published, ours) for each row."""
    figure, grid = panels(1, len(quantities), height=5.4, sharex=True, sharey=True)
    rows = np.arange(len(channels))
    for axes, (name, pairs) in zip(grid, quantities.items(), strict=True):
        published, ours = zip(*pairs, strict=True)
        for shift, values, style in (
            (-0.2, published, {"label": "published", "facecolor": ORANGE, "hatch": "///"}),
            (0.2, ours, {"label": "ours", "facecolor": BLUE}),
        ):
            bars = axes.barh(rows + shift, values, 0.4, edgecolor="white", **style)  # type: ignore[arg-type]
            digits = "{:g}" if values is published else "{:.2f}"
            axes.bar_label(bars, fmt=digits, padding=2, fontsize=8)
        axes.set(xscale="log", xlabel=name)
        axes.grid(axis="y", visible=False)
    every = np.concatenate([np.ravel(pairs) for pairs in quantities.values()])
    grid[0].set_yticks(rows, channels)
    grid[0].set(ylabel="open channels", ylim=(len(rows) - 0.5, -0.5))
    grid[0].set_xlim(every.min() / 2, every.max() * 5)
    grid[0].legend(loc="lower right")
    return figure
