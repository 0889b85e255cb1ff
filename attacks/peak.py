"""The attack that pushes one output furthest: the witness for :func:`testbed.reach`."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from attacks.result import LINEAR, Attack, Shortfall
from attacks.witness import Bench, Shift, Trial
from testbed.analysis.program import Extreme
from testbed.analysis.reach import ALARM_NAMES, FRACTION, SIGNS, Plant, Push, chosen_alarm
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.model.checks import shown, suggestion
from testbed.model.noise import Noise
from testbed.model.sizes import MAX_STEPS
from testbed.notes import Note
from testbed.options import At, Model, Terminal, between, choice, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.result import channel_list, figure, with_unit
from testbed.safety.designs import ending_attack, ending_past, unending_attack
from testbed.safety.evidence import by_formula, search_on
from testbed.safety.question import chosen_process
from testbed.safety.trials import saturating_attack
from testbed.safety.witness import SIZES, Proving, Witness, simulated_whitening
from testbed.simulation.clock import moment, times
from testbed.simulation.conditions import attack_step, natural_step
from testbed.simulation.outside import open_simulator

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
SIDES = {"down": -1, "up": 1}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeakAttack(Attack):
    """An attack on one ``output``, within one ``alarm``. ``predicted`` is the linear figure.

    Attributes
    ----------
    peak, peak_time
        The output's largest deviation as simulated without noise, and when it comes.
    side, value
        The side on which that is, and the output's own value there.
    used
        The share that the attack uses of its tightest limit. It is ``stealthy`` up to 1.
    shift
        For χ² and CUSUM, the limit: the residual's shift at each step, in standard deviations.
    """

    output: str
    alarm: str
    peak: float
    peak_time: float
    side: Literal["up", "down"]
    value: float
    used: float
    shift: float | None
    false_alarm_rate: float | None
    alarm_rate: float | None
    _plant: Plant

    @property
    def witness(self) -> Witness:
        """Its run beside the output's limit, the ranges and the alarms, for ``plots.witness``."""
        step = self.step if self.is_continuous else None
        proving = Proving(self._plant, step, self._conditions.get("simulator"))
        index = self._scenario.output_names.index(self.output)
        return proving.witness(index, SIDES[self.side], self.signal)

    @property
    def stealthy(self) -> bool:
        return self.used <= 1

    def to_dataset(self) -> "xr.Dataset":
        names = "output alarm peak peak_time side value shift false_alarm_rate alarm_rate"
        found = {k: value for k in names.split() if (value := getattr(self, k)) is not None}
        return super().to_dataset().assign_attrs(found)

    def to_json(self) -> dict[str, Any]:
        names = "peak peak_time side value output alarm used shift false_alarm_rate alarm_rate"
        return super().to_json() | {name: getattr(self, name) for name in names.split()}

    def rows(self) -> list[tuple[str, str]]:
        scenario = self._scenario
        unit = scenario.units.get(self.output, "")
        peak = with_unit(self.peak, unit, 7)
        if not math.isclose(abs(self.value), self.peak):
            peak = f"{with_unit(self.value, unit, 7)}, {self.side} by {peak}"
        peak += f" at {moment(scenario, self.peak_time)}"
        if self.predicted and self.predicted < math.inf:
            whose = "" if self.process == LINEAR else "the linear model's "
            peak += f", {self.peak / self.predicted:.2%} of {whose}{self.predicted:.7g}"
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
    side: Literal["up", "down"] | None = None,
    terminal: Terminal = "rest",
    energy: float | None = None,
    alarm: Literal["energy", "chi2", "cusum"] = "energy",
    false_alarm_rate: float | None = None,
    alarm_rate: float | None = None,
    noise: Noise | None = None,
    fraction: float | None = None,
    deviation: float | None = None,
    horizon: int | None = None,
    step: float | None = None,
    at: At = None,
    simulator: Any = None,
    linear: bool = False,
    seed: int = 0,
    progress: Progress = silent,
) -> PeakAttack:
    """A stealthy attack that all but reaches one output's peak, within every range.

    Parameters
    ----------
    output
        By default the one whose peak is largest, or largest beside its limit if there are limits.
    side
        By default the one on which it goes further. Before the alarm, that is beside its limits.
    terminal
        With ``"rest"`` the attack ends and never alarms. With ``"free"`` it only has to reach its
        peak before any alarm.
    energy, alarm, false_alarm_rate, alarm_rate, noise, at, simulator, linear
        As in :func:`testbed.reach`. On equations or a simulator, the attack is found by a search.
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
    scenario = chosen_process(with_open_channels(model), simulator, linear=linear)
    if output is not None and output not in scenario.output_names:
        raise InputError(
            f"{scenario.name}: there is no output {shown(output)}. "
            f"{suggestion(output, scenario.output_names)}"
        )
    choice("terminal", terminal, ("rest", "free"))
    if side is not None:
        choice("side", side, list(SIDES))
    share = FRACTION if fraction is None else between("fraction", fraction, 0, 1)
    if deviation is not None:
        between("deviation", deviation)
    if horizon is not None:
        whole("horizon", horizon, 1, MAX_STEPS)
    step, point = attack_step(scenario, None, step), scenario.point(at)
    watching = chosen_alarm(
        scenario, point, alarm, false_alarm_rate, alarm_rate, noise, seed, progress, energy
    )
    plant = Plant(scenario, point, watching)
    plant.check_stable()
    aim = _aim(plant, output, side and SIDES[side], terminal)
    bound = aim.predicted
    goal = share * bound if bound < math.inf else deviation or 2 * _room(plant, aim, DEVIATION / 2)
    if simulator is not None or scenario.equations is not None:
        given = {"fraction": fraction, "deviation": deviation, "horizon": horizon}
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(
                f"{name} does not apply to a search on equations or a simulator, which goes as far "
                "as it can. Leave it out, or use the linear model (linear=True, or --linear)."
            )
        return _searched_attack(plant, aim, open_simulator(simulator, scenario), progress)
    attack = witness(plant, aim, goal, horizon=horizon, step=step, progress=progress)
    if linear:
        attack = replace(attack, _conditions={"linear": True})
    if attack.peak > bound * (1 + CONTRADICTION + aim.error) > 0:
        raise NumericalError(
            f"{scenario.name}: a simulated attack pushes {attack.output} to {attack.peak:.7g}, "
            f"more than the predicted {bound:.7g}, so the loop is beyond double precision."
        )
    if deviation is not None and bound < math.inf:
        note = f"The peak is finite, so no stealthy attack pushes {attack.output} past {bound:.7g}."
        if not plant.is_plain:
            note = f"The peak is finite: the furthest attack pushes {attack.output} by {bound:.7g}."
        reached = attack.reached and attack.peak >= deviation
        return replace(attack, reached=reached).with_notes(Note(note, "finite-peak"))
    return attack


@dataclass(frozen=True)
class Aim:
    """An output by its place, and how far the linear model says that it goes.

    ``sign`` is None where both sides are alike. ``extreme`` is the cone program's result, if the
    figure comes from there.
    """

    index: int
    predicted: float
    error: float = 0.0
    sign: int | None = None
    terminal: Terminal = "rest"
    extreme: Extreme | None = None


def _aim(plant: Plant, output: str | None, sign: int | None, terminal: Terminal) -> Aim:
    """Of the outputs and sides that the user leaves open, the one that goes furthest."""
    scenario, names = plant.scenario, plant.scenario.output_names
    limited = [name for name in names if name in scenario.limits]
    rows = [names.index(name) for name in ([output] if output is not None else limited or names)]
    if terminal == "rest" and plant.is_plain:
        found = plant.peaks(rows)
        aims = [
            Aim(row, float(value), float(error), sign)
            for row, value, error in zip(rows, found.value, found.error, strict=True)
        ]
    else:
        aims = [
            aim_of(plant, row, one, terminal)
            for row in rows
            for one in ([sign] if sign else _sides(plant, row, terminal))
        ]
    return max(aims, key=lambda aim: aim.predicted / _room(plant, aim, 1.0))


def _sides(plant: Plant, index: int, terminal: Terminal) -> list[int]:
    """Before the alarm, only the sides with a limit matter, if there are any."""
    ends = plant.scenario.bands(plant.point[None]).limit
    limited = [sign for sign, end in zip(SIGNS, ends, strict=True) if np.isfinite(end[0, index])]
    return (limited if limited and terminal == "free" else list(SIGNS))[::-1]


def aim_of(plant: Plant, index: int, sign: int, terminal: Terminal) -> Aim:
    """One side of one output, by the cone program or for a continuous loop by formula."""
    if plant.scenario.is_continuous and plant.is_plain:
        reached, bound = by_formula(plant, index)
        gap = bound / reached - 1 if 0 < reached < math.inf else 0.0
        return Aim(index, reached, gap, sign, terminal)
    (found,) = plant.program.furthest(index, sign, terminal=terminal)
    gap = found.bound / found.reached - 1 if 0 < found.reached < math.inf else 0.0
    return Aim(index, found.reached, gap, sign, terminal, found)


def _room(plant: Plant, aim: Aim, otherwise: float) -> float:
    """The distance to the limit: on the attack's side before the alarm, or else the nearest."""
    low, high = (end[0, aim.index] for end in plant.scenario.bands(plant.point[None]).limit)
    room = min(-low, high)
    if aim.terminal == "free" and aim.sign and math.isfinite(high if aim.sign > 0 else low):
        room = high if aim.sign > 0 else -low
    return float(room) if room < math.inf else otherwise


