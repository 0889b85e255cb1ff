import math
import re

import numpy as np
import pytest

import testbed
from testbed.linear.kernels.eigenvalues import eigenvalues
from testbed.linear.kernels.squared import levelled, paired_eigenvalues
from testbed.linear.riccati import violation
from tests.support import peers
from tests.support.models import PAPER, fir, generic, in_other_units, matrices, opened
from verification.regression import planted, systems


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize("channels", PAPER)
def test_the_papers_nominal_gains(paper, channels, method):
    found = testbed.gain(opened(paper, channels), method=method)
    assert found.value == pytest.approx(PAPER[channels][0], rel=1e-6)


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_the_routes_agree_across_the_uncertainty(paper, solver):
    for delta, channels in zip(np.linspace(-0.5, 0.5, 20), [*PAPER] * 2, strict=True):
        scenario, at = opened(paper, channels), {"delta": delta}
        proof = testbed.certificate(scenario, method="sdp", solver=solver, at=at)
        assert proof.level == pytest.approx(testbed.gain(scenario, at=at).value, rel=1e-6)


@pytest.mark.parametrize("kind", planted.KINDS)
def test_planted_gains_in_any_units(kind, long):
    for seed in range(200 if long else 8):
        case = planted.KINDS[kind](np.random.default_rng([7, seed]), seed % 8)
        found = testbed.gain(in_other_units(case.loop, seed) if seed % 2 else case.loop)
        assert found.value == pytest.approx(case.gain, rel=1e-7, abs=0)
        assert found.decided


@pytest.mark.parametrize("kind", planted.KINDS)
def test_the_sdp_is_right_or_raises(kind):
    case = planted.KINDS[kind](np.random.default_rng(3), 3)
    try:
        value = testbed.gain(in_other_units(case.loop, 3), method="sdp").value
    except testbed.NumericalError:
        assert kind in ("sharp_resonance", "complex_zero_just_inside")
    else:
        assert value == pytest.approx(case.gain, rel=1e-6, abs=0)


def test_an_sdp_that_misses_its_accuracy_raises(paper, monkeypatch):
    from testbed.linear.solvers import sdp

    monkeypatch.setattr(sdp, "SETTINGS", {"scs": {"max_iters": 5}})
    with pytest.raises(testbed.NumericalError, match="cannot reach"):
        testbed.gain(paper, method="sdp")


def test_the_sdp_is_refused_where_it_would_take_hours():
    with pytest.raises(testbed.InputError, match="81 states"):
        testbed.gain(generic(0, 81), method="sdp")


def test_the_dual_is_a_stationary_covariance_that_attains_the_gain(paper):
    A, B, Cp, Dp, Cr, Dr = loop = matrices(paper)
    proof = testbed.gain(paper, method="sdp").certificate
    Z, step = proof.dual, np.hstack([A, B])
    harm, alarm = (np.trace(M @ Z @ M.T) for M in (np.hstack([Cp, Dp]), np.hstack([Cr, Dr])))
    np.testing.assert_allclose(step @ Z @ step.T, Z[:6, :6], atol=1e-5)
    assert (harm, alarm) == pytest.approx((208.864398, 1), rel=1e-6)
    assert violation(loop, proof.P, proof.level) < 1e-8


@pytest.mark.parametrize("kind", ["plain", "shared_double_zero", "shared_null_space", "no_impact"])
def test_the_riccati_certificate_satisfies_the_original_lmi(kind):
    case = planted.KINDS[kind](np.random.default_rng(1), 4)
    proof = testbed.certificate(case.loop)
    assert proof.level == pytest.approx(case.gain, rel=1e-6)
    assert violation(case.loop.matrices, proof.P, proof.level) < 1e-10
    if case.gain:
        assert violation(case.loop.matrices, proof.P, 0.9 * proof.level) > 1e-6


def test_both_witnesses_on_a_large_loop():
    loop = generic(1, 150)
    found, proof = testbed.gain(loop), testbed.certificate(loop)
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    x = np.linalg.solve(np.exp(1j * found.frequency) * np.eye(150) - A, B @ found.direction)
    harm, alarm = (np.linalg.norm(C @ x + D @ found.direction) for C, D in ((Cp, Dp), (Cr, Dr)))
    assert (harm / alarm) ** 2 == pytest.approx(found.value, rel=1e-9)
    assert proof.level == pytest.approx(found.value, rel=1e-6)
    assert violation(loop.matrices, proof.P, proof.level) < 1e-10


def test_nothing_certifies_an_unbounded_gain(vehicle):
    with pytest.raises(testbed.InputError, match="unbounded"):
        testbed.certificate(vehicle)


