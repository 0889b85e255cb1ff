"""The paper's lemmas as properties, each verdict confirmed in the simulator."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import attacks
import testbed
from tests.support.models import moving_zero
from verification.strategies import shared_zero_loops, stable_loops, unshared_zero_loops


@given(shared_zero_loops() | stable_loops(), st.integers(0, 99))
def test_shared_zeros_or_none_leave_the_gain_bounded(case, seed):
    loop = getattr(case, "loop", case)
    gain = testbed.gain(loop).value
    assert gain == pytest.approx(getattr(case, "gain", gain), rel=1e-7)
    assert gain < math.inf
    noise = np.random.default_rng(seed).standard_normal((6, 150, loop.B.shape[1]))
    runs = testbed.simulate(loop, np.concatenate([noise, noise.cumsum(axis=1)]), signals=False)
    assert (runs.performance_energy <= gain * runs.residual_energy * (1 + 1e-7)).all()
    attack = attacks.worst_case(loop, fraction=0.9)
    assert attack.stealthy
    assert attack.performance_energy <= gain * (1 + 1e-7)
    assert attack.performance_energy >= 0.9 * gain or attack.horizon_needed > 10**7


@given(unshared_zero_loops())
def test_an_unshared_zero_or_null_space_makes_the_harm_grow(case):
    assert testbed.gain(case.loop).value == math.inf
    attack = attacks.worst_case(case.loop, impact=1e4)
    assert attack.stealthy
    assert attack.performance_energy >= 1e4
    if case.excess:
        short, long = (attacks.worst_case(case.loop, horizon=n, impact=1) for n in (2000, 4000))
        ratios = [a.performance_energy / a.residual_energy for a in (short, long)]
        assert math.log2(ratios[1] / ratios[0]) == pytest.approx(2 * case.excess, rel=0.03)
    else:
        assert attack.residual_energy < 1e-15


class Listed(testbed.Scenario):
    """Its draws are a fixed list, so that a test chooses how many samples are bounded."""

    def draw(self, count, rng):
        return rng.permutation(self.listed)[:, None]


@given(st.integers(1, 700), st.integers(1, 99), st.sampled_from([1.0, -1.0, 6.0]), st.booleans())
def test_the_var_is_bounded_exactly_when_enough_samples_are(samples, percent, infinite, enough):
    bounded = math.ceil(samples * Fraction(100 - percent, 100)) - (not enough)
    scenario = moving_zero(testbed.Uniform(0, 0.9))
    object.__setattr__(scenario, "__class__", Listed)
    listed = np.concatenate([np.linspace(0.5, 0, bounded), np.full(samples - bounded, infinite)])
    object.__setattr__(scenario, "listed", listed)
    result = testbed.risk(scenario, beta=percent / 100, samples=samples)
    assert result.unbounded + result.unstable == samples - bounded
    assert result.value_at_risk == (pytest.approx(4) if enough else math.inf)


@given(stable_loops(max_radius=0.9))
def test_the_sdp_equals_the_frequency_domain_gain(loop):
    gain = testbed.gain(loop).value
    try:
        assert testbed.certificate(loop, method="sdp").level == pytest.approx(gain, rel=1e-6)
    except testbed.NumericalError:  # It may give up, but only beside a zero that hugs the circle.
        assert min(abs(abs(zero.value) - 1) for zero in testbed.zeros(loop).zeros) < 2e-3


@given(stable_loops() | shared_zero_loops().map(lambda case: case.loop))
def test_the_free_gain_is_at_least_the_papers(loop):
    assert testbed.gain(loop, terminal="free").value >= testbed.gain(loop).value
