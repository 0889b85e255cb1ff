"""Witnesses on plants whose residual answers far more strongly at some frequencies than others."""

from dataclasses import replace

import numpy as np
import pytest

import attacks
import testbed
from attacks.witness import Bench
from attacks.worst.attack import fitted, fitter
from tests.support import peers, physical
from tests.support.models import fir, generic, matrices
from tests.support.plants import beam


def test_many_shared_zeros_do_not_drown_the_attack():
    assert attacks.worst_case(beam(np.random.default_rng(0))).reached


def lags(count, sample_time):
    """Equal lags. The last is measured, and the one before it is harmed."""
    A, states = np.eye(count, k=-1) - np.eye(count), np.eye(count)
    process = testbed.Process(A, states[:, :1], states[-1:], CJ=states[-2:-1], time="continuous")
    return testbed.Scenario(process, None, testbed.Kalman(), sample_time=sample_time)


def replayed(scenario, attack):
    harm, residual = peers.replay(matrices(scenario), attack.signal)
    assert attack.stealthy
    assert residual <= scenario.threshold
    return harm


@pytest.mark.parametrize("family", sorted(set(physical.FAMILIES) - {"platoon"}))
def test_the_attack_reaches_the_gain(family, long):
    for seed in range(50 if long else 3):
        scenario = physical.FAMILIES[family](seed)
        attack = fitted(fitter(scenario, scenario.point()))
        assert attack.reached
        assert 0.999 <= replayed(scenario, attack) / testbed.gain(scenario).impact <= 1


def test_a_peak_at_a_sampling_zero_is_reached_with_a_warning(paper):
    scenario = lags(6, 0.02)
    attack = attacks.worst_case(scenario)
    assert replayed(scenario, attack) >= 0.999 * physical.exact_ratio(scenario)(np.pi)
    (note,) = attack.notes
    assert "Nyquist" in note
    assert "--energy" in note
    assert not attacks.worst_case(paper).notes
    assert not attacks.worst_case(scenario, energy=100).notes


def test_the_taper_costs_little_beside_the_optimal_attack():
    scenario = lags(8, 0.1)
    tone = attacks.worst_case(scenario)
    shorter = attacks.worst_case(scenario, kind="optimal", horizon=int(0.9 * tone.horizon))
    assert shorter.performance_energy < 0.999 * tone.predicted


def test_the_optimal_attack_beats_the_tone_where_the_residual_spans_twelve_decades():
    scenario = lags(6, 0.02)
    best, tone = (attacks.worst_case(scenario, kind=k, horizon=1000) for k in ("optimal", "dual"))
    assert best.reached
    assert best.predicted >= replayed(scenario, best) >= replayed(scenario, tone)
    assert tone.performance_energy > 0.9 * tone.predicted


@pytest.mark.parametrize("options", [{}, {"kind": "optimal", "horizon": 300}])
def test_an_attack_beyond_double_precision_says_so(options):
    scenario = lags(10, 0.02)
    attack = attacks.worst_case(scenario, **options)
    assert (attack.reached, attack.shortfall) == (False, "precision")
    assert ("not the optimal" if options else "rounding of its own digits") in attack.notes[0]
    assert "--energy" in attack.notes[1]
    assert replayed(scenario, attack) > 1000


def test_a_peak_that_sampling_makes_narrow_is_put_down_to_the_horizon():
    attack = attacks.worst_case(physical.platoon_of(3, 0.1))
    assert attack.shortfall == "horizon"
    assert attack.horizon_needed > 10**9
    assert "very narrow" in attack.notes[0]


@pytest.mark.parametrize("scenario", [lags(8, 0.1), testbed.Scenario.from_loop(generic(0, 4))])
def test_a_prediction_that_is_too_high_has_no_excuse(scenario):
    right = fitter(scenario, scenario.point())
    design = replace(right.design, ratio=1.01 * right.design.ratio)
    wrong = replace(right, design=design, bound=1.01 * right.bound, goal=1.01 * right.goal)
    attack = fitted(wrong)
    assert (attack.reached, attack.shortfall) == (False, None)
    assert "prediction may be wrong" in attack.notes[0]


@pytest.mark.parametrize("energy", [None, 2.0])
@pytest.mark.parametrize("seed", range(4))
def test_an_attack_within_each_residuals_threshold(seed, energy):
    A, B, Cp, Dp, Cr, Dr = generic(seed, 5, residuals=4).matrices
    loop = testbed.ClosedLoop(A, B, Cp, Dp, Cr, Dr, threshold=3, alarm="each")
    attack = attacks.worst_case(loop, energy=energy)
    harms, residuals = np.transpose(
        [peers.replay((A, B, Cp, Dp, Cr[[i]], Dr[[i]]), attack.signal) for i in range(4)]
    )
    assert residuals.max() == pytest.approx(attack.residual_energy)
    assert residuals.max() <= 3 < residuals.sum() or energy
    assert attack.energy <= (energy or np.inf)
    assert 0.999 <= harms[0] / testbed.gain(loop, energy=energy).impact <= 1


def test_two_residuals_that_take_two_sinusoids():
    """Each is blind at one end of the band, so a tone at each end uses up both."""
    low, high = fir([1], [1, 1]), fir([1], [1, -1])
    rows = (np.vstack([low.Cr, high.Cr]), np.vstack([low.Dr, high.Dr]))
    loop = testbed.ClosedLoop(*low.matrices[:4], *rows, alarm="each")
    assert attacks.worst_case(loop).performance_energy == pytest.approx(0.5, rel=1e-3)
    with pytest.raises(testbed.InputError, match="each residual has its own"):
        attacks.worst_case(loop, kind="optimal", horizon=5)


@pytest.mark.parametrize("factor", [0.99, 1.5])
def test_an_attack_of_the_wrong_size_is_not_put_down_to_rounding(paper, factor, monkeypatch):
    sized = Bench.sized

    def wrongly(bench, *given, **options):
        return bench.trial(factor * sized(bench, *given, **options).signal)

    monkeypatch.setattr(Bench, "sized", wrongly)
    attack = fitted(fitter(paper, paper.point()))
    assert (attack.reached, attack.shortfall) == (False, None)
