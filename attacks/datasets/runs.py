"""Labelled runs over plants, noise, attack kinds and start times, to test or train a detector."""

import json
import math
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from attacks.datasets.recipe import EVADES, SIGNALS, Recipe
from attacks.scripted import CLASSIC, TAMPERING
from attacks.witness import Bench, process_options
from testbed.analysis.reach import checked_rates
from testbed.errors import InputError
from testbed.files.results import check_target, provenance, write_chunks
from testbed.files.signals import handling
from testbed.linear.arrays import Array
from testbed.model.alarms import check_sampled
from testbed.model.checks import located, shown
from testbed.model.noise import Noise, is_quiet
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_SAMPLES, MAX_STEPS
from testbed.model.stability import instability
from testbed.notes import Note
from testbed.options import Model, between, choice, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.signatures import options_of
from testbed.simulation import conditions
from testbed.simulation.monitors import calibrate, noise_factor
from testbed.simulation.simulate import AXES, describe_noise, labels
from testbed.simulation.simulator import Simulator

DEFAULT_KINDS = ("worst", *CLASSIC)
# Where a scenario has no noise, its sensors get enough to use this share of the threshold.
NOISE_SHARE = 0.1
CHUNK_BYTES = 4e6
SHORTEST = 8
# The false-alarm rates are measured on this many clean runs of at most so many steps. A large loop
# gets fewer, so that runs × states³ stays within the work.
CLEAN_RUNS, CLEAN_STEPS, CLEAN_WORK = 1000, 500, 2e8
# A simulator may be slow, and gets this many.
SIMULATOR_RUNS = 10
# Whether noise alone sounds the scenario's own alarms is measured on at most this many whole runs,
# and is noted if it does so in more than this share of them.
WHOLE_RUNS, OFTEN = 50, 0.1


@dataclass(frozen=True, kw_only=True)
class _Options:
    """As the user gave them. :func:`dataset` describes each."""

    runs: int = 100
    horizon: int = 200
    kinds: Sequence[str] | None = None
    signals: Mapping[str, Any] | None = None
    subsets: bool = False
    attack_free: float = 0.25
    noise: Noise | None = None
    false_alarm_rate: float = 0.001
    alarm_rate: float | None = None
    linear: bool = False
    simulator: Any = None
    seed: int = 0
    progress: Progress = silent


def _own_signals(
    scenario: Scenario, given: Mapping[str, Any] | None, horizon: int
) -> dict[str, Array]:
    if not isinstance(given, Mapping | None):
        raise InputError('signals must pair names with signals, as in {"drift": array}.')
    found = {}
    for name, values in (given or {}).items():
        with located(f"the signal {shown(name)}"):
            if not isinstance(name, str) or name in ("", "none", "all", *EVADES):
                raise InputError("its name must be text, and not that of a kind. Rename it.")
            found[name] = conditions.attack_signal(scenario, values)
            if found[name].ndim == 3 or not found[name].any():
                raise InputError("it must be one attack, shaped (time, channel), and not all zero.")
            if len(found[name]) > horizon:
                raise InputError(
                    f"it has {len(found[name]):,} steps, and the horizon is {horizon:,}. Give a "
                    "longer horizon."
                )
    return found


def _kinds(
    asked: Sequence[str] | None, own: Mapping[str, Array], nominal: Simulator, is_noisy: bool
) -> tuple[str, ...]:
    """The kinds to draw from. The user's signals are added, unless any of them is named."""
    # A closed loop has no signals on its channels to replay, hold or scale.
    only_additive = nominal.scenario.is_closed_loop or nominal.has_algebraic_loop
    possible = [kind for kind in EVADES if not (only_additive and kind in TAMPERING)]
    if nominal.scenario.alarm == "none":  # The robust attack is built around an energy alarm.
        possible.remove("robust")
    if asked is None:
        asked = [kind for kind in possible if kind in DEFAULT_KINDS]
    kinds: list[str] = []
    for kind in [asked] if isinstance(asked, str) else list(asked) or [None]:  # type: ignore[list-item]
        choice("a kind", kind, (*EVADES, "all", *own))
        if EVADES.get(kind) == "chi2" and not is_noisy:
            raise InputError(
                f"The kind {kind} hides in the residual's noise, and no noise reaches the "
                "residual. Give some (noise=Noise(...), --process-noise or --measurement-noise)."
            )
        everything = [k for k in possible if is_noisy or EVADES[k] != "chi2"]
        kinds += [*everything, *own] if kind == "all" else [kind]
    return (*kinds, *(() if set(kinds) & set(own) else own))


