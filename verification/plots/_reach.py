"""How far each output can be pushed, against what the alarm lets through."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from testbed.analysis.reach import ALARM_NAMES
from verification.plots._style import (
    GREY,
    MOST_LABELS,
    Size,
    axis_label,
    dataset,
    literal,
    panel,
    say_instead,
    spans_decades,
    styled,
)
from verification.plots._witness import witness


@styled
def reach(result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True) -> Figure:
    """Each output's peak against the alarm rate that the attacker accepts.

    The energy alarm has no rate, so its peaks are drawn against the threshold. Within ranges or
    other alarms the peaks follow no such curve, and the figure is that of :func:`witness`.
    """
    data = dataset(result, "peak", "the result of reach")
    if not data.attrs.get("scales", 1):
        return witness(data, ax=ax, size=size, title=title)
    figure, axes = panel(ax, size)
    peaks, limits = data["peak"].values, data["limit"].values
    names, units = data["output"].values, data["unit"].values
    if "peak_at_rate" in data:
        along, curves = data["accepted_rate"].values, data["peak_at_rate"].values
        chosen, alarm = data.attrs["alarm_rate"], ALARM_NAMES[data.attrs["alarm"]]
        label = f"{alarm} alarm rate that the attacker accepts (noise alone: {along[0]:g})"
    else:
        chosen, label = data.attrs["threshold"], "threshold of the energy alarm"
        along = chosen * np.geomspace(0.1, 10, 41)
        curves = np.outer(np.sqrt(along / chosen), peaks)
    finite = np.flatnonzero(np.isfinite(peaks))
    ranking = np.lexsort((-peaks[finite], -np.nan_to_num(peaks / limits)[finite]))
    # Of more outputs than colours, those nearest their limit are drawn.
    drawn = np.sort(finite[ranking[:MOST_LABELS]])
    if not drawn.size:
        say_instead(axes, "Every output can be pushed without bound.")
        return figure
    at_risk = data["value_at_risk"].values if "value_at_risk" in data else peaks * np.nan
    is_one_unit = len(set(units[drawn])) == 1
    handles: list[Any] = []
    for i in drawn:
        (line,) = axes.plot(
            along, curves[:, i], label=axis_label(names[i], units[i] * (not is_one_unit))
        )
        handles.append(line)
        axes.plot(chosen, peaks[i], "o", color=line.get_color(), markersize=4)
        if peaks[i] and np.isfinite(at_risk[i]):
            upper = curves[:, i] * at_risk[i] / peaks[i]
            axes.fill_between(along, curves[:, i], upper, color=line.get_color(), alpha=0.2, lw=0)
        if np.isfinite(limits[i]):
            axes.axhline(limits[i], color=line.get_color(), linewidth=0.8, linestyle="-")
    if np.isfinite(at_risk[drawn]).any():
        band = f"to the VaR at β = {data.attrs['beta']:g}"
        handles.append(Patch(color=GREY, alpha=0.2, linewidth=0, label=band))
    if np.isfinite(limits[drawn]).any():
        handles.append(Line2D([], [], color=GREY, linewidth=0.8, label="limit"))
    left_out = {"infinite": len(peaks) - len(finite), "more, not drawn": len(finite) - len(drawn)}
    if left_out["infinite"] == 1:
        name = literal(names[np.isinf(peaks)][0])
        handles.append(Patch(visible=False, label=f"{name} is infinite"))
        del left_out["infinite"]
    handles += [Patch(visible=False, label=f"{n} {what}") for what, n in left_out.items() if n]
    axes.set(xscale="log", xlabel=label, xlim=(along[0], along[-1]))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if along[-1] < 1e3 * along[0] else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_ylabel(axis_label("largest deviation", units[drawn[0]] * is_one_unit))
    if spans_decades(peaks[drawn], limits[drawn]):
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.set_ylim(bottom=0)
    axes.legend(handles=handles, ncols=1 + (len(handles) > 5))
    if title:
        axes.set_title("How far a stealthy attack can push each output")
    return figure
