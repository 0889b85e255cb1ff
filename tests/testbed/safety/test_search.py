"""The search on the real process, whose attacks are replayed by SciPy in separate code."""

import math
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import testbed
from testbed.safety.search import Search
from tests.conftest import LONG
from tests.support.limited import reactor, real_reactor, real_tank, rebuilt, tank


def replayed(scenario, process, attack):
    """The loop around a process, with its alarms asserted silent. Returns the last readings."""
    b = type(blocks := scenario.realise(scenario.point()[None]))(*(M[0] for M in blocks))
    actuators, sensors, split = (
        scenario.actuator_names,
        scenario.sensor_names,
        scenario.open_actuators,
    )
    low, high = np.array([scenario.ranges[name] for name in actuators]).T
    held = np.array([scenario.operating_point[name] for name in actuators])
    readings, z, s, energy = process.reset(), np.zeros(len(b.Ac)), np.zeros(len(b.Ae)), 0
    rest = np.array([readings[name] for name in sensors])
    for row in attack:
        last, y = readings, np.array([readings[name] for name in sensors])
        y[scenario.open_sensors] += row[len(split) :]
        for name, (least, most) in scenario.alarms.items():
            assert least <= y[sensors.index(name)] <= most
        y -= rest
        u = np.clip(held + b.Cc @ z + b.Dc @ y, low, high) - held
        energy += ((b.Ce @ s + b.De @ u + b.Ee @ y) ** 2).sum()
        z, s = b.Ac @ z + b.Bc @ y, b.Ae @ s + b.Be @ u + b.Ke @ y
        u[split] += row[: len(split)]
        readings = process.step(dict(zip(actuators, np.clip(held + u, low, high), strict=True)))
    assert energy <= scenario.threshold
    return last


CASES = {"tank": (tank, real_tank, "h3"), "reactor": (reactor, real_reactor, "T")}


@cache
def searched(case):
    scenario = CASES[case][0]()
    search = Search(scenario, scenario.point(), scenario.output_names.index(CASES[case][2]), 1)
    return search, search.furthest()


def assert_reached(case, found):
    scenario, process, name = CASES[case]
    last = replayed(scenario(), process(), found.attack)
    assert last[name] - process().reset()[name] == pytest.approx(found.reached, rel=1e-4)


@pytest.mark.parametrize(("case", "known"), [("tank", 13.73), ("reactor", 32.4)])
def test_the_attack_on_the_equations_reaches_the_best_known(case, known):
    _, found = searched(case)
    assert found.reached > 0.99 * known
    assert (found.bound, found.reason) == (math.inf, "search")
    assert_reached(case, found)


@pytest.mark.parametrize(("case", "known"), [("reactor", 24.2), ("tank", 13.69)][: 1 + LONG])
def test_runs_alone_come_close(case, known, monkeypatch):
    if not LONG:
        monkeypatch.setattr("testbed.safety.search.DOUBLINGS", 0)
    scenario, process, name = CASES[case]
    linear, output = scenario().linearised(), scenario().output_names.index(name)
    found = Search(linear, linear.point(), output, 1, simulator=process()).furthest()
    assert found.reached > 0.99 * known
    assert_reached(case, found)


def test_the_replay_hears_the_linear_attack():
    search, _ = searched("tank")
    with pytest.raises(AssertionError):
        replayed(tank(), real_tank(), search._start().attack)


def test_the_time_to_a_level_is_that_of_a_short_attack():
    search, found = searched("tank")
    quickest = search.soonest(10.0, found)
    assert quickest.step < 100 < found.step
    assert quickest.reached > 10
    assert_reached("tank", quickest)


def test_an_attack_that_ends_stays_silent_afterwards():
    found = Search(reactor(), reactor().point(), 0, 1, terminal="rest").furthest()
    assert found.reached > 15
    last = replayed(reactor(), real_reactor(), np.pad(found.attack, ((0, 300), (0, 0))))
    assert last["T"] == pytest.approx(324.475, abs=0.01)


def test_an_energy_limit_is_kept():
    found = Search(reactor(), reactor().point(), 0, 1, energy=200.0).furthest()
    assert 0.99 * 200 < (found.attack**2).sum() <= 200
    assert_reached("reactor", found)


def test_a_simulator_that_fails_when_hot_still_gives_an_attack():
    process = real_reactor()
    step = process.step
    process.step = lambda inputs: step(inputs) if process.state[1] < 380 else 1 / 0
    found = Search(reactor(), reactor().point(), 0, 1, simulator=process).furthest()
    assert found.reached > 32
    process.step = lambda inputs: 1 / 0
    with pytest.raises(testbed.InputError, match="ZeroDivisionError"):
        Search(reactor(), reactor().point(), 0, 1, simulator=process).furthest()


def test_with_no_ranges_the_search_stops_past_the_limit():
    scenario = rebuilt(tank(), operating_point=tank().given_operating_point, limits=tank().limits)
    found = Search(scenario, scenario.point(), 2, 1).furthest()
    assert 12 - 4.73 < found.reached < 50


FMU = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Real
from tests.support.limited import real_tank

class Tank(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.process, self.pump1, self.pump2 = real_tank(), 3.15, 3.15
        vars(self).update(readings := self.process.reset())
        for name in ("pump1", "pump2"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in readings:
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def do_step(self, time, step):
        vars(self).update(self.process.step({"pump1": self.pump1, "pump2": self.pump2}))
        return True
"""


@pytest.mark.long
def test_the_tank_as_an_fmu_has_the_same_reach(tmp_path, monkeypatch, request):
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    (tmp_path / "tank_unit.py").write_text(FMU)
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "tank_unit.py"]
    subprocess.run(build, cwd=tmp_path, check=True)
    for model in (tank(), tank().linearised()):
        highest = testbed.judge(model, samples=0, simulator=tmp_path / "Tank.fmu")["h3"].highest
        assert highest - 4.7303 == pytest.approx(searched("tank")[1].reached, rel=0.01)
