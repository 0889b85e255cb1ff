"""How far the outputs with limits can be pushed before any alarm, on a stack of plants."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from testbed.analysis.program import Program
from testbed.analysis.reach.alarm import Alarm
from testbed.analysis.reach.peaks import outputs_of
from testbed.analysis.reach.plant import formula_peaks, program_of, watched_problem
from testbed.analysis.reach.spread import NOISE_ROOM, Spread
from testbed.linear.arrays import Array
from testbed.linear.integrators import poles_of
from testbed.linear.solvers.batch import Outcome
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble, connect
from testbed.model.between import realise_between
from testbed.model.noise import Noise, is_quiet
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario
from testbed.threads import one_thread

#: Down and up, in the order of a pair's ends.
SIGNS = (-1, 1)
# A formula's bound that may be this much too high is left to the cone program.
LOOSE = 0.01


#: ``exact`` closes each gap. ``decide`` only finds on which side of the limit a plant lies. And
#: ``rough`` takes any bound from a formula. Where there is no formula, it keeps to the samples.
Effort: TypeAlias = Literal["exact", "decide", "rough"]


def bound_shares(records: Array) -> Array:
    """The share of each limit that the bound and the noise take, shaped (plant, output, side)."""
    taken = records["bound"] + NOISE_ROOM * records["noise"][..., None]
    return np.asarray(np.where(records["room"] < np.inf, taken, 0.0) / records["room"])


@dataclass(frozen=True, repr=False)
class SampledBounds:
    """The work on a chunk of plants, which may be sent to another process.

    For each of the ``outputs`` and each side, a record holds the ``room`` up to the limit, what
    theory says is ``reached``, and a ``bound``. Both are 0 on the far side from a single limit.
    It also holds whether the plant ``is_stable``. With ``between``, the bound is one that can show
    an output safe: the instants between the samples count too, and so does each output's ``noise``.
    """

    alarm: Alarm
    outputs: tuple[int, ...]
    between: bool = False
    effort: Effort = "exact"

    def __repr__(self) -> str:
        settings = self.outputs, self.between, self.effort
        return f"SampledBounds({self.alarm.identity()}, {settings})"

    @property
    def record(self) -> np.dtype:
        """One plant's result. This is also its layout in a checkpoint."""
        count = len(self.outputs)
        sides = [(name, "<f8", (count, 2)) for name in ("room", "reached", "bound")]
        return np.dtype([*sides, ("noise", "<f8", (count,)), ("is_stable", "?")])

    def __call__(self, scenario: Scenario, values: Array, like: Program | None = None) -> Array:
        """``like`` is a program for a neighbouring plant, which gives the others a start."""
        values, back = np.unique(values, axis=0, return_inverse=True)
        records, outputs = np.zeros(len(values), self.record), list(self.outputs)
        with one_thread, np.errstate(all="ignore"):
            limit, A = scenario.bands(values).limit, assemble(scenario, values).A
            records["room"] = np.stack([-limit.low, limit.high], axis=-1)[:, outputs]
            records["is_stable"] = poles_of(A, continuous=scenario.is_continuous).stable
            programs = _Programs(self, scenario, values, like)
            records["noise"] = programs.noise(records["is_stable"])[:, outputs]
            if scenario.channels or programs.noise_may_saturate:
                left = _sides_asked(records["room"]) & records["is_stable"][:, None, None]
                records["bound"][left] = np.inf
                if self.alarm.is_plain(scenario):
                    left &= self._by_formula(scenario, values, records)[..., None]
                self._by_program(programs, records, left)
        for name in ("reached", "bound"):
            records[name][~records["is_stable"]] = np.inf
            records[name][~_sides_asked(records["room"])] = 0
        return records[back.ravel()]

    def _by_formula(self, scenario: Scenario, values: Array, records: Array) -> Array:
        """Fill in the records, and return the (plant, output) pairs that a formula leaves open."""
        problem = watched_problem(scenario, self.alarm, values)
        loops, instants = outputs_of(problem.given, list(self.outputs)), 1
        is_too_fast = np.zeros(len(values), bool)
        if self.between and scenario.is_sampled:
            blocks, is_too_fast = realise_between(scenario, values)
            loops, instants = self._over_a_step(scenario, blocks, loops)
        problem, shape = replace(problem, given=loops), records["noise"].shape
        found = formula_peaks(problem, self.alarm, sampled=True, free=True)
        value, error, outcome = (part.reshape(*shape, -1) for part in vars(found).values())
        lower = np.where(outcome < Outcome.UNDECIDED, value * (1 - error), 0.0)
        is_loose = (error > LOOSE) | (outcome >= Outcome.UNDECIDED)
        if scenario.is_continuous and is_loose.any():
            ended = formula_peaks(problem, self.alarm, sampled=True)
            lower = np.maximum(lower, np.where(ended.outcome, 0.0, ended.value)[..., None])
        records["reached"] = lower[..., :instants].max(axis=2)[..., None]
        records["bound"] = value.max(axis=2)[..., None]
        records["bound"][is_too_fast] = np.inf
        is_left = is_loose & (value == np.inf) if self.effort == "rough" else is_loose
        return np.asarray(is_left.any(axis=2) & (not scenario.is_continuous))

    def _over_a_step(
        self, scenario: Scenario, blocks: Blocks, loops: Matrices
    ) -> tuple[Matrices, int]:
        """The loops with rows for each output at many instants of a step, and how many those are.

        As many rows follow, each moved out by its second difference. The row of any other instant
        lies in the convex hull of them all, and a peak is convex in its row, so they bound it.
        """
        plants = len(loops.A)
        fine = connect(blocks, scenario.open_actuators, scenario.open_sensors, plants)
        rows, count = np.concatenate([fine.Cp, fine.Dp], axis=2), len(scenario.output_names)
        rows = rows.reshape(plants, -1, count, rows.shape[2]).swapaxes(1, 2)[:, self.outputs]
        bends = np.pad(np.diff(rows, 2, axis=2), ((0, 0), (0, 0), (1, 1), (0, 0)), "edge")
        both = np.concatenate([rows, rows - bends], axis=2).reshape(plants, -1, rows.shape[3])
        Cp, Dp = np.split(both, [loops.A.shape[-1]], axis=2)
        return loops._replace(Cp=Cp, Dp=Dp), rows.shape[2]

    def _by_program(self, programs: "_Programs", records: Array, left: Array) -> None:
        """Tighten the records at the (plant, output, side) that are ``left``."""
        scenario, values = programs.scenario, programs.values
        room, reached, bound = (records[name] for name in ("room", "reached", "bound"))
        is_between = self.between and scenario.is_sampled
        is_between &= self.effort != "rough" or self.alarm.is_plain(scenario)
        is_mirrored = is_symmetric(scenario, values) and np.array_equal(room[..., 0], room[..., 1])
        for column, side in np.argwhere(left.any(axis=0)).tolist():
            own = np.s_[:, column, side]
            if is_mirrored and side:
                reached[own], bound[own] = reached[:, column, 0], bound[:, column, 0]
                continue
            quiet = room[own] - NOISE_ROOM * records["noise"][:, column]
            levels = [max(quiet.min(), 0), room[own].max()] if self.effort == "decide" else []
            for enough in dict.fromkeys([*filter(None, levels), None]):
                plants = left[own].copy()
                if self.effort == "decide":
                    is_noisy = (reached[own] > quiet) & (bound[own] <= room[own])
                    plants &= ~((bound[own] <= quiet) | (reached[own] > room[own]) | is_noisy)
                if not plants.any():
                    break
                program = programs.of(plants)
                find = program.between if is_between else program.furthest
                found = find(self.outputs[column], SIGNS[side], enough=enough)
                at = plants, column, side
                reached[at] = np.maximum(reached[at], [one.reached for one in found])
                bound[at] = np.minimum(bound[at], [one.bound for one in found])
        # Two methods that contradict each other prove nothing.
        bound[reached > bound * (1 + LOOSE)] = np.inf


