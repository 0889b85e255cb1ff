import math

import numpy as np
import pytest

import testbed
from testbed import Discrete, Empirical, Triangular, TruncatedNormal, Uniform
from tests.support.models import moving_zero
from tests.support.near_margin import near_margin
from tests.testbed.analysis.test_allocation import tanks

UNIT = Uniform(0, 1)


def taps(performance, *residuals, pole=0, **parameters):
    """Three taps for each output. Beside them is a mode at ``pole`` that no output sees."""
    loop = {
        "A": [[0, 0, 0], [1, 0, 0], [0, 0, pole]],
        "B": [[1], [0], [1]],
        "Cp": [[*performance[1:], 0]],
        "Dp": [performance[:1]],
        "Cr": [[*row[1:], 0] for row in residuals],
        "Dr": [row[:1] for row in residuals],
    }
    return testbed.Scenario.from_loop(loop, parameters=parameters)


def pair(radius, angle=1.0):
    return [1, f"-2 * ({radius}) * cos({angle})", f"({radius}) * ({radius})"]


def lagged(constant, slope):
    """A continuous loop with ``Gr / Gp = (constant + slope s) / (1 + s)``."""
    loop = {"A": [[0, 1], [-2, -3]], "B": [[0], [1]], "Cp": [[1, 1]], "Cr": [[constant, slope]]}
    return testbed.Scenario.from_loop({**loop, "time": "continuous"}, parameters={"p": UNIT})


ONE = [1, 0, 0]
MANY = {f"p{i}": UNIT for i in range(8)}
MEAN = "(" + " + ".join(MANY) + ") / 8"

#: The scenario, and a function of the worst plant's parameters that must vanish.
UNBOUNDED = {
    "a real zero crosses": (moving_zero(Uniform(0.2, 1.7)), lambda r: r - 1),
    "triangular": (moving_zero(Triangular(-1.02, 0, 0.5)), lambda r: r + 1),
    "far in a normal tail": (moving_zero(TruncatedNormal(0, 0.1, -0.5, 1.3)), lambda r: r - 1),
    "a rare value": (moving_zero(Discrete([0, 0.5, 1, 2], [1, 1, 1e-9, 1])), lambda r: r - 1),
    "one row of many": (
        moving_zero(Empirical(np.append(np.random.default_rng(0).uniform(0, 2, 5000), 1))),
        lambda r: r - 1,
    ),
    "a complex pair crosses": (taps(ONE, pair("0.5 + p"), p=UNIT), lambda p: p - 0.5),
    "a zero only touches": (
        taps(ONE, [1, "(p - 0.37) * (p - 0.37) - 1", 0], p=UNIT), lambda p: (p - 0.37) ** 2,
    ),
    "a peak that no sample feels": (
        taps([1, "-0.999999 - 0.5 * (p - 0.3)", 0], [1, "-1 - 0.5 * (p - 0.3)", 0], p=UNIT),
        lambda p: p - 0.3,
    ),
    "two residuals share the zero": (
        taps(ONE, [1, "-2 * p", 0], [0, 1, "-2 * p"], p=UNIT), lambda p: p - 0.5,
    ),
    "two residuals go blind at one point": (
        taps(ONE, [1, "p + q - 2", 0], [1, "p - 2 * q - 0.8", 0], p=UNIT, q=UNIT),
        lambda p, q: math.hypot(p - 0.6, q - 0.4),
    ),
    "a small corner of eight parameters": (
        taps(ONE, pair(f"0.03 + {MEAN}"), **MANY), lambda **p: np.mean([*p.values()]) - 0.97,
    ),
    "listed and continuous together": (
        taps(ONE, [1, "-p * k", 0], p=UNIT, k=Discrete([0.5, 0.9, 1.1])), lambda p, k: p * k - 1,
    ),
    "an end of the range": (tanks(), lambda leak: leak),
    "continuous time": (lagged("p - 0.4", 1), lambda p: p - 0.4),
    "a zero passes through s = ∞": (lagged(1, "p - 0.4"), lambda p: p - 0.4),
    "an end with no model": (taps(["1 / p", 0, 0], ONE, p=UNIT), lambda p: p),
    "an end that is harmless itself": (taps(["p", 0, 0], ["p * p", 0, 0], p=UNIT), lambda p: p),
}  # fmt: skip


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", UNBOUNDED)
def test_an_unbounded_plant_between_the_samples_is_found(case, seed):
    scenario, distance = UNBOUNDED[case]
    result = testbed.risk(scenario, seed=seed, bound="exact")
    assert result.largest_impact < math.inf
    assert result.worst_impact == result.cvar == result.cvar_interval[1] == math.inf
    assert distance(**result.worst_at) == pytest.approx(0, abs=1e-7)
    assert "CVaR counts as infinite" in result.notes[0]


