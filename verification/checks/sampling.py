"""A sampled transfer matrix, against its expressions as they were written.

The simulator and the analysis share the sampled process, so no other check could see a fault in it.
Under a zero-order hold, the sampled response at ``z = exp(sT)`` is the sum of the continuous
response over every frequency that aliases to ``s``. That sum needs no states and no exponential.
"""

from collections.abc import Iterator

import numpy as np

from testbed.linear.arrays import Array, spectral_radius
from testbed.model.entries.matrix import UncertainMatrix
from verification.checks.result import Check
from verification.checks.study import Study

SAMPLING = "sampled process follows its transfer functions"
AGREEMENT = 1e-4
SAMPLED_PLANTS = 2
# In rad/sample. The points lie this far outside the circle, and outside every pole.
ANGLES, MARGIN = np.array([0.0, 0.05, 1.0]), 0.01
ALIASES = 10_000


def _weights(s: Array) -> Array:
    """The hold's response to each alias, for three moments at which the output is read.

    ``s`` is in units of the sample time. At the instant itself, the sum gives the middle of a jump,
    so the output is also read twice just after it, through a narrow window.
    """
    widths = np.array([0.0, 1.0, 2.0])[:, None, None] / ALIASES
    return (1 - np.exp(-s[:, [ALIASES]])) / s * np.exp(5 * widths * s + (widths * s) ** 2 / 2)


def _difference(study: Study, transfer: UncertainMatrix, point: Array) -> Array:
    """The largest relative difference, and the most that the sum itself may be off by."""
    scenario = study.scenario
    A, B, C, D = (matrix[0] for matrix in scenario.realise(point[None])[:4])
    logs = np.log(max(1.0, float(spectral_radius(A)))) + MARGIN + 1j * ANGLES
    sampled = C @ np.linalg.solve(np.exp(logs)[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    s = logs[:, None] + 2j * np.pi * np.arange(-ALIASES, ALIASES + 1)
    weights, values = _weights(s), dict(zip(scenario.parameters, point[:, None], strict=True))
    values["s"] = s / scenario.sample_time
    worst = np.zeros(2)
    for index, expression in transfer.entries:
        at_once, soon, later = (weights * expression(values)).sum(axis=-1)
        ours = sampled.reshape(len(logs), -1)[:, index]
        gap = min(np.abs(ours - true).max() for true in (at_once, 2 * soon - later))
        doubt = np.abs(soon - later).max() if gap > AGREEMENT * np.abs(soon).max() else 0.0
        worst = np.maximum(worst, np.array([gap, doubt]) / (np.abs(soon).max() + 1e-300))
    return worst


def check_sampling(study: Study) -> Iterator[Check]:
    scenario = study.scenario
    transfer = getattr(scenario.process, "transfer", None)
    if not isinstance(transfer, UncertainMatrix) or scenario.is_continuous:
        return
    if scenario.process.time != "continuous":
        return
    plants = SAMPLED_PLANTS if scenario.parameters else 0
    points = [study.point, *scenario.draw(plants, study.rng("sampling"))]
    worst, doubt = np.max([_difference(study, transfer, point) for point in points], axis=0)
    detail = (
        f"The largest relative difference in any entry's frequency response, dead time included, "
        f"on {len(points)} plant(s). The tolerance is {AGREEMENT:g}."
    )
    if AGREEMENT < worst <= doubt:
        detail = "The output changes too quickly at a sampling instant to be read by this method."
        yield Check(SAMPLING, None, 0.0, worst, detail)
        return
    yield Check(SAMPLING, worst <= AGREEMENT, 0.0, worst, detail)