def witness(
    plant: Plant,
    aim: Aim,
    goal: float,
    *,
    horizon: int | None = None,
    step: float | None = None,
    longest: float = math.inf,
    progress: Progress = silent,
) -> PeakAttack:
    """Design an attack on the linear model that reaches ``goal``, and size it in the simulator."""
    if aim.extreme is not None:
        return _programmed_attack(plant, aim, goal, horizon)
    scenario, index, bound = plant.scenario, aim.index, aim.predicted
    loss = 1 - goal / bound if goal < bound < math.inf else 1 - FRACTION
    past = goal * (1 + 10 * MARGIN)
    if not bound:
        found = Push(np.zeros((horizon or 1, len(scenario.channels))), 0.0)
        held = step or (natural_step(scenario, plant.point) if scenario.is_continuous else None)
    else:
        lengths: dict[str, Any] = {"horizon": horizon, "step": step, "longest": longest}
        found, held = ending_attack(plant, index, past, loss=loss, progress=progress, **lengths)
        if aim.terminal == "free" and found.deviation < past and horizon is None:
            designs = (found, held), unending_attack(plant, index, past, step)
            found, held = max(designs, key=lambda design: design[0].deviation)
    with plant.working():
        bench = _bench(plant, aim, held)
        trial = bench.trial(found.signal, keep=True)
        moved = trial.runs.signals["y_p"][0, :, index]
        peak = np.abs(moved).max()
        if aim.sign and (aim.sign * moved).max() < peak:
            trial = bench.trial(-found.signal, keep=True)
        enough = goal * (1 + MARGIN) / peak if bound == math.inf and peak else math.inf
        trial = bench.sized(trial, 1 - (1 - MARGIN) ** 2, most=enough, keep=True)
    attack = _measured(plant, aim, bench, trial, goal)
    if attack.reached:
        return attack
    is_fixed = bool(horizon or (step and scenario.is_continuous))
    is_rounded = found.response < ROUNDED or attack.peak < found.deviation * (1 - loss)
    if is_rounded or (found.least_response < ROUNDED and not found.is_growing):
        return _fell_short(attack, goal, "precision", is_fixed)
    return _fell_short(attack, goal, "horizon" if is_fixed or found.is_growing else None, is_fixed)


