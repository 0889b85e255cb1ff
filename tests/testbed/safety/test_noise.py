"""A safe verdict leaves room for the noise of every loop that an attacker can open."""

import math

import numpy as np
import pytest

import testbed
from testbed import Controller, Detector, Noise, Process, Scenario, Uniform
from tests.support import noisy
from tests.support.verdicts import code

# With the loop open, x⁺ = 0.96 x + w has this standard deviation. Closed, it has about 0.028.
OPEN = 0.028 / math.sqrt(1 - 0.96**2)


def room(limit, pole=0.96, gain=-24, **options):
    """The heater's range takes the room to 1, and no alarm stops that."""
    given = {"ranges": {"A1": 1}, "alarms": {"S1": 5}, "noise": Noise(process=0.028)}
    return Scenario(
        Process(pole, 0.04, 1, CJ=1), Controller(D=gain), limits={"P1": limit}, **(given | options)
    )


@pytest.mark.parametrize("opened", [{"sensors": ["S1"]}, {"actuators": ["A1"]}], ids=str)
def test_the_room_is_that_of_the_open_loop(opened):
    verdict = testbed.judge(room(1 + 2.9 * OPEN, **opened))
    assert (verdict.safety, verdict.why.code) == ("unknown", "noise")
    assert f"up to {OPEN:.5g} each, as the loop can be opened at A1" in verdict.why
    assert code(room(1 + 3.1 * OPEN, **opened)) == ("safe", "bound")


def test_a_reading_can_be_replaced_where_nothing_saturates():
    """The alarm allows 0.01 on the reading, so the attack alone barely moves the room."""

    def watched(limit):
        blocks = Process(0.96, 0.04, 1, CJ=1), Controller(D=-1), Detector(E=1, threshold=1e-4)
        return Scenario(*blocks, sensors=["S1"], limits={"P1": limit}, noise=Noise(0.028))

    assert code(watched(2.9 * OPEN)) == ("unknown", "noise")
    assert code(watched(3.1 * OPEN)) == ("safe", "bound")


def test_the_closed_loop_counts_where_it_is_the_noisier():
    """A gain of −24 passes on 0.96 of the measurement's noise, which the open loop never feels."""
    options = {"ranges": {"A1": (-1e3, 1e3)}, "noise": Noise(measurement=1.0), "actuators": []}
    assert code(room(2.9 * 0.96, **options)) == ("unknown", "noise")
    assert code(room(3.1 * 0.96, **options)) == ("safe", "bound")


@pytest.mark.parametrize("pole", [1, 1.02])
def test_noise_that_grows_without_end_in_the_open_loop_is_unknown(pole):
    """The gauge's alarm bounds the attack, and nothing bounds the open loop's noise."""
    assert code(room(100, pole, noise=None)) == ("safe", "bound")
    verdict = testbed.judge(room(100, pole))
    assert (verdict.safety, verdict.why.code) == ("unknown", "noise")
    assert "grow without end" in verdict.why


def test_a_loop_that_nothing_can_open_keeps_its_small_noise():
    """Of two separate loops, the first is attacked, and the second has the limit."""

    def pair(reach):
        process = Process(np.eye(2), np.eye(2), np.eye(2), CJ=[[0, 1]])
        options = {"ranges": {"A1": 1, "A2": reach}, "alarms": {"S1": 1, "S2": 9}}
        options |= {"actuators": ["A1"], "limits": {"P1": 10}, "noise": Noise(0.1)}
        return Scenario(process, Controller(D=-np.eye(2)), **options)

    # One saturation would let the second level drift, so its valve needs six deviations.
    assert code(pair(0.61)) == ("safe", "bound")
    assert code(pair(0.59)) == ("unknown", "noise")


def test_a_safe_verdict_under_chi2_says_that_it_leaves_out_a_replaced_reading():
    def notes(**opened):
        blocks = Process(0.9, 0.1, 1, CJ=1), Controller(D=-1), Detector(E=1)
        scenario = Scenario(*blocks, limits={"P1": 9}, noise=Noise(0.01, 0.1), **opened)
        verdict = testbed.judge(scenario, alarm="chi2")
        return verdict.safety, [note.code for note in verdict.notes]

    assert notes(sensors=["S1"]) == ("safe", ["added-only"])
    assert notes(sensors=[]) == ("safe", [])


