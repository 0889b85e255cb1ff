"""Networks with long paths, and the test of each gain on the matrices as they were given."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import testbed
from testbed.analysis.problem import Problem, solutions, solve
from testbed.linear.solvers import level_set
from testbed.linear.solvers.batch import Outcome
from tests.conftest import LONG
from tests.support import sparse
from tests.support.models import fir, generic, in_other_units
from verification.regression import networks


@pytest.mark.parametrize("seed", range(60) if LONG else (0, 1, 4, 7, 13, 19, 24, 29))
def test_the_gain_agrees_with_a_sweep_and_needs_no_careful_search(seed):
    loop = sparse.network(seed, 150)
    assert testbed.gain(loop).value == pytest.approx(sparse.swept_gain(loop), rel=1e-8)
    assert level_set.quick_peaks(Problem.at(loop).view.loop.pick(None)).trusted[0]


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_sweep_and_the_stack_on_a_network_with_long_tails(time):
    loop = networks.network(np.random.default_rng(1), 250, time, is_monitored=True)
    frequencies = [0, 0.1, 1, 3]
    curve = testbed.sweep(loop, frequencies)
    assert curve.ratio.values == pytest.approx(sparse.ratios(loop, frequencies), rel=1e-8)
    known = sparse.swept_gain(loop)
    assert (curve.gain, solve(Problem.at(loop)).impact[0]) == pytest.approx((known, known), 1e-8)


@pytest.mark.parametrize("seed", [0, 1, 6])
def test_the_zeros_of_a_long_network(seed):
    """With an invertible feedthrough, they are the poles of the inverse."""
    A, B, Cp, Dp, Cr, _ = (loop := sparse.network(seed, 120)).matrices
    Cr, Dr = B.T + Cr[: B.shape[1]], np.eye(B.shape[1])
    found = testbed.zeros(testbed.ClosedLoop(A, B, Cp, Dp, Cr, Dr, time=loop.time))
    values = [z.value for z in found.zeros for _ in range(z.multiplicity)]
    known = scipy.linalg.eigvals(A - B @ Cr)
    assert np.sort(np.real(values)) == pytest.approx(np.sort(known.real), abs=1e-8)


def test_the_units_of_a_networks_states_change_nothing():
    loop = sparse.network(0, 100)
    assert testbed.gain(in_other_units(loop, 0)).value == pytest.approx(testbed.gain(loop).value)


@pytest.mark.parametrize(("before", "after"), [(0, 40), (50, 0), (30, 50)])
@pytest.mark.parametrize(("leak", "step"), [(1, 0.5), (0.3, 0.5), (3, 0.5), (0.3, 1)])
def test_nodes_before_the_attack_or_after_the_target_change_nothing(before, after, leak, step):
    """In a one-way chain, the attack never reaches the first, and no output sees the others."""

    def chain(before, after):
        edges = [(node, node + 1) for node in range(before + 20 + after)]
        roles = {"actuators": [before], "residuals": [before + 19], "targets": [before + 20]}
        options = {"leak": leak, "directed": True, "sample_time": step}
        return testbed.Scenario.from_network(edges, **roles, **options)

    known, long = testbed.gain(chain(1, 0)).value, chain(1 + before, after)
    assert 0 < known < 2
    assert testbed.gain(long).value == pytest.approx(known)
    assert solve(Problem.at(long)).impact[0] == pytest.approx(known)


def spoil(monkeypatch, factor, times=np.inf):
    """Let the search on one loop be wrong by a factor, the first so many times."""
    right, calls = solutions.find_peak, []

    def wrong(loop):
        calls.append(peak := right(loop))
        return replace(peak, value=peak.value * factor) if len(calls) <= times else peak

    monkeypatch.setattr(solutions, "find_peak", wrong)


LOOPS = {
    "discrete": generic(0, 5),
    "continuous": sparse.network(2, 20),
    "a peak on a shared zero": fir([1, 0, -1], [1, -1]),
    "an integrator": testbed.ClosedLoop(np.diag([1, 0.5]), [[1], [1]], [[1, 1]], 0, [[1, 0]], 1),
    "a peak at infinite frequency": testbed.ClosedLoop(-1, 1, -1, 2, 0, 1, time="continuous"),
}


@pytest.mark.parametrize("factor", [1e18, 1 + 1e-5, 0.5])
@pytest.mark.parametrize("name", LOOPS)
def test_a_gain_that_the_given_matrices_refute_is_withheld(name, factor, monkeypatch):
    spoil(monkeypatch, factor)
    with pytest.raises(testbed.NumericalError, match="the gain is withheld"):
        testbed.gain(LOOPS[name])


@pytest.mark.parametrize("options", [{}, {"energy": 0.5}], ids=str)
@pytest.mark.parametrize("name", ["discrete", "continuous", "an integrator"])
def test_a_refuted_gain_is_sought_again_in_rotated_states(name, options, monkeypatch):
    right = testbed.gain(LOOPS[name], **options)
    spoil(monkeypatch, 100, times=1)
    again = testbed.gain(LOOPS[name], **options)
    assert again._solution.view.rotation is not None
    assert again.value == pytest.approx(right.value, rel=1e-7)


def test_the_certificate_of_a_rotated_loop_is_in_the_users_states(monkeypatch):
    right = testbed.certificate(LOOPS["discrete"])
    spoil(monkeypatch, 100, times=1)
    assert pytest.approx(right.P, rel=1e-3) == testbed.certificate(LOOPS["discrete"]).P


@pytest.mark.parametrize("name", LOOPS)
def test_the_stack_solves_a_refuted_loop_alone_or_withholds_it(name, monkeypatch):
    right, gains = testbed.gain(LOOPS[name]), solutions.gains

    def wrong(loops, **options):
        found = gains(loops, **options)
        return replace(found, value=3 * found.value)

    monkeypatch.setattr(solutions, "gains", wrong)
    assert solve(Problem.at(LOOPS[name])).impact[0] == pytest.approx(right.impact)
    spoil(monkeypatch, 3)
    assert solve(Problem.at(LOOPS[name])).outcome[0] == Outcome.FAILED
