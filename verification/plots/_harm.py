"""Figures of one loop and its attacks."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.errors import InputError
from verification.plots._style import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    dataset,
    literal,
    panels,
    say_instead,
    spans_decades,
    styled,
)

MOST_LABELS = 6
# A longer signal is drawn as its envelope, which is all that the eye could see of it.
MOST_POINTS = 4000


def _signals(axes: Axes, signals: xr.DataArray, prefix: str = "") -> None:
    values, time = signals.values, signals["time"].values
    labels = signals[signals.dims[1]].values
    largest = np.sort(np.argsort(-np.abs(values).max(axis=0), kind="stable")[:MOST_LABELS])
    if len(time) > MOST_POINTS:
        starts = np.linspace(0, len(time), MOST_POINTS // 2, endpoint=False).astype(int)
        envelope = [side.reduceat(values, starts) for side in (np.minimum, np.maximum)]
        values, time = np.stack(envelope, axis=1).reshape(-1, len(labels)), time[starts].repeat(2)
    for column in largest:
        axes.plot(time, values[:, column], linewidth=1.1, label=literal(prefix + labels[column]))
    if len(largest):
        title = f"largest {MOST_LABELS} of {len(labels)}" if len(labels) > MOST_LABELS else None
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), title=title)


@styled
def attack(result: Any) -> Figure:
    """The signal, the performance output, and the residual's energy against the threshold.

    Takes an ``Attack``, one run of ``testbed.simulate``, or a ``Verification``.
    """
    result = result.simulate() if hasattr(result, "simulate") else result
    run = dataset(result, "running_residual_energy", "an attack or a simulation with its signals")
    if "run" in run.dims:
        raise InputError("This figure shows one run. Pick it with .isel(run=0).")
    figure, (top, middle, bottom) = panels(3, height=6.2, sharex=True)
    _signals(top, run["a"])
    _signals(middle, run["y_p"], "output ")
    harm, energy = (run[f"running_{name}_energy"].values for name in ("performance", "residual"))
    threshold, stride = run.attrs["threshold"], max(1, len(energy) // MOST_POINTS)
    bottom.plot(run["time"].values[::stride], energy[::stride], label="energy so far")
    bottom.axhline(threshold, color=RED, linestyle="--", label="threshold")
    alarms = np.flatnonzero(energy > threshold)
    if alarms.size:
        bottom.axvline(alarms[0], color=GREY, linestyle=":", label=f"alarm, step {alarms[0]}")
    bottom.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    title = f"Harm {harm[-1]:.6g}, with {'an alarm' if alarms.size else 'no alarm'}"
    if run.attrs.get("full_horizon", 0) > run.attrs["horizon"]:
        title += f" (a shorter form of the {run.attrs['full_horizon']:,}-step attack)"
    highest = max(threshold, energy[-1])
    top.set(title=title, ylabel="attack $a$")
    middle.set(ylabel="performance $y_p$")
    bottom.set(ylabel=r"residual $\|y_r\|^2$", xlabel="step", ylim=(-0.04 * highest, 1.1 * highest))
    figure.align_ylabels()
    return figure


@styled
def gain(result: Any) -> Figure:
    """The ratio against frequency. Takes ``testbed.sweep`` or a ``Verification``."""
    data = dataset(result, "ratio", "a sweep or a verification")
    frequency, ratio, value = data["frequency"].values, data["ratio"].values, data.attrs["gain"]
    figure, (axes,) = panels()
    peak = data.attrs["peak_frequency"]
    if np.isinf(ratio).all():
        axes.plot(frequency, data["performance"], label="strongest direction of $G_p$")
        axes.plot(frequency, data["residual"], label="weakest direction of $G_r$")
        axes.set(title="The ratio is infinite at every frequency", ylabel="squared response")
    else:
        axes.plot(frequency, ratio, label="largest ratio over the directions")
        title = f"The gain is {value:.7g}" if value < math.inf else "The gain is unbounded"
        title += "" if math.isnan(peak) else f", at {peak:.4g} rad/sample"
        axes.set(title=title, ylabel=r"$|G_p v|^2 \,/\, |G_r v|^2$")
        axes.set_yscale("log" if spans_decades(ratio) else "linear")
        if value < math.inf:
            axes.axhline(value, color=RED, linestyle="--", label="gain")
            if axes.get_yscale() == "linear" and value > 0:
                axes.set_ylim(0, 1.08 * value)
        elif peak > 0:
            axes.axvline(peak, color=RED, linestyle="--", label="zero of the residual")
    axes.set(xscale="log", xlabel="frequency (rad/sample)")
    axes.legend()
    return figure


@styled
def impacts(result: Any) -> Figure:
    """Measured against predicted impact on sampled plants. Takes a ``Verification``."""
    data = dataset(result, "predicted_impact", "a verification with uncertain parameters")
    predicted, measured = data["predicted_impact"].values, data["measured_impact"].values
    finite = (predicted > 0) & (predicted < math.inf)
    if not finite.any():
        figure, (axes,) = panels(height=3.0)
        axes.plot(np.arange(1, len(measured) + 1), measured, "o", linestyle="none")
        axes.set(xlabel="sampled plant", ylabel="measured impact")
        axes.set_title("No prediction is finite and positive, so each attack stops at its goal")
        axes.set_ylim(0, 1.2 * measured.max(initial=0.0) or 1)
        return figure
    figure, (left, right) = panels(1, 2)
    predicted, measured = predicted[finite], measured[finite]
    scale = "log" if spans_decades(predicted) else "linear"
    ends = [min(measured.min(), predicted.min()), predicted.max()]
    left.plot(ends, ends, color=GREY, linewidth=1, label="equal")
    left.plot(predicted, measured, "o", color=BLUE, linestyle="none", label="sampled plant")
    omitted = f" ({(~finite).sum()} unbounded or harmless not shown)" if not finite.all() else ""
    left.set(xscale=scale, yscale=scale, xlabel="predicted impact", ylabel="measured impact")
    left.set_title("Simulated attacks" + omitted)
    left.legend()
    right.axhspan(99.9, 100, color=ORANGE, alpha=0.2, label="99.9% to 100%")
    right.plot(predicted, 100 * measured / predicted, "o", color=BLUE, linestyle="none")
    right.set(xscale=scale, xlabel="predicted impact", ylabel="measured / predicted (%)")
    right.legend()
    for axes in (left, right) if scale == "linear" else ():
        axes.locator_params(axis="x", nbins=5)
    return figure


@styled
def growth(result: Any) -> Figure:
    """Harm against the horizon where the gain is unbounded. Takes a ``Verification``."""
    data = dataset(result, "growth_harm", "a verification of an unbounded gain")
    horizon, harm, rate = (
        data["growth_horizon"].values,
        data["growth_harm"].values,
        data.attrs["growth_rate"],
    )
    figure, (axes,) = panels()
    if not (harm > 0).all():
        say_instead(axes, "The attack did no harm.")
        return figure
    line = harm[-1] * (horizon / horizon[-1]) ** rate
    axes.loglog(horizon, line, color=RED, linestyle="--", label=f"predicted slope {rate}")
    axes.loglog(horizon, harm, "o", color=BLUE, linestyle="none", label="simulated, with no alarm")
    axes.set(
        title="The harm grows without bound", xlabel="horizon (steps)", ylabel=r"harm $\|y_p\|^2$"
    )
    axes.legend()
    return figure
