import math

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import testbed


def continuous(*matrices, **options):
    return testbed.ClosedLoop(*matrices, time="continuous", **options)


def integrated(loop, signal, step):
    """Both energies by an adaptive integrator, and the tail by a Lyapunov equation."""
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    state = np.zeros(len(A) + 2)
    for a in signal:

        def slope(_, w, a=a):
            x = w[:-2]
            return np.r_[
                A @ x + B @ a, ((Cp @ x + Dp @ a) ** 2).sum(), ((Cr @ x + Dr @ a) ** 2).sum()
            ]

        path = scipy.integrate.solve_ivp(slope, (0, step), state, "DOP853", rtol=1e-12, atol=1e-14)
        state = path.y[:, -1]
    x = state[:-2]
    later = [x @ scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C) @ x for C in (Cp, Cr)]
    return tuple(state[-2:] + later)


def energies(run):
    return float(run.performance_energy), float(run.residual_energy)


@pytest.mark.parametrize("step", [1e-5, 0.1, 7.0])
def test_both_energies_are_the_integrals(step):
    rng = np.random.default_rng(1)
    shapes = (4, 2), (2, 4), (2, 2), (3, 4), (3, 2)
    A = rng.standard_normal((4, 4)) - 3 * np.eye(4)
    loop = continuous(A, *(rng.standard_normal(shape) for shape in shapes))
    signal = rng.standard_normal((6, 2))
    run = testbed.simulate(loop, signal, step=step)
    assert energies(run) == pytest.approx(integrated(loop, signal, step), rel=1e-9)
    assert float(run.time[3]) == 3 * step
    np.testing.assert_allclose(run.y_r, run.x.values @ loop.Cr.T + run.a.values @ loop.Dr.T)


def test_the_far_end_of_a_chain_keeps_its_digits():
    """Its energy over one short step is 1e-31 of the near end's."""
    n, step = 6, 0.01
    loop = continuous(np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n), 0, np.eye(n)[-1:], 0)
    exact = mpmath.quad(
        lambda t: (1e15 * mpmath.gammainc(n, 0, t, regularized=True)) ** 2, [0, step]
    )
    run = testbed.simulate(loop, [1e15], step=step, tail=False)
    assert float(run.residual_energy) == pytest.approx(float(exact), rel=1e-11)


def test_a_stiff_loop():
    loop = continuous(np.diag([-1e-3, -1e6]), [[1e-3], [1e6]], [[1, 0]], 0, [[0, 1]], 0)
    slow, quick = (10 - (1 - math.exp(-10 * rate)) / rate for rate in (1e-3, 1e6))
    run = testbed.simulate(loop, [1.0], step=10)
    assert energies(run) == pytest.approx((slow, quick), rel=1e-11)


PAIR = [[-1, 1], [1, -1]], [[1], [0]]


def test_a_laplacian_comes_to_rest_only_if_the_attack_sums_to_zero():
    loop = continuous(*PAIR, [[0, 1]], 0, [[1, 0]], 0, threshold=1e5)
    leaky = continuous(np.array(PAIR[0]) - 1e-9 * np.eye(2), PAIR[1], [[0, 1]], 0, [[1, 0]], 0)
    run = testbed.simulate(loop, [1.0, -0.3, -0.7], step=0.5)
    assert run.at_rest
    assert energies(run) == pytest.approx(integrated(leaky, [[1], [-0.3], [-0.7]], 0.5), rel=1e-6)
    pushed = testbed.simulate(loop, [1.0], step=0.5)
    assert (bool(pushed.at_rest), *energies(pushed)) == (False, math.inf, math.inf)
    assert float(pushed.alarm_time) == pytest.approx(1e5 / 0.25**2, rel=1e-5)
    assert float(pushed.harm_before_alarm) == pytest.approx(1e5, rel=1e-5)


def test_a_residual_of_differences_does_not_see_the_offset():
    run = testbed.simulate(continuous(*PAIR, [[0, 1]], 0, [[1, -1]], 0), [1.0], step=0.5)
    difference = continuous(-2, 1, 1, 0, 1, 0)
    assert energies(run) == pytest.approx((math.inf, integrated(difference, [[1]], 0.5)[1]))
    assert run.stealthy


@pytest.mark.parametrize("A", [[[0.1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 1], [-1, 0]]])
def test_a_loop_that_grows_or_rings_for_ever_is_unstable(A):
    with pytest.raises(testbed.UnstableLoopError):
        testbed.simulate(continuous(A, [[0], [1]], [[1, 0]], 0, [[1, 0]], 0), [1.0], step=0.1)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_each_residual_has_its_own_energy_and_alarm(time):
    loop = testbed.ClosedLoop(None, None, None, 3, None, [[1], [2], [0.1]], time=time, alarm="each")
    run = testbed.simulate(loop, [0.3] * 15, step=1)
    np.testing.assert_allclose(run.residual_energies, [1.35, 5.4, 0.0135])
    np.testing.assert_array_equal(run.alarm_times, [11, 2, math.nan])
    assert (float(run.alarm_time), float(run.residual_energy)) == pytest.approx((2, 5.4))
    assert float(run.harm_before_alarm) == pytest.approx(2 * 0.81)
    assert run.residual_output.values.tolist() == ["R1", "R2", "R3"]
    assert testbed.simulate(loop, [0.49], step=1).stealthy  # Their sum is over the threshold.


def test_the_step_comes_from_the_signal_or_is_asked_for(paper):
    loop = continuous(-1, 1, 1, 0, 0, 1)
    run = testbed.simulate(loop, [1.0, 2.0], step=0.25)
    for signal in (run, run.a, run.a.to_pandas()):
        assert energies(testbed.simulate(loop, signal)) == pytest.approx(energies(run))
    for model, signal, options, words in [
        (loop, [1.0], {}, "needs a step"),
        (loop, [1.0], {"step": -1}, "step is -1"),
        (loop, run.a.isel(time=[0, 1, 3]), {}, "equal steps"),
        (loop, [1.0], {"step": 1, "noise": testbed.Noise(0.1)}, "sample_time"),
        (paper, [[1, 0]], {"step": 0.3}, "is sampled every"),
    ]:
        with pytest.raises(testbed.InputError, match=words):
            testbed.simulate(model, signal, **options)
