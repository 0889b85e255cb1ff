"""The same program about a measured run, which gives a correction to the attack behind it."""

from collections.abc import Mapping

import numpy as np

from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.interior import Stages, solve
from testbed.analysis.program.signals import loops_of, watched
from testbed.linear.arrays import Array
from testbed.linear.discretise import zero_order_hold
from testbed.model.bands import Bands
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario

# The share of the output to which a correction is solved, and by which it stays inside each limit.
TOLERANCE, MARGIN = 3e-4, 2e-3
# The damping that holds the attack at zero once it has ended.
HELD = 1e6


class Correction:
    """Corrections on one plant, whose ranges and alarms are ``bands``.

    A run is a mapping of the simulator's signals, each shaped (step, signal).
    """

    def __init__(
        self,
        scenario: Scenario,
        point: Array,
        bands: Bands,
        energy: float | None,
        whitening: Array | None,
    ) -> None:
        self._scenario, self._point = scenario, point
        self._blocks = Blocks(*(M[0] for M in scenario.realise(point[None])))
        self._picker, self.constraints, _ = watched(scenario, bands, energy, whitening)[0]

    def limited(self, run: Mapping[str, Array]) -> Array:
        """The signals that ``constraints`` are on."""
        signals = [run[name] for name in ("u_received", "u", "y_received", "y_r", "a")]
        return np.hstack(signals) @ self._picker.T

    def _slopes(self, run: Mapping[str, Array] | None) -> tuple[Array, ...]:
        """The next state, the signals and the outputs on ``[attack; state]``, along a run."""
        scenario, blocks, count = self._scenario, self._blocks, 1
        if run is not None and (equations := scenario.equations):
            rest, count = equations.rest(self._point[None]), len(run["x"])
            x, u = run["x"] + rest.x, run["u_received"] + rest.u
            A, B, C, _, CJ, DJ = equations.jacobians(x, u, self._point)
            if equations.is_continuous:
                later = equations.jacobians(np.vstack([x[1:], x[-1:]]), u, self._point)
                A, B = zero_order_hold((A + later.A) / 2, (B + later.B) / 2, scenario.sample_time)
            along = {"A": A, "B": B, "C": C, "CJ": CJ, "DJ": DJ}
            # Where a slope is not finite, as in a tank that has run dry, the one at rest serves.
            blocks = blocks._replace(
                **{
                    key: np.where(np.isfinite(M), M, getattr(blocks, key))
                    for key, M in along.items()
                }
            )
        loops = loops_of(scenario, blocks, count, all_sensors=False)
        clipping = len(scenario.channels) + np.arange(len(loops.clipped))
        return tuple(np.delete(M, clipping, axis=2) for M in loops[:3])

    def __call__(
        self,
        limited: Array,
        attack: Array,
        model_run: Mapping[str, Array] | None,
        aim: tuple[int, int, int, float],
        damping: Array,
    ) -> Array:
        """The attack, corrected so as to push an output further and keep to the constraints.

        Parameters
        ----------
        limited, attack
            The measured run, and the attack in it. The run may go on after the attack has ended.
        model_run
            A run of the scenario's equations, to take slopes along. By default those at rest serve.
        aim
            The output, the side, the step, and the size of that output.
        damping
            The cost of moving each of the process's states and then each actuator from the run.
        """
        (output, side, at, size), (steps, channels) = aim, (len(limited), attack.shape[1])
        step, signals, outputs = self._slopes(model_run)
        actuators = len(self._scenario.actuator_names)
        states = np.eye(len(damping) - actuators, step.shape[2], channels)
        extra = [
            np.broadcast_to(states, (len(step), *states.shape)),
            signals[:, :actuators],
            signals[:, -channels:],
        ]
        units = np.r_[np.full(channels, np.abs(attack).max() or 1.0), np.ones(step.shape[1])]
        rows = np.hstack([self._picker @ signals / (1 - MARGIN), *extra]) * units
        more = len(damping) + channels
        weights = np.tile(
            np.r_[np.zeros(limited.shape[1]), damping, np.zeros(channels)], (steps, 1)
        )
        weights[len(attack) :, -channels:] = HELD / units[0] ** 2
        objective = np.zeros((steps, step.shape[2]))
        objective[at] = side * outputs[min(at, len(outputs) - 1), output] * units
        limits, no_end = self.constraints, np.full(more, np.inf)
        wider = Constraints(
            np.r_[limits.low, -no_end],
            np.r_[limits.high, no_end],
            np.pad(limits.members, ((0, more), (0, 0))),
            limits.windows,
        )
        offset = np.pad(limited / (1 - MARGIN), ((0, 0), (0, more)))
        step, rows = np.ascontiguousarray(step * units), np.ascontiguousarray(rows)
        stages = Stages(step, rows, wider, None, offset, weights, size)
        return attack + solve(stages, objective, TOLERANCE).inputs[: len(attack)] * units[0]
