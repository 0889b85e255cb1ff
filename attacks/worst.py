"""The witness for a loop's gain."""

import math
from dataclasses import replace
from typing import Literal

from attacks.designs import best_of_length, two_sinusoids, witness
from attacks.fitting import Fitter, Trial, horizon_limit
from attacks.result import Attack
from testbed.analysis.gain import find_peak, freed, limited, realised
from testbed.errors import InputError, NumericalError
from testbed.model.arrays import Array, frozen
from testbed.model.limits import MAX_STEPS
from testbed.model.loop import Matrices
from testbed.options import (
    At,
    Model,
    Terminal,
    between,
    check_limits,
    choice,
    whole,
    with_open_channels,
)
from testbed.simulation.simulator import Simulator

Kind = Literal["auto", "dual", "zero", "null", "optimal"]
KINDS = ("auto", "dual", "zero", "null", "optimal")
FRACTION, IMPACT = 0.999, 1e6

# The optimal attack promises no fraction, so it leaves only this share of the threshold unused.
OPTIMAL_MARGIN = 1e-7
# Harm this far above the prediction is no rounding in the simulator.
CONTRADICTION = 1e-4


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
) -> Attack:
    """A stealthy attack that all but reaches a finite gain, or reaches ``impact`` if there is none.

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
        cannot, the result's ``reached`` is False, and its notes say what horizon would.
    terminal, energy, at
        As in :func:`testbed.gain`.

    Examples
    --------
    >>> import attacks, testbed
    >>> attack = attacks.worst_case(testbed.load("paper"))
    >>> attack.stealthy, attack.performance_energy > 0.999 * 208.864398
    (True, True)
    """
    choice("kind", kind, KINDS)
    check_limits(terminal, energy)
    share = FRACTION if fraction is None else between("fraction", fraction, 0, 1)
    harm = IMPACT if impact is None else between("impact", impact)
    if horizon is not None:
        whole("horizon", horizon, 1, MAX_STEPS)
    if kind == "optimal" and (horizon is None or energy is not None):
        raise InputError("The kind optimal needs a horizon, and takes no limit on the energy.")
    scenario = with_open_channels(model)
    point = scenario.point(at)
    with realised(scenario, point) as loop:
        if energy is not None:
            found = limited(loop, scenario.threshold, energy)
            bound = float(found.value[0])
        if energy is not None and bound > 0:
            design = two_sinusoids(loop, found, 1 - share)
        else:
            peak = find_peak(loop)
            peak = freed(peak) if terminal == "free" else peak
            bound = peak.value * scenario.threshold
            design = witness(loop, peak, dual=kind != "optimal")
        if kind == ("zero" if bound < math.inf else "dual") or kind == "null" != design.kind:
            state = "finite" if bound < math.inf else f"unbounded, by the kind {design.kind}"
            raise InputError(
                f"{scenario.name}: the gain is {state}, so there is no attack of the kind {kind}. "
                "The kind auto picks the one that fits."
            )
        goal = harm if bound == math.inf else share * bound
        simulator = Simulator(scenario, point[None])
        fitter = Fitter(design, simulator, bound, goal, energy, horizon_limit(scenario.states))
        if kind == "optimal" and horizon is not None:
            attack = _optimal(fitter, loop, point, horizon, tail=terminal == "rest")
        else:
            attack = fitted(fitter, point, horizon)
        if attack.performance_energy > bound * (1 + CONTRADICTION):
            raise NumericalError(
                f"a simulated attack does harm {attack.performance_energy:.7g}, more than the "
                f"predicted {bound:.7g}, so the loop is beyond double precision"
            )
    if impact is not None and bound < math.inf:
        note = f"The gain is finite, so no stealthy attack does more harm than {bound:.7g}."
        reached = attack.reached and attack.performance_energy >= impact
        return replace(attack, reached=reached, notes=(*attack.notes, note))
    if fraction is not None and impact is None and bound == math.inf:
        note = f"The gain is unbounded and has no fraction, so the aim was an impact of {harm:g}."
        return replace(attack, notes=(*attack.notes, note))
    return attack


def fitted(fitter: Fitter, point: Array, horizon: int | None = None) -> Attack:
    """The attack at this horizon, or at one that reaches the goal."""
    trial, needed = fitter.search() if horizon is None else (fitter.trial(horizon), None)
    attack = _measured(fitter, point, trial)
    if attack.reached:
        return attack
    if horizon is not None:
        enough, needed = fitter.search()
        needed = len(enough.signal) if fitter.suffices(enough) else needed
    if fitter.bound < math.inf:
        harm = f"{attack.performance_energy / fitter.bound:.4%} of the predicted impact, not "
        harm += f"{100 * fitter.goal / fitter.bound:.10g}%"
    else:
        harm = f"an impact of {attack.performance_energy:.6g}, not {fitter.goal:.6g}"
    if needed is None:
        remedy = "A longer horizon does not help in double precision."
    elif needed > fitter.limit:
        remedy = f"That needs a horizon of about {needed:.2g}, past the limit of {fitter.limit:,}."
    else:
        remedy = f"A horizon of {needed} would."
    note = f"A horizon of {attack.horizon} reaches {harm}. {remedy}"
    return replace(attack, horizon_needed=needed, notes=(note,))


def _optimal(fitter: Fitter, loop: Matrices, point: Array, horizon: int, *, tail: bool) -> Attack:
    design = fitter.design
    if fitter.bound == 0 or (fitter.bound == math.inf and design.rate is None):
        trial = fitter.trial(horizon)
        if fitter.bound == 0:
            return _measured(fitter, point, trial)
        if trial.impact > 1e18 * fitter.simulator.scenario.threshold and fitter.suffices(trial):
            note = "At this horizon the residual can be held to rounding, so no attack is the best."
            return replace(_measured(fitter, point, trial), notes=(note,))
    gain = fitter.bound / fitter.simulator.scenario.threshold
    fitter = replace(fitter, design=best_of_length(loop, gain, tail=tail))
    attack = _measured(fitter, point, fitter.trial(horizon), OPTIMAL_MARGIN)
    return replace(attack, reached=attack.stealthy)


def _measured(fitter: Fitter, point: Array, trial: Trial, margin: float | None = None) -> Attack:
    """Scale the signal and simulate it again, as only a measurement may call it stealthy."""
    design, scenario = fitter.design, fitter.simulator.scenario
    signal = fitter.sized(trial, margin)
    over = 1.0
    for _ in range(5):  # A residual at rounding level does not scale exactly.
        signal = signal / over
        runs = fitter.simulator.run(signal, tail=design.tail)
        over = float(runs.residual[0]) / scenario.threshold
        if over <= 1:
            break
    return Attack(
        kind=design.kind,
        source=design.source,
        signal=frozen(signal),
        performance_energy=float(runs.performance[0]),
        residual_energy=float(runs.residual[0]),
        tail=design.tail,
        predicted=fitter.bound,
        reached=bool(over <= 1 and runs.performance[0] >= fitter.goal),
        horizon_needed=None,
        notes=(),
        _scenario=scenario,
        _point=point,
        _conditions={},
    )
