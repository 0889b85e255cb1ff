import control
import numpy as np
import pytest

from testbed.errors import InputError
from testbed.model.assembly import assemble, closed_loop
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.design import LQG, Kalman
from testbed.model.loop import ClosedLoop
from testbed.model.parameters import Uniform
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario
from testbed.model.stability import instability


def random_scenario(rng):
    """Each matrix is uncertain or not by chance, which takes every path through the assembly."""

    def block(kind, states):
        sizes = {"state": states, "actuator": 2, "sensor": 3}
        matrices = {}
        for key, axes in kind.LAYOUT.items():
            nominal, term = 0.4 * rng.normal(size=(2, *(sizes.get(axis, 2) for axis in axes)))
            forms = [nominal, {"nominal": nominal, "terms": {"d": term}}, 0 * nominal]
            matrices[key] = forms[rng.integers(3 if key == "D" else 2)]
        return kind(**matrices)

    return Scenario(
        block(Process, 3),
        block(Controller, 2),
        block(Detector, 4),
        parameters={"d": Uniform(-1, 1)},
        actuators=["A2"],
        sensors=["S3", "S1"],
    )


@pytest.mark.parametrize("seed", range(25))
def test_the_loop_obeys_the_equations_of_the_blocks(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    values = scenario.draw(3, rng)
    stack = assemble(scenario, values)
    loop, b = stack.pick(2), Blocks(*(matrix[2] for matrix in scenario.realise(values)))
    state, a = rng.normal(size=9), rng.normal(size=3)
    x, z, s = np.split(state, [3, 5])
    on_u, on_y = np.array([0, a[0]]), np.array([a[2], 0, a[1]])
    equations = np.block([[np.eye(2), -b.Dc], [-b.D, np.eye(3)]])
    u, y = np.split(np.linalg.solve(equations, np.r_[b.Cc @ z, b.C @ x + b.D @ on_u + on_y]), [2])
    later = np.r_[b.A @ x + b.B @ (u + on_u), b.Ac @ z + b.Bc @ y, b.Ae @ s + b.Be @ u + b.Ke @ y]
    np.testing.assert_allclose(loop.A @ state + loop.B @ a, later)
    np.testing.assert_allclose(loop.Cp @ state + loop.Dp @ a, b.CJ @ x + b.DJ @ (u + on_u))
    np.testing.assert_allclose(loop.Cr @ state + loop.Dr @ a, b.Ce @ s + b.De @ u + b.Ee @ y)
    for whole, single in zip(stack, assemble(scenario, values[2:]), strict=True):
        assert whole.flags.c_contiguous
        np.testing.assert_array_equal(whole[2], single[0])


def test_a_closed_loop_comes_back_as_it_was():
    loop = ClosedLoop(*np.random.default_rng(0).normal(size=(6, 2, 2)), threshold=3)
    np.testing.assert_array_equal(closed_loop(loop).matrices, loop.matrices)
    assert closed_loop(loop).threshold == 3


@pytest.mark.parametrize(
    ("gain", "detector", "message"),
    [
        (1.0, 0.0, "radius 2.5.*stable with the controller's sign reversed"),
        (0.1, 0.0, "process has 1.5.*does not mend it"),
        (-1.0, 1.2, r"radius 1.2\)\. The detector is unstable"),
    ],
)
def test_instability_names_the_block(gain, detector, message):
    scenario = Scenario(Process(1.5, 1, 1), Controller(D=gain), Detector(A=detector), name="rig")
    with pytest.raises(InputError, match="rig: the loop is unstable.*" + message):
        raise instability(scenario, scenario.point())


def test_designs_separate_with_feedthrough():
    A, B, C, D = np.random.default_rng(3).normal(size=(4, 3, 3))
    scenario = Scenario(Process(A, B, C, D), LQG(R=[1, 2, 3]), Kalman(W=5))
    regulator = control.dlqr(A, B, np.eye(3), np.diag([1, 2, 3]))[2]
    observers = [control.dlqr(A.T, C.T, W * np.eye(3), np.eye(3))[2] for W in (1, 5)]
    loop = closed_loop(scenario)
    np.testing.assert_allclose(np.poly(loop.A), np.poly(np.r_[regulator, *observers]), atol=1e-6)
    agreeing = np.tile([1.0, -2.0, 0.5], 3)  # Both estimates equal the state.
    np.testing.assert_allclose(loop.Cr @ agreeing, 0, atol=1e-12)
    np.testing.assert_allclose(loop.Cr @ loop.A @ agreeing, 0, atol=1e-12)


def test_a_large_plant_gets_the_optimal_regulator():
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(160, 160)) / 12, rng.normal(size=(160, 3)), np.eye(3, 160)
    controller = LQG().design(A, B, C, np.zeros((3, 3)))
    optimal = control.dlqr(A, B, np.eye(160), np.eye(3))[0]
    np.testing.assert_allclose(-controller.C, optimal, atol=1e-8)


def test_a_stiff_plant_sampled_slowly_gets_a_design():
    A = -400 * np.eye(12) + 20 * np.eye(12, k=1) + 30 * np.eye(12, k=-1)
    process = Process(A, np.ones(12), np.ones(12), time="continuous")
    loop = closed_loop(Scenario(process, LQG(), Kalman(), sample_time=1))
    assert np.abs(np.linalg.eigvals(loop.A)).max() < 1e-6


@pytest.mark.parametrize(
    ("B", "C", "design", "message"),
    [
        ([0, 1], [1, 1], LQG(), "cannot be stabilised .*not stabilisable.*z = 1 "),
        ([1, 1], [0, 1], LQG(), "not detectable"),
        ([1, 1], [1, 1], LQG(Q=[0, 1]), "Give controller.Q weight"),
        ([1, 1], [1, 1], LQG(R=0), "controller.R must be symmetric and positive definite"),
        ([1, 1], [1, 1], LQG(Q=[1, 2, 3]), "controller.Q has shape"),
    ],
)
def test_a_design_that_cannot_work_says_why(B, C, design, message):
    with pytest.raises(InputError, match=message):
        Scenario(Process(np.diag([1, 0.5]), B, C), design, Kalman())
