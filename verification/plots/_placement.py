"""Figures of where to watch, and of what each budget buys."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from scipy.sparse.csgraph import shortest_path

from testbed.analysis.defence.selection import RISK_NAMES
from testbed.linear.arrays import Array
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
    say_instead,
    spans_decades,
    styled,
)

# Past this many nodes, only the marked ones are named.
MOST_NAMES = 80
LAYOUT_STEPS = 100
# On axes lower than this, the nodes shrink.
ROOMY_INCHES = 3.0
# The longest name that fits inside a node, and the longest list beside a point of the curve.
SHORT_NAME, SHORT_LIST = 3, 24


def risk_name(data: xr.Dataset) -> str:
    """What a search minimised. Files of the first release name no harm."""
    return RISK_NAMES[data.attrs.get("harm", "impact")][data.attrs["metric"]]


@styled
def placement(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The network with its watched, attacked and target nodes marked. Takes a ``Placement``.

    An edge's width shows its weight. A loop that is no network gets :func:`budgets` instead.
    """
    data = dataset(result, "best_reply", "a placement")
    if "network" not in data.attrs:
        return budgets(data, ax=ax, size=size, title=title)
    figure, axes = panel(ax, size, height=5.5)
    _draw_network(axes, *(json.loads(data.attrs[k]) for k in ("network", "watched", "attacked")))
    if title:
        budget, risk = data["budget"].values[-1], data["best_risk"].values[-1]
        outcome = f"{risk_name(data)} {number(risk, 5)}"
        outcome = outcome if risk < math.inf else "no set bounds the risk"
        axes.set_title(f"Where to watch with a budget of {budget:g}: {outcome}", pad=14)
    return figure


@styled
def budgets(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The best risk at each budget, and its set. Takes a ``Placement`` or an ``Allocation``."""
    data = dataset(result, "best_risk", "a placement or an allocation")
    figure, axes = panel(ax, size)
    if title:
        axes.set_title("The best that each budget buys")
    budget, risk = data["budget"].values, data["best_risk"].values
    if np.isinf(risk).all():
        say_instead(axes, "Infinite at every budget.")
        return figure
    axes.plot(budget, risk, "o-", color=BLUE, drawstyle="steps-post", clip_on=False)
    for place in budget[np.isinf(risk)]:
        edge = axes.get_xaxis_transform()
        axes.text(place, 0.98, "↑\ninfinite", ha="center", va="top", transform=edge)
    if spans_decades(risk):
        axes.set_yscale("log")
        axes.margins(y=0.3)
    else:
        axes.set_ylim(0, 1.25 * risk[risk < math.inf].max() or 1)
    margin = 0.12 * (budget[-1] or 1)
    axes.set(xlabel="budget", ylabel=risk_name(data))
    axes.set_xlim(budget[0] - margin, budget[-1] + margin)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if "best_reply" in data:
        _name_sets(axes, data)
    return figure


def _name_sets(axes: Axes, data: xr.Dataset) -> None:
    def short(names: str) -> str:
        return literal(names if len(names) <= SHORT_LIST else names[: SHORT_LIST - 1] + "…")

    columns = (data[key].values for key in ("budget", "best_risk", "best_set", "best_reply"))
    last, (_, top) = None, axes.get_ylim()
    for budget, risk, watched, attacked in zip(*columns, strict=True):
        if risk < math.inf and watched != last:
            # The last point has no room on its right. Its label goes under the line, if it can.
            is_last = budget == data["budget"].values[-1] > 0
            is_under = is_last and (axes.get_yscale() == "log" or risk > top / 4)
            axes.annotate(
                f"watch {short(watched)}\nattack on {short(attacked)}", (budget, risk),
                (-5 if is_last else 5, -5 if is_under else 5), textcoords="offset points",
                ha="right" if is_last else "left", va="top" if is_under else "bottom", fontsize=8,
            )  # fmt: skip
        last = watched


def _draw_network(
    axes: Axes, graph: dict[str, Any], watched: list[str], attacked: list[str]
) -> None:
    nodes = graph["nodes"]
    row = {node: index for index, node in enumerate(nodes)}
    edges = np.array([[row[source], row[sink]] for source, sink in graph["edges"]])
    places, area = _layout(len(nodes), edges), min(480.0, 16_000 / len(nodes))
    area *= min(1.0, axes.bbox.height / axes.figure.dpi / ROOMY_INCHES) ** 2
    weights = np.abs(np.array(graph["weights"], float))
    weights[np.isnan(weights)] = np.nanmean(weights) if np.isfinite(weights).any() else 1.0
    widths = 1.1 * np.clip(weights / (np.median(weights) or 1.0), 0.3, 3)
    x, y = places.T
    if graph["directed"]:
        gap = 0.7 * math.sqrt(area)
        arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": gap, "shrinkB": gap}
        for (start, end), width in zip(places[edges], widths, strict=True):
            axes.annotate("", end, start, arrowprops=arrow | {"lw": width}, zorder=1)
    else:
        axes.add_collection(
            LineCollection(list(places[edges]), colors="#aaaaaa", lw=widths, zorder=1)
        )
    axes.scatter(x, y, area, facecolor="white", edgecolor=GREY, clip_on=False, zorder=3)
    # A node can have every role at once, so each role has a shape of its own.
    marks: list[tuple[str, list[str], float, dict[str, Any]]] = [
        ("target", graph["targets"], 1.45, {"marker": "s", "color": ORANGE, "zorder": 2}),
        ("watched", watched, 1.0, {"facecolor": SKY, "edgecolor": BLUE, "zorder": 4}),
        ("attacked", attacked, 1.5, {"marker": "D", "fc": "none", "ec": RED, "lw": 2, "zorder": 5}),
    ]
    for label, names, scale, style in marks:
        if names:
            rows = [row[name] for name in names]
            axes.scatter(x[rows], y[rows], scale * area, clip_on=False, **style)
            axes.scatter([], [], 70, label=label, **style)
    named = nodes if len(nodes) <= MOST_NAMES else {*graph["targets"], *watched, *attacked}
    fits = len(nodes) <= MOST_NAMES and max(map(len, nodes)) <= SHORT_NAME
    for node in named:
        offset = (0, 0 if fits else -math.sqrt(area) * 0.9 - 5)
        axes.annotate(
            literal(node), places[row[node]], offset, textcoords="offset points",
            ha="center", va="center", fontsize=8, zorder=6,
            path_effects=[] if fits else [withStroke(linewidth=3, foreground="white")],
        )  # fmt: skip
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.1)
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, borderaxespad=0.5 if fits else 3
    )


def _layout(count: int, edges: Array) -> Array:
    """Places whose distances are near those along the edges, by stress majorisation."""
    links = np.zeros((count, count))
    links[tuple(edges.T)] = 1
    hops = shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(count) - 1 / count
    sizes, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    places = axes[:, :-3:-1] * np.sqrt(np.abs(sizes[:-3:-1]))
    places += np.random.default_rng(0).normal(0, 1e-3, places.shape)  # Parts nodes that coincide.
    weights = (1 - np.eye(count)) / np.maximum(hops, 1) ** 2
    spread = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(LAYOUT_STEPS):
        apart = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(count)
        pull = weights * hops / apart
        places = spread @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places
