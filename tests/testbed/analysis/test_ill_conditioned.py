"""Loops on which a plausible wrong number is easy to get. Each must be right, or be refused."""

import contextlib
import math

import numpy as np
import pytest
import scipy.signal

import attacks
import testbed
from tests.conftest import LONG
from tests.support import peers
from tests.support.models import generic, matrices
from verification.regression import planted, systems


def behind(factor, loop):
    """The loop with a common factor ahead of both outputs."""
    both = systems.System(
        loop.A, loop.B, np.vstack([loop.Cp, loop.Cr]), np.vstack([loop.Dp, loop.Dr])
    )
    return systems.as_loop(factor.then(both), len(loop.Cp))


@pytest.mark.parametrize("sample_time", [1e-3, 1e-4])
@pytest.mark.parametrize("order", [3, 4, 5, 6] if LONG else [3, 6])
def test_a_finely_sampled_plant_of_high_relative_degree(order, sample_time):
    A, B, C, _ = scipy.signal.zpk2ss([], -np.linspace(0.5, 3, order), 1)
    process = testbed.Process(A, B, C, time="continuous")
    scenario = testbed.Scenario(process, testbed.LQG(), testbed.Kalman(), sample_time=sample_time)
    for opened in (scenario, scenario.with_channels(sensors=["S1"])):
        A, B, Cp, Dp, _, _ = matrices(opened)
        found = testbed.gain(opened, energy=1e-12)  # Only the energy binds, so this is the H∞ norm.
        assert found.impact / 1e-12 == pytest.approx(
            peers.precise_norm(A, B, Cp, Dp, found.frequency), rel=1e-7
        )
        for frequency in sample_time * np.geomspace(0.1, 10, 5):
            assert found.impact / 1e-12 >= peers.precise_norm(A, B, Cp, Dp, frequency) * (1 - 1e-7)


@pytest.mark.parametrize("mixing", [np.eye(2), np.array([[1, 1], [1, -1]])])
@pytest.mark.parametrize("seed", range(0, 12, 1 if LONG else 3))
def test_a_long_shared_delay_leaves_the_free_gain_as_it_is(seed, mixing):
    loop = generic(seed, 3, residuals=2 + seed % 2)
    delay = systems.diagonal(systems.taps(*[0] * (12 + seed), 1), systems.taps(1))
    delayed = behind(systems.constant(mixing).then(delay), loop)
    free = testbed.gain(loop, terminal="free").value
    assert testbed.gain(delayed, terminal="free").value == pytest.approx(free, rel=1e-5)
    assert bool(testbed.gain(delayed).notes) == (free == math.inf)
    if free == math.inf:
        signal = attacks.worst_case(delayed, terminal="free").signal
        harm, residual = peers.replay(delayed.matrices, signal, tail=False)
        assert residual <= 1 < 1e6 <= harm


def test_the_direction_survives_many_shared_zeros():
    notches = systems.constant(np.eye(1))
    for angle in (0.1, 0.2, 0.3, 0.4):
        notches = notches.then(systems.notch(angle, 1, 0.9995))
    loop = behind(systems.diagonal(notches, systems.taps(1)), generic(1, 3))
    found = testbed.gain(loop)
    along = loop.matrices.through(found.direction[:, None])
    assert peers.ratio(along, found.frequency)[0] == pytest.approx(found.value, rel=1e-6)


def test_an_unending_attack_behind_a_shared_zero_on_the_circle():
    loop = behind(
        systems.notch(0.8, 2),
        systems.as_loop(systems.fork(systems.taps(1), systems.taps(1, -3)), 1),
    )
    harm, residual = peers.replay(
        loop.matrices, attacks.worst_case(loop, terminal="free").signal, tail=False
    )
    assert residual <= 1 < 1e6 <= harm


@pytest.mark.parametrize("radius", [1.0, 0.99])
def test_a_double_zero_at_a_low_frequency_is_not_passed_over(radius, long):
    for seed in range(2000 if long else 40):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0.04, 0.1)
        loop = behind(systems.notch(angle, 2, radius), generic(seed, 4, channels=1, residuals=1))
        loop = testbed.ClosedLoop(*loop.matrices._replace(Cp=rng.standard_normal(loop.Cp.shape)))
        least = math.inf if radius == 1 else peers.ratio(loop.matrices, angle)[0]
        assert testbed.gain(loop).value >= least * (1 - 1e-5), seed


@pytest.mark.parametrize("angle", [1e-2, 1e-3, 1e-4])
def test_six_shared_zeros_too_close_to_tell_apart(angle, long):
    answered, count = 0, 15 if long else 5
    for seed in range(count):
        loop = generic(seed, 3, channels=1, residuals=2)
        with contextlib.suppress(testbed.NumericalError):
            found = testbed.gain(behind(systems.notch(angle, 3), loop))
            if found.decided:
                assert found.value == pytest.approx(
                    testbed.gain(loop).value, rel=1e-7 + 3 * found.error
                )
                answered += 1
    assert answered > count / 2


@pytest.mark.parametrize(
    ("kind", "decades", "least_decided"),
    [
        ("zero_at_minus_1", 4, 15),
        ("shared_double_zero", 4, 8),
        ("chain_differs", 2, 15),
        ("chain_differs", 4, 0),  # These are undecided, but none may be called finite.
    ],
)
def test_ill_conditioned_coordinates(kind, decades, least_decided):
    answered = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        case = planted.KINDS[kind](rng, 5)
        n = len(case.loop.A)
        T = systems.orthogonal(rng, n) * np.logspace(0, decades, n) @ systems.orthogonal(rng, n)
        with contextlib.suppress(testbed.NumericalError):
            found = testbed.gain(systems.in_coordinates(case.loop, T))
            if found.decided or case.gain == math.inf:
                assert found.value == pytest.approx(case.gain, rel=1e-6 + 3 * found.error)
                answered += found.decided
    assert answered >= least_decided
