"""How far the linear theory carries: to ranges and alarms, to equations, and to a simulator."""

import math
from collections.abc import Iterator

import numpy as np

import testbed
from attacks.witness import Bench
from testbed.linear.arrays import Array
from testbed.simulation.outside import SimulatorError
from verification.checks.result import Check, unless_powerless
from verification.checks.study import Study

FITS = "worst attack keeps to every range and alarm"
SLOPES = "linearisation matches the equations"
SMALL_ATTACKS = "small attacks do what the linear model says"

# A slope may differ from a central difference by this share of itself,
SLOPE_TOLERANCE = 1e-4
# and by this share of its equation's largest term, which is the rounding of that difference.
SLOPE_ROUNDING = 1e-7
# The differences are taken over these shares of each variable's size.
WIDTHS = np.geomspace(1e-2, 1e-8, 7)
SAMPLED_PLANTS = 3

# The attack is run at these multiples of its size,
SIZES = (30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01)
# and then at these, until the process agrees with its linear model.
SMALLER_SIZES = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
# They agree within this share. A simulator's model has few digits, and is allowed more.
AGREEMENT, SIMULATOR_AGREEMENT = 0.005, 0.05
# A simulator may be slow, so its attack is cut to this many steps.
SIMULATOR_STEPS = 2000


def check_fit(study: Study) -> Iterator[Check]:
    """Run the attack that ``oog attack`` gives, on the real process."""
    scenario = study.scenario
    if study.is_small_signal or not study.gain.decided:
        return
    if study.real_attack is None:
        yield Check(FITS, None, detail="Ranges and alarms act on samples. Give a sample_time.")
        return
    attack, simulator = study.real_attack, study.bench.simulator
    runs = simulator.run(attack.signal)
    used = float(runs.size[0])
    detail = (
        f"An attack of {attack.horizon:,} steps does harm {attack.performance_energy:.6g} on "
        f"{attack.process}. This is the share that it uses of the tightest range or alarm."
    )
    if attack.clipped and np.isinf(runs.range_use.shares).any():
        detail = f"No size of it fits, as {runs.range_use.which[0]} rests on an end of its range."
        yield Check(FITS, None if runs.stealthy[0] else False, 1.0, used, detail)
        return
    has_limit = scenario.ranges or scenario.alarms or study.limits.has_alarm
    reason = None if has_limit and attack.signal.any() else "Nothing could have stopped it."
    passed = runs.stealthy[0] and not runs.clipped[0]
    yield unless_powerless(Check(FITS, passed, 1.0, used, detail), reason)


def check_slopes(study: Study) -> Iterator[Check]:
    """Each derivative at rest, against central differences of the equations themselves."""
    scenario = study.scenario
    if scenario.equations is None:
        return
    plants = SAMPLED_PLANTS if scenario.parameters else 0
    points = [study.point, *scenario.draw(plants, study.rng("slopes"))]
    error, where = max(_worst_slope(scenario, point) for point in points)
    detail = (
        f"This is the largest relative difference of a derivative from a central difference, on "
        f"{len(points)} plant(s). It is that of {where}. The tolerance is {SLOPE_TOLERANCE:g}."
    )
    yield Check(SLOPES, error <= SLOPE_TOLERANCE, 0.0, error, detail)


def _worst_slope(scenario: testbed.Scenario, point: Array) -> tuple[float, str]:
    """The largest error of any derivative, and which derivative that is."""
    equations = scenario.equations
    assert equations is not None
    rest = equations.rest(point[None])
    x, u = rest.x[0], rest.u[0]
    A, B, C, D, CJ, DJ = equations.jacobians(x, u, point)
    slopes = np.block([[A, B], [C, D], [CJ, DJ]])
    centre = np.concatenate([x, u])
    sizes = np.where(centre == 0, 1.0, np.abs(centre))

    def values(at: Array) -> Array:
        return np.concatenate(equations(at[..., : len(x)], at[..., len(x) :], point), axis=-1)

    moves = WIDTHS[:, None, None] * np.diag(sizes)  # Shaped (width, variable moved, variable).
    changes = (values(centre + moves) - values(centre - moves)).mT / (2 * WIDTHS[:, None, None])
    terms = np.abs(slopes) * sizes
    largest = np.maximum(terms.max(axis=1), np.abs(values(centre)))[:, None]
    floor = SLOPE_ROUNDING / SLOPE_TOLERANCE * np.where(largest > 0, largest, 1.0)
    errors = np.abs(changes - slopes * sizes) / (terms + floor)
    # A wide difference feels the curvature and a narrow one the rounding. Two widths in a row
    # must agree, so that one cannot do so by chance.
    errors = np.nan_to_num(np.maximum(errors[:-1], errors[1:]), nan=math.inf).min(axis=0)
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    rows = [f"the equation for {name}" for name in equations.states]
    rows += [*equations.sensors, *equations.outputs]
    columns = [*equations.states, *equations.actuators]
    return float(errors.max()), f"{rows[row]} by {columns[column]}"


