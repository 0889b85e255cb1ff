import math
from fractions import Fraction

import control
import numpy as np
import pytest
from scipy import signal

import testbed
from testbed import LQG, Controller, Detector, InputError, Kalman, Process, Scenario, Uniform
from testbed.linear.discretise import zero_order_hold
from testbed.model.stability import instability

A, B, C = np.array([[0.0, 1], [2, -1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
PENDULUM = Process(A, B, C, time="continuous")


def exact_hold(A, B, step, terms):
    """The series of the exponential, summed in rational numbers."""
    joint = np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]])
    joint = np.vectorize(Fraction, otypes=[object])(joint) * Fraction(step)
    total = term = np.eye(len(joint), dtype=object)
    for power in range(1, terms):
        term = term @ joint / power
        total = total + term
    return total[: len(A)].astype(float)


def chain(masses):
    return np.eye(masses, k=-1) - np.eye(masses), np.eye(masses, 1)


@pytest.mark.parametrize(
    ("A", "B", "step"),
    [
        (*signal.tf2ss(*signal.butter(8, 1e4, analog=True))[:2], 2.0**-15),
        (*chain(12), 2.0**-10),
        (np.array([[-8, 1], [0, -8 - 1e-9]]), B, 1.0),
    ],
    ids=["companion", "finely sampled chain", "close poles"],
)
def test_the_hold_is_accurate_in_every_entry(A, B, step):
    held = np.hstack(zero_order_hold(A, B, step))
    np.testing.assert_allclose(held, exact_hold(A, B, step, 60 if step == 1 else 32), rtol=1e-13)


def test_the_hold_keeps_a_slow_pole_beside_a_fast_one():
    transition, held = zero_order_hold(np.diag([-1e9, -1e-3, -30.0]), np.ones((3, 1)), 1.0)
    np.testing.assert_allclose(np.diag(transition), [0, math.exp(-1e-3), math.exp(-30)], rtol=1e-13)
    assert held[1, 0] == pytest.approx(-math.expm1(-1e-3) / 1e-3, rel=1e-14)


def test_designs_in_a_continuous_loop_match_python_control():
    scenario = Scenario(PENDULUM, LQG(Q=[3, 1], R=0.5, W=2), Kalman(V=0.1))
    assert scenario.is_continuous
    assert scenario.sample_time == 0
    poles = [
        control.lqr(A, B, np.diag([3, 1]), 0.5)[2],
        control.lqe(A, np.eye(2), C, 2 * np.eye(2), 1)[2],
        control.lqe(A, np.eye(2), C, np.eye(2), 0.1)[2],
    ]
    loop = testbed.closed_loop(scenario)
    assert loop.time == "continuous"
    np.testing.assert_allclose(np.poly(loop.A), np.poly(np.concatenate(poles)), rtol=1e-5)


@pytest.mark.parametrize("step", [None, 0.1])
def test_designs_for_hidden_states_use_the_signals_alone(step):
    def designed(T):
        inverse = np.linalg.inv(T)
        process = Process(
            T @ A @ inverse, T @ B, C @ inverse, 0.7, time="continuous", hidden_states=True
        )
        return Scenario(process, LQG(Q=3, W=2), Kalman(W=2), sample_time=step)

    b, other = (
        designed(T).realise(np.empty((1, 0))) for T in (np.eye(2), np.array([[1, 5], [0, 9]]))
    )
    np.testing.assert_allclose(b.Cc @ b.Bc, other.Cc @ other.Bc)
    solve = control.care if step is None else control.dare
    Ad, Bd = b.A[0], b.B[0]
    F = solve(Ad, Bd, 3 * C.T @ C, 1 + 3 * 0.49, 3 * 0.7 * C.T, np.eye(2), method="scipy")[2]
    K = solve(Ad.T, C.T, 2 * Bd @ Bd.T, 1 + 2 * 0.49, 2 * 0.7 * Bd, np.eye(2), method="scipy")[2]
    np.testing.assert_allclose(b.Cc[0], -F)
    np.testing.assert_allclose(b.Ke[0], K.T)


def test_a_continuous_detector_is_sampled_by_tustins_rule():
    detector = Detector("-a", 2, 3, 4, 5, 6, time="continuous")
    scenario = Scenario(PENDULUM, LQG(), detector, sample_time=0.2, parameters={"a": Uniform(1, 2)})
    b = scenario.realise(np.array([[1.2]]))
    ours = control.ss(
        b.Ae[0], np.hstack([b.Be[0], b.Ke[0]]), b.Ce[0], np.hstack([b.De[0], b.Ee[0]]), 0.2
    )
    theirs = control.c2d(control.ss(-1.2, [[2, 3]], 4, [[5, 6]]), 0.2, "tustin")
    np.testing.assert_allclose(ours(0.3j), theirs(0.3j))


@pytest.mark.parametrize(
    ("blocks", "step", "message"),
    [
        ((PENDULUM, Controller(0.5, 1, 1), Kalman()), None, "the controller is discrete"),
        ((PENDULUM, LQG(), Detector(0.5, 1, 1, 1)), None, "the detector is discrete"),
        ((Process(0.5, 1, 1), Controller(0, 1, 1, time="continuous"), Kalman()), None, "missing"),
        ((PENDULUM, Controller(4, 1, 1, time="continuous"), Kalman()), 0.5, "pole at 2/sample"),
        ((Process(np.eye(2), B, [1, 1], time="continuous"), LQG(), Kalman()), None, "at s = 1 "),
    ],
)
def test_blocks_that_cannot_be_joined_are_refused(blocks, step, message):
    with pytest.raises(InputError, match=message):
        Scenario(*blocks, sample_time=step)


def test_a_sample_time_holds_the_attack_on_a_continuous_loop_or_a_network(tmp_path):
    loop = testbed.ClosedLoop(-2, 1, 1, 0, 0, 1, time="continuous")
    held = testbed.closed_loop(Scenario.from_loop(loop, sample_time=0.5))
    assert held.time == "discrete"
    assert (held.A.item(), held.B.item()) == pytest.approx((math.exp(-1), (1 - math.exp(-1)) / 2))
    pair = Scenario.from_network([(1, 2)], targets=[2], leak=1, sample_time=0.5)
    testbed.save(pair, tmp_path / "pair.toml")
    poles = np.linalg.eigvalsh(testbed.closed_loop(testbed.load(tmp_path / "pair.toml")).A)
    assert poles == pytest.approx(np.exp([-1.5, -0.5]))


def test_a_static_controller_keeps_its_dt():
    lag = control.tf([1], [1, 1])
    for static in control.tf([-5], [1], dt=1), control.ss([], [], [], -5, dt=1):
        with pytest.raises(testbed.UnstableLoopError):
            testbed.gain(Scenario(lag, static, Kalman()))
        assert Scenario(lag, None, Kalman()).with_controller(static).sample_time == 1
        with pytest.raises(InputError, match="It is sampled at 1"):
            Scenario(lag, static, Kalman(), sample_time=0.1)
    assert Scenario(lag, signal.dlti([-5], [1], dt=0.1), Kalman()).sample_time == 0.1
    assert Scenario(lag, control.tf([-5], [1]), Kalman()).is_continuous
    with pytest.raises(InputError, match="sample_time is missing"):
        Scenario(lag, control.tf([-5], [1], dt=True), Kalman())


def test_a_continuous_instability_is_told_by_its_pole():
    scenario = Scenario(Process(-1, 1, 1, time="continuous"), Controller(D=3), Detector(E=1))
    message = str(instability(scenario, scenario.point()))
    assert "real part is 2)" in message
    assert "sign reversed" in message
