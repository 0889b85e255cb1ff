"""Why a loop is unstable, in words."""

from typing import NamedTuple

import numpy as np

from testbed.errors import UnstableLoopError
from testbed.linear.arrays import Array, spectral_abscissa, spectral_radius
from testbed.linear.integrators import ON_BOUNDARY
from testbed.model.checks import describe_point
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario


class _Measure(NamedTuple):
    """How fast the fastest mode grows, in one time base. It is stable below ``boundary``."""

    name: str
    boundary: float
    requirement: str

    def of(self, A: Array) -> float:
        return float(spectral_radius(A) if self.boundary else spectral_abscissa(A))

    def shown(self, value: float) -> str:
        """Three digits, or as many as tell a radius from 1."""
        return f"{value:.10g}" if self.boundary and abs(value - 1) <= 0.01 else f"{value:.3g}"


_DISCRETE = _Measure(
    "spectral radius",
    1.0,
    "closed_loop.A must be in discrete time, with every eigenvalue inside the unit circle. "
    'For a continuous loop, set closed_loop.time = "continuous".',
)
_CONTINUOUS = _Measure(
    "a pole's real part is",
    0.0,
    "In continuous time, every eigenvalue of the loop's A must have a negative real part.",
)


def instability(scenario: Scenario, point: Array) -> UnstableLoopError:
    """The error to raise for an unstable realisation, which says where the instability lies."""
    point = np.asarray(point, dtype=float)
    measure = _CONTINUOUS if scenario.is_continuous else _DISCRETE
    blocks = Blocks(*(matrix[0] for matrix in scenario.realise(point[None])))
    feedback, detector = measure.of(_feedback(blocks)), measure.of(blocks.Ae)
    worst = max(feedback, detector)
    is_nominal = np.array_equal(point, scenario.point())
    where = "" if is_nominal else describe_point(list(scenario.parameters), point)
    sentences = [
        f"{scenario.name}: the loop is unstable{where} ({measure.name} {measure.shown(worst)})."
    ]
    # The caller's verdict stands, also where rounding leaves the loop just stable here.
    limit = min(worst, measure.boundary)
    if abs(worst - measure.boundary) <= ON_BOUNDARY:
        sentences.append(
            "A mode that neither grows nor decays is allowed only as a simple integrator, and not "
            "as two in series or as an undamped swing."
        )
    if scenario.is_closed_loop:
        sentences.append(_CONTINUOUS.requirement if scenario.is_sampled else measure.requirement)
    elif feedback >= limit:
        sentences.append(_explain_feedback(blocks, feedback, measure))
    if detector >= limit:
        sentences.append(
            f"The detector is unstable ({measure.name} {measure.shown(detector)}): detector.A is "
            "the whole update of its state, which for an observer is A − K C."
        )
    return UnstableLoopError(" ".join(sentences))


def _explain_feedback(blocks: Blocks, growth: float, measure: _Measure) -> str:
    process, controller = (measure.shown(measure.of(A)) for A in (blocks.A, blocks.Ac))
    text = f"The feedback of process and controller is unstable ({measure.shown(growth)}; alone, "
    text += f"the process has {process}"
    text += f" and the controller {controller})." if blocks.Ac.size else ")."
    try:
        reversed_growth = measure.of(_feedback(blocks._replace(Cc=-blocks.Cc, Dc=-blocks.Dc)))
    except np.linalg.LinAlgError:
        reversed_growth = np.inf
    if reversed_growth < min(growth, measure.boundary):
        return (
            f"{text} It is stable with the controller's sign reversed: "
            "u = C z + D y has no implied minus."
        )
    return (
        f"{text} Reversing the controller's sign does not mend it. Check process.time and "
        'sample_time, or let design = "lqg" in [controller] stabilise the nominal process.'
    )


def _feedback(b: Blocks) -> Array:
    """The detector feeds nothing back, so this matrix's poles and its own are all of the loop's."""
    command = np.linalg.solve(np.eye(len(b.Dc)) - b.Dc @ b.D, np.hstack([b.Dc @ b.C, b.Cc]))
    A = np.block([[b.A, np.zeros((len(b.A), len(b.Ac)))], [b.Bc @ b.C, b.Ac]])
    return A + np.vstack([b.B, b.Bc @ b.D]) @ command
