"""The figure of a hardened detector."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbed.result import figure as number
from verification.plots._style import (
    BLUE,
    GREY,
    MOST_LABELS,
    ORANGE,
    Size,
    axis_label,
    dataset,
    frequency_axis,
    literal,
    panels,
    styled,
)


@styled
def hardening(result: Any, *, size: Size = None, title: bool = True) -> Figure:
    """The harm at each frequency before and after, and what the new detector hears of a fault.

    Takes a ``Hardening``.
    """
    data = dataset(result, "harm_after", "a hardening that found a filter")
    factor, unit = frequency_axis(data)
    frequency, attrs = data["frequency"].values * factor, data.attrs
    figure, (top, bottom) = panels(2, size=size, height=5.6, sharex=True)
    top.loglog(frequency, data["harm_before"], "--", color=ORANGE, label="old detector")
    top.loglog(frequency, data["harm_after"], "-", color=BLUE, label="new detector")
    top.axhline(attrs["limit"], color=GREY, linestyle=":", label="limit for any filter")
    top.set_ylabel("harm of a stealthy sinusoid")
    top.set_ylim(
        max(top.get_ylim()[0], attrs["limit"] / 1e3), 2 * max(attrs["before"], attrs["after"])
    )
    heard = data["heard"].dropna("channel", how="all")
    least = np.argsort(heard.min("frequency").values, kind="stable")[:MOST_LABELS]
    for column in np.sort(least):
        bottom.loglog(frequency, heard[:, column], label=literal(heard["channel"].item(column)))
    bottom.axhline(1, color=GREY, linestyle="-", linewidth=0.8)
    bottom.set(ylabel="residual energy, new / old", xlabel=axis_label("frequency", unit))
    for axes, heading in ((top, None), (bottom, "a fault on")):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), title=heading)
    if title:
        before, after = (number(attrs[key], 4) for key in ("before", "after"))
        top.set_title(f"The impact goes from {before} to {after}")
        bottom.set_title("What the new detector hears more or less of")
    figure.align_ylabels()
    return figure
