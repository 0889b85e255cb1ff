import json
import math
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import attacks
import testbed
import verification
from testbed import Controller, Detector, Kalman, Noise, Process, Scenario, Uniform
from testbed.analysis.program import Program
from testbed.analysis.reach import Alarm, SampledBounds
from testbed.safety import limit_shares
from tests.support import guarded
from tests.support.models import fir
from tests.support.verdicts import beside_a_gauge, code, draining, level, tank
from verification.cli import app


def spring(limit, **options):
    process = Process([[0, 1], [-3, -0.2]], [[0], [1]], [[1, 0]], time="continuous")
    return Scenario(
        process, None, Kalman(threshold=0.01), sample_time=0.25, limits={"S1": limit}, **options
    )


def test_the_figures_of_a_tank_with_ranges_and_alarms():
    result = testbed.reach(tank())
    found = result["level"]
    assert (result.safety, found.safety) == ("unsafe", "unsafe")
    # Up, the pump's range stops it. Down, the alarm does.
    assert (found.lowest, found.highest) == pytest.approx((4, 10), abs=0.01)
    assert found.bound[0] <= found.lowest < found.highest <= found.bound[1]
    assert found.bound == pytest.approx((4, 10), abs=0.01)
    assert found.time_to_limit == 30  # 1, 1.5 and then 1.75 above rest.
    assert found.peak == pytest.approx(4, abs=0.01)
    run = testbed.simulate(tank(), result.witness.signal, tail=False)
    assert run.stealthy
    assert 8 + run.y_p.max() == pytest.approx(found.highest)
    assert limit_shares(tank(), np.empty((1, 0))) == pytest.approx(2 / 1.6, rel=0.01)


def test_green_needs_a_bound_and_red_a_witness():
    assert code(level(1.26)) == ("safe", "bound")
    assert code(level(1.24)) == ("unsafe", "witness")
    assert code(tank(limits={"level": (3, 10.1)})) == ("safe", "bound")
    assert code(tank(limits={})) == ("unknown", "no-limits")
    assert code(tank(limits={"level": 5, "pump": 1})) == ("unknown", "not-an-output")
    assert code(level(1.24).with_channels()) == ("safe", "bound")


@pytest.mark.parametrize("residual", [[0, 0, 1], [1, -2]], ids=["late sensor", "unstable zero"])
def test_an_attack_need_not_stay_unseen_after_the_harm(residual):
    scenario = Scenario.from_loop(fir([1], residual), limits={"P1": 50})
    found = testbed.reach(scenario)["P1"]
    assert found.peak <= 1.001
    assert (found.safety, found.highest, found.bound) == ("unsafe", math.inf, (-math.inf, math.inf))


def test_what_an_actuator_with_no_range_does_before_the_next_reading_is_unknown():
    assert code(Scenario.from_loop(fir([1], [0, 1]), limits={"P1": 2})) == ("unknown", "no-range")
    assert code(Scenario.from_loop(fir([1], [0, 1]), limits={"P1": 0.9})) == ("unsafe", "witness")


def test_a_weak_sensor_removes_the_zero_and_not_the_attack():
    """The second residual is a/10. The Kalman filter's variance of the last input is the answer."""
    loop = testbed.ClosedLoop(0, 1, 0, 1, [[-2], [0]], [[1], [0.1]])
    variance = 1.0
    for _ in range(200):
        variance = 1 / (0.01 + 1 / (1 + 4 * variance))
    found = testbed.reach(Scenario.from_loop(loop, limits={"P1": 2}))["P1"]
    assert found.peak < 1
    assert found.safety == "unsafe"
    assert found.bound[1] == pytest.approx(variance**0.5, rel=1e-6)
    assert found.highest == pytest.approx(variance**0.5, rel=1e-3)


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("sensors", [["top"], ["top", "bottom"]])
def test_the_formula_before_the_alarm_agrees_with_the_cone_program(sensors, between):
    scenario = testbed.load("wood-berry").with_channels(sensors=sensors)
    values = scenario.draw(1, np.random.default_rng(1))
    (record,) = SampledBounds(Alarm("energy"), (1,), between)(scenario, values)
    program = Program(scenario, values)
    (found,) = (program.between if between else program.furthest)(1, 1)
    assert found.reached <= record["bound"].max() <= found.reached * 1.02


