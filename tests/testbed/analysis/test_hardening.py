import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import signal

import testbed
from testbed.advice.hardening.witness import witness_limit
from testbed.analysis.hardening import limit
from testbed.analysis.hardening.bank import Bank
from testbed.analysis.hardening.program import least_trace
from tests.support import physical
from tests.support.models import moving_zero

NOISE = testbed.Noise(process=0.01, measurement=0.05)


def certain(name, noise=NOISE):
    """A built-in case's nominal plant, so that no risk is estimated."""
    case = testbed.load(name)
    b = case.realise(case.point()[None])
    process = testbed.Process(b.A[0], b.B[0], b.C[0], b.D[0], b.CJ[0], b.DJ[0])
    law = testbed.Controller(**{k: M[0] for k, M in zip("ABCD", b[6:10], strict=True) if M.size})
    detector = testbed.Detector(*(M[0] for M in b[10:]))
    return testbed.Scenario(process, law, detector, noise=noise)


@pytest.fixture(scope="module")
def hardened(paper):
    return testbed.harden(paper, noise=testbed.Noise(measurement=0.1))


@pytest.mark.parametrize(
    ("name", "noise", "least", "at_equal_rate"),
    [
        ("paper", testbed.Noise(measurement=0.1), 8.805, 17),
        pytest.param("tank-nonminimum-phase", NOISE, 17.36, 48, marks=pytest.mark.long),
        pytest.param("power-network", NOISE, 0.4856, 5.6, marks=pytest.mark.long),
    ],
)
def test_the_design_comes_near_the_limit(name, noise, least, at_equal_rate):
    result = testbed.harden(certain(name, noise), keep=0)
    assert result.limit == pytest.approx(least, rel=1e-3)
    assert least <= result.after <= 1.06 * least
    assert result.after == pytest.approx(testbed.gain(result.scenario).impact)
    assert result.improvement_at_equal_rate == pytest.approx(at_equal_rate, rel=0.3)


@pytest.mark.parametrize("family", [physical.chain, physical.lags, physical.companion])
def test_physical_plants_come_near_the_limit(family):
    result = testbed.harden(family(1), noise=testbed.Noise(measurement=0.05), keep=0)
    assert result.limit * 0.999 <= result.after <= 1.15 * result.limit


def test_a_limit_in_closed_form():
    """With y_r = a + noise and y_p = a / (z − 0.8), it is the squared H₂ norm."""
    loop = testbed.Scenario.from_loop(
        testbed.ClosedLoop(0.8, 1, 1, 0, 0, 1, threshold=3), noise=testbed.Noise(measurement=2)
    )
    result = testbed.harden(loop, keep=0)
    assert (result.before, result.order) == (pytest.approx(3 * 25), 1)
    assert result.limit == pytest.approx(3 / (1 - 0.8**2), rel=1e-6)
    assert result.after == pytest.approx(result.limit, rel=0.02)


def test_the_var_falls_on_fresh_plants(hardened):
    assert hardened.fresh_before.value_at_risk == pytest.approx(209.0, abs=0.1)
    assert hardened.fresh_after.value_at_risk < 11
    assert hardened.var_after < 11 < hardened.var_before


def test_the_new_residual_is_the_old_one_through_the_filter(hardened, paper):
    options = {"noise": hardened.scenario.noise, "tail": False, "seed": 3}
    old, new = (
        testbed.simulate(scenario, np.zeros((40_000, 2)), **options).y_r.values
        for scenario in (paper, hardened.scenario)
    )
    assert signal.dlsim((*hardened.filter, 1), old[:300])[1] == pytest.approx(new[:300], abs=1e-9)
    assert (new**2).sum() == pytest.approx((old**2).sum(), rel=0.03)
    levels = [np.quantile((y**2).sum(axis=1), 0.99) for y in (old, new)]
    measured = hardened.improvement * levels[0] / levels[1]
    assert hardened.improvement_at_equal_rate == pytest.approx(measured, rel=0.06)


