"""The attack that pushes one output furthest: the witness for :func:`testbed.reach`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from attacks.result import Attack
from attacks.witness import Bench, Shift
from attacks.worst.continuous import held_loop
from testbed.analysis.gain import realised
from testbed.analysis.reach import (
    ALARM_NAMES,
    FRACTION,
    Plant,
    Push,
    chosen_alarm,
    outputs_of,
    push,
)
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.model.checks import shown, suggestion
from testbed.model.noise import Noise
from testbed.model.sizes import MAX_STEPS
from testbed.notes import Note
from testbed.options import At, Model, between, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.result import with_unit
from testbed.simulation.clock import moment, round_step, times
from testbed.simulation.conditions import attack_step, natural_step
from testbed.simulation.monitors import calibrate
from testbed.simulation.simulator import Simulator

if TYPE_CHECKING:
    import xarray as xr

#: An output that can be pushed without bound, and has no limit to pass, is pushed this far.
DEVIATION = 10.0
# The share of the alarm's limit that is left unused, for another simulator's rounding.
MARGIN = 1e-5
# A simulated peak this far above the predicted one is no rounding.
CONTRADICTION = 1e-3
# An attack that works where the residual responds this weakly runs into rounding.
ROUNDED = 1e-9
# Steps × signals that the simulator may record: some 250 MB.
MOST_RECORDED = 3e7
# The step of a continuous loop's attack is shortened fourfold at most this many times.
REFINEMENTS = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeakAttack(Attack):
    """An attack on one ``output``, within one ``alarm``. ``predicted`` is the peak of theory.

    Attributes
    ----------
    peak, peak_time
        The output's largest deviation as simulated without noise, and when it comes.
    used
        The share of that alarm's limit that the attack uses. It is ``stealthy`` up to 1.
    shift
        For χ² and CUSUM, the limit: the residual's shift at each step, in standard deviations.
    """

    output: str
    alarm: str
    peak: float
    peak_time: float
    used: float
    shift: float | None
    false_alarm_rate: float | None
    alarm_rate: float | None

    @property
    def stealthy(self) -> bool:
        return self.used <= 1

    def to_dataset(self) -> "xr.Dataset":
        names = ("output", "alarm", "peak", "peak_time", "shift", "false_alarm_rate", "alarm_rate")
        found = {name: value for name in names if (value := getattr(self, name)) is not None}
        return super().to_dataset().assign_attrs(found)

    def to_json(self) -> dict[str, Any]:
        names = "peak peak_time output alarm used shift false_alarm_rate alarm_rate"
        return super().to_json() | {name: getattr(self, name) for name in names.split()}

    def rows(self) -> list[tuple[str, str]]:
        scenario = self._scenario
        peak = with_unit(self.peak, scenario.units.get(self.output, ""), 7)
        peak += f" at {moment(scenario, self.peak_time)}"
        if self.predicted and self.predicted < math.inf:
            peak += f", {self.peak / self.predicted:.2%} of {self.predicted:.7g}"
        # The usual rows set the harm beside the prediction, which here is the peak.
        rows = dict(super().rows()) | {"harm ‖y_p‖²": f"{self.performance_energy:.7g}"}
        if self.shift is not None:
            rows["stealthy"] += (
                f", to {ALARM_NAMES[self.alarm]} at an alarm rate of {self.alarm_rate:g}: it "
                f"shifts the residual by up to {self.used * self.shift:.4g} σ of {self.shift:.4g}"
            )
        first, *rest = rows.items()
        return [first, (f"peak of {self.output}", peak), *rest]


def peak_attack(
    model: Model,
    *,
    output: str | None = None,
    alarm: Literal["energy", "chi2", "cusum"] = "energy",
    false_alarm_rate: float | None = None,
    alarm_rate: float | None = None,
    noise: Noise | None = None,
    fraction: float | None = None,
    deviation: float | None = None,
    horizon: int | None = None,
    step: float | None = None,
    at: At = None,
    seed: int = 0,
    progress: Progress = silent,
) -> PeakAttack:
    """A stealthy attack that all but reaches one output's peak.

    Parameters
    ----------
    output
        By default the one whose peak is largest, or largest beside its limit if there are limits.
    alarm, false_alarm_rate, alarm_rate, noise, at
        As in :func:`testbed.reach`.
    fraction, deviation
        The share of a finite peak to reach, by default 0.995; and how far to push an output whose
        peak is infinite, by default twice its limit, or else 10.
    horizon, step
        The number of steps, and for a continuous loop their length. By default as needed.

    Examples
    --------
    >>> import attacks, testbed
    >>> attack = attacks.peak_attack(testbed.load("paper"), output="S2")
    >>> attack.stealthy, attack.peak > 0.995 * 3.481731
    (True, True)
    """
    scenario = with_open_channels(model)
    if output is not None and output not in scenario.output_names:
        raise InputError(
            f"{scenario.name}: there is no output {shown(output)}. "
            f"{suggestion(output, scenario.output_names)}"
        )
    share = FRACTION if fraction is None else between("fraction", fraction, 0, 1)
    if deviation is not None:
        between("deviation", deviation)
    if horizon is not None:
        whole("horizon", horizon, 1, MAX_STEPS)
    step, point = attack_step(scenario, None, step), scenario.point(at)
    watching = chosen_alarm(
        scenario, point, alarm, false_alarm_rate, alarm_rate, noise, seed, progress
    )
    plant = Plant(scenario, point, watching)
    index, bound, error = _target(plant, output)
    limit = scenario.nearest_limit(scenario.output_names[index], point)
    goal = share * bound if bound < math.inf else deviation or (2 * limit if limit else DEVIATION)
    attack = witness(plant, index, bound, goal, horizon=horizon, step=step, progress=progress)
    if attack.peak > bound * (1 + CONTRADICTION + error) > 0:
        raise NumericalError(
            f"{scenario.name}: a simulated attack pushes {attack.output} to {attack.peak:.7g}, "
            f"more than the predicted {bound:.7g}, so the loop is beyond double precision."
        )
    if deviation is not None and bound < math.inf:
        note = f"The peak is finite, so no stealthy attack pushes {attack.output} past {bound:.7g}."
        reached = attack.reached and attack.peak >= deviation
        return replace(attack, reached=reached).with_notes(Note(note, "finite-peak"))
    return attack


def _target(plant: Plant, output: str | None) -> tuple[int, float, float]:
    """The output's place, its peak, and that peak's error."""
    names, limits = plant.scenario.output_names, plant.scenario.limits
    chosen = [output] if output is not None else [name for name in names if name in limits] or names
    rows = [names.index(name) for name in chosen]
    found = plant.peaks(rows)
    top = int(
        np.argmax(
            found.value
            / [plant.scenario.nearest_limit(name, plant.point) or 1.0 for name in chosen]
        )
    )
    return rows[top], float(found.value[top]), float(found.error[top])


def witness(
    plant: Plant,
    index: int,
    bound: float,
    goal: float,
    *,
    horizon: int | None = None,
    step: float | None = None,
    longest: float = math.inf,
    progress: Progress = silent,
) -> PeakAttack:
    """Design an attack that pushes an output to ``goal``, and size it in the simulator."""
    scenario, alarm = plant.scenario, plant.alarm
    longest = min(longest, MOST_RECORDED / (scenario.states + 4 * len(scenario.channels) + 10))
    loss = 1 - goal / bound if goal < bound < math.inf else 1 - FRACTION

    # Where steps are too long to reach the peak, more of them will not help.
    patience = 4 if scenario.is_continuous else math.inf

    def design(loop: Matrices, groups: Array | None) -> Push:
        aim = goal * (1 + 10 * MARGIN)
        return push(
            loop,
            groups,
            aim,
            horizon=horizon,
            longest=longest,
            loss=loss,
            patience=patience,
            progress=progress,
        )

    with realised(scenario, plant.point):
        if not bound:
            found = Push(np.zeros((horizon or 1, len(scenario.channels))), 0.0)
            held = step or (natural_step(scenario, plant.point) if scenario.is_continuous else None)
        elif scenario.is_continuous:
            found, held = _held_attack(plant, index, goal, step, design)
        else:
            found, held = design(outputs_of(plant.loop, [index]), plant.groups), None
        simulator = Simulator(scenario, plant.point[None], held)
        bench = Bench(simulator, plant.point, shift=_shift(plant))
        trial = bench.trial(found.signal, keep=True)
        peak = np.abs(trial.runs.signals["y_p"][0, :, index]).max()
        enough = goal * (1 + MARGIN) / peak if bound == math.inf and peak else math.inf
        trial = bench.sized(trial, 1 - (1 - MARGIN) ** 2, most=enough, keep=True)
    signal, runs = trial.signal, trial.runs
    used = math.sqrt(trial.spent) if alarm.shift else trial.spent
    moved = np.abs(runs.signals["y_p"][0, :, index])
    reached, name, notes = bool(used <= 1 and moved.max() >= goal), scenario.output_names[index], []
    if bound == math.inf:
        notes.append(f"The peak of {name} is infinite, so the aim was a deviation of {goal:g}.")
    shortfall: Literal["horizon", "precision"] | None = None
    if not reached:
        is_fixed = bool(horizon or (step and scenario.is_continuous))
        remedy = "Longer attacks do no better, which casts doubt on the prediction."
        is_rounded = found.heard < ROUNDED or moved.max() < found.deviation * (1 - loss)
        if is_rounded or (found.weakest < ROUNDED and not found.is_growing):
            shortfall, remedy = (
                "precision",
                "The rest is lost in rounding, as the attack is so large.",
            )
        elif is_fixed or found.is_growing:
            shortfall, remedy = "horizon", "It needs an attack that is too long to design."
        remedy = "Leave the horizon and the step out to have them chosen." if is_fixed else remedy
        notes.append(
            f"A horizon of {len(signal)} reaches {moved.max():.6g}, not {goal:.6g}. {remedy}"
        )
    return bench.attack(
        trial,
        PeakAttack,
        kind="peak",
        source=f"on {name}, within the {ALARM_NAMES[alarm.kind]} alarm",
        predicted=bound,
        reached=reached,
        notes=tuple(notes),
        shortfall=shortfall,
        output=name,
        alarm=alarm.kind,
        peak=float(moved.max()),
        peak_time=float(times(scenario, simulator.step, len(moved))[moved.argmax()]),
        used=used,
        shift=alarm.shift,
        false_alarm_rate=alarm.false_alarm_rate,
        alarm_rate=alarm.alarm_rate,
    )


def _shift(plant: Plant) -> Shift | None:
    """The limit that a χ² or CUSUM alarm sets, on the residual as the simulator whitens it."""
    scenario, alarm = plant.scenario, plant.alarm
    if alarm.noise is None or alarm.shift is None:
        return None
    at = dict(zip(scenario.parameters, plant.point.tolist(), strict=True))
    return Shift(calibrate(scenario, "chi2", noise=alarm.noise, at=at).whitening, alarm.shift)


def _held_attack(
    plant: Plant,
    index: int,
    goal: float,
    step: float | None,
    design: Callable[[Matrices, Array | None], Push],
) -> tuple[Push, float]:
    """For a continuous loop: the attack and its step, which is shortened until it is enough."""
    scenario, tried, size = plant.scenario, [], math.sqrt(plant.scenario.threshold)
    _, _, Cp, Dp, _, _ = outputs_of(plant.loop, [index])  # The output at the start of each step.
    length = step or natural_step(scenario, plant.point)
    for _ in range(1 if step else REFINEMENTS):
        simulator = Simulator(scenario, plant.point[None], length)
        held, taps, K = held_loop(simulator, np.eye(len(scenario.channels)))
        loop = Matrices(held.A, held.B, Cp + Dp @ K, Dp, held.Cr / size, held.Dr / size)
        found = design(loop, np.arange(len(held.Cr)) * simulator.alarms // max(1, len(held.Cr)))
        delayed = (np.pad(found.signal, ((k, len(taps) - 1 - k), (0, 0))) for k in range(len(taps)))
        found = replace(found, signal=sum(map(np.matmul, delayed, taps.mT)))
        tried.append((found, length))
        if found.deviation >= goal or any(found.deviation < one.deviation for one, _ in tried):
            break
        length = round_step(length / 4)
    best, length = max(tried, key=lambda pair: pair[0].deviation)
    return replace(
        best, is_growing=best is found or any(one.is_growing for one, _ in tried)
    ), length