def test_what_happens_between_the_samples_counts():
    sampled = testbed.reach(spring(100))["S1"]
    assert (sampled.safety, sampled.why.code) == ("unknown", "no-range")
    assert "Give [ranges] for A1" in sampled.why
    found = testbed.reach(spring(1.5 * sampled.highest))["S1"]
    assert found.safety == "unsafe"
    assert "between two samples" in found.why
    assert found.highest == pytest.approx(sampled.highest)
    assert code(spring(1.5 * sampled.highest, ranges={"A1": 0.5})) == ("safe", "bound")


def test_an_attack_that_saturates_a_command_is_tried():
    """Once the cooling saturates, the reactor runs away, which no unsaturated attack shows."""
    scenario = guarded.guarded(35)
    found = testbed.judge(scenario, samples=0).closest
    assert found.safety == "unsafe"
    assert max(np.abs([end or 0 for end in found.linear])) < abs(found.witness.value)
    attack = attacks.peak_attack(scenario, terminal="free", side=found.witness.side)
    assert attack.stealthy
    assert attack.peak == pytest.approx(found.witness.at_samples, rel=0.01)


def test_the_samples_and_the_worst_plant_count():
    def uncertain(limit):
        return level(limit, "k", parameters={"k": Uniform(0.5, 1.5)})

    assert code(uncertain(1.25 * 1.2), samples=60) == ("unsafe", "witness-on-samples")
    assert code(uncertain(1.25 * 1.45), samples=100) == ("unknown", "some-plants")
    verdict = testbed.judge(uncertain(1.25 * 1.4999), samples=20)
    assert (verdict.safety, verdict.why.code) == ("unknown", "worst-plant")
    assert verdict["level"].witness.at == {"k": 1.5}
    assert code(uncertain(1.25 * 1.51), samples=20) == ("safe", "bound")
    assert code(uncertain(1.25 * 1.51), samples=0) == ("unknown", "nominal-only")


def test_an_unstable_plant_in_the_range_is_not_safe():
    loop = {"A": "k", "B": 1e-3, "Cp": 0, "Dp": 1, "Cr": 0, "Dr": 1}
    scenario = Scenario.from_loop(loop, parameters={"k": Uniform(0, 1.1)}, limits={"P1": 5})
    verdict = testbed.judge(scenario, samples=50)
    assert verdict.safety == "unknown"
    assert "unstable" in verdict.why


def test_noise_needs_room_and_a_lower_bound_is_never_safe():
    """Process noise of 0.08 gives the level a standard deviation of 0.1."""
    noise = Noise(0.08, 1.0)
    assert code(level(1.25 + 0.29, noise=noise)) == ("unknown", "noise")
    assert code(level(1.25 + 0.31, noise=noise)) == ("safe", "bound")
    assert code(level(100, noise=noise), alarm="chi2") == ("safe", "bound")
    assert code(level(0.5, noise=noise), alarm="chi2") == ("unsafe", "witness")
    verdict = testbed.judge(level(100, noise=noise), alarm="cusum", false_alarm_rate=0.1)
    assert (verdict.safety, verdict.why.code) == ("unknown", "cusum")
    assert verdict["level"].bound == (-math.inf, math.inf)


def test_a_spike_that_is_over_within_a_part_of_a_step_is_not_called_safe():
    """A swing of the pump from −1 to 1 gives a spike of 2/e, which lasts some microseconds."""
    spike = beside_a_gauge("1e5*s/(s + 1e5)^2", 0.3)
    A = [[-1, 0, 0], [0, -1e5, 0], [0, 1e5, -1e5]]
    process = Process(A, [[1], [1e5], [0]], [[1, 0, 0]], CJ=[[0, 1, -1]], time="continuous")
    as_matrices = Scenario(process, None, Detector(E=1), limits={"P1": 0.3}, sample_time=1)
    for scenario, options in ((spike, {}), (as_matrices, {"energy": 2})):
        assert code(scenario, **options) == ("unknown", "no-bound")
    assert Program(spike, spike.point()[None]).between(0, 1)[0].reason == "too_fast"


