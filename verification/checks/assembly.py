"""The blocks, stepped one by one, against the assembled loop."""

from collections.abc import Iterator

import numpy as np

import testbed
from testbed.model.arrays import Array, energy_factor, spectral_radius
from verification.checks.result import Check
from verification.checks.study import Study

# Relative to the terms that each output sums, so cancellation is not mistaken for a difference.
AGREEMENT = 1e-8
STEPS = 40
SAMPLED_PLANTS = 3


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
        f"The largest relative difference in y_p, y_r and their energies with the tail, on "
        f"{len(errors)} plant(s). The tolerance is {AGREEMENT:g}.",
    )


def _difference(study: Study, point: Array, signal: Array) -> float | None:
    """None for a plant that both sides find unstable."""
    at = study.at(point)
    A, B, Cp, Dp, Cr, Dr = testbed.closed_loop(study.scenario, at=at).matrices
    try:
        run = testbed.simulate(study.scenario, signal, at=at)
    except testbed.UnstableLoopError:
        return None if spectral_radius(A) >= 1 else np.inf
    states = np.zeros((len(signal) + 1, len(A)))
    for k, a in enumerate(signal):
        states[k + 1] = A @ states[k] + B @ a
    sizes = np.abs(states).max(axis=0)
    sizes = np.abs(A) @ sizes + np.abs(B) @ np.abs(signal).max(axis=0)
    errors = [0.0]
    for name, total, C, D in (("y_p", "performance", Cp, Dp), ("y_r", "residual", Cr, Dr)):
        output = states[:-1] @ C.T + signal @ D.T
        terms = np.abs(C) @ sizes + np.abs(D) @ np.abs(signal).max(axis=0)
        terms = terms + 1e-6 * terms.max(initial=0.0) + 1e-300
        errors.append(np.max(np.abs(run[name].values[: len(signal)] - output) / terms, initial=0))
        length = np.sqrt((output**2).sum() + ((energy_factor(A, C) @ states[-1]) ** 2).sum())
        measured = np.sqrt(float(run[f"{total}_energy"]))
        errors.append(
            abs(measured - length) / (length + np.hypot.reduce(terms, initial=0) + 1e-300)
        )
    return float(np.max(errors))
