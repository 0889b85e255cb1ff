import math

import numpy as np
import pytest
import scipy.optimize

import testbed
from tests.support import peers
from tests.support.models import fir, generic, matrices, opened
from verification.regression import planted, systems


def test_all_three_sensors_allow_an_unending_attack(paper):
    sensors = opened(paper, "S1 S2 S3")
    free = testbed.gain(sensors, terminal="free")
    assert free.value == math.inf
    assert "z = 1.5 " in free.reason
    for result in (
        testbed.gain(sensors),
        testbed.risk(sensors, samples=50),
        testbed.allocate(sensors, budget=0, samples=50),
        testbed.allocate(sensors, budget=0, metric="nominal", samples=50),
    ):
        assert any("unbounded harm" in note for note in result.notes)
    assert testbed.risk(sensors, samples=20, terminal="free").unbounded == 20


def test_an_unstable_zero_that_y_p_has_along_another_direction_is_explained_so():
    zero, one = systems.taps(1, -2), systems.taps(1)
    both = systems.fork(systems.diagonal(one, zero), systems.diagonal(zero, one))
    assert "another direction" in testbed.gain(systems.as_loop(both, 2), terminal="free").reason


def test_a_delay_alone_is_a_milder_note():
    loop = fir([2], [0, 0, 1])
    (note,) = testbed.gain(loop).notes
    assert "2 step(s) later" in note
    assert "Warning" not in note
    assert testbed.gain(loop, terminal="free").value == math.inf


def test_a_shared_unstable_zero_and_a_shared_delay_do_no_harm():
    factor = systems.diagonal(systems.notch(1.0, 2, 1.7), systems.taps(0, 0, 1))
    case = planted.shared(np.random.default_rng(0), 3, factor)
    assert testbed.gain(case.loop, terminal="free").value == pytest.approx(case.gain, rel=1e-7)
    assert testbed.gain(case.loop).notes == ()


def test_a_weak_second_residual_is_all_that_sees_a_growing_attack():
    """``Gr = [1 − 2/z; 0.25]``, so the ratio is 16 at z = 2, and up to 1/1.0625 on the circle."""
    loop = testbed.ClosedLoop([[0]], [[1]], [[0]], [[1]], [[-2], [0]], [[1], [0.25]])
    assert testbed.gain(loop).value == pytest.approx(1 / 1.0625)
    for method in ("auto", "sdp"):
        assert testbed.gain(loop, terminal="free", method=method).value == pytest.approx(
            16, rel=1e-6
        )


@pytest.mark.parametrize("seed", range(12))
def test_the_free_gain_is_the_limit_of_truncated_attacks(seed):
    loop = generic(seed, 4, radius=0.6)
    free, truncated = (
        testbed.gain(loop, terminal="free").value,
        peers.best_of_length(loop.matrices, 250, tail=False),
    )
    assert truncated <= free * (1 + 1e-6)
    assert truncated == pytest.approx(free, rel=2e-2)


def test_the_free_gain_of_a_loop_too_large_for_qz():
    loop = generic(2, 70, residuals=5, radius=0.6)
    truncated = peers.best_of_length(loop.matrices, 200, tail=False)
    assert testbed.gain(loop, terminal="free").value == pytest.approx(truncated, rel=1e-2)


@pytest.mark.parametrize("energy", [1e-3, 0.3, 2, 50, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_the_energy_limited_impact_is_the_least_stacked_gain(seed, energy):
    A, B, Cp, Dp, Cr, Dr = generic(seed, 4, residuals=1 + seed).matrices

    def stacked(logit):
        weight = scipy.special.expit(logit)
        own, added = np.sqrt((1 - weight) / 2), np.sqrt(weight / energy)
        C, D = np.vstack([own * Cr, np.zeros((2, 4))]), np.vstack([own * Dr, added * np.eye(2)])
        return peers.refined_sweep((A, B, Cp, Dp, C, D))

    least = scipy.optimize.minimize_scalar(stacked, bounds=(-25, 25), options={"xatol": 1e-6}).fun
    found = testbed.gain(testbed.ClosedLoop(A, B, Cp, Dp, Cr, Dr, threshold=2), energy=energy)
    assert found.impact == pytest.approx(least, rel=1e-6)


def test_the_energy_limit_ranks_what_is_unbounded(vehicle):
    impacts = [testbed.gain(vehicle, energy=energy).impact for energy in (1, 1e3, 1e6, 1e12)]
    assert 0 < impacts[0] < impacts[1] < impacts[2] < impacts[3] < math.inf
    risk = testbed.risk(vehicle, energy=1e3, samples=30)
    drag = risk.largest_at["drag"]
    assert risk.largest_impact == pytest.approx(
        testbed.gain(vehicle, energy=1e3, at={"drag": drag}).impact
    )
    assert testbed.allocate(vehicle, energy=1e3, samples=30).protected == ("position",)


def test_the_two_ends_of_the_energy_limit(paper):
    A, B, Cp, Dp, _, _ = matrices(paper)
    assert testbed.gain(paper, energy=1e9).impact == pytest.approx(208.864398, rel=1e-7)
    assert testbed.gain(paper, energy=1e-9).impact == pytest.approx(
        1e-9 * peers.ab13dd(A, B, Cp, Dp)
    )
