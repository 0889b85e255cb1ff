"""The bound on one attack against many plants, beside the exact gain of the plants side by side."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

import testbed
from testbed.analysis.robust import spectrum
from testbed.analysis.robust.bound import robust_impact
from testbed.analysis.robust.plants import side_by_side
from testbed.linear.response import respond
from testbed.linear.solvers.weighing import limited_impacts
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble
from tests.support.many_plants import stacked_sdp
from tests.support.models import awkward, fir, generic
from tests.support.physical import platoon_of
from verification.regression import systems


def bound(loops, threshold=1.0, energy=None, shares=None, **options):
    if isinstance(loops, list):
        loops = Matrices(*map(np.stack, zip(*loops, strict=True)))
    shares = np.ones(len(loops.A)) if shares is None else np.array(shares, float)
    with np.errstate(all="ignore"):
        return robust_impact(loops, shares, threshold, energy, **options)


def assert_exact(loops, energy=None, alarms=1):
    """The bound is above the level sets' impact of one large loop, and close to it."""
    stack = Matrices(*map(np.stack, zip(*loops, strict=True)))
    joint = side_by_side(stack).pick(None)
    exact = limited_impacts(joint, 1.0, energy, alarms=alarms * len(loops)).value[0] / len(loops)
    found = bound(loops, energy=energy, alarms=alarms)
    assert exact * (1 - 1e-7) <= found.value <= exact * (1 + 3e-4)
    assert exact * (1 - 3e-4) <= found.lower <= exact * (1 + 1e-7)


def varied(loop, seed, size, count=3):
    rng = np.random.default_rng(seed)
    return [
        Matrices(loop.A, *(M * (1 + size * rng.uniform(-1, 1, M.shape)) for M in loop[1:]))
        for _ in range(count)
    ]


