"""The attack behind a verdict, in time and in the plant's own values."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.result import with_unit
from verification.plots._style import (
    BLUE,
    GREY,
    MOST_LABELS,
    RED,
    Size,
    axis_label,
    dataset,
    literal,
    panel,
    panels,
    say_instead,
    styled,
    units,
)

# Each attacked channel has a panel, up to this many. The largest attacks are the ones drawn.
MOST_CHANNELS = 3
# The run is drawn from where the output or the attack first passes this share of its largest value.
STIRRING = 2e-3
_END: dict[str, Any] = {"color": RED, "linewidth": 1.1, "linestyle": "--"}
_ALARM: dict[str, Any] = _END | {"color": GREY}


@styled
def witness(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The attack that comes closest to a limit: the output, the attacked channels and the alarms.

    ``result`` is a ``Reach``, a ``Verdict``, a peak attack, a witness, or a dataset that holds one.
    With ``ax``, only the output is drawn.
    """
    if (data := _run_of(result)) is None:
        figure, axes = panel(ax, size)
        say_instead(axes, "No attack was found that moves an output by a finite amount.")
        return figure
    largest = np.argsort(-np.abs(data["witness_attack"].values).max(axis=0), kind="stable")
    channels, has_alarms = np.sort(largest[:MOST_CHANNELS]), data.sizes["witness_alarm"] > 0
    if ax is None:
        heights = [2.2] + [1.15] * (len(channels) + has_alarms)
        figure, rows = panels(
            len(heights), size=size, height=0.7 + sum(heights), sharex=True, height_ratios=heights
        )
        for axes, channel in zip(rows[1:], channels, strict=False):
            _channel(axes, data, data.isel(witness_channel=channel))
        if has_alarms:
            _alarms(rows[-1], data)
        figure.align_ylabels()
    else:
        figure, axes = panel(ax, size)
        rows = [axes]
    reached = _output(rows[0], data)
    rows[-1].set_xlabel(axis_label("time", data.attrs.get("time_unit", "s")))
    rows[-1].set_xlim(*_span(data))
    if title:
        left_out = len(largest) - len(channels)
        more = f" ({left_out} more channels are not drawn)" if left_out and ax is None else ""
        name = data.attrs["witness_name"]
        rows[0].set_title(literal(f"A simulated attack takes “{name}” to {reached} unseen{more}"))
    return figure


def _run_of(result: Any) -> xr.Dataset | None:
    found = getattr(result, "closest", result)  # A verdict's finding.
    found = getattr(found, "witness", found)
    if found is None or (isinstance(found, xr.Dataset) and "witness_output" not in found):
        return None
    data = found.to_dataset() if hasattr(found, "passes_at") else found
    return dataset(data, "witness_output", "the result of reach")


def _span(data: xr.Dataset) -> tuple[float, float]:
    """The times to show: a long attack's quiet start is left out."""
    times, step = data["witness_time"].values, data.attrs["witness_step"]
    sizes = np.abs(data["witness_attack"].values)
    first = times[(sizes > STIRRING * sizes.max(axis=0)).any(axis=1).argmax()]
    margin = 0.02 * (times[-1] + step - first)
    return first - margin, times[-1] + step + margin


def _output(axes: Axes, data: xr.Dataset) -> str:
    """Draw the output against its limits, and return the furthest value in words."""
    facts, times = data.attrs, data["witness_instant"].values
    name, rest = facts["witness_name"], facts["witness_rest"]
    unit, values = units(data).get(name, ""), rest + data["witness_output"].values
    furthest = np.nanargmax if facts["witness_side"] == "up" else np.nanargmin
    top = furthest(values)
    # The loop is at rest before the attack.
    axes.plot(np.r_[-facts["witness_step"], times], np.r_[rest, values], color=BLUE)
    axes.plot(times[top], values[top], "o", color=BLUE, markersize=5)
    _ends(axes, rest + facts["witness_low"], rest + facts["witness_high"], "limit")
    axes.set_ylabel(axis_label(name, unit))
    if plant := facts["witness_plant"]:
        axes.plot([], [], " ", label="\n".join(map(literal, ["on the plant", *plant.split(", ")])))
    _legend(axes)
    reached = with_unit(float(values[top]), unit, 4)
    # The tables give what is reached at the samples.
    samples = values[:: len(times) // data.sizes["witness_time"]]
    in_tables = with_unit(float(samples[furthest(samples)]), unit, 4)
    return reached if in_tables == reached else f"{reached} between samples,"


def _channel(axes: Axes, data: xr.Dataset, channel: xr.Dataset) -> None:
    name, rest = str(channel["witness_channel"].item()), float(channel["witness_channel_rest"])
    _held(axes, data, rest + channel["witness_received"].values, rest, label="as received")
    # A sensor's alarm levels lie inside its range, and are then the ends that matter.
    kind = "alarm" if np.isfinite(channel["witness_channel_alarm"]).all() else "range"
    low, high = rest + channel[f"witness_channel_{kind}"].values
    _ends(axes, low, high, kind)
    axes.set_ylabel(axis_label(name, units(data).get(name, "")))
    _legend(axes)


def _alarms(axes: Axes, data: xr.Dataset) -> None:
    levels, names = data["witness_level"].values, data["witness_alarm"].values
    for index in np.sort(np.argsort(-levels.max(axis=0), kind="stable")[:MOST_LABELS]):
        _held(axes, data, 100 * levels[:, index], 0.0, label=literal(names[index]), ls="-")
    axes.axhline(100, label="alarm", **_ALARM)
    axes.set(ylabel="alarm level (%)", ylim=(-4, 112))
    _legend(axes)


def _held(axes: Axes, data: xr.Dataset, values: Any, rest: float, **style: Any) -> None:
    times, step = data["witness_time"].values, data.attrs["witness_step"]
    edges, held = np.r_[-step, times, times[-1] + step], np.r_[rest, values, values[-1]]
    axes.plot(edges, held, drawstyle="steps-post", linewidth=1.2, **style)


def _ends(axes: Axes, low: float, high: float, label: str) -> None:
    for count, end in enumerate(end for end in (low, high) if np.isfinite(end)):
        axes.axhline(end, label=None if count else label, **_END)


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelcolor=GREY)
