"""Do the checks have teeth? Each fault is one edit to the core's source, and must be caught."""

import inspect
import textwrap
from dataclasses import replace

import pytest

import testbed
import verification
from attacks.witness import Bench
from attacks.worst import designs, waveforms
from testbed.analysis.gain import compute, storage
from testbed.analysis.hardening.limit import Limit
from testbed.analysis.problem import solutions
from testbed.analysis.risk import estimate
from testbed.analysis.running import runner, statistics
from testbed.linear import bilinear as continuous
from testbed.linear import scaling
from testbed.linear.solvers import level_set, peak
from testbed.linear.zeros import local, verdict
from testbed.model import assembly
from testbed.model.transfer import state_space
from testbed.simulation.simulator import Simulator
from tests.support.models import fir, opened
from tests.support.verifying import VERIFIED, only, verified
from verification.checks import peaks, real, robust, safety, value_at_risk

ASSEMBLY = "blocks match the assembled loop"
ATTACK = "worst attack reaches the prediction"
FRESH = "fresh plants exceed the VaR as β says"
SIMULATED = "simulated impacts exceed it as β says"
BETA_LAW = "coverage follows the Beta law"

#: Fault: (the function, its text, the faulty text, the scenario, the checks that must fail).
VERIFY = {
    "a sign in the closed loop": (
        assembly.connect, "command + on_actuators", "command - on_actuators", "A1 A2", [ASSEMBLY],
    ),
    "a missing feedthrough": (
        assembly.connect, "b.Ee @ received", "b.Ee @ (received - on_sensors)", "S2", [ASSEMBLY],
    ),
    "the detector sees the attacked command": (
        assembly.connect, "b.Be @ command", "b.Be @ applied", "A1", [ASSEMBLY],
    ),
    "the tail left out": (
        Simulator.run, "inputs = self", "tail = False; inputs = self", "A1 A2", [ASSEMBLY],
    ),
    "the loop taken to be at rest too soon": (
        Simulator.settling.func, "math.log(DECAY)", "-0.1", "A1 A2", ["state returns to rest"],
    ),
    "a square root too many": (
        compute._describe, "return replace(",
        "peak = replace(peak, value=peak.value**0.5); return replace(",
        "A1 A2",
        ["SDP agrees with level sets", ATTACK, "no random attack does better"],
    ),
    "a gain that is 1% high": (
        peak._witnessed, "Peak(value,", "Peak(1.01 * value,", "A1 A2",
        ["SDP agrees with level sets", ATTACK, "worst attacks on sampled plants"],
    ),
    "a storage matrix in the wrong coordinates": (
        storage._unscaled, " / scaled.performance**2", " * 0.5", "A1 A2",
        ["SDP's P dissipates", "Riccati P dissipates"],
    ),
    "an attack that is scaled 1% short": (
        Bench.sized, "(1 - margin) /", "(0.98 - margin) /", "A1 A2", [ATTACK],
    ),
    "an order statistic off by one": (
        statistics.value_at_risk, "beta) - 1", "beta)", "A1 A2", [BETA_LAW],
    ),
    "the VaR at β in place of 1 − β": (
        statistics._level, "1 - Fraction", "Fraction", "A1 A2", [BETA_LAW, FRESH, SIMULATED],
    ),
    "the accuracy not squared in the sample bound": (
        statistics.samples_needed, "/ accuracy / accuracy", "/ accuracy", "A1 A2",
        ["certificates fail no more than promised"],
    ),
    "the risk drawn from half of the range": (
        estimate.risk, "np.random.default_rng(seed))", "np.random.default_rng(seed)) / 2", "S1",
        [FRESH, SIMULATED],
    ),
    "the threshold left out of the risk": (
        runner.evaluate, "= found.impact,", "= found.impact / scenario.threshold,", "threshold",
        [SIMULATED],
    ),
    "the impact averaged over the channels": (
        runner.evaluate, "= found.impact,", "= found.impact / len(scenario.channels),", "A1 A2",
        ["protecting never raises the impact"],
    ),
    "the two parts of a step with a dead time swapped": (
        state_space._sampled, "early_time = fraction", "early_time = (1 - fraction)", "delayed",
        ["sampled process follows its transfer functions"],
    ),
    "the bilinear map's factor left out": (
        continuous.bilinear, "root * X", "X", "continuous", [ATTACK],
    ),
    "the limit on any detector without the noise's energy": (
        Limit.gain.fget, "float(self.variances.sum())", "1.0", "A1",
        ["no filter beats the limit"],
    ),
    "a large gain called infinite": (
        compute._describe, "return replace(",
        "peak = replace(peak, value=math.inf); return replace(", "large", ["harm keeps growing"],
    ),
    "the rate of growth halved": (
        designs._along_zero, "2 * zero.excess", "zero.excess", "vehicle",
        ["harm grows at the predicted rate"],
    ),
    "the attack beside the zero, not along it": (
        waveforms.chain_tone, "taps / lead", "taps / lead + 0.3", "vehicle",
        ["stealthy attack reaches any impact"],
    ),
    "an unending attack that does not grow": (
        waveforms.Tone.growing, "abs(self.z)", "1.0", "S1 S2 S3",
        ["unending attack does unbounded harm"],
    ),
}  # fmt: skip

