"""The alarm that an attacker evades, as a limit on the residual that the attack causes."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from testbed.analysis.problem import Limits, Problem
from testbed.analysis.reach.noise import RUN_STEPS, ResidualNoise, residual_noise
from testbed.errors import InputError, UnstableLoopError
from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.system import Matrices
from testbed.model import alarms
from testbed.model.assembly import assemble
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.options import between, choice, whole
from testbed.progress import Progress

ALARM_NAMES = {"energy": "energy", "chi2": "χ²", "cusum": "CUSUM"}
FALSE_ALARM_RATE = 0.01
# Runs of noise that are drawn at once, and the shifts at which CUSUM's alarm rate is kept.
RUNS_AT_ONCE, CURVE_POINTS = 250, 24


@dataclass(frozen=True, eq=False)
class Alarm:
    """Checked options. The rates, the noise and the shift are None for the energy alarm.

    ``shift`` is how far the attack may move the residual at each step, in standard deviations.
    ``energy`` limits the attack's own energy too.
    """

    kind: str
    false_alarm_rate: float | None = None
    alarm_rate: float | None = None
    noise: Noise | None = None
    shift: float | None = None
    directions: int = 0
    #: CUSUM's simulated alarm rates, and the shifts that gave them.
    simulated: Array | None = field(default=None, repr=False)
    energy: float | None = field(default=None, repr=False)

    def identity(self) -> str:
        """What a checkpoint knows it by. Released checkpoints hold this text, so it must stay."""
        names = ["kind", "false_alarm_rate", "alarm_rate", "noise", "shift", "directions"]
        if self.energy is not None:
            names.append("energy")
        return f"Alarm({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def _rates(self) -> tuple[float, float]:
        assert self.false_alarm_rate is not None
        assert self.alarm_rate is not None
        return self.false_alarm_rate, self.alarm_rate

    def is_plain(self, scenario: Scenario) -> bool:
        """Whether one kind of limit alone holds the attack, so that a formula gives a peak."""
        if scenario.ranges or scenario.alarms:
            return False
        return self.energy is None if self.shift else scenario.window is None

    def groups(self, scenario: Scenario, rows: int) -> Array | None:
        """Which of the ``rows`` of a watched residual share an energy. None for χ² and CUSUM."""
        if self.shift is not None:
            return None
        own = 0 if self.energy is None else len(scenario.channels)
        residuals = rows - own
        groups = np.arange(residuals) * Limits.of(scenario).alarms // max(1, residuals)
        return np.append(groups, np.full(own, groups.max(initial=-1) + 1))

    def watched(self, scenario: Scenario, values: Array) -> Matrices:
        """The loop at each row of ``values``, with its residual in units of the alarm's limit."""
        if (weights := self.whitening(scenario, values)) is None:
            return self.weighted(Problem.of(scenario, values).given, scenario.threshold)
        loops = assemble(scenario, values)
        return loops._replace(Cr=weights @ loops.Cr, Dr=weights @ loops.Dr)

    def weighted(self, loops: Matrices, threshold: float, step: float = 1.0) -> Matrices:
        """The residual over its threshold, followed by the attack over its energy, if limited."""
        Cr, Dr = loops.Cr / math.sqrt(threshold), loops.Dr / math.sqrt(threshold)
        if self.energy is not None:
            own = np.eye(Dr.shape[-1]) * math.sqrt(step / self.energy)
            Cr = np.concatenate([Cr, np.zeros_like(loops.B.mT)], axis=-2)
            Dr = np.concatenate([Dr, np.broadcast_to(own, (*Dr.shape[:-2], *own.shape))], axis=-2)
        return loops._replace(Cr=Cr, Dr=Dr)

    def whitening(self, scenario: Scenario, values: Array) -> Array | None:
        """For χ² and CUSUM, the weights under which the residual's length is limited to 1.

        Each plant's residual is weighed by its own covariance.
        """
        if self.noise is None or self.shift is None:
            return None
        noises, rows = residual_noise(scenario, values, self.noise), len(scenario.residual_names)
        weights = np.zeros((len(values), rows, rows))
        for index in np.flatnonzero(spectral_radius(np.array([one.A for one in noises])) < 1):
            if (factor := noises[index].factor).any():
                whitening, shift = alarms.whitening(factor), self.shift
                if len(whitening) != self.directions and self.kind == "chi2":
                    shift = _chi2_shift(len(whitening), *self._rates)
                weights[index, : len(whitening)] = whitening / shift
        return weights

    def curve(self) -> tuple[Array, Array]:
        """Rising alarm rates, and the shift that each allows."""
        if self.simulated is not None:
            return self.simulated[0], self.simulated[1]
        least, accepted = self._rates
        most = (1 + accepted) / 2
        rates = np.union1d(least * (most / least) ** np.linspace(0, 1, 32) ** 2, accepted)
        shifts = [_chi2_shift(self.directions, least, rate) for rate in rates[1:]]
        return rates, np.array([0.0, *shifts])


def _chi2_shift(directions: int, false_alarm_rate: float, alarm_rate: float) -> float:
    threshold = float(special.chdtri(directions, false_alarm_rate))
    return alarms.chi2_shift(np.ones(directions), threshold, alarm_rate)


