import inspect
import math

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.analysis.running import statistics
from testbed.analysis.running.sampling import Sampling
from testbed.linear.solvers import batch
from tests.support.models import PAPER, moving_zero, opened
from verification.cli.sampling import sampling_flags


def test_the_sample_counts():
    assert testbed.samples_needed(accuracy=0.05, confidence=0.9) == 600
    assert testbed.samples_needed(accuracy=0.05, confidence=0.9, bound="exact") == 102


@pytest.mark.parametrize(
    ("beta", "accuracy", "confidence"),
    [(0.1, 0.02, 0.95), (0.5, 0.05, 0.9), (0.01, 0.05, 0.9), (0.01, 0.005, 0.99), (0.9, 0.1, 0.5)],
)
def test_the_exact_count_is_the_least_from_which_the_promise_holds(beta, accuracy, confidence):
    promise = {"accuracy": accuracy, "confidence": confidence, "beta": beta}
    counts = np.arange(1, min(testbed.samples_needed(**promise), 20_000))
    ranks = -(-counts * round(100 * (1 - beta)) // 100)
    law = stats.beta(ranks, counts - ranks + 1)
    failing = counts[law.cdf(1 - beta - accuracy) + law.sf(1 - beta + accuracy) > 1 - confidence]
    assert testbed.samples_needed(**promise, bound="exact") == failing.max(initial=0) + 1


def test_given_samples_the_accuracy_is_reported(paper):
    assert testbed.risk(paper, samples=235).accuracy == pytest.approx(0.0798, abs=1e-4)
    accuracy = testbed.risk(paper, samples=235, bound="exact").accuracy
    law = stats.beta(212, 24)
    assert law.cdf(0.9 - accuracy) + law.sf(0.9 + accuracy) == pytest.approx(0.1)


@pytest.mark.parametrize(("beta", "rank"), [(0.1, 540), (0.18, 492), (0.001, 600), (0.999, 1)])
def test_the_var_is_the_exact_order_statistic(paper, beta, rank):
    result = testbed.risk(paper, beta=beta, samples=600)
    assert result.value_at_risk == np.sort(result.data.impact)[rank - 1]


def test_every_figure_against_a_known_distribution():
    result = testbed.risk(moving_zero(testbed.Uniform(0, 0.9)), samples=200, seed=4)
    r = np.sort(result.data.parameters.values[:, 0])
    impacts = (1 - r) ** -2.0
    low, high, upper = (int(stats.binom.ppf(p, 200, 0.9)) for p in (0.05, 0.95, 0.9))
    assert result.value_at_risk == pytest.approx(impacts[179])
    assert result.interval == pytest.approx((impacts[low - 1], impacts[high]))
    assert result.upper_bound == pytest.approx(impacts[upper])
    assert result.cvar == pytest.approx(impacts[180:].mean())
    assert (result.largest_impact, result.largest_at) == (pytest.approx(impacts[-1]), {"r": r[-1]})
    assert result.curve().value_at_risk.sel(beta=0.5) == pytest.approx(impacts[99])
    assert (result.worst_impact, result.worst_at) == (pytest.approx(100), {"r": 0.9})
    assert "not proven" in repr(result)


def test_cvar_splits_the_sample_at_the_var():
    assert statistics.conditional_value_at_risk(np.array([1.0, 2, 3, 10]), 0.3) == pytest.approx(
        (0.25 * 10 + 0.05 * 3) / 0.3
    )


def test_the_true_cvar_falls_in_its_interval_as_often_as_promised():
    # The impact (1 − r)⁻² has a long tail, which 100 samples seldom show.
    rng, truth, runs, hits = np.random.default_rng(0), (100 - 1 / 0.109) / 0.099, 200, 0
    for _ in range(runs):
        impacts = np.sort((1 - rng.uniform(0, 0.99, 100)) ** -2)
        low, high = statistics.cvar_interval(impacts, impacts, 1e4, 0.1, 0.1)
        hits += low <= truth <= high
    assert hits >= stats.binom.ppf(1e-3, runs, 0.9)


def test_the_cvars_interval_narrows_on_the_true_value():
    low, high = testbed.risk(moving_zero(testbed.Uniform(0, 0.5)), samples=20_000).cvar_interval
    truth = (2 - 1 / 0.55) / 0.05
    assert 0.99 * truth < low < truth < high < 1.01 * truth


@pytest.mark.parametrize(("beta", "accuracy"), [(0.3, 0.05), (0.1, 0.05), (0.001, 0.0005)])
def test_the_default_accuracy_is_at_most_half_of_beta(beta, accuracy):
    settings = Sampling(beta=beta, bound="exact").settings()
    assert (settings.accuracy, settings.notes) == (accuracy, ())
    assert settings.samples > 10 / beta


def test_the_exact_bound_takes_over_past_the_limit_on_samples():
    settings = Sampling(beta=5e-4).settings()
    exact = testbed.samples_needed(accuracy=2.5e-4, confidence=0.9, beta=5e-4, bound="exact")
    assert (settings.bound, settings.samples) == ("exact", exact)
    assert "exact bound was used" in settings.notes[0]


@pytest.mark.parametrize(
    ("options", "is_empty"),
    [
        ({"beta": 0.001, "accuracy": 0.05, "bound": "exact"}, True),
        ({"samples": 100}, True),
        ({"samples": 100, "bound": "exact"}, False),
    ],
)
def test_an_empty_certificate_gets_a_warning(paper, options, is_empty):
    notes = testbed.risk(paper, **options).notes
    assert any(note.startswith("Warning: the certificate is empty") for note in notes) == is_empty


def test_the_flags_have_the_librarys_defaults():
    library = inspect.signature(testbed.risk).parameters
    for name, flag in inspect.signature(sampling_flags).parameters.items():
        assert flag.default == library[name].default


def test_too_few_samples_give_no_upper_limit(paper):
    result = testbed.risk(paper, samples=10)
    assert result.interval[1] == result.upper_bound == math.inf


@pytest.mark.parametrize("channels", PAPER)
def test_the_true_var_falls_in_its_interval_as_often_as_promised(paper, channels, long):
    scenario, truth, runs = opened(paper, channels), PAPER[channels][1], 1000 if long else 30
    intervals = np.array(
        [testbed.risk(scenario, seed=s, bound="exact").interval for s in range(runs)]
    )
    hits = ((intervals[:, 0] <= truth + 0.005) & (truth - 0.005 <= intervals[:, 1])).sum()
    assert hits >= stats.binom.ppf(1e-4, runs, 0.9)


def test_unbounded_and_unstable_samples_are_infinite_and_reported_apart():
    result = testbed.risk(
        moving_zero(testbed.Discrete([0.5, 1, 6], nominal=0.5)), samples=90, beta=0.8
    )
    r = result.data.parameters.values[:, 0]
    assert (result.unbounded, result.unstable) == ((r == 1).sum(), (r == 6).sum())
    assert min(result.unbounded, result.unstable) > 0
    assert (result.value_at_risk, result.cvar) == (pytest.approx(4), math.inf)


def test_a_loop_that_is_never_stable_is_an_error():
    with pytest.raises(testbed.UnstableLoopError):
        testbed.risk(moving_zero(testbed.Uniform(6, 7)))


def test_a_failed_sample_is_never_dropped_in_silence(monkeypatch):
    def fail(loop):
        raise testbed.NumericalError("planted")

    monkeypatch.setattr(batch, "careful", fail)
    monkeypatch.setattr(batch, "batched_gains", lambda s: [[np.nan] * len(s.A)] * 2, raising=False)
    scenario = moving_zero(testbed.Discrete([0.5, 1], nominal=0.5))
    result = testbed.risk(scenario, samples=50, beta=0.9)
    assert result.failed == (result.data.parameters == 1).sum() > 0
    assert any("numerics failed" in note for note in result.notes)
    with pytest.raises(testbed.NumericalError, match="too many"):
        testbed.risk(scenario, samples=50)


def test_a_process_given_as_a_function(paper):
    b = paper.realise(np.zeros((1, 1)))

    def process(delta):
        return testbed.Process(b.A[0], b.B[0] + delta * np.outer([1, 0, 0], [1, 0]), b.C[0])

    scenario = testbed.Scenario(
        process, paper.controller, paper.detector, parameters=paper.parameters
    )
    assert testbed.risk(scenario, workers=2).value_at_risk == testbed.risk(paper).value_at_risk


@pytest.mark.parametrize(
    "options",
    [
        {"beta": 1},
        {"accuracy": 1e-9},
        {"confidence": 0},
        {"samples": 0},
        {"samples": 10**9},
        {"samples": 2.5},
        {"seed": -1},
        {"bound": "chernoff"},
        {"workers": 0},
    ],
)
def test_bad_options_are_named(paper, options):
    with pytest.raises(testbed.InputError, match=next(iter(options))):
        testbed.risk(paper, **options)