def check_sizes(study: Study) -> Iterator[Check]:
    """The gain's attack at many sizes on the real process, and what it does for each unit."""
    if study.bench.is_linear or not study.gain.decided or study.gain.value == 0:
        return
    scenario, process = study.scenario, study.bench.process
    is_outside = study.process.get("simulator") is not None
    tolerance = SIMULATOR_AGREEMENT if is_outside else AGREEMENT
    signal = _sized_signal(study, SIMULATOR_STEPS if is_outside else None)
    whole_time = scenario.with_alarm(window=math.inf) if scenario.window else scenario
    bench = Bench.on(whole_time, study.point[None], **study.process)
    linear = float(study.harm_per_unit(signal, study.simulator.run(signal))[0])

    sizes: list[float] = []
    ratios, stealthy, usable = [], [], []
    for size in SIZES + SMALLER_SIZES:
        study.progress("sizes of the attack", len(sizes), None)
        ratio, is_stealthy, is_clipped = _at_size(study, bench, size * signal)
        sizes.append(size)
        ratios.append(ratio)
        stealthy.append(is_stealthy)
        if not (math.isnan(ratio) or is_clipped):
            usable.append(ratio / linear)
        agrees = len(usable) >= 2 and all(abs(r - 1) <= tolerance for r in usable[-2:])
        if agrees and len(sizes) >= len(SIZES):
            break
    study.keep("attack_size", attack_size=sizes, size_ratio=ratios, size_stealthy=stealthy)
    per = study.unit_of_energy
    study.evidence[-1].attrs.update(size_linear_ratio=linear, size_per=per, size_process=process)

    detail = (
        f"This is the harm for each unit of {per} on {process}, as the attack shrinks. "
        f"The tolerance is {tolerance:.1%}. At its full size the attack gets "
        f"{ratios[SIZES.index(1)] / linear:.1%} of the linear figure."
    )
    if agrees:
        yield Check(SMALL_ATTACKS, True, linear, usable[-1] * linear, detail)
    elif (limit := _limit(usable, tolerance)) is not None:
        detail += " A dead band or stiction would cause this." if is_outside else ""
        yield Check(SMALL_ATTACKS, False, linear, limit * linear, detail)
    else:
        detail = (
            f"On {process} the harm for each unit of {per} tends to no limit. Large attacks "
            "are clipped or feel the curvature, and small ones are lost in noise or rounding."
        )
        yield Check(SMALL_ATTACKS, None, linear, detail=detail)


def _at_size(study: Study, bench: Bench, signal: Array) -> tuple[float, bool, bool]:
    """The harm per unit, or NaN if the run broke down; whether it is stealthy; and if clipped."""
    try:
        runs = bench.simulator.run(signal)
        # That run sums the residual over all time, which an alarm with a window does not.
        own = study.bench.simulator.run(signal) if study.scenario.window else runs
    except SimulatorError:
        return math.nan, False, False
    ratio = study.harm_per_unit(signal, runs)[0] if np.isnan(runs.blow_up[0]) else math.nan
    return float(ratio), bool(own.stealthy[0]), bool(runs.clipped[0])


def _sized_signal(study: Study, longest: int | None) -> Array:
    """The gain's attack. One for an unbounded gain has no size, and is fitted to the alarms."""
    signal = study.short_attack
    if longest is not None and len(signal) > longest:
        signal = study.nominal.sized(study.nominal.trial(longest)).signal
    if study.gain.bounded:
        return signal
    spent = study.bench.linearised().unclipped(signal).spent
    return signal / math.sqrt(spent) if 1 < spent < math.inf else signal


def _limit(ratios: list[float], tolerance: float) -> float | None:
    """What the ratios settle at, if three in a row agree closely and lie clearly off 1."""
    triples = [ratios[first : first + 3] for first in range(len(ratios) - 2)]
    settled = [three[-1] for three in triples if np.ptp(three) <= tolerance / 5 * three[-1]]
    if not settled or any(abs(ratio - 1) <= tolerance for ratio in settled):
        return None
    return settled[-1]