def _programmed_attack(plant: Plant, aim: Aim, goal: float, horizon: int | None) -> PeakAttack:
    """The cone program's attack, which keeps to the ranges and to every alarm."""
    assert aim.sign is not None
    found, index, past = aim.extreme, aim.index, goal * (1 + 10 * MARGIN)
    if aim.predicted == math.inf:
        if aim.terminal == "free" and horizon is None:
            found = plant.program.soonest(index, aim.sign, past)
        else:
            found = ending_past(plant, index, aim.sign, past, aim.terminal, horizon)
    elif horizon is not None:
        (found,) = plant.program.furthest(index, aim.sign, terminal=aim.terminal, horizon=horizon)
    elif found and found.attack is not None and found.saturating and aim.terminal == "free":
        signal = saturating_attack(Proving(plant), index, aim.sign, found.attack)
        found = replace(found, attack=signal)
    attack = _as_designed(plant, aim, _bench(plant, aim), found, goal)
    if aim.extreme is not None and (names := aim.extreme.saturating):
        text = f"An attack that saturates {channel_list(names)} may push further than this one."
        if aim.terminal == "rest":
            text += ' With terminal "free" (--terminal free), such attacks are tried too.'
        attack = attack.with_notes(Note(text, "may-saturate", "caution"))
    if aim.extreme is not None and aim.extreme.reason == "no_range":
        text = (
            "This attack stays silent through the reading after its peak. An open actuator with no "
            "range can do anything before that reading: give it [ranges]."
        )
        attack = attack.with_notes(Note(text, "no-range", "warning"))
    if attack.reached:
        return attack
    return _fell_short(attack, goal, "horizon" if horizon else None, bool(horizon))


