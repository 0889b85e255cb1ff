"""A scenario's detector, run over a plant's logged commands and readings."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from testbed.errors import InputError
from testbed.files.tables import Log, read_log
from testbed.linear.arrays import Array
from testbed.model.checks import counted, located
from testbed.model.scenario import Scenario
from testbed.model.time_units import time_factor
from testbed.notes import Note

# The log's usual step may differ from the sample time by this share.
STEP_TOLERANCE = 0.05
# The detector has settled once an unknown past could add at most this share to a residual's energy,
SETTLED = 0.05
# and is taken to have forgotten any past after this many steps.
LONGEST_MEMORY = 20_000
# Steps that are filled in, over all the gaps.
MOST_FILLED = 2_000_000


class Replay(NamedTuple):
    """What a log gives, with a row for each step. Long gaps are cut short.

    Attributes
    ----------
    signals
        Those that the detector or an alarm reads, as deviations, with NaN in the gaps.
    residual
        NaN in the gaps, and while the detector settles after one, or after the start.
    """

    signals: dict[str, Array]
    residual: Array
    notes: tuple[Note, ...]


def replay(scenario: Scenario, source: Any, point: Array) -> Replay:
    """The residual on a log, which holds the signals' own values."""
    b = scenario.realise(point[None])
    A, C = b.Ae[0], b.Ce[0]
    B, D = np.hstack([b.Be[0], b.Ke[0]]), np.hstack([b.De[0], b.Ee[0]])
    readings = scenario.all_residual_names if scenario.is_closed_loop else scenario.sensor_names
    names = scenario.actuator_names + readings
    is_read = np.count_nonzero(np.vstack([B, D]), axis=0) > 0
    if not scenario.is_closed_loop:
        is_read |= [name in scenario.alarms for name in names]
    names = tuple(name for name, read in zip(names, is_read, strict=True) if read)
    log = read_log(source, names)
    with located(log.name):
        steps, notes = _steps(scenario, log)
        is_whole = ~np.isnan(log.values).any(axis=1)
        if is_whole.sum() < 2:
            raise InputError("it has fewer than two rows with a number for every signal.")
    values = np.full((steps[-1] + 1, len(names)), np.nan)
    values[steps] = log.values - scenario.at_rest(names, point[None])
    known = steps[is_whole]
    residual = _settled_residual((A, B[:, is_read], C, D[:, is_read]), values, known)
    if gaps := int(np.sum(np.diff(known) > 1)):
        text = f"The log has {counted(gaps, 'gap')}. No window that touches one is counted."
        notes.append(Note(text, "log-gaps"))
    return Replay(dict(zip(names, values.T, strict=True)), residual, tuple(notes))


def _steps(scenario: Scenario, log: Log) -> tuple[Array, list[Note]]:
    """The step of each row. Long gaps are cut short."""
    period, unit, notes = scenario.sample_time, scenario.time_unit, []
    gaps = np.diff(log.times)
    if (gaps <= 0).any():
        row = int(np.argmax(gaps <= 0))
        raise InputError(
            f"its time goes from {log.times[row]:.12g} to {log.times[row + 1]:.12g} at row "
            f"{row + 2} of the data. Sort the rows by time, and remove any that are repeated."
        )
    if log.time_unit in (None, "step"):
        text = f"The log has no times, so its rows are taken to be {period:g} {unit} apart."
        notes.append(Note(text, "log-without-times", "caution"))
    elif len(gaps):
        gaps = gaps * time_factor(log.time_unit, unit) / period
        usual = gaps[gaps < 1.5 * np.median(gaps)].mean()
        if abs(usual - 1) > STEP_TOLERANCE:
            raise InputError(
                f"its rows are {usual * period:.4g} {unit} apart, but {scenario.name} is sampled "
                f"every {period:g} {unit}. Resample the log, change sample_time, or give the "
                "times' unit in their heading, as in time (min)."
            )
    gaps = np.clip(np.rint(gaps), 1, None)
    room = max(2, min(len(log.times), MOST_FILLED // max(1, int(np.sum(gaps > 1)))))
    return np.concatenate([[0], np.minimum(gaps, room).cumsum()]).astype(int), notes


def _settled_residual(system: tuple[Array, ...], values: Array, known: Array) -> Array:
    """The detector starts as if the first values had always held, and gaps are filled by lines."""
    A, B, C, D = system
    every = np.arange(len(values))
    filled = np.column_stack([np.interp(every, known, column[known]) for column in values.T])
    state = np.linalg.lstsq(np.eye(len(A)) - A, B @ filled[0], rcond=None)[0]
    states = filled @ B.T
    for step in every if len(A) else ():
        states[step], state = state, A @ state + states[step]
    residual = states @ C.T + filled @ D.T
    if not residual.size:
        return residual
    tolerated = SETTLED * np.median(residual[known] ** 2, axis=0) / special.chdtri(1, 0.5)
    stepped = _step_response(A, B, C, min(len(values), LONGEST_MEMORY))
    lengths = np.diff(known, prepend=-len(stepped)) - 1
    is_counted = np.isin(every, known)
    for length in np.unique(lengths[lengths > 0]):
        # The signals were unknown for so long, and may have moved as far as they do in such a time.
        lag = min(length, len(known) // 2)
        moved = np.mean((filled[known[lag:]] - filled[known[:-lag]]) ** 2, axis=0) / 2
        later = stepped[np.minimum(np.arange(len(stepped)) + length, len(stepped) - 1)]
        is_felt = ((later - stepped) ** 2 @ moved > tolerated).any(axis=1)
        for first in known[lengths == length]:
            is_counted[first : first + np.flatnonzero(is_felt).max(initial=-1) + 1] = False
    return np.where(is_counted[:, None], residual, np.nan)


def _step_response(A: Array, B: Array, C: Array, steps: int) -> Array:
    """Of the state's part in the residual, shaped (step, residual, signal)."""
    response, state = np.zeros((steps, len(C), B.shape[1])), np.zeros_like(B)
    for step in range(steps if len(A) else 0):
        response[step], state = C @ state, A @ state + B
    return response