def drawn(scenario, count):
    return assemble(scenario, scenario.draw(count, np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("name", "harm"), [("paper", 200), ("tank-nonminimum-phase", 459), ("power-network", 3.9)]
)
def test_the_built_in_cases(name, harm):
    scenario = testbed.load(name)
    found = bound(drawn(scenario, 200), scenario.threshold)
    assert found.value == pytest.approx(harm, rel=0.01)
    assert found.lower == pytest.approx(found.value, rel=3e-4)


def test_it_agrees_with_the_published_sdp(paper):
    loops = drawn(paper, 3)
    assert bound(loops).value == pytest.approx(stacked_sdp(loops, 1.0), rel=3e-4)


def test_resonances_and_near_cancellations_of_every_width(long):
    # At seeds 91 and 166 the prices start at an extreme, far from the best weights.
    for seed in range(200) if long else (0, 1, 2, 4, 91, 166):
        assert_exact(varied(awkward(seed)[0].matrices, seed, 1e-2 if seed % 3 < 2 else 1e-7))


@pytest.mark.parametrize(("energy", "alarms"), [(None, 3), (0.5, 1), (0.5, 3)])
def test_further_limits(energy, alarms):
    assert_exact(varied(generic(1, 4).matrices, 0, 0.2), energy, alarms)


def hidden_dip(gain):
    """A residual with a notch 1e-6 wide, which no pole gives away."""
    zero = (1 - 1e-6) * np.exp(1.234j)
    notch = systems.taps(*np.poly([zero, zero.conjugate()]).real)
    harm = systems.taps(gain, 0, 0)
    return systems.as_loop(systems.fork(harm, notch), 1).matrices


def test_a_narrow_peak_at_a_zero_of_the_residual():
    assert_exact([hidden_dip(1.0), hidden_dip(2.0)])


def test_a_peak_that_only_the_residuals_zeros_show(monkeypatch):
    """Both outputs nearly vanish, so the ratio is flat at any distance that a grid would have."""
    harm, alarm = (np.poly((1 - depth) * np.exp([1.234j, -1.234j])).real for depth in (2e-7, 1e-7))
    loops = [fir(harm, size * alarm).matrices for size in (1.0, 0.5)]
    assert bound(loops).value == pytest.approx(4, rel=3e-4)
    monkeypatch.setattr(spectrum, "residual_zeros", lambda loop: np.empty(0, complex))
    assert bound(loops).value < 2


def test_a_resonance_of_one_plant_that_never_binds():
    def plant(width, angle, alarm):
        A = (1 - width) * systems.rotation(angle)
        return testbed.ClosedLoop(A, [[width], [0]], [[20, 0]], 1, None, alarm).matrices

    assert_exact([plant(0.5, 0.1, 1.0)._replace(Cp=np.zeros((1, 2))), plant(1e-7, 2.0, 0.1)])


def test_plants_that_are_each_unbounded_can_cover_for_each_other():
    loops = [fir([1, 0], [1, -1]).matrices, fir([1, 0], [1, 1]).matrices]
    assert bound(loops).value == pytest.approx(0.5, rel=3e-4)
    assert bound([loops[0], loops[0]._replace(Cp=loops[0].Cp + 1)]).value == math.inf
    near = fir([1, 0], [1, -1 + 1e-5]).matrices
    assert bound([loops[0]] * 5 + [near]).value == pytest.approx(1e10, rel=3e-4)


def test_null_spaces_that_differ_leave_no_room():
    loops = varied(generic(0, 3, channels=3, residuals=1).matrices, 0, 0.3, count=5)
    assert bound(loops[:2]).value == math.inf
    assert_exact(loops)


@pytest.mark.parametrize("name", ["zero at 1", "double zero at -1", "complex zero", "null space"])
def test_what_all_the_outputs_share_changes_nothing(name):
    factor = {
        "zero at 1": systems.diagonal(systems.taps(1, -1), systems.taps(1)),
        "double zero at -1": systems.diagonal(systems.taps(1, 2, 1), systems.taps(1, 1)),
        "complex zero": systems.diagonal(systems.taps(1), systems.notch(1.0, 1)),
        "null space": systems.constant(np.array([[1.0, 0, 2], [0, 1, -1]])),
    }[name]
    cores = [systems.random_stable(np.random.default_rng(s), 3, 2, 4, 0.7) for s in range(3)]
    plain = bound([systems.as_loop(core, 2).matrices for core in cores])
    found = bound([systems.as_loop(factor.then(core), 2).matrices for core in cores])
    assert found.value == pytest.approx(plain.value, rel=3e-4)


def test_a_narrow_peak_on_top_of_a_shared_zero():
    loops = [fir([1, -1, 0], size * np.poly([1, 1 - 1e-4])).matrices for size in (1.0, 2.0)]
    assert 0.25e8 * (1 - 1e-6) <= bound(loops).value <= 0.25e8 * 1.01


def test_a_peak_that_sampling_has_hidden_beside_a_shared_zero():
    """The platoon's gain is four times what any frequency response in double precision shows."""
    scenario = platoon_of(3, 0.02)
    loop = testbed.closed_loop(scenario).matrices
    found = bound([loop, loop])
    assert found.lower <= testbed.gain(scenario).impact <= found.value
    assert found.value <= found.lower * (1 + found.error) * 1.01


def test_a_zero_that_one_plants_harm_lacks_is_unbounded():
    sharing, lacking = fir([1, -1], [1, -1]).matrices, fir([1, -0.9], [1, -1]).matrices
    assert bound([sharing, sharing]).value == pytest.approx(1, rel=3e-4)
    assert bound([sharing, sharing, lacking]).value == math.inf


def test_an_uncertain_resonance_makes_many_plants_bind():
    loop = {"A": [["1.8 * c", -0.81], [1, 0]], "B": [[1], [0]], "Cp": [[1, 0]], "Dp": 0}
    loop |= {"Cr": [[1, 0]], "Dr": 0.01}
    loops = drawn(testbed.Scenario.from_loop(loop, parameters={"c": testbed.Uniform(0.5, 0.8)}), 40)
    Gp, Gr = (
        np.abs(G[..., 0, 0]) ** 2 for G in respond(loops, np.linspace(0, np.pi, 700)[:, None])
    )
    best = -linprog(-Gp.mean(axis=1), Gr.T, np.ones(40)).fun
    found = bound(loops)
    assert len(found.sinusoids) > 5
    assert best * (1 - 3e-3) <= found.lower <= found.value
    assert best <= found.value <= best * (1 + 3e-3)


def test_shares_weigh_the_harm_and_not_the_alarms():
    loops = [fir([1, 0], [2, 0]).matrices, fir([3, 0], [1, 0]).matrices]
    assert bound(loops, 2.0, shares=[1, 3]).value == pytest.approx(2 * (1 + 27) / 4 / 4)


def test_a_first_plant_that_is_not_harmed():
    loops = [fir([0, 0], [1, 0]).matrices, fir([2, 0], [1, 0]).matrices]
    assert bound(loops).value == pytest.approx(2)
    assert bound(loops[:1]).value == 0


@pytest.mark.parametrize("leak", [0.0, 0.3])
@pytest.mark.parametrize(("target", "watched"), [(3, 1), (6, 2), (2, 3)])
def test_continuous_chains(leak, target, watched):
    """Beside a dense sweep and a linear program. The attack enters at node 0."""
    edges = [(i, i + 1, "w" if i % 2 else 1.0) for i in range(7)]
    scenario = testbed.Scenario.from_network(
        edges,
        targets=[target],
        leak=leak,
        actuators=[0],
        residuals=[watched],
        parameters={"w": testbed.Uniform(0.5, 2)},
    )
    loops = drawn(scenario, 5)
    found = bound(loops, continuous=True)
    if watched > target:
        assert found.value == math.inf
        return
    s = 1j * np.geomspace(1e-5, 1e3, 400)[:, None, None, None]
    X = np.linalg.solve(s * np.eye(8) - loops.A, loops.B + 0 * s)
    harm, alarm = (np.abs(C @ X)[..., 0, 0] ** 2 for C in (loops.Cp, loops.Cr))
    most = alarm.max(axis=1)
    best = -linprog(-harm.mean(axis=1) / most, (alarm.T / most), np.ones(5)).fun
    assert best * (1 - 1e-7) <= found.value <= best * (1 + 3e-4)


@pytest.mark.parametrize("hops", [1, 12])
def test_a_continuous_peak_at_infinite_frequency(hops):
    """Two lags hang on the end of a chain. At high frequency they answer alike."""
    A = np.diag([-1.0] * hops + [-3, -2]) + np.diag([1.0] * hops + [0], -1)
    A[-1, hops - 1] = 1
    rows = np.eye(hops + 2)
    loops = [
        Matrices(A, rows[:, :1], size * rows[[-2]], np.zeros((1, 1)), rows[[-1]], np.zeros((1, 1)))
        for size in (1.0, 3.0)
    ]
    found = bound(loops, continuous=True)
    assert 5 <= found.value <= 5 * (1 + 3e-4)
    assert found.sinusoids[0].frequency > 30
