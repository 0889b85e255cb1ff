"""What a run is given, checked: its attack, its plants, its noise and its initial state."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import listed, real_array, vector
from testbed.model.headings import headings_for
from testbed.model.network import node_name
from testbed.model.noise import Noise, is_quiet
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_STEPS
from testbed.model.stability import instability
from testbed.model.time_units import time_factor
from testbed.notes import Note
from testbed.options import between
from testbed.simulation.clock import round_step
from testbed.simulation.simulator import Simulator

# The gaps between a signal's times may differ by this share, as rounded times do.
EVEN = 0.05


def is_attack(signal: Any) -> bool:
    return hasattr(signal, "to_dataset") and hasattr(signal, "signal")


def attack_signal(scenario: Scenario, signal: Any) -> Array:
    """The attack, shaped (time, channel) or (run, time, channel). Names, if any, are matched."""
    channels = scenario.channels
    if is_attack(signal):
        signal = signal.to_dataset()
    if isinstance(signal, xr.Dataset):
        if "a" not in signal:
            raise InputError("the dataset has no attack: it needs a variable a (time, channel).")
        signal = signal["a"]
    if isinstance(signal, pd.Series) and str(node_name(signal.name)) in _attackable(scenario):
        signal = signal.to_frame()
    if isinstance(signal, pd.DataFrame) and _has_names(scenario, signal.columns):
        columns = list(signal.columns.to_flat_index().map(node_name).map(str))
        signal = xr.DataArray(signal.to_numpy(), {"channel": columns}, ("time", "channel"))
    if isinstance(signal, xr.DataArray) and "channel" in signal.coords:
        given = [str(node_name(name)) for name in signal["channel"].values.reshape(-1).tolist()]
        found = headings_for(channels, given)
        if len(found) < len(channels) or len(given) > len(channels):
            raise InputError(
                f"the signal is for {listed(given)}, but the open channels are {listed(channels)}."
            )
        order = [axis for axis in ("time", "channel") if axis in signal.dims]
        signal = signal.assign_coords(channel=given).transpose(..., *order)
        signal = signal.sel(channel=[found[name] for name in channels])
    try:
        values = np.asanyarray(signal)
    except ValueError:
        raise InputError("the signal's rows differ in length.") from None
    if values.ndim == 1 and len(channels) == 1:
        values = values[:, None]
    if values.ndim not in (2, 3) or values.shape[-1] != len(channels) or 0 in values.shape[:-1]:
        raise InputError(
            f"the signal has shape {values.shape}. It needs a row for each step, and a column for "
            f"each open channel ({listed(channels)})."
        )
    if values.shape[-2] > MAX_STEPS:
        raise InputError(
            f"the signal has {values.shape[-2]:,} steps, past the limit of {MAX_STEPS:,}."
        )
    if values.dtype == float and type(values) is np.ndarray and np.isfinite(values).all():
        return values
    return real_array(values, "the signal")


def _attackable(scenario: Scenario) -> set[str]:
    return {*scenario.actuator_names, *scenario.sensor_names}


def _has_names(scenario: Scenario, columns: pd.Index) -> bool:
    """pandas labels unnamed columns 0, 1, …, and those are names only if they are all nodes."""
    labels = [str(label) for label in columns]
    return labels != [str(i) for i in range(len(labels))] or _attackable(scenario) >= set(labels)


def note_other_step(scenario: Scenario, spacing: float | None) -> None:
    """Say so if an attack's times disagree with a sampled loop, which takes a row at each step."""
    period, unit = scenario.sample_time, scenario.time_unit
    if spacing and period and not math.isclose(spacing, period, rel_tol=EVEN / 5):
        text = (
            f"The attack's times are {spacing:g} {unit} apart, but {scenario.name} is sampled "
            f"every {period:g} {unit}, and takes one row at each step. Resample it, or head "
            "the column step if it only counts the rows."
        )
        warnings.warn(Note(text, "other-step", "caution"), stacklevel=3)


def attack_step(scenario: Scenario, signal: Any, step: float | None = None) -> float | None:
    """How long each row of the attack is held: ``step`` if given, or else the signal's own."""
    if isinstance(signal, pd.DataFrame | pd.Series) and not scenario.is_continuous:
        note_other_step(scenario, _own_step(scenario, signal, from_times=True))
    own = _own_step(scenario, signal, from_times=scenario.is_continuous) if step is None else None
    step = own if step is None else between("step", step)
    if step is None or scenario.is_continuous or math.isclose(step, scenario.sample_time):
        return step
    raise InputError(
        f"{scenario.name} is sampled every {scenario.sample_time:g} {scenario.time_unit}, but the "
        f"attack's step is {step:g}. Only a continuous loop takes a step of the attack's choosing."
    )


