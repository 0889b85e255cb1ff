"""How far a stealthy attack can push each output of a scenario."""

from typing import Any, Literal

import numpy as np

from testbed.analysis.reach import WORST_ERROR, record_type
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import Runner
from testbed.analysis.running.sampling import Sampling, Settings
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.noise import Noise
from testbed.options import At, Model, with_open_channels
from testbed.safety.deviation import Deviation
from testbed.safety.judging import judged
from testbed.safety.question import Question
from testbed.safety.result import Reach
from testbed.safety.verdict import Verdict
from testbed.signatures import options_of


@options_of(Sampling, without=["terminal"])
def reach(
    model: Model,
    *,
    alarm: Literal["energy", "chi2", "cusum"] = "energy",
    false_alarm_rate: float | None = None,
    alarm_rate: float | None = None,
    noise: Noise | None = None,
    at: At = None,
    simulator: Any = None,
    linear: bool = False,
    **options: Any,
) -> Reach:
    """How far a stealthy attack can push each output, and whether its limit is safe.

    Parameters
    ----------
    alarm
        ``"energy"`` is the scenario's threshold, with no noise. ``"chi2"`` and ``"cusum"`` watch
        each step of a noisy residual, and are calibrated on the plant that they watch.
    false_alarm_rate, alarm_rate
        For those two: the share of the steps with an alarm without an attack, by default 0.01, and
        the share that the attacker accepts, by default twice that.
    noise
        By default the scenario's own.
    at
        The realisation that stands for the nominal one.
    simulator, linear
        Search for the attacks on the user's own simulator, or judge the linearisation of a process
        that is given by equations.
    energy
        A limit on the attack's own energy.
    samples
        0 gives the nominal figures alone. This and the other options are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> result = testbed.reach(testbed.load("paper"))
    >>> [round(output.peak, 4) for output in result.outputs]
    [1.903, 3.4817, 1.1844]
    """
    options |= {"false_alarm_rate": false_alarm_rate, "alarm_rate": alarm_rate, "noise": noise}
    question = Question.of(
        with_open_channels(model), alarm=alarm, at=at, simulator=simulator, linear=linear, **options
    )
    with question.running() as runner:
        return estimated(question, runner, judged(question, runner))


def estimated(question: Question, runner: Runner, verdict: Verdict) -> Reach:
    """The peaks on the question's plants, beside a verdict."""
    plant, values, settings = question.plant, question.values, question.settings
    scenario, alarm = plant.scenario, plant.alarm
    nominal = plant.peaks(np.arange(len(scenario.output_names)))
    records = np.empty(0, record_type(scenario))
    if len(values):
        records = runner.run(scenario, values, "sampling")
    findings, outputs = {finding.name: finding for finding in verdict.findings}, []
    for index, name in enumerate(scenario.output_names):
        limit = scenario.nearest_limit(name, plant.point)
        spread = _spread(records, index, limit, settings)
        peak, error = float(nominal.value[index]), float(nominal.error[index])
        unit = scenario.units.get(name, "")
        outputs.append(
            Deviation(name, unit, peak, error, limit, *spread, findings.get(name), plant, index)
        )
    rates = alarm.false_alarm_rate, alarm.alarm_rate, alarm.shift
    return Reach(
        tuple(outputs), alarm.kind, *rates, len(values), settings.beta, verdict, question, records
    )


def _spread(
    records: Array, output: int, limit: float | None, settings: Settings
) -> tuple[float | None, tuple[float, float] | None, float | None]:
    """One output's VaR, its interval, and the share of the plants past its limit."""
    if not len(records):
        return None, None, None
    peaks, outcomes = records["peak"][:, output], records["outcome"][:, output]
    beta, risk = settings.beta, (1 - settings.confidence) / 2
    value = float(statistics.value_at_risk(peaks, beta))
    failed = outcomes == Outcome.FAILED
    if value == np.inf and statistics.value_at_risk(np.where(failed, 0.0, peaks), beta) < np.inf:
        raise NumericalError(
            f"the peak could not be computed on {failed.sum()} of {len(peaks)} plants, too many to "
            "tell whether its VaR is finite. With 0 samples, the nominal figures are given alone."
        )
    # Each peak is an upper figure, unless the cone program left a wide gap above its attack.
    errors = records["error"][:, output]
    is_upper = errors <= WORST_ERROR
    lows, highs = (
        np.where(is_upper, peaks * (1 - np.minimum(errors, WORST_ERROR)), peaks),
        peaks.copy(),
    )
    highs[~is_upper] *= 1 + errors[~is_upper]
    lows = np.where(outcomes >= Outcome.UNDECIDED, 0.0, lows)
    interval = (
        statistics.lower_limit(np.sort(lows), beta, risk),
        statistics.upper_limit(np.sort(highs), beta, risk),
    )
    return value, interval, None if limit is None else float((peaks > limit).mean())
