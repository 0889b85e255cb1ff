import itertools

import numpy as np
import pytest

import testbed
from testbed.files.scenarios.built_in import cases
from testbed.files.scenarios.loading import load
from testbed.linear.arrays import spectral_radius
from testbed.model.assembly import assemble

ANGLES = np.geomspace(1e-4, np.pi, 150)


def swept_gain(scenario, values, angles=ANGLES):
    """The peak over a grid of ``|Gp v|² / |Gr v|²``, for each realisation."""
    A, B, Cp, Dp, Cr, Dr = (matrix[:, None] for matrix in assemble(scenario, values))
    response = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(A.shape[-1]) - A, B)
    ratio = (Cp @ response + Dp) @ np.linalg.pinv(Cr @ response + Dr)
    return np.linalg.norm(ratio, 2, axis=(-2, -1)).max(axis=1) ** 2


def test_every_case_says_where_it_is_from():
    assert all(all(vars(case).values()) for case in cases())


@pytest.mark.parametrize("name", [case.name for case in cases() if case.name != "ten-nodes"])
def test_every_case_is_stable_over_its_range_and_only_vehicle_is_unbounded(name):
    scenario = load(name)
    corners = list(itertools.product(*[(p.low, p.high) for p in scenario.parameters.values()]))
    values = np.vstack([corners, scenario.draw(100, np.random.default_rng(0))])
    assert spectral_radius(assemble(scenario, values).A).max() < 0.998
    if scenario.alarm != "none":
        assert np.all((swept_gain(scenario, np.array(corners[:16])) > 1e6) == (name == "vehicle"))


@pytest.mark.parametrize(
    ("actuators", "sensors", "gain"),
    [(["A1", "A2"], [], 208.864398), ([], ["S1", "S3"], 26.786082)],
)
def test_the_papers_gains(actuators, sensors, gain):
    scenario = load("paper").with_channels(actuators, sensors)
    swept = swept_gain(scenario, scenario.point()[None], np.linspace(0, np.pi, 3000))
    assert swept.item() == pytest.approx(gain, rel=1e-5)


def test_protecting_the_position_sensor_bounds_the_vehicle():
    scenario = load("vehicle").with_channels(["throttle"])
    assert swept_gain(scenario, scenario.point()[None]).item() < 10


def test_risk_and_nominal_impact_protect_different_generators():
    scenario = load("power-network")
    values = np.vstack([scenario.point(), scenario.draw(40, np.random.default_rng(0))])
    nominal, risk = {}, {}
    for protected in scenario.channels:
        rest = scenario.with_channels([name for name in scenario.channels if name != protected])
        gains = swept_gain(rest, values, np.linspace(0, 1, 30))
        nominal[protected], risk[protected] = gains[0], np.sort(gains[1:])[35]
    assert 2 * nominal.pop("south") < min(nominal.values())
    assert 2 * risk.pop("east") < min(risk.values())


def test_the_nominal_column_has_its_gain():
    scenario = load("wood-berry")
    angles = np.linspace(0, np.pi, 2000)
    assert swept_gain(scenario, scenario.point()[None], angles).item() == pytest.approx(
        28.4645, rel=1e-4
    )


def test_the_ten_nodes_have_the_published_value_of_their_game():
    A, B, Cp, _, Cr, _ = (
        M[0]
        for M in assemble(
            load("ten-nodes").with_channels([2]).with_residuals([6]), np.empty((1, 0))
        )
    )
    response = np.linalg.solve(1j * np.geomspace(0.1, 100, 2000)[:, None, None] * np.eye(10) - A, B)
    assert np.max(np.abs((Cp @ response) / (Cr @ response)) ** 2) == pytest.approx(1.4669, abs=1e-4)


def verdict(scenario, **options):
    """Safe, here, is that the bound holds on the nominal plant."""
    found = testbed.judge(scenario, samples=0, **options)
    return "safe" if found.why.code == "nominal-only" else found.safety


def test_the_tank_passes_a_limit_that_its_linearisation_keeps():
    tank = load("quadruple-tank")
    assert (verdict(tank), verdict(tank.with_noise(None), linear=True)) == ("unsafe", "safe")
    # The second controller's gain is negative, so its loop is unstable once pump1 is held.
    noisy = testbed.judge(tank, samples=0, linear=True)
    assert (noisy.safety, noisy.why.code) == ("unknown", "noise")
    assert verdict(tank.with_channels(["pump2"])) == "unknown"


def test_only_protecting_the_thermometer_stops_the_attack_on_the_reactor():
    reactor = load("reactor")
    assert verdict(reactor.with_channels(sensors=["thermometer"])) == "unsafe"
    assert verdict(reactor.with_channels(["coolant"])) == "unknown"
    assert verdict(reactor.with_channels(["coolant"]), linear=True) == "safe"
