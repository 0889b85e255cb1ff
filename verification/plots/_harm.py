"""Figures of one loop and its attacks."""

import json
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
    MOST_LABELS,
    ORANGE,
    RED,
    Size,
    axis_label,
    dataset,
    frequency_axis,
    literal,
    panel,
    panels,
    say_instead,
    spans_decades,
    styled,
    units,
)

# A longer signal is drawn as its envelope, which is all that the eye could see of it.
MOST_POINTS = 4000
# A run is drawn until this share of each energy has arrived.
SHOWN_ENERGY = 1 - 1e-7


def _times(run: xr.Dataset) -> np.ndarray:
    """In the user's unit. A discrete run counts its time in steps."""
    return run["time"].values * (1 if run.attrs.get("continuous") else run.attrs["sample_time"])


def _eventful(run: xr.Dataset) -> int:
    """The steps worth drawing. A long tail in which nothing more happens is left out."""
    needed = run.attrs["horizon"]
    for name in ("performance", "residual"):
        energy = np.nan_to_num(run[f"running_{name}_energy"].values)
        needed = max(needed, int(np.argmax(energy >= SHOWN_ENERGY * energy.max())))
    return math.ceil(1.15 * needed) + 1


def _signals(axes: Axes, run: xr.Dataset, name: str, label: str) -> None:
    """A unit that all the signals share goes on the axis, and any other in the legend."""
    signals, known = run[name], units(run)
    values, time = signals.values, _times(run)
    labels = signals[signals.dims[1]].values.tolist()
    if name == "y_p" and "output_names" in run.attrs:
        labels = json.loads(run.attrs["output_names"])
    largest = np.sort(np.argsort(-np.nanmax(np.abs(values), axis=0), kind="stable")[:MOST_LABELS])
    if f"{name}_at_rest" in run:
        values = values + run[f"{name}_at_rest"].values
    found = {known.get(labels[column]) for column in largest}
    shared = found.pop() if len(found) == 1 else None
    axes.set_ylabel(label + (f" ({literal(shared)})" if shared else ""))
    if len(time) > MOST_POINTS:
        starts = np.linspace(0, len(time), MOST_POINTS // 2, endpoint=False).astype(int)
        envelope = [side.reduceat(values, starts) for side in (np.minimum, np.maximum)]
        values, time = np.stack(envelope, axis=1).reshape(-1, len(labels)), time[starts].repeat(2)
    for column in largest:
        entry = axis_label(labels[column], None if shared else known.get(labels[column]))
        axes.plot(time, values[:, column], linewidth=1.1, label=entry)
    if len(largest):
        title = f"largest {MOST_LABELS} of {len(labels)}" if len(labels) > MOST_LABELS else None
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), title=title)


