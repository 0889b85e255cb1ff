"""How far a stealthy attack can push each output of a scenario."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from testbed.analysis.reach import Plant, SampledPeaks, chosen_alarm, record_type
from testbed.analysis.running import statistics
from testbed.analysis.running.sampling import Sampling, Settings
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.noise import Noise
from testbed.options import At, Model, with_open_channels
from testbed.safety.judging import judge
from testbed.safety.result import Deviation, Reach
from testbed.signatures import options_of

_GAIN_ONLY = ("terminal", "energy")


@options_of(Sampling, without=_GAIN_ONLY)
def reach(
    model: Model,
    *,
    alarm: Literal["energy", "chi2", "cusum"] = "energy",
    false_alarm_rate: float | None = None,
    alarm_rate: float | None = None,
    noise: Noise | None = None,
    at: At = None,
    **options: Any,
) -> Reach:
    """Each output's largest deviation under a stealthy attack, and its VaR over the plants.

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
    samples
        0 gives the nominal figures alone. This and the other options are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> result = testbed.reach(testbed.load("paper"))
    >>> [round(output.peak, 4) for output in result.outputs]
    [1.903, 3.4817, 1.1844]
    """
    for name in set(_GAIN_ONLY).intersection(options):
        raise InputError(f"{name} does not apply to reach, which is for any attack that ends.")
    scenario, sampling = with_open_channels(model), Sampling(**options)
    wanted = sampling.samples is not False and sampling.samples != 0
    settings = (sampling if wanted else replace(sampling, samples=None)).settings()
    point = scenario.point(at)
    watching = chosen_alarm(
        scenario,
        point,
        alarm,
        false_alarm_rate,
        alarm_rate,
        noise,
        settings.seed,
        sampling.progress,
    )
    plant = Plant(scenario, point, watching)
    nominal = plant.peaks(np.arange(len(scenario.output_names)))
    count = settings.samples if wanted and scenario.parameters else 0
    values, records = np.empty((0, len(point))), np.empty(0, record_type(scenario))
    if count:
        values = scenario.draw(count, np.random.default_rng(settings.seed))
        work = SampledPeaks(watching)
        with sampling.running(scenario, work=work, record=records.dtype) as runner:
            records = runner.run(scenario, values, "sampling")
    outputs = []
    for index, name in enumerate(scenario.output_names):
        limit = scenario.nearest_limit(name, point)
        at_risk, interval, over = _spread(records, index, limit, settings)
        peak, error = float(nominal.value[index]), float(nominal.error[index])
        unit = scenario.units.get(name, "")
        outputs.append(
            Deviation(name, unit, peak, error, limit, at_risk, interval, over, plant, index)
        )
    rates = watching.false_alarm_rate, watching.alarm_rate, watching.shift
    return Reach(
        tuple(outputs),
        alarm,
        *rates,
        count,
        settings.beta,
        judge(scenario, at=at),
        plant,
        settings,
        values,
        records,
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
    lows = np.where(outcomes >= Outcome.UNDECIDED, 0.0, peaks * (1 - records["error"][:, output]))
    interval = (
        statistics.lower_limit(np.sort(lows), beta, risk),
        statistics.upper_limit(np.sort(peaks), beta, risk),
    )
    return value, interval, None if limit is None else float((peaks > limit).mean())