def _usual_noise(nominal: Simulator, horizon: int) -> Noise:
    """Sensor noise that uses a small share of the energy alarm, and of each sensor's own alarm."""
    scenario = nominal.scenario
    low, high = nominal.bands.sensor_alarm
    levels = NOISE_SHARE * np.minimum(-low[0], high[0])
    if scenario.alarm == "none":
        return Noise(measurement=np.where(levels < math.inf, levels, 0.0))
    power = float((noise_factor(nominal, Noise(measurement=1.0)) ** 2).sum()) or 1.0
    steps = min(horizon, scenario.window or horizon)
    level = math.sqrt(NOISE_SHARE * scenario.threshold / steps / power)
    return Noise(measurement=np.minimum(levels, level) if (levels < level).any() else level)


def _recipe(scenario: Scenario, options: _Options) -> tuple[Recipe, Simulator]:
    """Check the options, and calibrate the monitors. Also returns the nominal plant's simulator."""
    whole("runs", options.runs, 1, MAX_SAMPLES)
    horizon = whole("horizon", options.horizon, SHORTEST, MAX_STEPS)
    seed, rate, accepted = whole("seed", options.seed, 0), options.false_alarm_rate, 0.0
    if not 0 <= (free := between("attack_free", options.attack_free, -math.inf)) <= 1:
        raise InputError(f"attack_free is {free:g}. It is a share of the runs, from 0 to 1.")
    check_sampled(scenario)
    process = process_options(scenario, options.linear, options.simulator)
    real = Bench.on(scenario, scenario.point()[None], **process)
    nominal, noise = real.linearised().simulator, options.noise
    if not nominal.radius[0] < 1:
        raise instability(scenario, real.point)
    if noise is None and is_quiet(scenario.noise):
        noise = _usual_noise(nominal, horizon)
    levels = conditions.chosen_noise(scenario, noise or True)
    is_noisy = bool(noise_factor(nominal, levels).any())
    own = _own_signals(scenario, options.signals, horizon)
    kinds = _kinds(options.kinds, own, nominal, is_noisy)
    if "chi2" in map(EVADES.get, kinds):
        accepted = checked_rates(rate, options.alarm_rate)[1]
    elif options.alarm_rate is not None:
        raise InputError(
            "The alarm rate is for the kinds hidden and peak. Add one of them, or all."
        )
    monitors = tuple(
        calibrate(scenario, kind, false_alarm_rate=rate, noise=levels, progress=options.progress)
        for kind in (("chi2", "cusum") if is_noisy else ())
    )
    subsets = bool(options.subsets)
    recipe = Recipe(
        scenario, horizon, kinds, own, subsets, free, levels, monitors, accepted, seed, process
    )
    return recipe, nominal


def _attributes(recipe: Recipe, options: _Options) -> dict[str, Any]:
    scenario, rate = recipe.scenario, options.false_alarm_rate
    real = Bench.on(scenario, scenario.point()[None], **recipe.process)
    notes = list(real.notes)
    runs = int(np.clip(CLEAN_WORK / max(1, scenario.states) ** 3, 30, CLEAN_RUNS))
    runs = runs if options.simulator is None else SIMULATOR_RUNS
    attrs = {
        **provenance(scenario, seed=recipe.seed),
        **describe_noise(recipe.noise),
        **{f"{monitor.kind}_threshold": monitor.threshold for monitor in recipe.monitors},
        "false_alarm_rate": rate,
        "threshold": scenario.threshold,
        "sample_time": scenario.sample_time,
        "process": real.process,
    }
    if recipe.monitors:
        steps = min(recipe.horizon, CLEAN_STEPS)
        chi2, cusum = recipe.false_alarm_rates(runs, steps)
        attrs |= {"measured_false_alarm_rate": chi2, "measured_cusum_false_alarm_rate": cusum}
        # The second term keeps a handful of chance alarms from raising the note.
        if max(chi2, cusum) > 1.5 * rate + 10 / (runs * steps):
            text = (
                f"Clean runs alarm at {chi2:.2g} of their steps under χ² and {cusum:.2g} under "
                f"CUSUM, not {rate:g}. The monitors are calibrated on the nominal linear model, "
                f"and the runs use {'the simulator' if options.simulator else 'sampled plants'}."
            )
            notes.append(Note(text, "false-alarms", "caution"))
            if recipe.alarm_rate:
                text = (
                    "hidden and peak runs use only plants whose noise alone stays under the alarm "
                    f"rate of {recipe.alarm_rate:g}. A higher alarm rate admits more plants."
                )
                notes.append(Note(text, "chosen-plants", "caution"))
    notes += _noise_notes(recipe, min(runs, WHOLE_RUNS))
    if recipe.alarm_rate:
        attrs["alarm_rate"] = recipe.alarm_rate
    if options.kinds is None and recipe.monitors:
        text = (
            "None of the default kinds is built to evade χ² or CUSUM, so a detector that catches "
            "them has not beaten the worst case. --kinds all adds hidden, robust and peak attacks."
        )
        notes.append(Note(text, "easy-kinds", "caution"))
    return attrs | {"notes": json.dumps(notes, ensure_ascii=False)}