class _Programs:
    """The cone programs for one chunk of plants, and the noise that goes with them."""

    def __init__(
        self, work: SampledBounds, scenario: Scenario, values: Array, like: Program | None
    ) -> None:
        self.scenario, self.values, self._alarm, self._like = scenario, values, work.alarm, like
        self._noise = (work.alarm.noise or scenario.noise) if work.between else Noise()
        has_ranges = bool(scenario.ranges) and not scenario.is_continuous
        self.noise_may_saturate = has_ranges and not is_quiet(self._noise)
        self._made: dict[bytes, Program] = {}

    def of(self, plants: Array) -> Program:
        """The program for the plants that are marked."""
        if (key := plants.tobytes()) not in self._made:
            values = self.values[plants]
            spread = Spread(self.scenario, values, self._noise) if self.noise_may_saturate else None
            self._made[key] = program_of(self.scenario, self._alarm, values, self._like, spread)
        return self._made[key]

    def noise(self, is_stable: Array) -> Array:
        """Each output's standard deviation, shaped (plant, output)."""
        spread = Spread(self.scenario, self.values, self._noise)
        deviations = spread.outputs().copy()
        if self.noise_may_saturate and is_stable.any():
            saturating = self.of(is_stable).saturating_signals()
            for row, signals in zip(np.flatnonzero(is_stable), saturating, strict=True):
                deviations[row] = spread.outputs(signals)[row]
        return deviations


def is_symmetric(scenario: Scenario, values: Array) -> bool:
    """Whether the mirror image of any stealthy attack is stealthy too."""
    *ends, _ = scenario.bands(values)
    return all(np.allclose(-band.low, band.high, rtol=1e-12, atol=0) for band in ends)


def _sides_asked(room: Array) -> Array:
    """The sides that have a limit, or both if neither has."""
    return np.asarray(np.isfinite(room) | np.isinf(room).all(axis=-1, keepdims=True))
