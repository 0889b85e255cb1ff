"""The paper's example, computed afresh and set beside its published numbers."""

import itertools
from dataclasses import dataclass

import numpy as np

import attacks
import testbed
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import evaluate
from testbed.linear.arrays import Array, spectral_radius
from testbed.progress import Progress, silent
from testbed.result import channel_list, figure
from verification.reproduction.comparison import Comparison

#: Open channels: the published nominal impact and VaR at β = 0.1 (Anand, Teixeira and Ahlén,
#: arXiv 2207.04860). Three are in its text, and the rest are read from the bars of its Figure 3.
PUBLISHED = {
    "A1 A2": (197.76, 347.15),
    "A1": (55.3, 120.9),
    "A2": (144.5, 112.8),
    "S1 S2 S3": (222.4, 9081.4),
    "S1 S2": (159.5, 117.9),
    "S1 S3": (26.3, 140.7),
    "S2 S3": (120.9, 237.8),
    "S1": (1.3, 4.3),
    "S2": (109.4, 95.5),
    "S3": (24.6, 136.2),
}
#: Open channels and budget: the paper's choice by nominal impact, and by VaR.
PUBLISHED_CHOICES = {
    ("A1 A2", 1): ("A2", "A1"),
    ("S1 S2 S3", 1): ("S2", "S3"),
    ("S1 S2 S3", 2): ("S2, S3", "S2, S3"),
}
# How closely a bar can be read, and half the last printed digit of the gains.
READING = 0.2
ROUNDING = 0.0005
BETA = 0.1
# Evenly spaced values of δ stand for its distribution, so that no seed enters.
PLANTS = 2000


@dataclass(frozen=True, eq=False)
class Reproduction:
    comparisons: tuple[Comparison, ...]
    findings: dict[str, str]
    risk: testbed.Risk

    def pairs(self, quantity: str) -> list[tuple[float, float]]:
        """The published figure and ours, for each set of open channels."""
        rows = (c for c in self.comparisons if c.quantity.startswith(f"{quantity}, "))
        return [(float(c.published), float(c.ours)) for c in rows]


def _opened(scenario: testbed.Scenario, channels: str) -> testbed.Scenario:
    chosen = channels.split()
    return scenario.with_channels(*((chosen, ()) if channels[0] == "A" else ((), chosen)))


def _unrounded(paper: testbed.Scenario) -> testbed.Scenario:
    """The example with an error added to each entry of Dc and of the diagonal of Ke."""
    b = paper.realise(paper.point()[None])
    errors = [f"e{i}" for i in range(9)]
    in_D = dict(zip(errors[:6], np.eye(6).reshape(6, 2, 3), strict=True))
    in_K = {name: np.diag(row) for name, row in zip(errors[6:], np.eye(3), strict=True)}
    detector = testbed.Detector(
        A={"nominal": b.Ae[0], "terms": {name: -M for name, M in in_K.items()}},
        B=b.Be[0],
        K={"nominal": b.Ke[0], "terms": in_K},
        C=b.Ce[0],
        E=b.Ee[0],
    )
    controller = testbed.Controller(D={"nominal": b.Dc[0], "terms": in_D})
    parameters = {**paper.parameters, **dict.fromkeys(errors, testbed.Uniform(-ROUNDING, ROUNDING))}
    return testbed.Scenario(paper.process, controller, detector, parameters=parameters)


def _figures(scenario: testbed.Scenario, errors: Array, plants: int) -> tuple[Array, Array]:
    """The nominal impact and the VaR for each row of rounding errors."""
    deltas = np.concatenate([[0.0], (np.arange(plants) + 0.5) / max(plants, 1) - 0.5])
    values = np.column_stack([np.tile(deltas, len(errors)), errors.repeat(len(deltas), axis=0)])
    impacts = evaluate(scenario, values, "rest", None)["impact"].reshape(len(errors), -1)
    return impacts[:, 0], statistics.value_at_risk(impacts[:, 1:] if plants else impacts, BETA)


def _compare(quantity: str, published: float, ours: float, spread: Array) -> Comparison:
    span = float(spread.min()), float(spread.max())
    status = "not reproduced"
    if abs(published - ours) <= READING:
        status = "agrees"
    elif span[0] - READING <= published <= span[1] + READING:
        status = "within rounding"
    return Comparison(quantity, published, ours, span, status)


