"""A sampled process's outputs between its samples."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.discretise import zero_order_hold
from testbed.model.realisation import Blocks
from testbed.model.transfer.block import TransferBlock
from testbed.model.transfer.state_space import Discretisation, without_idle_states
from testbed.model.uncertain_loop import UncertainLoop

# A step is cut into parts in which the fastest mode moves by half a radian, within these counts.
FEWEST_PARTS, MOST_PARTS = 16, 1024

# An output may stray this share of its step response from what the parts show.
UNSEEN_SHARE = 1e-4


class Between(NamedTuple):
    """The blocks of some plants, with the outputs at equal parts of a step.

    Attributes
    ----------
    blocks
        ``CJ`` and ``DJ`` hold all the outputs at the sample, then all of them one part later, and
        so on to the instant before the next sample. A discrete process has the first of these only.
    is_too_fast
        For each plant, whether a transient comes and goes within one part. The parts then give no
        bound on the instants between them.
    """

    blocks: Blocks
    is_too_fast: Array


def realise_between(scenario: UncertainLoop, values: Array) -> Between:
    """At each row of ``values``. All get the nominal plant's parts, so that their rows match."""
    blocks = scenario.realise_compactly(values)
    if not scenario.is_sampled:
        return Between(blocks, np.zeros(len(values), bool))
    if scenario._plant.transfer is None:
        return _of_matrices(scenario, values, blocks)
    return _of_transfer(scenario, values, blocks)


def _of_matrices(scenario: UncertainLoop, values: Array, blocks: Blocks) -> Between:
    unsampled, step = replace(scenario._realiser, hold=None), scenario.sample_time
    parts = _parts(np.linalg.eigvals(unsampled(scenario.point()[None])["A"]), step)
    matrices = unsampled(values)
    A, B = zero_order_hold(matrices["A"], matrices["B"], step / parts)
    C = [np.broadcast_to(blocks.CJ, (len(values), *blocks.CJ.shape[-2:]))]
    D = [np.broadcast_to(blocks.DJ, (len(values), *blocks.DJ.shape[-2:]))]
    for _ in range(parts):
        D.append(D[-1] + C[-1] @ B)
        C.append(C[-1] @ A)
    is_too_fast = _is_too_fast(matrices["A"], matrices["B"], C[0], step, parts)
    return Between(blocks._replace(CJ=np.hstack(C), DJ=np.hstack(D)), is_too_fast)


def _of_transfer(scenario: UncertainLoop, values: Array, blocks: Blocks) -> Between:
    process, step = scenario._plant, scenario.sample_time
    held = Discretisation(True, step)
    block = TransferBlock(process.transfer, "process", held, scenario.parameters)
    is_too_fast = np.zeros(len(values), bool)
    values = values if block.is_uncertain else values[:1]
    terms = block.cascades(values)
    parts = _parts(np.hstack([[], *(term.poles[0] for term in terms)]), step)
    for term in terms:
        is_too_fast |= _is_too_fast(term.A[1:], term.B[1:], term.C[1:], step, parts)
    A, B, all_C, all_D = block(values, np.linspace(0, 1, parts + 1)[1:].tolist())
    if not block.is_uncertain:
        A, B, all_C, all_D = without_idle_states(A[0], B[0], all_C[0], all_D[0])
    C, D = np.split(all_C, parts + 1, axis=-2), np.split(all_D, parts + 1, axis=-2)
    picked = list(map(process.picked_outputs, C, D))
    CJ, DJ = (np.concatenate([part[key] for part in picked], axis=-2) for key in ("CJ", "DJ"))
    return Between(blocks._replace(A=A, B=B, C=C[0], D=D[0], CJ=CJ, DJ=DJ), is_too_fast)


def _parts(poles: Array, step: float) -> int:
    needed = np.clip(2 * step * np.abs(poles).max(initial=0), FEWEST_PARTS, MOST_PARTS)
    return 2 ** int(np.ceil(np.log2(needed)))


def _is_too_fast(A: Array, B: Array, C: Array, step: float, parts: int) -> Array:
    """Whether a step response leaves, within the first part, the span that the bounds allow for.

    That span is the part's two ends, and each of them less the second difference. A mere lag stays
    inside it, however quick. ``C`` is a stack.
    """
    part = step / parts
    turn = part * float(spectral_radius(A).max(initial=0.0))
    if turn <= 1:
        return np.zeros(len(C), bool)

    def response(time: float) -> Array:
        return np.asarray(C @ zero_order_hold(A, B, time)[1])

    first, second, last = response(part), response(2 * part), response(step)
    bend = second - 2 * first
    span = np.array([np.zeros_like(first), first, -bend, first - bend])
    slack = UNSEEN_SHARE * np.abs([first, second, last]).max(axis=0)
    # These instants are a factor of √2 apart, down to where the fastest mode has barely moved.
    instants = np.geomspace(part / turn / 4, part, math.ceil(2 * math.log2(4 * turn)) + 1)
    within = np.array([response(time) for time in instants])
    is_outside = (within < span.min(axis=0) - slack) | (within > span.max(axis=0) + slack)
    return np.asarray(is_outside.any(axis=(0, 2, 3)))
