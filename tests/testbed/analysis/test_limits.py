"""The solver for several limits, against a semidefinite program and against closed forms."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal

import testbed
from testbed.linear.response import respond
from testbed.linear.solvers import cuts
from testbed.linear.solvers.batch import Outcome, gains
from testbed.linear.solvers.weighing import limited_impacts, stacked
from testbed.linear.system import Matrices
from tests.support.models import fir, generic
from verification.regression import systems


def by_sdp(loop, threshold, energy):
    """One storage matrix, and one multiplier for each residual and for the energy."""
    A, B, Cp, Dp, Cr, Dr = loop
    n, m = B.shape
    signals = [row[None] / math.sqrt(threshold) for row in np.hstack([Cr, Dr])]
    signals += [np.eye(m, n + m, n) / math.sqrt(energy)] if energy else []
    P, multipliers = cp.Variable((n, n), symmetric=True), cp.Variable(len(signals), nonneg=True)
    after, before, harm = np.hstack([A, B]), np.eye(n, n + m), np.hstack([Cp, Dp])
    supply = sum(multipliers[i] * (M.T @ M) for i, M in enumerate(signals)) - harm.T @ harm
    lmi = supply + before.T @ P @ before - after.T @ P @ after
    return cp.Problem(cp.Minimize(cp.sum(multipliers)), [lmi >> 0]).solve(solver="CLARABEL")


def each(loop, threshold=1.0, energy=None):
    return limited_impacts(loop.pick(None), threshold, energy, alarms=len(loop.Cr))


def assert_both_bounds_hold(loop, found, threshold=1.0, energy=None):
    """The weights give the value, and the sinusoids do as much harm within every limit."""
    assert found.outcome[0] == Outcome.BOUNDED
    above = gains(stacked(loop.pick(None), found.weights, threshold, energy)).value[0]
    assert above == pytest.approx(found.value[0], rel=1e-8)
    spent = 0.0
    for tone in found.sinusoids():
        at = tone.frequency or 1e-5 * tone.zeros  # Beside a zero at z = 1, where both vanish.
        a = np.exp(-1j * at * np.arange(len(tone.taps))) @ tone.taps
        harm, alarms = (np.abs(G @ a) ** 2 for G in respond(loop, at))
        own = np.vdot(a, a).real / (energy or math.inf)
        spent = spent + tone.share * np.append(alarms / threshold, own) / harm.sum()
    assert 1 / spent.max() == pytest.approx(found.value[0], rel=1e-7)


def consensus(edges, target, attacked, watched, leak=0.0):
    """``x' = −(L + leak) x + a`` under the bilinear map, which keeps every energy."""
    nodes = np.eye(np.max(edges) + 1)
    incidence = np.array([nodes[i] - nodes[j] for i, j in edges])
    C = nodes[[target, *watched]]
    A = -incidence.T @ incidence - leak * nodes
    system = A, nodes[:, attacked], C, np.zeros((len(C), len(attacked)))
    A, B, C, D, _ = scipy.signal.cont2discrete(system, 0.5, "bilinear")
    return Matrices(A, B, C[:1], D[:1], C[1:], D[1:])


def grid(side):
    nodes = np.arange(side * side).reshape(side, side)
    return [(a, b) for M in (nodes, nodes.T) for a, b in zip(M[1:].flat, M[:-1].flat, strict=True)]


@pytest.mark.parametrize("energy", [None, 0.3])
@pytest.mark.parametrize(
    ("channels", "residuals"), [(1, 2), (1, 5), (2, 2), (2, 4), (3, 3), (4, 7)]
)
def test_it_agrees_with_the_sdp(channels, residuals, energy, long):
    for seed in range(40 if long else 2):
        loop = generic(seed, 5, channels, 1 + seed % 3, residuals).matrices
        found = each(loop, 2.0, energy)
        accuracy = 1e-5 if found.value[0] < 1e4 else 1e-3  # The SDP loses digits on large gains.
        assert found.value[0] == pytest.approx(by_sdp(loop, 2.0, energy), rel=accuracy)
        assert_both_bounds_hold(loop, found, 2.0, energy)


def test_more_channels_than_residuals_need_the_energy_limit():
    loop = generic(0, 5, channels=4, residuals=2).matrices
    assert each(loop).outcome[0] == Outcome.UNBOUNDED
    assert each(loop, energy=50).value[0] == pytest.approx(by_sdp(loop, 1, 50), rel=1e-5)


def test_two_residuals_that_each_miss_a_frequency_need_a_mixture():
    """``|1 − 1/z|² + |1 + 1/z|² = 4``, and the two limits allow 2 of it in all."""
    both = systems.fork(systems.taps(1), systems.fork(systems.taps(1, -1), systems.taps(1, 1)))
    loop = systems.as_loop(both, 1).matrices
    found = each(loop)
    assert found.value[0] == pytest.approx(0.5, rel=1e-8)
    assert_both_bounds_hold(loop, found)


@pytest.mark.parametrize("side", [3, 5])
def test_only_the_neighbours_of_a_target_have_weight(side):
    """With every other node attacked, the target follows its four neighbours, held at 1 each."""
    target = side * side // 2
    others = [node for node in range(side * side) if node != target]
    loop = consensus(grid(side), target, others, others, leak=0.1)
    found = each(loop)
    assert found.value[0] == pytest.approx((4 / 4.1) ** 2, rel=2e-8)
    assert np.sort(found.weights[0])[-5:] == pytest.approx([0, 0.25, 0.25, 0.25, 0.25], abs=1e-3)