@styled
def attack(result: Any, *, size: Size = None, title: bool = True) -> Figure:
    """The signal, the performance output, and the residual's energy against the threshold.

    Takes an ``Attack``, one run of ``testbed.simulate``, or a ``Verification``.
    """
    result = result.simulate() if hasattr(result, "simulate") else result
    run = dataset(result, "running_residual_energy", "an attack or a simulation with its signals")
    if "run" in run.dims:
        raise InputError("This figure shows one run. Pick it with .isel(run=0).")
    run = run.isel(time=slice(_eventful(run)))
    has_alarm = run.attrs.get("alarm") != "none"
    figure, (top, middle, bottom) = panels(3, size=size, height=6.2, sharex=True)
    _signals(top, run, "a", "attack")
    _signals(middle, run, "y_p", "output")
    harm, energy = (run[f"running_{name}_energy"].values for name in ("performance", "residual"))
    time, stride = _times(run), max(1, len(energy) // MOST_POINTS)
    window, threshold = run.attrs.get("window"), run.attrs["threshold"] if has_alarm else 0.0
    label = f"energy in {window} steps" if window and has_alarm else "energy so far"
    energy = energy if has_alarm else harm  # With no energy alarm, the residual's says nothing.
    bottom.plot(time[::stride], energy[::stride], label=label)
    if has_alarm:
        bottom.axhline(threshold, color=RED, linestyle="--", label="threshold")
    # A verification that an older release saved has no alarm time, and its attack no alarm.
    alarm = float(run.get("alarm_time", math.nan))
    if not math.isnan(alarm):
        step = round(alarm / run.attrs["sample_time"] if run.attrs.get("continuous") else alarm)
        when = step * run.attrs["sample_time"]
        bottom.axvline(when, color=GREY, linestyle=":", label=f"alarm, step {step}")
    bottom.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    heading = f"Harm {np.nanmax(harm):.6g}, with {'no alarm' if math.isnan(alarm) else 'an alarm'}"
    if run.attrs.get("full_horizon", 0) > run.attrs["horizon"]:
        heading += f" (a shorter form of the {run.attrs['full_horizon']:,}-step attack)"
    if title:
        top.set_title(heading)
    highest = max(threshold, np.nanmax(energy)) or 1.0
    bottom.set_ylabel("residual's energy" if has_alarm else "harm")
    bottom.set(ylim=(-0.04 * highest, 1.1 * highest))
    bottom.set_xlabel(axis_label("time", run.attrs.get("time_unit", "s")))
    figure.align_ylabels()
    return figure


@styled
def gain(result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True) -> Figure:
    """The ratio against frequency. Takes ``testbed.sweep`` or a ``Verification``."""
    data = dataset(result, "ratio", "a sweep or a verification")
    factor, unit = frequency_axis(data)
    frequency, peak = data["frequency"].values * factor, data.attrs["peak_frequency"] * factor
    ratio, value = data["ratio"].values, data.attrs["gain"]
    figure, axes = panel(ax, size)
    if np.isinf(ratio).all():
        axes.plot(frequency, data["performance"], label="output, in its strongest direction")
        axes.plot(frequency, data["residual"], label="residual, in its weakest direction")
        axes.set_ylabel("squared response")
        heading = "The ratio is infinite at every frequency"
    else:
        axes.plot(frequency, ratio, color=BLUE, label="worst sinusoid")
        heading = f"The gain is {value:.7g}" if value < math.inf else "The gain is unbounded"
        if not math.isnan(peak):
            heading += f", at {peak:.4g} {unit}" if peak < math.inf else ", at infinite frequency"
        axes.set_ylabel("harm per unit of residual energy")
        axes.set_yscale("log" if spans_decades(ratio) else "linear")
        if data.attrs.get("alarm") == "each" and value < math.inf:
            heading = "With one threshold on the summed residuals, in place of one each"
        elif value < math.inf:
            axes.axhline(value, color=RED, linestyle="--", label="gain")
            if axes.get_yscale() == "linear" and value > 0:
                axes.set_ylim(0, 1.08 * value)
        elif 0 < peak < math.inf:
            axes.axvline(peak, color=RED, linestyle="--", label="zero of the residual")
    if title:
        axes.set_title(literal(heading))
    axes.set(xscale="log", xlabel=axis_label("frequency", unit))
    axes.legend()
    return figure


@styled
def impacts(
    result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True
) -> Figure:
    """The share of its predicted impact that each sampled plant's attack does.

    Takes a ``Verification``.
    """
    data = dataset(result, "predicted_impact", "a verification with uncertain parameters")
    predicted, measured = data["predicted_impact"].values, data["measured_impact"].values
    finite = (predicted > 0) & (predicted < math.inf)
    figure, axes = panel(ax, size, height=3.2)
    axes.set(xlabel="predicted impact", ylabel="measured / predicted (%)")
    if not finite.any():
        say_instead(axes, "No sampled plant has a finite, positive impact.")
        return figure
    axes.axhspan(99.9, 100, color=ORANGE, alpha=0.2, label="the aim: 99.9% to 100%")
    shares = 100 * measured[finite] / predicted[finite]
    axes.plot(predicted[finite], shares, "o", color=BLUE, linestyle="none", label="sampled plant")
    axes.set_xscale("log" if spans_decades(predicted[finite]) else "linear")
    if title:
        omitted = "" if finite.all() else f" ({(~finite).sum()} unbounded or harmless not shown)"
        axes.set_title("Simulated attacks" + omitted)
    axes.legend()
    return figure


@styled
def growth(result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True) -> Figure:
    """Harm against the horizon where the gain is unbounded. Takes a ``Verification``."""
    data = dataset(result, "growth_harm", "a verification of an unbounded gain")
    horizon, harm = data["growth_horizon"].values, data["growth_harm"].values
    rate = data.attrs["growth_rate"]
    figure, axes = panel(ax, size)
    if not (harm > 0).all():
        say_instead(axes, "The attack did no harm.")
        return figure
    line = harm[-1] * (horizon / horizon[-1]) ** rate
    axes.loglog(horizon, line, color=RED, linestyle="--", label=f"predicted slope {rate}")
    axes.loglog(horizon, harm, "o", color=BLUE, linestyle="none", label="simulated, with no alarm")
    axes.set(xlabel="the attack's length (steps)", ylabel="harm")
    if title:
        axes.set_title("Harm against the attack's length")
    axes.legend()
    return figure


@styled
def sizes(result: Any, *, ax: Axes | None = None, size: Size = None, title: bool = True) -> Figure:
    """What the gain's attack does on the real process, against its size.

    Takes a ``Verification`` of equations or of a simulator.
    """
    data = dataset(result, "size_ratio", "a verification on equations or on a simulator")
    data = data[["size_ratio", "size_stealthy"]].sortby("attack_size")
    multiples, ratios = data["attack_size"].values, data["size_ratio"].values
    stealthy = data["size_stealthy"].values.astype(bool)
    figure, axes = panel(ax, size)
    is_gain = data.attrs["gain"] < math.inf
    predicted = data.attrs["gain"] if is_gain else data.attrs["size_linear_ratio"]
    label = "predicted gain" if is_gain else "linear model"
    axes.axhline(predicted, color=RED, linestyle="--", label=label)
    axes.plot(multiples, ratios, color=BLUE, linestyle="-")
    for chosen, face, label in ((stealthy, BLUE, "no alarm"), (~stealthy, "white", "alarm")):
        if chosen.any():
            style: dict[str, Any] = {"color": BLUE, "markerfacecolor": face, "marker": "o"}
            axes.plot(multiples[chosen], ratios[chosen], linestyle="none", label=label, **style)
    blown_up = multiples[np.isnan(ratios)]
    if blown_up.size:
        axes.axvline(blown_up.min(), color=GREY, linestyle=":", label="the run blows up")
    axes.set(xscale="log", xlabel="the attack's size, as a multiple of the designed one")
    axes.set_ylabel(f"harm over {data.attrs['size_per']}")
    if spans_decades(ratios, predicted):
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.1 * np.nanmax([predicted, *ratios]))
    if title:
        axes.set_title(f"The worst attack on {data.attrs['size_process']}")
    axes.legend()
    return figure
