"""The blocks, stepped one by one, against the assembled loop."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

import testbed
from testbed.linear.arrays import Array, energy_factor
from testbed.linear.integrators import poles_of
from testbed.linear.system import Matrices
from testbed.simulation.simulator import Simulator
from verification.checks.result import Check
from verification.checks.study import Study

# Relative to the terms that each output sums, so cancellation is not mistaken for a difference.
AGREEMENT = 1e-8
STEPS = 40
SAMPLED_PLANTS = 3
# A continuous loop's step is so short that this many Gauss nodes integrate it exactly.
NODES = 8


def check_assembly(study: Study) -> Iterator[Check]:
    rng = study.rng("assembly")
    plants = SAMPLED_PLANTS if study.scenario.parameters else 0
    points = [study.point, *study.scenario.draw(plants, rng)]
    found = [_difference(study, point, study.white(rng, STEPS)) for point in points]
    errors = [error for error in found if error is not None]
    yield Check(
        "blocks match the assembled loop",
        np.max(errors) <= AGREEMENT,
        0.0,
        np.max(errors),
        f"The simulator and the closed-loop matrices must give the same outputs and energies. This "
        f"is the largest relative difference, on {len(errors)} plant(s); the tolerance is "
        f"{AGREEMENT:g}.",
    )


def _in_steps(loop: Matrices) -> tuple[float, Array, Array]:
    """A short step, and the maps from ``[x; a]`` to its value at the step's end and at each node.

    The nodes' weights are multiplied in.
    """
    n, m = loop.B.shape
    motion = np.block([[loop.A, loop.B], [np.zeros((m, n + m))]])
    motion, (units, _) = scipy.linalg.matrix_balance(motion, permute=False, separate=True)
    step = 0.5 / (np.abs(motion[:n, :n]).sum(axis=0).max(initial=0.0) or 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    times = step * np.append(1.0, (nodes + 1) / 2)
    maps = units[:, None] * scipy.linalg.expm(times[:, None, None] * motion) / units
    return step, maps[0], np.sqrt(weights * step / 2)[:, None, None] * maps[1:]


def _difference(study: Study, point: Array, signal: Array) -> float | None:
    """None for a plant that both sides find unstable."""
    at, is_continuous = study.at(point), study.scenario.is_continuous
    loop = testbed.closed_loop(study.scenario, at=at).matrices
    A, B, Cp, Dp, Cr, Dr = loop
    step, n = None, len(A)
    if is_continuous:
        step, end, within = _in_steps(loop)
        A, B = end[:n, :n], end[:n, n:]
    simulator = Simulator(study.scenario, point[None], step, small_signal=True)
    if not simulator.radius[0] < 1:
        return np.inf if poles_of(loop.A, continuous=is_continuous).stable else None
    # With an integrator, a random signal leaves an offset, whose energy has no end.
    has_tail = not (is_continuous or simulator.has_integrators)
    run = simulator.run(signal, tail=has_tail, keep=True)
    states = np.zeros((len(signal) + 1, n))
    for k, a in enumerate(signal):
        states[k + 1] = A @ states[k] + B @ a
    sizes = np.abs(states).max(axis=0)
    sizes = np.abs(A) @ sizes + np.abs(B) @ np.abs(signal).max(axis=0)
    errors = [0.0]
    for name, total, C, D in (("y_p", run.performance, Cp, Dp), ("y_r", run.residuals, Cr, Dr)):
        output = states[:-1] @ C.T + signal @ D.T
        terms = np.abs(C) @ sizes + np.abs(D) @ np.abs(signal).max(axis=0)
        terms = terms + 1e-6 * terms.max(initial=0.0) + 1e-300
        simulated = run.signals[name][0, : len(signal)]
        errors.append(np.max(np.abs(simulated - output) / terms, initial=0))
        if is_continuous:
            energy = ((np.hstack([C, D]) @ within @ np.hstack([states[:-1], signal]).T) ** 2).sum()
        else:
            energy = (output**2).sum()
        if has_tail:
            energy += ((energy_factor(A, C) @ states[-1]) ** 2).sum()
        size = np.sqrt(energy) + np.sqrt(step or 1) * np.hypot.reduce(terms, initial=0) + 1e-300
        errors.append(abs(np.sqrt(float(total.sum())) - np.sqrt(energy)) / size)
    return float(np.max(errors))