UNSTABLE = {
    "a corner": taps(ONE, ONE, pole="1.01 * p * q * r", p=UNIT, q=UNIT, r=UNIT),
    "a corner of eight": taps(ONE, ONE, pole=f"0.02 + {MEAN} - p3 / 4 + 0.125", **MANY),
    "a pocket": taps(
        ONE, ONE, pole="1.00001 - (p - 0.3) * (p - 0.3) - (q - 0.6) * (q - 0.6)", p=UNIT, q=UNIT
    ),
}


@pytest.mark.parametrize("case", UNSTABLE)
def test_an_unstable_plant_that_the_impact_does_not_announce_is_found(case):
    result = testbed.risk(UNSTABLE[case], bound="exact")
    assert (result.largest_impact, result.worst_impact) == (pytest.approx(1), math.inf)
    assert "is unstable" in result.notes[0]
    assert "equal-samples" not in [note.code for note in result.notes]
    with pytest.raises(testbed.UnstableLoopError):
        testbed.gain(UNSTABLE[case], at=result.worst_at)


@pytest.mark.parametrize(("family", "seed"), [("two resonances", 3), ("three resonances", 4)])
def test_an_unstable_plant_where_resonances_meet_is_found(family, seed):
    scenario = near_margin(family, seed)
    result = testbed.risk(scenario, samples=30)
    assert (result.unstable, result.worst_impact) == (0, math.inf)
    with pytest.raises(testbed.UnstableLoopError):
        testbed.gain(scenario, at=result.worst_at)


FINITE = {
    "a zero comes close": (taps(ONE, [1, "(p - 0.37) * (p - 0.37) - 0.99999", 0], p=UNIT), 1e10),
    "a second residual still sees": (taps(ONE, [1, "-2 * p", 0], [1e-5, 0, 0], p=UNIT), 1e10),
    "a shared zero crosses": (taps([2, "-4 * p", 0], [1, "-2 * p", 0], p=UNIT), 4),
    "an end comes close": (moving_zero(Uniform(0, 0.9999)), 1e8),
    "a list jumps over the circle": (moving_zero(Discrete([0.5, 0.9, 1.2])), 100),
    "a value that is never drawn": (moving_zero(Discrete([0.5, 1], [1, 0])), 4),
    "rows that are drawn whole": (
        taps(ONE, [1, "-p - q", 0], **Empirical.joint({"p": [0, 0.5, 0.2], "q": [0.5, 0, 0.6]})),
        25,
    ),
    "a smooth top": (
        taps(["2 - (p - 0.3) * (p - 0.3) - (p - q) * (p - q)", 0, 0], ONE, p=UNIT, q=UNIT), 4,
    ),
    "a corner of eight": (taps(ONE, [1, f"0.9 * {MEAN}", 0], **MANY), 100),
    "an end with no model": (taps(["sin(p) / p", 0, 0], ONE, p=UNIT), 1),
}  # fmt: skip


@pytest.mark.parametrize("case", FINITE)
def test_a_peak_that_is_merely_high_is_climbed_and_stays_finite(case):
    scenario, peak = FINITE[case]
    result = testbed.risk(scenario, bound="exact")
    assert result.worst_impact == pytest.approx(peak, rel=1e-4)
    assert testbed.gain(scenario, at=result.worst_at).impact == pytest.approx(result.worst_impact)
    assert result.cvar <= result.cvar_interval[1] <= result.worst_impact * (1 + 1e-12)


def test_an_energy_limit_keeps_the_worst_plant_finite():
    scenario = taps(ONE, [1, "-2 * p", 0], p=UNIT)
    result = testbed.risk(scenario, energy=1e8, samples=30)
    assert result.largest_impact < 1e6
    assert result.worst_impact == pytest.approx(1e8)


def test_a_process_function_that_raises_at_an_end():
    def process(mass):
        return testbed.Process(0.5, 1 / float(mass), 1)

    detector = testbed.Detector(E=1)
    scenario = testbed.Scenario(process, None, detector, parameters={"mass": UNIT})
    result = testbed.risk(scenario, samples=20)
    assert result.worst_impact == pytest.approx(1)


def test_the_search_is_a_small_part_of_a_default_run():
    counts = []
    testbed.risk(testbed.load("power-network"), progress=lambda *task: counts.append(task[1]))
    assert 600 < counts[-1] < 660
