import control
import numpy as np
import pytest

import testbed
from tests.support.models import generic, in_other_units
from verification.regression import planted, systems


def as_residual(system, seed=0):
    loop = systems.as_loop(
        systems.fork(systems.constant(np.ones((1, system.D.shape[1]))), system), 1
    )
    return systems.in_coordinates(
        loop, systems.orthogonal(np.random.default_rng(seed), len(loop.A))
    )


def assert_chains_hold(loop, structure):
    A, B, _, _, C, D = loop.matrices
    for zero in structure.zeros:
        for chain in zero.chains:
            x, a = chain.states, chain.inputs
            before = np.vstack([np.zeros(len(A)), x[:-1]])
            size = 1e-7 * max(np.abs(x).max(), np.abs(a).max(initial=0)) * max(1, abs(zero.value))
            np.testing.assert_allclose(x @ A.T + a @ B.T, zero.value * x + before, atol=size)
            np.testing.assert_allclose(x @ C.T + a @ D.T, 0, atol=size)


@pytest.mark.parametrize("strictly_proper", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_square_systems_match_slicot(seed, strictly_proper):
    A, B, Cp, Dp, C, D = generic(seed, 7, residuals=2).matrices
    loop = testbed.ClosedLoop(A, B, Cp, Dp, C, D * (not strictly_proper))
    theirs = np.sort_complex(control.ss(A, B, C, loop.Dr, 1).zeros().round(9))
    for version in (loop, in_other_units(loop, seed)):
        ours = np.sort_complex(np.round([zero.value for zero in testbed.zeros(version).zeros], 9))
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)
    assert_chains_hold(loop, testbed.zeros(loop))


@pytest.mark.parametrize(("inputs", "outputs"), [(2, 2), (2, 4), (4, 2), (3, 3)])
@pytest.mark.parametrize("angle", [0.0, 1.1])
def test_a_planted_zero_is_found_in_every_shape(inputs, outputs, angle):
    rng = np.random.default_rng(inputs + 10 * outputs)
    before = systems.random_stable(rng, 3 * (inputs > 2), inputs, 2)
    after = systems.random_stable(rng, 3 * (outputs > 2), 2, outputs)
    core = systems.diagonal(systems.notch(angle, 3, 1.3), systems.notch(angle, 1, 1.3))
    loop = as_residual(before.then(core).then(after))
    structure = testbed.zeros(loop)
    assert (structure.normal_rank, structure.nullity) == (2, inputs - 2)
    wanted = 1.3 * np.exp(1j * np.unique([angle, -angle]))
    np.testing.assert_allclose(sorted((z.value for z in structure.zeros), key=np.imag), wanted)
    assert all([len(c.states) for c in zero.chains] == [3, 1] for zero in structure.zeros)
    assert_chains_hold(loop, structure)


@pytest.mark.parametrize("residuals", [1, 3])
def test_generic_tall_and_wide_systems_have_none(residuals):
    assert testbed.zeros(generic(0, 9, residuals=residuals)).zeros == ()


def test_the_null_space_is_what_the_residual_misses():
    loop = planted.null_space(np.random.default_rng(0), 3, is_shared=False).loop
    basis = testbed.zeros(loop).null_space(0.3 + 2j)
    Gr = loop.Cr @ np.linalg.solve((0.3 + 2j) * np.eye(len(loop.A)) - loop.A, loop.B) + loop.Dr
    assert basis.shape == (2, 1)
    assert np.linalg.norm(Gr @ basis) < 1e-13 < np.linalg.norm(basis)


def test_a_hidden_mode_is_an_invariant_zero_with_no_input():
    loop = testbed.ClosedLoop(np.diag([0.5, 0.2]), [[1], [1]], [[0, 1]], 0, [[1, 0]], 0)
    (zero,) = testbed.zeros(loop).zeros
    assert zero.value == pytest.approx(0.2)
    assert zero.chains[0].inputs == pytest.approx(0)
    assert testbed.zeros(loop, output="performance").zeros[0].value == pytest.approx(0.5)


def test_a_null_space_does_not_add_to_a_multiplicity():
    A, B = [[0, 0, 0], [0.25, -0.25, 0], [0, 0, 0]], [[1, 0], [1, 0], [0, 0]]
    loop = testbed.ClosedLoop(A, B, [[1, 1, 1]], 0, [[0, 0, 0]], [[0, 1]])
    structure = testbed.zeros(loop)
    # The first input is the null space. The zeros are the two modes that it cannot steer.
    assert [zero.value for zero in structure.zeros] == pytest.approx([-0.25, 0])
    assert [zero.multiplicity for zero in structure.zeros] == [1, 1]
    assert_chains_hold(loop, structure)