@pytest.mark.parametrize("keep", [0.1, 0.5])
def test_the_kept_share_holds_for_every_signal(keep):
    result = testbed.harden(certain("paper"), keep=keep)
    response = result.filter.response(np.linspace(0, np.pi, 400))
    assert np.linalg.svd(response, compute_uv=False).min() ** 2 >= keep * (1 - 1e-6)
    assert keep * (1 - 1e-6) <= min(result.heard.values()) < 1


def test_the_scenario_is_an_ordinary_one(hardened, tmp_path):
    testbed.save(hardened.scenario, tmp_path / "new.toml")
    loaded = testbed.load(tmp_path / "new.toml")
    assert testbed.gain(loaded).impact == pytest.approx(hardened.after)
    assert testbed.harden(loaded, order=0, samples=0).limit == pytest.approx(hardened.limit, 1e-5)


def test_an_order_is_held():
    result = testbed.harden(certain("paper"), order=3)
    assert (result.order, result.filter.A.shape) == (3, (9, 9))


def test_where_no_filter_helps_a_channel_is_named(vehicle):
    result = testbed.harden(vehicle)
    assert (result.filter, result.after, result.protect) == (None, math.inf, ("position",))
    assert "No filter can help" in result.notes[0]


def test_plants_that_no_filter_helps_are_left_out_and_counted():
    scenario = moving_zero(testbed.Discrete([0.5, 1.0], [0.95, 0.05], nominal=0.5))
    result = testbed.harden(scenario, noise=testbed.Noise(measurement=1), samples=100)
    assert result.after < result.before
    assert any("leaves them out" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no noise"),
        ({"noise": NOISE, "keep": 1}, "keep"),
        ({"noise": NOISE, "order": -1}, "order"),
        ({"noise": testbed.Noise(measurement=[0.1, 0, 0])}, "misses a direction"),
    ],
)
def test_what_cannot_be_designed_is_refused(paper, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.harden(paper, **options)


def test_a_threshold_for_each_residual_is_refused(paper):
    with pytest.raises(testbed.InputError, match="mixes the residuals"):
        testbed.harden(paper.with_detector(replace(paper.detector, alarm="each")), noise=NOISE)


def test_the_bank_is_orthonormal():
    bank = Bank((0.6, 0.3 + 0.8j, 0.0, 0.6, -0.9))
    F = bank.response(2 * np.pi * np.arange(1024) / 1024)
    assert pytest.approx(np.eye(7), abs=1e-12) == F.conj().T @ F / 1024


def test_the_program_agrees_with_a_general_solver():
    rng = np.random.default_rng(0)
    cuts, shares = rng.standard_normal((30, 5, 2)) @ [1, 1j], rng.uniform(0, 0.1, 30)
    X = cp.Variable((5, 5), PSD=True)
    heard = sum(cp.diag(part @ X @ part.T) for part in (cuts.real, cuts.imag))
    best = cp.Problem(cp.Minimize(cp.trace(X)), [heard + shares * cp.trace(X) >= 1]).solve()
    ours = least_trace(cuts, shares)
    assert np.trace(ours) == pytest.approx(best, rel=3e-3)
    assert (((cuts.conj() @ ours) * cuts).sum(axis=1).real + shares * np.trace(ours)).min() >= 1


@pytest.mark.parametrize(("factor", "passed"), [(1, True), (1.1, False), (0.9, False)])
@pytest.mark.parametrize("name", ["tank-nonminimum-phase", "paper"])
def test_the_witness_catches_a_wrong_limit(name, factor, passed, monkeypatch):
    scenario = certain(name)
    found = limit.detector_limit(scenario, scenario.point())
    monkeypatch.setattr(limit.Limit, "gain", factor * found.gain)
    check = witness_limit(scenario, scenario.point(), found, np.random.default_rng(0))
    assert check.passed is passed


def test_the_witness_catches_a_detector_that_is_merely_louder(hardened, paper):
    old, new = paper.with_noise(hardened.scenario.noise), hardened.scenario
    arguments = old, old.point(), limit.detector_limit(old, old.point()), np.random.default_rng(0)
    assert witness_limit(*arguments, new).passed
    louder = replace(new.detector, C=2 * new.detector.C, E=2 * new.detector.E)
    assert witness_limit(*arguments, new.with_detector(louder)).passed is False
