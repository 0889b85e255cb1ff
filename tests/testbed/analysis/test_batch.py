"""A stack's doubtful loops are settled together, with the verdicts that each gets alone."""

import math

import numpy as np
import pytest

import testbed
from testbed.linear.response import respond
from testbed.linear.scaling import scale
from testbed.linear.solvers import batch, level_set, peak
from testbed.linear.solvers.batch import Outcome, gains
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble
from tests.support import peers, physical, plants
from tests.support.models import awkward, fir, in_other_units, moving_zero
from verification.regression.planted import KINDS

MULTIPLE_ZEROS = {"shared_double_zero", "multiplicity_differs", "chain_differs"}


@pytest.fixture
def together(monkeypatch):
    """Fails if any loop is left to be treated on its own."""
    monkeypatch.setattr(batch, "careful", lambda _: pytest.fail("a loop was left over"))


def assert_as_alone(loops, may_fail=False):
    """Each loop has the verdict that it gets alone. Giving up counts only where it is allowed."""
    found = gains(loops)
    for value, outcome, *loop in zip(found.value, found.outcome, *loops, strict=True):
        try:
            with np.errstate(all="ignore"):
                alone = peak.find_peak(Matrices(*loop))
        except testbed.NumericalError:
            assert may_fail
            assert outcome == Outcome.FAILED
            continue
        blind = alone.blindness
        verdict = blind and (Outcome.UNBOUNDED if blind.decided else Outcome.UNDECIDED)
        assert outcome == (verdict or Outcome.BOUNDED)
        assert value == pytest.approx(alone.value, rel=1e-9 + alone.error)


@pytest.mark.usefixtures("together")
@pytest.mark.parametrize("kind", sorted(set(KINDS) - MULTIPLE_ZEROS))
def test_planted_gains(kind, long):
    for seed in range(100 if long else 4):
        case = KINDS[kind](np.random.default_rng(seed), 2 * (seed % 4))
        loop = in_other_units(case.loop, seed) if seed % 2 else case.loop
        found = gains(loop.matrices.pick(None))
        assert found.value[0] == pytest.approx(case.gain, rel=1e-7), seed
        assert found.outcome[0] == (Outcome.UNBOUNDED if case.gain == math.inf else Outcome.BOUNDED)


@pytest.mark.parametrize("kind", sorted(MULTIPLE_ZEROS))
def test_multiple_zeros_get_their_own_treatment(kind):
    for size in (0, 3):
        case = KINDS[kind](np.random.default_rng(size), size)
        assert gains(case.loop.matrices.pick(None)).value[0] == pytest.approx(case.gain, rel=1e-7)


@pytest.mark.usefixtures("together")
@pytest.mark.parametrize("kind", plants.KINDS)
def test_physical_plants(kind, long):
    for seed in range(10 if long else 1):
        rng = np.random.default_rng(seed)
        for _, scenario in plants.set_ups(kind(rng) if long else kind(rng, 6)):
            assert_as_alone(assemble(scenario, scenario.draw(2, rng)))


def test_sampled_chains_lags_and_platoons(long):
    for index in range(300 if long else 18):
        assert_as_alone(testbed.closed_loop(physical.draw(index)).matrices.pick(None))


@pytest.mark.parametrize("zero", [1, 0.9999])
@pytest.mark.parametrize("lags", [4, 8, 12])
def test_a_faint_response_is_not_drowned_by_dividing_out_a_zero(lags, zero):
    """A shared washout drives a row of lags. The first is harmed and the last is watched."""
    A = np.diag([0.5] + [0.9] * lags) + 0.1 * np.eye(lags + 1, k=-1)
    A[1, 0] = 0.1 * (0.5 - zero)
    at = np.eye(lags + 1)
    loop = testbed.ClosedLoop(A, at[:, :1] + 0.1 * at[:, 1:2], at[1:2], 0, at[-1:], 0)
    found = gains(loop.matrices.pick(None))
    assert_as_alone(loop.matrices.pick(None))
    assert found.outcome[0] == Outcome.BOUNDED
    assert found.value[0] == pytest.approx(19.0 ** (2 * lags - 2), rel=1e-2)


def test_no_sharp_peak_is_missed(long):
    compared = 0
    for seed in range(10_000 if long else 150):
        loop, marks = awkward(seed)
        stack = loop.matrices.pick(None)
        if not level_set.quick_peaks(stack).trusted[0]:
            compared += 1
            assert gains(stack).value[0] >= peers.refined_sweep(loop.matrices, marks) * (1 - 1e-7)
            assert_as_alone(stack)
    assert compared > 5


def test_a_zero_that_closes_in_on_the_circle():
    offsets = 10.0 ** -np.arange(3, 17)
    radii = np.concatenate([1 - offsets, [1], 1 + offsets])
    assert_as_alone(assemble(moving_zero(testbed.Uniform(0, 2)), radii[:, None]))


@pytest.mark.parametrize("angle", [0.0, 1.0])
def test_a_zero_that_is_ever_more_nearly_shared(angle):
    def taps(radius):
        return [1, -2 * radius * math.cos(angle), radius**2] if angle else [1, -radius]

    for miss in 10.0 ** -np.arange(2, 17):
        assert_as_alone(fir(taps(1 - miss), taps(1)).matrices.pick(None))


def test_a_loops_result_does_not_depend_on_its_stack():
    rng = np.random.default_rng(0)
    scenarios = [
        s for kind in (plants.beam, plants.masses) for _, s in plants.set_ups(kind(rng, 6))
    ]
    parts = [assemble(scenario, scenario.draw(2, rng)) for scenario in scenarios]
    loops = Matrices(*map(np.concatenate, zip(*parts, strict=True)))
    found = gains(loops)
    assert set(found.outcome) == {Outcome.BOUNDED, Outcome.UNBOUNDED}
    assert found.value.tolist() == [gains(loops.pick([i])).value[0] for i in range(len(loops.A))]


@pytest.mark.usefixtures("together")
@pytest.mark.parametrize(("harm", "gain"), [([2, 2], 4), ([1, 0], math.inf), ([0, 0], 0)])
def test_a_loop_with_no_states(harm, gain):
    B, C = np.zeros((1, 0, 2)), np.zeros((1, 1, 0))
    loop = Matrices(np.zeros((1, 0, 0)), B, C, np.array([[harm]], float), C, np.ones((1, 1, 2)))
    assert gains(loop).value[0] == pytest.approx(gain)


@pytest.mark.usefixtures("together")
def test_a_loop_with_no_channel_or_no_residual(paper):
    for scenario, gain in ((paper.with_channels((), ()), 0), (paper.with_residuals([]), math.inf)):
        assert gains(assemble(scenario, np.zeros((2, 1)))).value.tolist() == [gain, gain]


def test_dust_in_a_dead_time_does_not_spoil_the_scaling():
    scenario = plants.recycle(np.random.default_rng(0)).with_channels((), ["S1"])
    loop = testbed.closed_loop(scenario, at={"k": 1.05}).matrices
    states = respond(scale(loop).loop._replace(Cp=np.eye(30), Dp=0), 1.0)[0]
    assert 1e-3 < np.abs(states).max() < 1e3
