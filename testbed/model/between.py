"""A sampled process's outputs between its samples."""

from dataclasses import replace

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.discretise import zero_order_hold
from testbed.model.realisation import Blocks
from testbed.model.transfer.block import TransferBlock
from testbed.model.transfer.state_space import Discretisation, without_idle_states
from testbed.model.uncertain_loop import UncertainLoop

# A step is cut into parts in which the fastest mode moves by half a radian, within these counts.
FEWEST_PARTS, MOST_PARTS = 16, 1024


def realise_between(scenario: UncertainLoop, values: Array) -> Blocks:
    """The blocks at each row of ``values``, with the outputs at equal parts of a step.

    ``CJ`` and ``DJ`` hold all the outputs at the sample, then all of them one part later, and so
    on to the instant before the next sample. A discrete process has the first of these only.
    """
    blocks, process, step = (
        scenario.realise_compactly(values),
        scenario._plant,
        scenario.sample_time,
    )
    if not scenario.is_sampled:
        return blocks
    if process.transfer is None:
        unsampled = replace(scenario._realiser, hold=None)
        parts = _parts(np.linalg.eigvals(unsampled(scenario.point()[None])["A"]), step)
        matrices = unsampled(values)
        A, B = zero_order_hold(matrices["A"], matrices["B"], step / parts)
        C = [np.broadcast_to(blocks.CJ, (len(values), *blocks.CJ.shape[-2:]))]
        D = [np.broadcast_to(blocks.DJ, (len(values), *blocks.DJ.shape[-2:]))]
        for _ in range(parts):
            D.append(D[-1] + C[-1] @ B)
            C.append(C[-1] @ A)
        return blocks._replace(CJ=np.concatenate(C, axis=1), DJ=np.concatenate(D, axis=1))
    block = TransferBlock(
        process.transfer, "process", Discretisation(True, step), scenario.parameters
    )
    parts = _parts(block.poles, step)
    A, B, all_C, all_D = block(
        values if block.is_uncertain else values[:1], np.linspace(0, 1, parts + 1)[1:].tolist()
    )
    if not block.is_uncertain:
        A, B, all_C, all_D = without_idle_states(A[0], B[0], all_C[0], all_D[0])
    C, D = np.split(all_C, parts + 1, axis=-2), np.split(all_D, parts + 1, axis=-2)
    picked = list(map(process.picked_outputs, C, D))
    CJ, DJ = (np.concatenate([part[key] for part in picked], axis=-2) for key in ("CJ", "DJ"))
    return blocks._replace(A=A, B=B, C=C[0], D=D[0], CJ=CJ, DJ=DJ)


def _parts(poles: Array, step: float) -> int:
    needed = np.clip(2 * step * np.abs(poles).max(initial=0), FEWEST_PARTS, MOST_PARTS)
    return 2 ** int(np.ceil(np.log2(needed)))
