"""The state-space form of a transfer matrix, from the terms of its entries.

The states are those of the entries' cascades, and then each input's past values, which the dead
times of all entries in its column share.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.discretise import tustin, zero_order_hold
from testbed.model.sizes import MAX_BLOCK_STATES, MAX_DELAY_STEPS
from testbed.model.transfer.cascade import Cascade, cascade
from testbed.model.transfer.hidden_modes import remove_hidden_modes
from testbed.model.transfer.rational import Term, degree, is_same, without

#: The terms of each entry that is not zero, by its row and column. Dead times are in steps.
Entries: TypeAlias = Mapping[tuple[int, int], Sequence[Term]]

#: A pole that decays more slowly than this, for its size, may be an undamped one that was rounded.
_UNDAMPED = 1e-8


class Discretisation(NamedTuple):
    """Whether the entries are in ``s``, and if so, their sample time (0 for none) and its rule."""

    is_continuous: bool
    sample_time: float = 0.0
    is_held: bool = True


class _Branch(NamedTuple):
    """Terms of one column with the same denominator and dead time, which share their states."""

    column: int
    rows: list[int]
    terms: list[Term]


def with_whole_delay(term: Term) -> Term:
    """A term in ``z``, with as much of its ``z^-k`` as possible counted as dead time."""
    steps = max(0, min(-term.power, term.relative_degree))
    return term._replace(power=term.power + steps, delay=term.delay + steps)


def memory_needed(entries: Entries, columns: int, rows: Array) -> Array:
    """For each input, how many steps back its longest dead time at these samples reaches."""
    memory = np.zeros(columns, dtype=int)
    for (_, column), terms in entries.items():
        for term in terms:
            longest = min(np.nanmax(_at(term.delay, rows)), MAX_DELAY_STEPS)
            memory[column] = max(memory[column], np.ceil(longest))
    return memory


def realise(
    entries: Entries,
    shape: tuple[int, ...],
    memory: Array,
    discretisation: Discretisation,
    rows: Array,
    entry_error: float = 0.0,
    fractions: Sequence[float] = (),
) -> list[Array]:
    """``A``, ``B``, ``C`` and ``D`` at some ``rows`` of the samples. They may not be finite.

    ``entry_error`` is the share by which rounding in the coefficients can change the response.
    ``C`` and ``D`` go on with the outputs at these ``fractions`` of a step after the sample.
    """
    branches = _branches(entries)
    sizes = [degree(b.terms[0].denominators) + max(0, -b.terms[0].power) for b in branches]
    movable, states = sum(sizes), sum(sizes) + int(memory.sum())
    if states > MAX_BLOCK_STATES:
        raise InputError(
            f"its poles and dead times need {states:,} states, past the limit of "
            f"{MAX_BLOCK_STATES:,}. Reduce the model, or lengthen sample_time."
        )
    joint = np.zeros((len(rows), states + shape[0] * (1 + len(fractions)), states + shape[1]))
    # For each input, the columns of [A B; C D] that multiply its value 0, 1, 2, … steps ago.
    pasts = np.split(np.arange(movable, states), np.cumsum(memory)[:-1])
    lines = [np.array([states + column, *past]) for column, past in enumerate(pasts)]
    for line in lines:
        joint[:, line[1:], line[:-1]] = 1
    samples, poles, start = np.arange(len(rows)), [np.empty((len(rows), 0))], 0
    with np.errstate(all="ignore"):
        for branch, size in zip(branches, sizes, strict=True):
            system = Cascade(
                *(_at(M, rows) for M in cascade(branch.terms, discretisation.is_continuous))
            )
            delay = _at(branch.terms[0].delay, rows)
            newer, older = (lines[branch.column][f(delay).astype(int)] for f in (np.floor, np.ceil))
            A, from_newer, from_older, C, D = _sampled(system, delay % 1, discretisation)
            own, start = slice(start, start + size), start + size
            joint[:, own, own] = A
            joint[samples, own, newer] += from_newer[..., 0]
            joint[samples, own, older] += from_older[..., 0]
            for index, row in enumerate(branch.rows):
                joint[:, states + row, own] += C[:, index]
                joint[samples, states + row, older] += D[:, index, 0]
            for part, fraction in enumerate(fractions, 1):
                later = _within_step(system, delay % 1, fraction, discretisation.sample_time)
                for index, row in enumerate(states + part * shape[0] + np.array(branch.rows)):
                    joint[:, row, own] += later[0][:, index]
                    joint[samples, row, newer] += later[1][:, index, 0]
                    joint[samples, row, older] += later[2][:, index, 0]
            poles.append(
                np.broadcast_to(_undamped_poles(system.poles, discretisation), (len(rows), size))
            )
    if np.isfinite(joint).all():
        idle = _idle_pole(joint[0, :states, :states], discretisation)
        remove_hidden_modes(joint, states, np.hstack(poles), movable, idle, entry_error)
    return [part for half in np.split(joint, [states], 1) for part in np.split(half, [states], 2)]


def without_idle_states(A: Array, B: Array, C: Array, D: Array) -> list[Array]:
    """One system without the states that are joined to nothing."""
    links = (A != 0) & ~np.eye(len(A), dtype=bool)
    used = links.any(axis=0) | links.any(axis=1) | B.any(axis=1) | C.any(axis=0)
    return [A[np.ix_(used, used)], B[used], C[:, used], D]


def _at(values: Array, rows: Array) -> Array:
    return values if len(values) == 1 else values[rows]


def _branches(entries: Entries) -> list[_Branch]:
    def is_alike(first: Term, second: Term) -> bool:
        return (
            min(first.power, 0) == min(second.power, 0)
            and is_same(first.delay, second.delay)
            and len(first.denominators) == len(second.denominators)
            and not without(first.denominators, second.denominators)
        )

    columns: dict[int, list[_Branch]] = {}
    for (row, column), terms in entries.items():
        known = columns.setdefault(column, [])
        for term in terms:
            branch = next((b for b in known if is_alike(b.terms[0], term)), None)
            if branch is None:
                known.append(branch := _Branch(column, [], []))
            branch.rows.append(row)
            branch.terms.append(term)
    return [branch for column in sorted(columns) for branch in columns[column]]


def _sampled(system: Cascade, fraction: Array, discretisation: Discretisation) -> tuple[Array, ...]:
    """``A``, the ``B`` of the newer and of the older of two successive inputs, ``C`` and ``D``.

    A dead time that ends within a step lets the older input act for that fraction of the step, and
    the newer one for the rest.
    """
    A, B, C, D = system[:4]
    if not discretisation.sample_time:
        return A, B, np.zeros_like(B), C, D
    if not discretisation.is_held:
        A, B, C, D = tustin(A, B, C, D, discretisation.sample_time)
        return A, B, np.zeros_like(B), C, D
    early_time = fraction[:, None, None] * discretisation.sample_time
    late, from_newer = zero_order_hold(A, B, discretisation.sample_time - early_time)
    if not fraction.any():
        return late, from_newer, np.zeros_like(B), C, D
    early, from_older = zero_order_hold(A, B, early_time)
    return late @ early, from_newer, late @ from_older, C, D


def _within_step(system: Cascade, delay: Array, fraction: float, step: float) -> tuple[Array, ...]:
    """The outputs at a fraction of a step, from the state, the newer input and the older one."""
    A, B, C, D = system[:4]
    early_part = np.minimum(delay, fraction)[:, None, None]
    late, from_newer = zero_order_hold(A, B, (fraction - early_part) * step)
    early, from_older = zero_order_hold(A, B, early_part * step)
    is_newer = early_part < fraction
    return C @ late @ early, C @ from_newer + D * is_newer, C @ late @ from_older + D * ~is_newer


def _undamped_poles(poles: Array, discretisation: Discretisation) -> Array:
    """The poles after sampling, with NaN for those that decay."""
    growth = poles.real if discretisation.is_continuous else np.abs(poles) - 1
    poles = np.where(growth >= -_UNDAMPED * np.abs(poles), poles, np.nan)
    if not discretisation.sample_time:
        return poles
    step = poles * discretisation.sample_time
    return np.asarray(np.exp(step) if discretisation.is_held else (2 + step) / (2 - step))


def _idle_pole(A: Array, discretisation: Discretisation) -> float:
    if discretisation.sample_time or not discretisation.is_continuous:
        return 0.0
    return -float(np.abs(A).max(initial=0) or 1.0)