#: Fault: (the function, its text, the faulty text, a kind of case that must fail).
REGRESS = {
    "a coarse frequency grid": (
        level_set._Search.climb,
        "np.sort(frequencies, axis=1),\n        0.0 if self.careful else CONTENDER",
        "np.tile(np.linspace(0, np.pi, 200), (len(active), 1)), 2.0", "sharp_resonance",
    ),
    "zeros compared by direction, as the lemma is worded": (
        local._mismatch, "T = both", "orders = 1; T = both", "chain_differs",
    ),
    "every unit-circle zero taken as unshared": (
        local._mismatch, "return float(", "return 1 + float(", "shared_zero_at_1",
    ),
    "the null space overlooked": (
        verdict.Structure.blindness.fget, "self._joint_rank > self.rank", "False",
        "more_channels_than_residuals",
    ),
    "a scale factor not squared": (
        scaling.Scaled.gain_unit.fget, " ** 2", "", "output_scaling",
    ),
}  # fmt: skip

#: The checks whose faults are planted in test_real.py, test_robust.py and test_peak_checks.py.
ELSEWHERE = {
    safety.KEPT,
    safety.BOUND,
    real.FITS,
    real.SLOPES,
    real.SMALL_ATTACKS,
    robust.HARM,
    robust.DETECTION,
    peaks.REACHED,
    peaks.UNBEATEN,
    peaks.ALARM_RATE,
}
#: The stage of `verify` that each check belongs to. A fault is shown to its own checks alone.
STAGES = {
    ASSEMBLY: "assembly",
    "sampled process follows its transfer functions": "sampling",
    "SDP agrees with level sets": "routes",
    "SDP's P dissipates": "routes",
    "Riccati P dissipates": "routes",
    ATTACK: "worst_attack",
    "stealthy attack reaches any impact": "worst_attack",
    "state returns to rest": "worst_attack",
    "worst attacks on sampled plants": "sampled_attacks",
    "no random attack does better": "random_attacks",
    "harm keeps growing": "growth",
    "harm grows at the predicted rate": "growth",
    "unending attack does unbounded harm": "unending_attack",
    "certificates fail no more than promised": "value_at_risk",
    BETA_LAW: "value_at_risk",
    FRESH: "value_at_risk",
    SIMULATED: "value_at_risk",
    "protecting never raises the impact": "protection",
    "no filter beats the limit": "limit",
}


def plant(monkeypatch, function, text, faulty):
    source = textwrap.dedent(inspect.getsource(function))
    source = source[source.index("def ") :]
    assert text in source, "the core has changed, so this fault must be planted anew"
    edited = {}
    exec(source.replace(text, faulty, 1), function.__globals__, edited)
    monkeypatch.setattr(function, "__code__", edited[function.__name__].__code__)


def scenario_for(name):
    paper = testbed.load("paper")
    if name == "delayed":
        process = testbed.Process(transfer=[["2*exp(-0.7*s)/(3*s + 1)"]], time="continuous")
        return testbed.Scenario(process, None, testbed.Kalman(), sample_time=0.5)
    if name == "continuous":
        return testbed.ClosedLoop([[0, 1], [-4, -1]], [0, 1], [1, 0], 0, None, 1, time="continuous")
    if name == "unending":
        return fir([1], [1, -2])
    if name == "unseen":
        return testbed.ClosedLoop(-1, 1, 0, 1, 1, 0, time="continuous")
    if name == "large":
        return testbed.ClosedLoop(-1, 1, 0, 1, 1, 3e-4, time="continuous")
    if name == "threshold":
        detector = replace(paper.detector, threshold=2)
        return testbed.Scenario(
            paper.process, paper.controller, detector, parameters=paper.parameters
        )
    return testbed.load(name) if name == "vehicle" else opened(paper, name)


@pytest.mark.parametrize("fault", VERIFY)
def test_verify_catches(fault, monkeypatch):
    *edit, scenario, expected = VERIFY[fault]
    plant(monkeypatch, *edit)
    # The gain's own test of the bilinear map would raise before any check ran.
    monkeypatch.setattr(solutions, "borne_out", lambda peak, *_: peak)
    only(monkeypatch, *(STAGES[name] for name in expected))
    if SIMULATED not in expected:
        monkeypatch.setattr(value_at_risk, "SIMULATED_PLANTS", 30)  # Too few to be run at all.
    result = verification.verify(scenario_for(scenario))
    assert not result.passed
    assert set(expected) <= {check.name for check in result.checks if check.passed is False}


@pytest.mark.parametrize("fault", REGRESS)
def test_regress_catches(fault, monkeypatch):
    *edit, kind = REGRESS[fault]
    assert verification.regress(verification.own_gain, kinds=[kind]).passed
    plant(monkeypatch, *edit)
    assert not verification.regress(verification.own_gain, kinds=[kind]).passed


def test_the_gain_itself_catches_a_fault_in_the_bilinear_map(monkeypatch):
    plant(monkeypatch, continuous.bilinear, "root * X", "X")
    with pytest.raises(testbed.NumericalError, match="map to discrete time"):
        testbed.gain(scenario_for("continuous"))


def test_every_check_fails_for_some_fault():
    results = list(map(verified, VERIFIED))
    results += [verification.verify(scenario_for(name)) for name in ("unending", "unseen")]
    run = {check.name for result in results for check in result.checks}
    caught = {name for *_, names in VERIFY.values() for name in names}
    assert run - {"VaR certificate"} == caught | ELSEWHERE