def _noise_notes(recipe: Recipe, count: int) -> list[Note]:
    """A caution if the noise alone often sounds the scenario's own alarms."""
    if is_quiet(recipe.noise):
        return []
    clean = recipe.clean_runs(count, recipe.horizon, keep=False)
    stealthy = np.concatenate([runs.stealthy[stable] for runs, stable in clean])
    alarms = int((~stealthy).sum())
    if alarms <= OFTEN * len(stealthy):
        return []
    text = (
        f"Noise alone raises the alarm in {alarms} of {len(stealthy)} runs of {recipe.horizon} "
        "steps, so `stealthy` and `alarm_time` say little of attacks. In such a run no attack can "
        'hide, and `evades` is "none" for the kinds worst and robust too.'
    )
    if recipe.scenario.alarm != "none" and not recipe.scenario.window:
        text += f" `oog calibrate --window {recipe.horizon}` gives a threshold for such runs."
    return [Note(text, "noise-alarm", "caution")]


class _Stream:
    """The runs, in chunks. After an interruption it gives the finished ones, and ends."""

    def __init__(self, model: Model, options: _Options) -> None:
        self.options, self.finished, self.interrupted = options, 0, False
        self.recipe, self.nominal = _recipe(with_open_channels(model), options)
        self.attrs = _attributes(self.recipe, options)

    def __iter__(self) -> Iterator[xr.Dataset]:
        runs, widths, horizon = self.options.runs, self.nominal.widths, self.recipe.horizon
        axes: dict[str, tuple[str, ...]] = {name: ("time", AXES[name]) for name in SIGNALS}
        axes |= {"attacked": ("time",), "attacked_channels": ("channel",)}
        axes["parameters"] = ("parameter",)
        coords = {**labels(self.recipe.scenario, widths), "time": np.arange(horizon)}
        coords = {axis: coords[axis] for used in axes.values() for axis in used}
        size = max(1, min(64, int(CHUNK_BYTES / 8 / horizon / sum(widths.values()))))
        while self.finished < runs and not self.interrupted:
            rows: list[dict[str, Any]] = []
            try:
                while len(rows) < min(size, runs - self.finished) and not self.interrupted:
                    rows.append(self.recipe.run(self.finished + len(rows)))
                    self.options.progress("runs", self.finished + len(rows), runs)
            except KeyboardInterrupt:
                self.interrupted = True
            if rows:
                variables = {
                    name: (("run", *axes.get(name, ())), np.array([row[name] for row in rows]))
                    for name in rows[0]
                }
                numbers = self.finished + np.arange(len(rows))
                self.finished += len(rows)
                yield xr.Dataset(variables, {**coords, "run": numbers}, self.attrs)
        if not self.finished:
            raise KeyboardInterrupt


def _finishing_first(stream: _Stream) -> AbstractContextManager[None]:
    """Let a Ctrl-C end the stream, so that it cannot land in the writer. A second one stops all."""

    def stop(*_: object) -> None:
        if stream.interrupted:
            raise KeyboardInterrupt
        stream.interrupted = True

    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return handling([signal.SIGINT] if is_usual else [], stop)


@options_of(_Options)
def dataset(model: Model, **options: Any) -> xr.Dataset:
    """Labelled runs, in memory. The first runs do not depend on how many there are.

    Parameters
    ----------
    kinds
        Drawn with equal chances. By default ``"worst"``, and the kinds of :func:`classic` that the
        loop allows. ``"all"`` adds ``"hidden"``, ``"robust"`` and ``"peak"``, which are harder.
    signals
        Attacks of your own, by name. Each is a further kind, played as it is from a random start.
    subsets
        Attack a random subset of the open channels in each run, and not all of them.
    attack_free
        The chance that a run has no attack.
    noise
        By default the scenario's. Failing that, sensor noise worth a tenth of the threshold.
    false_alarm_rate, alarm_rate
        Per step. The χ² and CUSUM monitors are calibrated to the first. Hidden and peak attacks
        keep χ² within the second, which is by default twice the first.
    linear, simulator
        As in :func:`testbed.simulate`. A simulator is one plant, so no parameters are drawn.

    Examples
    --------
    >>> import attacks, testbed
    >>> attacks.dataset(testbed.load("paper"), runs=4, horizon=50, false_alarm_rate=0.05).y_r.shape
    (4, 50, 3)
    """
    stream = _Stream(model, _Options(**options))
    chunks = list(stream)
    if stream.interrupted:
        raise KeyboardInterrupt
    return xr.concat(chunks, "run")


@options_of(_Options)
def write_dataset(model: Model, path: str | Path, **options: Any) -> dict[str, Any]:
    """Stream the runs of :func:`dataset` to a file, and return its attributes.

    .nc and .csv take constant memory. After Ctrl-C, the file holds the runs that were finished.
    """
    check_target(path)
    stream = _Stream(model, _Options(**options))
    with _finishing_first(stream):
        write_chunks(stream, path)
    if stream.interrupted:
        raise KeyboardInterrupt(f"{path} holds {stream.finished} of {stream.options.runs} runs.")
    return stream.attrs