def test_a_residual_with_no_weight_may_be_all_that_sees_a_channel():
    """The second channel does no harm, so the best weights leave the stacked loop without rank."""
    loop = testbed.ClosedLoop(0.5, [[1, 0]], 1, None, [[0], [0], [1]], [[1, 0], [0, 1], [-1, 0]])
    found = each(loop.matrices)
    assert found.value[0] == pytest.approx(by_sdp(loop.matrices, 1, None), rel=1e-6)
    assert found.weights[0, 1] < 1e-7
    assert_both_bounds_hold(loop.matrices, found)


@pytest.mark.parametrize("name", ["zero at 1", "complex zero", "null space"])
def test_what_both_outputs_share_changes_nothing(name):
    core = systems.random_stable(np.random.default_rng(3), 4, 2, 5, 0.7)
    factor = {
        "zero at 1": systems.diagonal(systems.taps(1, -1), systems.taps(1)),
        "complex zero": systems.diagonal(systems.taps(1), systems.notch(1.0, 1)),
        "null space": systems.constant(np.array([[1.0, 0, 2], [0, 1, -1]])),
    }[name]
    loop = systems.as_loop(factor.then(core), 2).matrices
    found = each(loop)
    assert found.value[0] == pytest.approx(each(systems.as_loop(core, 2).matrices).value[0])
    assert_both_bounds_hold(loop, found)


def test_near_neighbours_become_one_sinusoid():
    """Two limits hold the two channels to a box, and the best attack is one corner of it."""
    loop = testbed.ClosedLoop(0.5, [[1, 2]], 1, None, [[0], [0]], np.eye(2)).matrices
    found = each(loop)
    assert found.value[0] == pytest.approx(36, rel=1e-8)
    assert np.count_nonzero(found.shares) == 2
    assert len(found.sinusoids()) == 1
    assert_both_bounds_hold(loop, found)


def test_a_peak_on_a_shared_zero():
    outputs = systems.fork(systems.taps(1, -1), systems.taps(2, -2))
    loop = systems.as_loop(systems.fork(systems.taps(1, 0, -1), outputs), 1).matrices
    found = each(loop)
    assert (found.value[0], found.frequency[0]) == pytest.approx((1, 0), abs=1e-7)
    assert_both_bounds_hold(loop, found)


def test_each_loop_of_a_stack_has_its_own_outcome():
    loops = [fir([1, 0], taps).matrices for taps in ([2, -1], [1, -1], [2, 1], [2, 1], [2, -2])]
    loops[2] = loops[2]._replace(A=loops[2].A + 2 * np.eye(len(loops[2].A)))
    loops[3] = loops[3]._replace(Cp=0 * loops[3].Cp, Dp=0 * loops[3].Dp)
    loops[4] = fir([3, -3], [2, -2]).matrices
    found = limited_impacts(Matrices(*map(np.stack, zip(*loops, strict=True))), 4.0)
    assert found.value == pytest.approx([4, math.inf, math.inf, 0, 9])
    assert list(found.outcome) == [0, Outcome.UNBOUNDED, Outcome.UNSTABLE, 0, 0]


@pytest.mark.parametrize("energy", [None, 3])
def test_a_stack_gives_what_its_loops_give_alone(energy):
    """Every other loop has a zero at z = 1 in both outputs, as under integral action."""
    cores = [systems.random_stable(np.random.default_rng(s), 4, 2, 6, 0.7) for s in range(6)]
    factors = [systems.diagonal(systems.taps(1, -zero), systems.taps(1)) for zero in (1, 0.5)] * 3
    loops = [systems.as_loop(f.then(c), 2).matrices for f, c in zip(factors, cores, strict=True)]
    found = limited_impacts(Matrices(*map(np.stack, zip(*loops, strict=True))), 1, energy, alarms=4)
    assert found.value == pytest.approx(
        [each(loop, 1, energy).value[0] for loop in loops], rel=2e-8
    )


def test_an_alarm_may_watch_a_block_of_rows():
    loop = generic(1, 4).matrices
    doubled = loop._replace(Cr=np.repeat(loop.Cr, 2, axis=0), Dr=np.repeat(loop.Dr, 2, axis=0))
    found = limited_impacts(doubled.pick(None), 2.0, alarms=3)
    assert found.value == pytest.approx(each(loop).value, rel=2e-8)


def test_feedback_through_the_attack_changes_nothing():
    A, B, Cp, Dp, Cr, Dr = loop = generic(2, 4).matrices
    F = np.random.default_rng(0).normal(0, 0.03, B.T.shape)
    moved = Matrices(A + B @ F, B, Cp + Dp @ F, Dp, Cr + Dr @ F, Dr).pick(None)
    found = limited_impacts(moved, 1.0, 0.3, alarms=3, attack=(F, np.eye(2)))
    assert found.value == pytest.approx(each(loop, 1.0, 0.3).value, rel=2e-8)


def test_bounds_that_do_not_meet_are_a_failure(monkeypatch):
    monkeypatch.setattr(cuts, "MAX_CUTS", 1)
    found = each(generic(0, 5, residuals=4).matrices)
    assert (found.value[0], found.outcome[0]) == (math.inf, Outcome.FAILED)