@pytest.mark.parametrize("ranges", [{"A1": 1}, {}])
def test_only_the_plants_with_such_a_spike_lose_their_bound(ranges):
    speed = {"a": Uniform(2, 2000, nominal=4)}
    scenario = beside_a_gauge("a*s/(s + a)^2", 9, parameters=speed, ranges=ranges)
    work = SampledBounds(Alarm("energy", energy=2.0), (0,), between=True, effort="decide")
    slow, fast = work(scenario, np.array([[4.0], [2000.0]]))["bound"].max(axis=(1, 2))
    assert slow < fast == math.inf


def test_a_quick_lag_keeps_its_bound():
    assert code(beside_a_gauge("1/((1e-5*s + 1)*(2e-5*s + 1)*(s + 1))", 2)) == ("safe", "bound")
    assert code(beside_a_gauge("1/(1e-5*s + 1)", 4)) == ("safe", "bound")


def test_a_sliding_window_allows_more_than_one_sum():
    """With a window of 1, the residual may be at its limit at every step."""
    assert testbed.reach(level(2).with_alarm(window=1))["level"].peak == pytest.approx(2.5, 2e-3)
    assert code(level(2).with_alarm(window=1)) == ("unsafe", "witness")
    assert code(level(2.6).with_alarm(window=1)) == ("safe", "bound")


def test_both_sides_of_a_symmetric_loop_and_the_nearer_of_two_limits():
    found = testbed.judge(level(2))["level"]
    assert (found.lowest, found.highest) == pytest.approx((-1.25, 1.25), rel=1e-3)
    assert found.bound == pytest.approx((-1.25, 1.25), rel=1e-3)
    assert testbed.judge(level((-1.5, 9)))["level"].witness.side == "down"
    assert testbed.judge(level((-9, 1.5)))["level"].witness.side == "up"


def test_the_time_to_a_limit_that_is_passed_only_between_the_samples():
    """A full step of the pump gives a spike of 1/e after a quarter of a sample."""
    scenario = beside_a_gauge("4*s/(s + 4)^2", 0.3).with_alarm(threshold=1e4)
    found = testbed.judge(scenario)["harmed"]
    assert (found.safety, found.highest < 0.3) == ("unsafe", True)
    assert 0.1 < found.time_to_limit <= 0.25


@pytest.mark.parametrize("options", [{}, {"ranges": {"A1": 100}}], ids=["formula", "program"])
def test_a_limit_on_the_attacks_energy(options):
    scenario = level(1, **options)
    found = testbed.reach(scenario, energy=0.25)["level"]
    assert (found.peak, found.highest) == pytest.approx((0.625, 0.625), rel=2e-3)
    assert found.safety == "safe"
    assert limit_shares(scenario, np.empty((1, 0)), 0.25) == pytest.approx(0.625, rel=0.01)
    attack = attacks.peak_attack(scenario, energy=0.25)
    assert attack.energy <= 0.25
    assert attack.peak > 0.62


def test_a_continuous_loop():
    """With ``y_r = a`` the reach is the H2 norm of 1 / (s + 2), which is 1/2."""

    def lag(limit, Cr=0):
        loop = testbed.ClosedLoop(-2, 1, 1, 0, Cr, 1, time="continuous")
        return Scenario.from_loop(loop, limits={"P1": limit})

    found = testbed.reach(lag(0.51))["P1"]
    assert (found.safety, found.bound[1]) == ("safe", pytest.approx(0.5))
    assert found.highest > 0.495
    assert code(lag(0.45)) == ("unsafe", "witness")
    # The residual (s − 1) / (s + 2) has an unstable zero.
    assert testbed.reach(lag(5, Cr=-3))["P1"].highest == math.inf