@pytest.mark.parametrize("weights", [(1e6, 1e-6), (1e-6, 1e6)])
def test_the_units_of_single_outputs_do_not_move_the_verdict(weights):
    rng = np.random.default_rng(5)
    for case in (
        planted.other_chain(rng, 2, 0.0),
        planted.shared(rng, 2, planted.notches(0, [1, 0])),
    ):
        A, B, Cp, Dp, Cr, Dr = case.loop.matrices
        W = np.diag(weights)
        loop = testbed.ClosedLoop(A, B, W @ Cp, W @ Dp, W @ Cr, W @ Dr)
        assert testbed.gain(loop).bounded == (case.gain < math.inf)


def test_a_zero_too_close_to_decide_says_so():
    found = testbed.gain(fir([1], [1, -1 + 1e-13]))
    assert (found.value, found.decided) == (math.inf, False)
    assert "double precision" in found.reason


def test_a_gain_with_few_digits_says_so():
    distance = 2.0**-33
    found = testbed.gain(fir([1], [1, -1 + distance]))
    assert found.value == pytest.approx(distance**-2, rel=found.error)
    assert "Double precision" in found.notes[0]


def test_a_pole_too_close_to_decide_raises():
    loop = testbed.ClosedLoop([[-1 + 1e-15]], [[1]], [[1]], [[0]], [[0]], [[1]])
    with pytest.raises(testbed.NumericalError, match="double precision"):
        testbed.gain(loop)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("zero_at_minus_1", "z = -1 .* 3.14159 rad/sample.* A1; y_p does not have this zero"),
        ("multiplicity_differs", "multiplicity 2.* order 2, and y_p only to order 1"),
        ("direction_differs", "another direction"),
        ("chain_differs", "not its whole chain"),
        ("more_channels_than_residuals", "null space, along A1, A2"),
    ],
)
def test_an_unbounded_gain_is_explained(kind, words):
    found = testbed.gain(planted.KINDS[kind](np.random.default_rng(0), 2).loop)
    assert re.search(words, found.reason)


def test_the_vehicle_is_blind_along_its_position_sensor(vehicle):
    found = testbed.gain(vehicle)
    assert (found.value, found.frequency) == (math.inf, 0)
    np.testing.assert_allclose(found.direction, [0, 1], atol=1e-12)


def test_the_threshold_scales_the_impact_and_not_the_gain():
    found = testbed.gain(fir([2], [1], threshold=3))
    assert (found.value, found.impact) == pytest.approx((4, 12))


def test_no_open_channel_means_no_harm(paper):
    assert testbed.gain(paper.with_channels()).value == 0


def test_an_unstable_mode_that_nothing_reaches_is_still_unstable():
    loop = testbed.ClosedLoop(np.diag([0.5, 1.2]), [[1], [0]], [[1, 0]], 0, [[0, 0]], 1)
    with pytest.raises(testbed.UnstableLoopError, match=r"1\.2"):
        testbed.gain(loop)


def test_a_finely_sampled_chain_of_lags():
    """Both responses fall to 1e-18 at high frequency, and their ratio is 9 at 0."""
    h, n = 1e-3, 6
    A, B = (1 - h) * np.eye(n) + h * np.eye(n, k=-1), h * np.eye(n, 1)
    loop = testbed.ClosedLoop(A, B, 3 * np.eye(n)[-1:], 0, np.eye(n)[-2:-1], 0)
    assert testbed.gain(loop).value == pytest.approx(9, rel=1e-9)


def test_the_sweep_matches_a_direct_evaluation(paper):
    found = testbed.sweep(paper)
    np.testing.assert_allclose(found.ratio, peers.ratio(matrices(paper), found.frequency.values))


@pytest.mark.parametrize("order", [1, 2, 3, 7, 12, 48])
def test_the_compiled_eigenvalues_match_lapack(order):
    stack = np.random.default_rng(order).standard_normal((50, order, order))
    stack[0], stack[1], stack[2] = (
        0,
        np.roll(np.eye(order), 1, axis=0),
        systems.orthogonal(np.random.default_rng(0), order),
    )
    gaps = np.abs(eigenvalues(stack)[:, :, None] - np.linalg.eigvals(stack)[:, None, :])
    assert max(gaps.min(axis=1).max(), gaps.min(axis=2).max()) < 1e-10


@pytest.mark.parametrize("repeats", [1, 5])
def test_a_hamiltonians_eigenvalues_from_its_square(repeats):
    F, G, Q = np.random.default_rng(0).standard_normal((3, 30 // repeats, 30 // repeats))
    F, G, Q = (np.kron(np.eye(repeats), M) for M in (F, 1e6 * (G + G.T), 1e-6 * (Q + Q.T)))
    H = np.block([[F, G], [Q, -F.T]])
    gaps = np.abs(paired_eigenvalues(levelled(H))[:, None] - np.linalg.eigvals(H))
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"terminal": "zero"}, "rest, free"),
        ({"method": "lmi"}, "auto, sdp"),
        ({"energy": 0}, "above 0"),
        ({"energy": math.nan}, "finite"),
        ({"energy": 1, "terminal": "free"}, "cannot be combined"),
        ({"at": {"delat": 0}}, "delta"),
    ],
)
def test_bad_options_are_named(paper, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.gain(paper, **options)