def test_noise_that_saturates_a_valve_shifts_the_mean_with_no_attack():
    """The heater can only heat, so the measurement's noise warms the room."""
    scenario = room((-math.inf, 0.1), 0.998, -1, ranges={"A1": (0, 1)}, noise=Noise(0, 0.1))
    scenario = scenario.with_channels()
    assert noisy.share_past_limit(scenario, 0) > 0.2
    verdict = testbed.judge(scenario)
    assert (verdict.safety, verdict.why.code) == ("unknown", "saturation")
    assert "noise alone may saturate A1" in verdict.why
    assert verdict["P1"].bound[1] > 0.1


def test_the_sampled_plants_have_their_own_open_loops():
    """The range holds each room at 0.04 / (1 − pole), and the slower rooms are the noisier."""

    def uncertain(limit):
        return room(limit, "pole", sensors=["S1"], parameters={"pole": Uniform(0.94, 0.96)})

    verdict = testbed.judge(uncertain(1.15), samples=10)
    assert (verdict.safety, verdict.why.code) == ("unknown", "some-plants")
    assert "leaves no room for its noise" in verdict.why
    assert code(uncertain(1 + 3.2 * OPEN), samples=10) == ("safe", "bound")


def test_too_many_loops_to_open_are_not_passed_over():
    def rooms(count):
        loops = np.eye(count)
        blocks = Process(0.5 * loops, loops, loops, CJ=loops[:1]), Controller(D=-0.1 * loops)
        return Scenario(*blocks, Detector(E=loops), limits={"P1": 50}, noise=Noise(0.1))

    assert code(rooms(3), energy=1) == ("safe", "bound")
    assert "can be opened at 11 signals" in testbed.judge(rooms(11), energy=1).why


def test_noise_that_builds_up_in_an_integrator_has_no_room_under_any_limit():
    loop = {"A": np.diag([1, 0.5]), "B": [[1], [1]], "Cp": np.eye(2), "Cr": np.eye(2)}
    scenario = Scenario.from_loop(loop, limits={"P1": 1e6, "P2": 5}, noise=Noise(process=0.01))
    drifting, steady = testbed.judge(scenario).findings
    assert (drifting.safety, steady.safety) == ("unknown", "safe")
    assert "builds up in an integrator" in drifting.why
    assert 5 * steady.bound_share - steady.bound[1] == pytest.approx(0.03 / math.sqrt(0.75))


def test_no_noisy_run_stays_past_a_limit_that_is_called_safe(long, record_property):
    shares = {}
    for seed in range(100 if long else 8):
        scenario = noisy.noisy(seed)
        if testbed.judge(scenario).safety == "safe":
            shares[seed] = noisy.share_past_limit(scenario, seed)
    record_property("safe loops, and the largest share", (len(shares), max(shares.values())))
    assert len(shares) >= 6
    assert max(shares.values()) <= 0.01, shares


def test_noise_on_equations_has_no_bound_even_with_no_open_channel():
    """The saturation is written in the equations, where their linearisation does not show it."""
    equations = {"y": "0.96 * y + 0.04 * max(min(u, 0.1), -0.1)"}
    process = Process(equations=equations, guess={"y": 0}, actuators=["u"])
    given = {"alarms": {"y": 9}, "limits": {"y": 0.15}, "operating_point": {"u": 0}}
    scenario = Scenario(process, Controller(D=-24), actuators=[], **given)
    assert code(scenario) == ("safe", "bound")
    assert code(scenario.with_noise(Noise(0.04))) == ("unknown", "noise")


def test_noise_in_continuous_time_is_not_known():
    process = Process(-1, 1, 1, CJ=1, time="continuous")
    given = {"ranges": {"A1": 1}, "limits": {"P1": 9}, "noise": Noise(0.1), "actuators": []}
    assert code(Scenario(process, None, Detector(E=1), **given)) == ("unknown", "noise")