def test_a_search_can_show_unsafe_and_never_safe():
    found = testbed.reach(draining(3.5))["h"]
    assert (found.safety, found.bound) == ("unsafe", (-math.inf, math.inf))
    assert 3.9 < found.highest <= 4
    assert found.finding.linear[1] == pytest.approx(3, rel=2e-3)
    assert code(draining(3.5), linear=True) == ("safe", "bound")
    assert code(draining(5)) == ("unknown", "search")
    attack = attacks.peak_attack(draining(3.5), terminal="free")
    assert attack.stealthy
    assert (attack.value, attack.predicted) == pytest.approx((found.highest, 2), rel=2e-3)
    assert attack.notes[0].code == "search"


def bursting(error):
    class Tank:
        def reset(self):
            self.h = 1.0
            return {"gauge": 1.0, "h": 1.0}

        def step(self, inputs):
            for _ in range(10):
                self.h += 0.1 * (inputs["pump"] - max(self.h, 0) ** 0.5)
            if self.h > 3:
                raise error
            return {"gauge": self.h, "h": self.h}

    return Tank


def test_a_simulator_that_fails_in_the_search_is_not_passed_over():
    simulator = bursting(RuntimeError("it burst"))
    verdict = testbed.judge(draining(3.5), simulator=simulator)
    assert (verdict.safety, verdict.why.code) == ("unknown", "simulator-failed")
    assert "RuntimeError: it burst" in verdict.why
    attack = attacks.peak_attack(draining(3.5), terminal="free", simulator=simulator)
    assert "simulator-failed" in [note.code for note in attack.notes]
    with pytest.raises(testbed.InputError, match="AttributeError"):
        testbed.judge(draining(3.5), simulator=bursting(AttributeError("levle")))


def test_a_limit_that_looks_like_a_value_gets_a_note():
    (note,) = testbed.judge(tank(limits={"level": 9.6})).notes
    assert "its high end is 17.6" in note
    assert not testbed.judge(tank(limits={"level": 1.6})).notes


def test_a_figure_says_when_its_value_lies_between_the_samples():
    figure = verification.plots.witness(testbed.judge(spring(0.3)))
    assert "between samples" in figure.axes[0].get_title(loc="left")


def test_with_no_open_channel_there_is_nothing_to_search_for():
    assert code(draining(3.5).with_channels()) == ("safe", "bound")


def test_the_verdict_names_only_the_alarms_that_are_watched():
    process, detector = Process(0.5, 1, [[1], [1]], CJ=1), Detector(E=np.eye(2), threshold=100)
    both = Scenario(process, None, detector, alarms={"R2": 1}, limits={"P1": 2})
    assert "R2" in testbed.judge(both).alarm
    assert "R2" not in testbed.judge(both.with_residuals(["R1"])).alarm


@pytest.mark.parametrize("terminal", ["rest", "free"])
@pytest.mark.parametrize(("side", "value"), [("up", 10), ("down", 4)])
def test_the_attack_behind_each_figure_fits_the_ranges(side, value, terminal):
    attack = attacks.peak_attack(tank(), side=side, terminal=terminal)
    assert (attack.stealthy, attack.reached, attack.clipped) == (True, True, False)
    assert (attack.side, attack.value) == (side, pytest.approx(value, abs=0.01))
    assert attack.simulate().stealthy
    title = verification.plots.witness(attack).axes[0].get_title(loc="left")
    assert float(title.split()[-3]) == pytest.approx(value, abs=0.01)


def test_the_side_of_an_attack_by_formula_and_one_with_no_bound():
    assert attacks.peak_attack(level(9), side="down").value == pytest.approx(-1.25, rel=0.005)
    late = attacks.peak_attack(fir([1], [0, 0, 1]), terminal="free", deviation=30)
    assert (late.stealthy, late.predicted) == (True, math.inf)
    assert late.peak >= 30
    blind = Scenario(Process(0.5, 1, 0, CJ=1), Controller(), Detector(E=1), alarms={"S1": 1})
    attack = attacks.peak_attack(blind, deviation=30)
    assert (attack.stealthy, attack.reached) == (True, True)


