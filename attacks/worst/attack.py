"""The witness for a loop's gain."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from attacks.real import LONGEST, made_real
from attacks.result import Attack
from attacks.witness import Bench, Trial
from attacks.worst.continuous import held_design
from attacks.worst.designs import Design, design_for
from attacks.worst.fitting import BEST_EFFORT, Fitter, horizon_limit
from attacks.worst.optimal import optimal_trial
from attacks.worst.shortfall import explain, size_notes
from testbed.analysis.gain import gain_of
from testbed.analysis.problem import Limits, Problem, solve
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_STEPS
from testbed.notes import Note
from testbed.options import (
    At,
    Model,
    Terminal,
    between,
    choice,
    whole,
    with_open_channels,
)
from testbed.progress import Progress, silent
from testbed.simulation.conditions import attack_step
from testbed.simulation.simulator import Simulator
from testbed.threads import threads_for

Kind = Literal["auto", "dual", "zero", "null", "optimal"]
KINDS = ("auto", "dual", "zero", "null", "optimal")
FRACTION, IMPACT = 0.999, 1e6
# With no energy alarm, an attack does this share of the most harm that its energy allows.
SUSTAINED_FRACTION = 0.9

# The optimal attack promises no fraction, so it leaves only this share of the threshold unused.
OPTIMAL_MARGIN = 1e-7
# Harm this far above the prediction is no rounding in the simulator.
CONTRADICTION = 1e-4
# A sinusoid that is stopped under this share of a finite impact is set beside an optimal attack.
FAR = 0.9
# That attack has this many steps, or fewer where steps × states³ would pass this: a few seconds.
SHORT, OPTIMAL_WORK = 2000, 5_000_000


def worst_case(
    model: Model,
    *,
    kind: Kind = "auto",
    fraction: float | None = None,
    impact: float | None = None,
    horizon: int | None = None,
    terminal: Terminal = "rest",
    energy: float | None = None,
    at: At = None,
    step: float | None = None,
    linear: bool = False,
    simulator: Any = None,
    progress: Progress = silent,
) -> Attack:
    """A stealthy attack that all but reaches a finite gain, or reaches ``impact`` if there is none.

    It is designed on the small-signal loop, made longer and lower until it fits the ranges and the
    high and low alarms, and then measured on the real process.

    Parameters
    ----------
    kind
        ``"dual"`` insists on a finite gain, ``"zero"`` on an infinite one, and ``"null"`` on a
        null space. ``"optimal"`` is the exact best attack of length ``horizon``.
    fraction, impact
        The share of a finite gain to reach, by default 0.999; and the harm to reach where the gain
        is infinite, by default 1e6.
    horizon
        The number of steps. By default it is chosen to reach the fraction or the impact. If it
        cannot, the result's ``reached`` is False, and its ``shortfall`` and notes say why.
    terminal, energy, at
        As in :func:`testbed.gain`.
    step
        For a continuous loop, the time for which each row of the attack is held. By default it is
        chosen to reach the fraction or the impact.
    linear, simulator
        As in :func:`testbed.simulate`.

    Examples
    --------
    >>> import attacks, testbed
    >>> attack = attacks.worst_case(testbed.load("paper"))
    >>> attack.stealthy, attack.performance_energy > 0.999 * 208.864398
    (True, True)
    """
    choice("kind", kind, KINDS)
    share = FRACTION if fraction is None else between("fraction", fraction, 0, 1)
    harm = IMPACT if impact is None else between("impact", impact)
    if horizon is not None:
        whole("horizon", horizon, 1, MAX_STEPS)
    if kind == "optimal" and horizon is None:
        raise InputError("The kind optimal needs a horizon.")
    scenario = with_open_channels(model)
    limits = Limits.of(scenario, terminal, energy)
    if kind == "optimal":
        limits.need_alarm("the kind optimal")
        limits.need_one_limit("the kind optimal")
    point, step = scenario.point(at), attack_step(scenario, None, step)
    found = fitter(
        scenario,
        point,
        fraction=share,
        impact=harm,
        terminal=terminal,
        energy=energy,
        step=step,
        dual=kind != "optimal",
        progress=progress,
    )
    bound = found.bound
    _check_request(found, kind, horizon)
    with threads_for(scenario.states), np.errstate(all="ignore"):
        if kind == "optimal" and horizon is not None:
            attack = _optimal(found, horizon, tail=terminal == "rest")
        else:
            attack = fitted(found, horizon)
            if attack.shortfall in ("horizon", "precision") and horizon is None and kind == "auto":
                attack = _next_best(found, attack, tail=terminal == "rest")
        attack = attack.with_notes(*size_notes(found, attack))
    if attack.performance_energy > bound * (1 + CONTRADICTION + found.design.error):
        raise NumericalError(
            f"{scenario.name}: a simulated attack does harm {attack.performance_energy:.7g}, more "
            f"than the predicted {bound:.7g}, so the prediction cannot be trusted."
        )
    bench = Bench.on(scenario, point[None], attack.step, linear=linear, simulator=simulator)
    attack = made_real(found, attack, bench, longest=LONGEST if horizon is None else None)
    if limits.unlimited is not None and bound == math.inf:
        attack = attack.with_notes(limits.unlimited)
    if impact is not None and bound < math.inf:
        text = f"The gain is finite, so no stealthy attack does more harm than {bound:.7g}."
        reached = attack.reached and attack.performance_energy >= impact
        return replace(attack, reached=reached).with_notes(Note(text, "finite-gain"))
    if fraction is not None and impact is None and bound == math.inf:
        text = f"The gain is unbounded and has no fraction, so the aim was an impact of {harm:g}."
        return attack.with_notes(Note(text, "unbounded"))
    return attack


def _check_request(found: Fitter, kind: str, horizon: int | None) -> None:
    design, simulator, name = found.design, found.simulator, found.simulator.scenario.name
    impossible = "zero" if found.bound < math.inf else "dual"
    if kind == impossible or (kind == "null" and design.kind != "null"):
        state = "finite" if found.bound < math.inf else f"unbounded, by the kind {design.kind}"
        raise InputError(
            f"{name}: the gain is {state}, so there is no attack of the kind {kind}. "
            "The kind auto picks the one that fits."
        )
    if horizon == 1 and design.tail and simulator.has_integrators:
        raise InputError(
            f"{name}: one step cannot bring an integrator back to rest. Give a longer horizon."
        )


def _optimal(found: Fitter, horizon: int, *, tail: bool) -> Attack:
    scenario, usual = found.simulator.scenario, found.trial(horizon)
    if found.bound == 0:
        return measured(found, usual)
    is_silent = usual.impact > 1e18 * scenario.threshold and found.suffices(usual)
    if found.bound == math.inf and found.design.rate is None and is_silent:
        text = "At this horizon the residual can be held to rounding, so no attack is the best."
        return measured(found, usual).with_notes(Note(text, "no-best-attack"))
    own, trial, is_exact = optimal_trial(found, horizon, tail=tail)
    if is_exact:
        attack = measured(own, trial, OPTIMAL_MARGIN)
        return replace(attack, reached=attack.stealthy)
    if usual.impact > trial.impact:
        own, trial = found, usual
    text = (
        "This attack is not the optimal one. The best of this length is so large beside its "
        "residual that double precision cannot hold it, so this is the best that was found."
    )
    attack = replace(measured(own, trial), reached=False, shortfall="precision")
    return attack.with_notes(Note(text, "not-optimal", "caution"))


def _next_best(found: Fitter, attack: Attack, *, tail: bool) -> Attack:
    """An attack that is far from a finite impact, or the optimal short one if that does more."""
    horizon = min(SHORT, OPTIMAL_WORK // max(1, found.simulator.scenario.states) ** 3)
    is_plain = found.energy is None and found.simulator.alarms == 1 and horizon >= SHORT // 20
    if not (is_plain and attack.performance_energy < FAR * found.bound < math.inf):
        return attack
    try:
        other = _optimal(found, horizon, tail=tail)
    except NumericalError:
        return attack
    if not (other.stealthy and other.performance_energy > attack.performance_energy):
        return attack
    cause = next(note for note in attack.notes if note.code == "falls-short")
    text = (
        f"This is the best attack of {horizon} steps that was found, and it reaches "
        f"{other.performance_energy / found.bound:.4%} of the predicted impact. The worst sinusoid "
        f"does less. {cause}"
    )
    other = replace(other, shortfall=attack.shortfall, horizon_needed=attack.horizon_needed)
    return replace(other, reached=False, notes=()).with_notes(
        Note(text, "falls-short", "caution"), *found.bench.notes
    )


def fitter(
    scenario: Scenario,
    point: Array,
    *,
    fraction: float = FRACTION,
    impact: float = IMPACT,
    terminal: Terminal = "rest",
    energy: float | None = None,
    step: float | None = None,
    dual: bool = False,
    limit: int | None = None,
    effort: int = BEST_EFFORT,
    progress: Progress = silent,
) -> Fitter:
    """The prediction at a point, and its witness's design, ready to be given a length and a size.

    ``dual`` asks for the SDP's dual where it is in reach. ``limit`` is the longest horizon, and
    ``effort`` the one that is used if the goal needs more.
    """
    problem = Problem.of(scenario, point[None], terminal, energy)
    has_no_limit = not problem.limits.has_alarm and energy is None
    if has_no_limit:
        # The harm is then unbounded. The attack to show it is the one with the most for its size.
        problem, fraction = Problem.of(scenario, point[None], energy=1.0), SUSTAINED_FRACTION
    if scenario.is_continuous:
        predicted = gain_of(problem)
        bound = predicted.impact
        goal = impact if bound == math.inf else fraction * bound
        with threads_for(scenario.states), np.errstate(all="ignore"):
            design, simulator = held_design(scenario, point, predicted, goal, step, progress)
    else:
        solution = solve(problem).one()
        bound = solution.impact
        goal = impact if bound == math.inf else fraction * bound
        simulator = Simulator(scenario, point[None], small_signal=True)
        with problem.working():
            taps = solution.view.taps
            design = design_for(solution, simulator, taps, loss=1 - fraction, dual=dual)
        if solution.split is not None:  # The gain is undecided, and so counts as infinite.
            design = replace(design, kind="zero", error=math.inf)
    if has_no_limit and bound > 0:
        design, bound, goal = _sustained(design), math.inf, impact
    limit = limit or horizon_limit(scenario.states)
    is_step_given = scenario.is_continuous and step is not None
    return Fitter(
        design, simulator, point, bound, goal, energy, limit, effort, is_step_given, progress
    )


def _sustained(design: Design) -> Design:
    """The witness of the most harm for a given energy, as one of an unbounded harm."""
    steps = design.estimate(1 - SUSTAINED_FRACTION)
    source = "at the frequency that the outputs feel most, as there is no energy alarm"
    return replace(
        design, kind="sustained", source=source, estimate=lambda _: steps, ratio=math.inf
    )


def fitted(fitter: Fitter, horizon: int | None = None) -> Attack:
    """The attack at this horizon, or at one that reaches the goal."""
    trial, needed = fitter.search() if horizon is None else (fitter.trial(horizon), None)
    attack = measured(fitter, trial)
    if attack.reached:
        return attack
    if horizon is not None:
        trial, needed = fitter.search()
        needed = len(trial.signal) if fitter.suffices(trial) else needed
    shortfall, note = explain(fitter, attack, trial, needed)
    return replace(attack, horizon_needed=needed, shortfall=shortfall).with_notes(note)


def measured(fitter: Fitter, trial: Trial, margin: float | None = None) -> Attack:
    """Scale the signal and simulate it again, as only a measurement may call it stealthy."""
    trial = fitter.sized(trial, margin)
    return fitter.bench.attack(
        trial,
        Attack,
        kind=fitter.design.kind,
        source=fitter.design.source,
        predicted=fitter.bound,
        reached=trial.spent <= 1 and trial.harm >= fitter.goal,
    )