def _searched_attack(plant: Plant, aim: Aim, simulator: Any, progress: Progress) -> PeakAttack:
    """The linear model's attack, improved on the equations or on the user's simulator."""
    aim = replace(aim, sign=(sign := aim.sign or 1))
    search = search_on(plant, aim.index, sign, aim.terminal, simulator, progress)
    found = search.furthest()
    attack = _as_designed(plant, aim, _bench(plant, aim, simulator=simulator), found, 0.0)
    text = (
        f"This attack comes from a search on {attack.process}, and a better one may exist. The "
        f"linear model's figure, {figure(aim.predicted, 5)}, is no bound there."
    )
    return replace(attack, notes=(Note(text, "search", "caution"), *search.notes, *attack.notes))


def _bench(plant: Plant, aim: Aim, step: float | None = None, simulator: Any = None) -> Bench:
    """An attack may sit on the end of a range, which clips it and sounds no alarm."""
    whitening, alarm = simulated_whitening(plant), plant.alarm
    return replace(
        Bench.on(plant.scenario, plant.point[None], step, simulator=simulator),
        tail=aim.terminal == "rest",
        energy=alarm.energy,
        shift=None if whitening is None or alarm.shift is None else Shift(whitening, alarm.shift),
        in_range=False,
    )


def _as_designed(
    plant: Plant, aim: Aim, bench: Bench, found: Extreme | None, goal: float
) -> PeakAttack:
    """Measure an attack that already meets its limits, and shrink it only for rounding."""
    signal: Array = np.zeros((1, len(plant.scenario.channels)))
    if found is not None and found.attack is not None:
        is_proportional = bench.is_linear and not found.saturating
        signal = found.attack * (1 - MARGIN) if is_proportional else found.attack
    for size in SIZES:
        if (trial := bench.trial(size * signal, keep=True)).spent <= 1:
            break
    else:
        trial = bench.sized(trial, MARGIN, most=1.0, keep=True)
    return _measured(plant, aim, bench, trial, goal)


def _measured(plant: Plant, aim: Aim, bench: Bench, trial: Trial, goal: float) -> PeakAttack:
    scenario, alarm = plant.scenario, plant.alarm
    name, moved = scenario.output_names[aim.index], trial.runs.signals["y_p"][0, :, aim.index]
    moved = np.nan_to_num(moved)
    sign = aim.sign or (1 if moved.max() >= -moved.min() else -1)
    peak = float((sign * moved).max())
    used = math.sqrt(trial.spent) if alarm.shift else trial.spent
    notes = []
    if aim.predicted == math.inf and goal:
        text = f"The peak of {name} is infinite, so the aim was a deviation of {goal:g}."
        notes.append(Note(text, "infinite-peak"))
    within = f"the {ALARM_NAMES[alarm.kind]} alarm" if plant.is_plain else "the ranges and alarms"
    return bench.attack(
        trial,
        PeakAttack,
        kind="peak",
        source=f"on {name}, " + (f"within {within}" if bench.tail else "before any alarm"),
        predicted=aim.predicted,
        reached=bool(used <= 1 and peak >= goal),
        notes=tuple(notes),
        output=name,
        alarm=alarm.kind,
        peak=peak,
        peak_time=float(times(scenario, bench.simulator.step, len(moved))[(sign * moved).argmax()]),
        side="up" if sign > 0 else "down",
        value=float(bench.simulator.at_rest([name])[0, 0]) + sign * peak,
        used=used,
        shift=alarm.shift,
        false_alarm_rate=alarm.false_alarm_rate,
        alarm_rate=alarm.alarm_rate,
        _plant=plant,
    )


def _fell_short(
    attack: PeakAttack, goal: float, shortfall: Shortfall | None, is_fixed: bool
) -> PeakAttack:
    remedy = {
        "precision": "The rest is lost in rounding, as the attack is so large.",
        "horizon": "It needs an attack that is too long to design.",
    }.get(shortfall or "", "Longer attacks do no better, which casts doubt on the prediction.")
    if is_fixed:
        remedy = "Leave the horizon and the step out to have them chosen."
    text = f"A horizon of {attack.horizon} reaches {attack.peak:.6g}, not {goal:.6g}. {remedy}"
    return replace(attack, shortfall=shortfall).with_notes(Note(text, "falls-short", "caution"))