def test_the_samples_of_a_verdict_resume_from_a_checkpoint(tmp_path, monkeypatch):
    scenario = level(1.9, "k", parameters={"k": Uniform(0.5, 1.5)})
    options = {"samples": 30, "checkpoint": tmp_path / "kept"}
    first, sizes, work = testbed.reach(scenario, **options), [], SampledBounds.__call__
    monkeypatch.setattr(
        SampledBounds, "__call__", lambda *given: sizes.append(len(given[2])) or work(*given)
    )
    assert testbed.reach(scenario, **options).to_json() == first.to_json()
    assert first.safety == "safe"
    assert max(sizes) < 30


def test_a_released_checkpoint_is_known_by_the_same_text(paper):
    plant = testbed.reach(paper, samples=0)._plant
    assert replace(plant.alarm, simulated=np.ones(1)).identity() == (
        "Alarm(kind='energy', false_alarm_rate=None, alarm_rate=None, noise=None, shift=None, "
        "directions=0)"
    )


def test_the_command_its_files_and_its_figure(tmp_path):
    testbed.save(tank(limits={"level": (-math.inf, 9.6)}), file := tmp_path / "tank.toml")
    files = ["--out", str(tmp_path / "reach.nc"), "--plot", str(tmp_path / "reach.png")]
    document = json.loads(CliRunner().invoke(app, ["reach", str(file), "--json", *files]).stdout)
    (output,) = document["outputs"]
    assert (document["safety"], output["safety"], output["lowest"]) == ("unsafe", "unsafe", None)
    assert output["bound"] == [None, pytest.approx(10, abs=0.01)]
    saved = testbed.read_result(tmp_path / "reach.nc")
    assert saved.rest + saved.highest == pytest.approx([output["highest"]])
    level, pump, alarms = verification.plots.reach(saved).axes
    assert [line.get_ydata()[-1] for line in level.lines] == pytest.approx([10, 10, 9.6], abs=0.01)
    assert [line.get_ydata()[-1] for line in pump.lines[1:]] == [0, 4]
    assert alarms.get_legend_handles_labels()[1] == ["gauge", "alarm"]
    lines = CliRunner().invoke(app, ["reach", str(file)]).stdout.splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[-3].split()[:3] == ["level", "9.6", "m"]


def test_no_search_breaks_a_loop_that_is_called_safe(long, record_property):
    found = []
    for seed in range(300 if long else 30):
        scenario = guarded.guarded(seed)
        verdict = testbed.judge(scenario, samples=20)
        found.append((verdict.safety, verdict.why.code))
        if verdict.safety == "safe":
            (finding,) = verdict.findings
            share = guarded.searched_share(scenario, finding, seed, rounds=8 if long else 2)
            assert 0.9 * finding.share < share <= finding.bound_share <= 1, scenario.name
    record_property("verdicts", {key: found.count(key) for key in set(found)})
    assert found.count(("safe", "bound")) >= len(found) / 2
    assert ("unsafe", "witness") in found


def test_a_checkpoint_keeps_no_share_of_another_limit(tmp_path):
    def process(gain):
        return Process(0.5, 1, 1, CJ=gain, outputs=["level"])

    def with_limit(limit):
        options = {"parameters": {"gain": Uniform(0.5, 1.5)}, "limits": {"level": limit}}
        return Scenario(process, None, Detector(E=1), **options)

    options = {"samples": 50, "checkpoint": tmp_path / "verdict"}
    assert code(with_limit(5), **options) == ("safe", "bound")
    assert code(with_limit(1.1), **options) == ("unsafe", "witness-on-samples")
    options = {"harm": "peak", "budget": 0, "samples": 5, "checkpoint": tmp_path / "allocation"}
    shares = [testbed.allocate(with_limit(limit), **options).risk for limit in (5, 2)]
    assert shares == pytest.approx([0.2, 0.5], rel=1e-4)