def _numbers(paper: testbed.Scenario, progress: Progress) -> list[Comparison]:
    unrounded, nominals, risks = _unrounded(paper), [], []
    corners = ROUNDING * np.array(list(itertools.product((-1, 1), repeat=9)))
    for done, (channels, (nominal, var)) in enumerate(PUBLISHED.items(), 1):
        scenario = _opened(unrounded, channels)
        ours = [float(x[0]) for x in _figures(scenario, np.zeros((1, 9)), PLANTS)]
        nominals.append(
            _compare(
                f"nominal impact, {channels} open",
                nominal,
                ours[0],
                _figures(scenario, corners, 0)[0],
            )
        )
        # The errors are small, so the VaR's extremes lie at the corners that its slopes point to.
        slopes = np.subtract(
            *(_figures(scenario, s * ROUNDING * np.eye(9), 100)[1] for s in (1, -1))
        )
        extremes = ROUNDING * np.sign([slopes, -slopes])
        risks.append(
            _compare(f"VaR, {channels} open", var, ours[1], _figures(scenario, extremes, PLANTS)[1])
        )
        progress("published numbers", done, len(PUBLISHED))
    return nominals + risks


def _choices(paper: testbed.Scenario, seed: int) -> list[Comparison]:
    rows = []
    for (channels, budget), published in PUBLISHED_CHOICES.items():
        for metric, theirs in zip(("nominal", "var"), published, strict=True):
            scenario = _opened(paper, channels)
            found = testbed.allocate(scenario, budget=budget, metric=metric, seed=seed)  # type: ignore[arg-type]
            ours = channel_list(found.protected)
            quantity = f"protect {budget} of {channels}, by {metric.replace('var', 'VaR')}"
            status = "agrees" if ours == theirs else "not reproduced"
            rows.append(Comparison(quantity, theirs, ours, None, status))
    return rows


def _findings(paper: testbed.Scenario, comparisons: list[Comparison]) -> dict[str, str]:
    b = paper.realise(paper.point()[None])
    as_printed = testbed.Scenario(
        paper.process,
        testbed.Controller(D=-b.Dc[0]),
        testbed.Detector(A=b.A[0], B=b.B[0], K=b.Ke[0], C=b.C[0]),
        parameters=paper.parameters,
    )
    low, high = comparisons[0].span or (np.nan, np.nan)
    needed = {
        bound: testbed.samples_needed(accuracy=0.05, confidence=0.9, bound=bound)
        for bound in ("hoeffding", "exact")
    }
    # With w = 1 − 1/z and the states (a₁/z, a₁/z²): Gr = [[w², 0], [0, 1]], Gp = [[w², 0], [w, 1]].
    counterexample = testbed.ClosedLoop(
        np.eye(2, k=-1),
        [[1, 0], [0, 0]],
        [[-2, 1], [-1, 0]],
        [[1, 0], [1, 1]],
        [[-2, 1], [0, 0]],
        np.eye(2),
    )
    lemma = attacks.worst_case(counterexample)
    sensors = _opened(paper, "S1 S2 S3")
    unending, free = (
        attacks.worst_case(sensors, terminal="free"),
        testbed.gain(sensors, terminal="free"),
    )
    return {
        "The printed loop is unstable": (
            f"Its spectral radius is {spectral_radius(testbed.closed_loop(as_printed).A):.2f}, "
            f"and its detector's {spectral_radius(b.A[0]):.2f}."
        ),
        "Rounding matters": (
            f"Within the printed digits of Dc and Ke, the nominal gain runs from {low:.1f} to "
            f"{high:.1f}."
        ),
        "235 samples do not meet the paper's bound": (
            f"It asks for {needed['hoeffding']}, and certifies only an accuracy of "
            f"{statistics.certified_accuracy(235, 0.9, BETA, 'hoeffding'):.3f} for 235. By the "
            f"Beta law, {needed['exact']} are enough."
        ),
        "The boundedness lemma needs whole chains": (
            "Gr = [[w², 0], [0, 1]] and Gp = [[w², 0], [w, 1]] share a zero with its multiplicity "
            f"and direction, yet the gain is {figure(testbed.gain(counterexample).value)}: an "
            f"attack of {lemma.horizon} steps does harm {lemma.performance_energy:.3g} at residual "
            f"energy {lemma.residual_energy:.2f}."
        ),
        "With all three sensors open, an unending attack is unbounded": (
            f"The paper's gain is {testbed.gain(sensors).value:.2f} and the free gain is "
            f"{figure(free.value)}: {unending.horizon} steps do harm "
            f"{unending.performance_energy:.3g} at residual energy {unending.residual_energy:.2g}. "
            f"{free.reason}"
        ),
    }


def reproduce(*, seed: int = 0, progress: Progress = silent) -> Reproduction:
    paper = testbed.load("paper")
    comparisons = _numbers(paper, progress)
    return Reproduction(
        (*comparisons, *_choices(paper, seed)),
        _findings(paper, comparisons),
        testbed.risk(paper, seed=seed),
    )