def checked_rates(false_alarm_rate: float, alarm_rate: float | None) -> tuple[float, float]:
    """The two rates. By default the attacker accepts twice the false-alarm rate."""
    false = between("false_alarm_rate", false_alarm_rate, 0, 1)
    if alarm_rate is None and 2 * false >= 1:
        raise InputError(
            f"The alarm rate is by default twice the false-alarm rate, which is {false:g}. Give an "
            "alarm rate under 1 (alarm_rate=..., or --alarm-rate)."
        )
    accepted = between("alarm_rate", 2 * false if alarm_rate is None else alarm_rate, 0, 1)
    if accepted <= false:
        raise InputError(
            f"The alarm rate is {accepted:g}, and the noise alone alarms at the false-alarm rate "
            f"of {false:g}. An attack can only add alarms. Give an alarm rate above {false:g} "
            "(alarm_rate=..., or --alarm-rate), or a lower false-alarm rate."
        )
    return false, accepted


def chosen_alarm(
    scenario: Scenario,
    point: Array,
    kind: str,
    false_alarm_rate: float | None,
    alarm_rate: float | None,
    noise: Noise | None,
    seed: int,
    progress: Progress,
    energy: float | None = None,
) -> Alarm:
    """Check the options, and find the shift that they allow on the plant at ``point``."""
    choice("alarm", kind, alarms.ALARMS)
    energy = None if energy is None else between("energy", energy)
    if kind == "energy":
        given = {
            "A false-alarm rate": false_alarm_rate,
            "An alarm rate": alarm_rate,
            "Noise": noise,
        }
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(
                f"{name} does not apply to the energy alarm, which is judged without noise. Choose "
                "the alarm chi2 or cusum (alarm=..., or --alarm)."
            )
        return Alarm(kind, energy=energy)
    rates = checked_rates(
        FALSE_ALARM_RATE if false_alarm_rate is None else false_alarm_rate, alarm_rate
    )
    alarms.check_sampled(scenario)
    levels = (scenario if noise is None else scenario.with_noise(noise)).noise
    problem = Problem.of(scenario, point[None])
    with problem.working():
        if not spectral_radius(problem.given.A[0]) < 1:
            raise UnstableLoopError
        (clean,) = residual_noise(scenario, point[None], levels)
        if not clean.factor.any():
            raise InputError(
                f"{scenario.name}: the alarm {kind} is set from the residual's noise, and no noise "
                "reaches the residual. Add a [noise] table, or give its standard deviations "
                "(noise=Noise(...), --process-noise or --measurement-noise)."
            )
        whitening = alarms.whitening(clean.factor)
        if kind == "chi2":
            shift, curve = _chi2_shift(len(whitening), *rates), None
        else:
            shift, curve = _cusum_shift(clean, whitening, *rates, whole("seed", seed, 0), progress)
    return Alarm(kind, *rates, levels, shift, len(whitening), curve, energy)


def _loudest_pattern(clean: ResidualNoise, whitening: Array) -> Array:
    """The shift of length 1 at every step that CUSUM hears best.

    A shift adds its product with the noise to the sum. That builds up fastest along the frequency
    and the direction in which the noise is strongest.
    """
    frequencies = np.linspace(0, np.pi, 65)
    powers, directions = np.linalg.eigh(whitening @ clean.spectrum(frequencies) @ whitening.T)
    top = powers[:, -1].argmax()
    wave = np.exp(1j * (frequencies[top] * np.arange(RUN_STEPS)[:, None] + 0.3))
    pattern = (wave * directions[top, :, -1]).real
    return pattern / np.linalg.norm(pattern, axis=1, keepdims=True)


def _cusum_shift(
    clean: ResidualNoise,
    whitening: Array,
    false_alarm_rate: float,
    alarm_rate: float,
    seed: int,
    progress: Progress,
) -> tuple[float, Array]:
    """The steady shift with this alarm rate, and the rates of other shifts, on simulated noise."""
    rng, bias = np.random.default_rng(seed), alarms.CUSUM_BIAS * len(whitening)
    runs = math.ceil(alarms.cusum_steps(len(whitening), false_alarm_rate) / RUN_STEPS)
    pattern, pieces = _loudest_pattern(clean, whitening), []
    for done in range(0, runs, RUNS_AT_ONCE):
        progress("steps to calibrate CUSUM", done * RUN_STEPS, runs * RUN_STEPS)
        white = clean.record(rng, min(RUNS_AT_ONCE, runs - done)) @ whitening.T
        pieces.append([(white**2).sum(axis=2).ravel(), (white * pattern).sum(axis=2).ravel()])
    scores, along = np.concatenate(pieces, axis=1)
    threshold = alarms.cusum_threshold(scores, bias, false_alarm_rate, progress)
    rates = {0.0: false_alarm_rate}

    def rate(shift: float) -> float:
        if shift not in rates:
            rates[shift] = alarms.cusum_rate(scores + shift * (2 * along + shift), bias, threshold)
            progress("shifts tried against CUSUM", len(rates), None)
        return rates[shift]

    shift = alarms.root(lambda size: rate(size) - alarm_rate, 0.5, 1e-3)
    if not shift or alarm_rate < 1.05 * false_alarm_rate:
        raise InputError(
            "CUSUM's rates are simulated, and these two are too close to tell apart. Give an alarm "
            f"rate of at least {1.05 * false_alarm_rate:g}."
        )
    shifts = np.union1d([0, shift], np.geomspace(shift / 3, 6 * shift, CURVE_POINTS))
    return shift, np.array([np.maximum.accumulate(list(map(rate, shifts))), shifts])