def _own_step(scenario: Scenario, signal: Any, *, from_times: bool) -> float | None:
    """The step that an attack states, or else the spacing of a table's ``time``."""
    if is_attack(signal):
        return signal.step if from_times or signal.is_continuous else None
    if not isinstance(signal, xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series):
        return None
    is_table = isinstance(signal, pd.DataFrame | pd.Series)
    stated = signal.attrs.get("sample_time")
    if stated and from_times and not signal.attrs.get("continuous"):
        return float(stated)  # A sampled loop's result, whose times count steps.
    times = signal.index if is_table else signal.indexes.get("time")
    if times is None or times.name != "time" or len(times) < 2 or not from_times:
        return float(stated) if stated and signal.attrs.get("continuous") else None
    if times.dtype.kind in "mM":
        times = (times - times[0]).total_seconds() * time_factor("s", scenario.time_unit)
    gaps = np.diff(vector(times.to_numpy(), "time"))
    if scenario.is_continuous and not (gaps.min() > 0 and np.ptp(gaps) <= EVEN * gaps.min()):
        raise InputError("the signal's time must rise in equal steps. Resample it, or give step=.")
    return float(gaps.mean())


def natural_step(scenario: Scenario, point: Array) -> float:
    """The sample time, or about a tenth of a continuous loop's longest time constant."""
    if not scenario.is_continuous:
        return scenario.sample_time
    return round_step(0.1 / Simulator(scenario, point[None], small_signal=True).flows[0].pace[0])


def realisations(scenario: Scenario, at: Mapping[str, ArrayLike] | None) -> tuple[Array, bool]:
    """Parameter values shaped (realisation, parameter), and whether many were asked for."""
    if not isinstance(at, Mapping) or not any(np.ndim(value) for value in at.values()):
        return scenario.point(at)[None], False  # type: ignore[arg-type]
    columns = {name: vector(value, f"at[{name!r}]") for name, value in at.items()}
    nominal = scenario.point({name: column[0] for name, column in columns.items()})
    lengths = {len(column) for column in columns.values()} - {1}
    if len(lengths) > 1:
        raise InputError(f"the lists in at differ in length: {sorted(lengths)}.")
    values = np.tile(nominal, (max(lengths, default=1), 1))
    for name, column in columns.items():
        values[:, list(scenario.parameters).index(name)] = column
    return values, True


def stable_simulator(
    scenario: Scenario, point: Array, step: float | None = None, **how: Any
) -> Simulator:
    """The simulator of one plant, which must be stable. ``how`` is passed on to it."""
    simulator = Simulator(scenario, point[None], step, **how)
    if not simulator.radius[0] < 1:
        raise instability(scenario, point)
    return simulator


def chosen_noise(scenario: Scenario, noise: Noise | bool) -> Noise:
    """The noise given, the scenario's own for True, or none for False."""
    is_wanted = not is_quiet(noise) if isinstance(noise, Noise) else noise is True
    if scenario.is_continuous and is_wanted:
        raise InputError(
            f"{scenario.name} is in continuous time, and noise is drawn once for each sample. "
            "Give the loop as a process with a sample_time to use noise."
        )
    if noise is True and is_quiet(scenario.noise):
        raise InputError(
            f"{scenario.name} has no noise. Add a [noise] table, or give its standard deviations "
            "(noise=Noise(...), --process-noise or --measurement-noise)."
        )
    if isinstance(noise, bool):
        return scenario.noise if noise else Noise()
    return scenario.with_noise(noise).noise


def draw_noise(
    simulator: Simulator, noise: Noise, rng: np.random.Generator, runs: int, steps: int
) -> tuple[Array | None, Array | None]:
    """Process and measurement noise, each shaped (run, time, signal), or None where it is zero."""
    process, measurement = (
        level * rng.standard_normal((runs, steps, simulator.widths[name]))
        if np.any(level)
        else None
        for name, level in zip(simulator.noisy, (noise.process, noise.measurement), strict=True)
    )
    return process, measurement


def starting_state(simulator: Simulator, initial_state: ArrayLike | None) -> Array | None:
    """The state of all three blocks, from that or from the process's alone."""
    if initial_state is None:
        return None
    state = vector(initial_state, "initial_state")
    process, whole = simulator.widths["x"], simulator.states
    if len(state) not in (process, whole):
        raise InputError(
            f"initial_state has {len(state)} entries. Give the process's {process}, or all "
            f"{whole} of process, controller and detector."
        )
    return np.pad(state, (0, whole - len(state)))
