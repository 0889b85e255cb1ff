"""Why a loop is unstable, in words."""

import numpy as np

from testbed.errors import UnstableLoopError
from testbed.model.arrays import Array, spectral_radius
from testbed.model.realisation import Blocks, describe_point
from testbed.model.scenario import Scenario


def instability(scenario: Scenario, point: Array) -> UnstableLoopError:
    """The error to raise for an unstable realisation, which says where the instability lies."""
    point = np.asarray(point, dtype=float)
    blocks = Blocks(*(matrix[0] for matrix in scenario.realise(point[None])))
    feedback, detector = _feedback_radius(blocks), float(spectral_radius(blocks.Ae))
    radius = max(feedback, detector)
    is_nominal = np.array_equal(point, scenario.point())
    where = "" if is_nominal else describe_point(list(scenario.parameters), point)
    sentences = [
        f"{scenario.name}: the loop is unstable{where} (spectral radius {_shown(radius)})."
    ]
    # The caller's verdict stands, also where rounding leaves the radius just under 1 here.
    limit = min(radius, 1.0)
    if scenario.is_closed_loop:
        sentences.append(
            "closed_loop.A must be in discrete time, with every eigenvalue inside the unit circle."
        )
    elif feedback >= limit:
        sentences.append(_explain_feedback(blocks, feedback))
    if detector >= limit:
        sentences.append(
            f"The detector is unstable (spectral radius {_shown(detector)}): detector.A is the "
            "whole update of its state, which for an observer is A − K C."
        )
    return UnstableLoopError(" ".join(sentences))


def _explain_feedback(blocks: Blocks, radius: float) -> str:
    process, controller = float(spectral_radius(blocks.A)), float(spectral_radius(blocks.Ac))
    text = f"The feedback of process and controller is unstable ({_shown(radius)}; alone, the "
    text += f"process has {_shown(process)}"
    text += f" and the controller {_shown(controller)})." if blocks.Ac.size else ")."
    try:
        is_mended = _feedback_radius(blocks._replace(Cc=-blocks.Cc, Dc=-blocks.Dc)) < min(radius, 1)
    except np.linalg.LinAlgError:
        is_mended = False
    if is_mended:
        return (
            f"{text} It is stable with the controller's sign reversed: "
            "u = C z + D y has no implied minus."
        )
    return (
        f"{text} Reversing the controller's sign does not mend it. Check process.time and "
        'sample_time, or let design = "lqg" in [controller] stabilise the nominal process.'
    )


def _shown(radius: float) -> str:
    """Three digits, or as many as tell the radius from 1."""
    return f"{radius:.3g}" if abs(radius - 1) > 0.01 else f"{radius:.10g}"


def _feedback_radius(b: Blocks) -> float:
    """The detector feeds nothing back, so these poles and its own are all of the loop's."""
    command = np.linalg.solve(np.eye(len(b.Dc)) - b.Dc @ b.D, np.hstack([b.Dc @ b.C, b.Cc]))
    A = np.block([[b.A, np.zeros((len(b.A), len(b.Ac)))], [b.Bc @ b.C, b.Ac]])
    return float(spectral_radius(A + np.vstack([b.B, b.Bc @ b.D]) @ command))
