"""Thresholds from a log, made here by simulating a plant that may differ from its model."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import testbed
from testbed import InputError, Kalman, Noise, Process, Scenario
from verification.cli import app

REST = {"heater": 30, "T": 50}
SETTINGS = {"window": 10, "false_alarm_rate": 0.05}


def oven(process=None, noise=(0.5, 0.1), **options):
    process = process or Process(-0.05, 0.04, 1, time="continuous", actuators="heater", sensors="T")
    options = {"detector": Kalman(W=1e-3, V=0.01), "operating_point": REST} | options
    controller = testbed.Controller(D=-2)
    noise = Noise(0.04 * noise[0] if process.equations is None else noise[0], noise[1])
    return Scenario(process, controller, sample_time=1, noise=noise, **options)


def record(steps=6000, sensor=0.1, offset=0.0, lag=0.0):
    """The oven under its controller, from 15 K above its operating point."""
    rng, x, error, rows = np.random.default_rng(3), 15.0, 0.0, []
    for step in range(steps):
        error = lag * error + np.sqrt(1 - lag**2) * sensor * rng.normal()
        y = x + error + offset
        rows.append((step, 30 - 2 * y, 50 + y))
        x = np.exp(-0.05) * x + 0.8 * (1 - np.exp(-0.05)) * -2 * y + 0.02 * rng.normal()
    return pd.DataFrame(rows, columns=["time (s)", "Heater (%)", "T [degC]"])


def codes(monitor):
    return {note.code for note in monitor.notes}


def test_a_few_upsets_do_not_hide_that_the_log_is_larger_and_slower():
    log = record()
    log.loc[3000:3300, "T [degC]"] += 8 * np.sin(np.linspace(0, 2 * np.pi, 301))
    found = testbed.calibrate(oven(), log=log, **SETTINGS)
    assert {"log-size", "log-whiteness"} <= codes(found)


@pytest.mark.parametrize("kind", ["energy", "chi2", "cusum"])
def test_a_log_of_the_model_itself_gives_the_models_threshold(kind):
    window = 10 if kind == "energy" else None
    found = testbed.calibrate(oven(), kind, window=window, false_alarm_rate=0.05, log=record())
    assert found.threshold == pytest.approx(found.model_threshold, rel=0.08)
    assert found.measured_rate == pytest.approx(0.05, abs=0.015)
    assert found.notes == ()


@pytest.mark.parametrize(
    ("plant", "code"),
    [
        ({"sensor": 0.2}, "log-size"),
        ({"offset": 0.3}, "log-offset"),
        ({"lag": 0.3}, "log-whiteness"),
    ],
)
def test_the_notes_say_how_a_log_differs(plant, code):
    found = testbed.calibrate(oven(), log=record(**plant), **SETTINGS)
    assert codes(found) == {code}


def test_gaps_leave_the_threshold_alone(tmp_path):
    log = record(sensor=0.2)
    whole = testbed.calibrate(oven(), log=log, **SETTINGS)
    assert whole.measured_rate > 0.5
    # The plant is started again in a long gap, and some readings are lost.
    log = pd.concat([log[:3000], log[:3000].assign(**{"time (s)": range(10**6, 10**6 + 3000)})])
    log = (
        log.rename(columns={"time (s)": "When"}).reset_index(drop=True).astype({"T [degC]": object})
    )
    log["When"] = pd.Timestamp("2024-05-01") + pd.to_timedelta(log["When"], "s")
    log.loc[::97, "T [degC]"] = "Bad"
    log.drop(index=range(40, 6000, 211)).to_csv(tmp_path / "log.csv", index=False)
    found = testbed.calibrate(oven(), log=tmp_path / "log.csv", **SETTINGS)
    assert found.threshold == pytest.approx(whole.threshold, rel=0.06)
    assert codes(found) == {"log-size", "log-gaps"}


def test_a_short_log_is_noted_or_refused():
    assert "short-log" in codes(testbed.calibrate(oven(), log=record(600), **SETTINGS))
    with pytest.raises(InputError, match=r"too short for a rate of 0.01.* needs 100"):
        testbed.calibrate(oven(), log=record(600), window=10)


def test_a_model_with_no_noise_gets_the_logs_threshold():
    found = testbed.calibrate(oven(noise=(0, 0)), log=record(), **SETTINGS)
    assert found.threshold == testbed.calibrate(oven(), log=record(), **SETTINGS).threshold
    assert (found.model_threshold, found.measured_rate) == (None, None)


def test_equations_rest_at_their_own_steady_state():
    names = {"actuators": ["heater"], "sensors": ["T"], "time": "continuous"}
    rate = "0.04*heater - 0.05*(x - 26)"
    process = Process(equations={"x": rate}, readings={"T": "x"}, guess={"x": 40}, **names)
    scenario = oven(process, operating_point={"heater": 30}, detector=Kalman(W=0.25, V=0.01))
    found = testbed.calibrate(scenario, log=record(), **SETTINGS)
    assert found.threshold == pytest.approx(found.model_threshold, rel=0.08)
    assert found.notes == ()


def test_high_and_low_alarms_are_counted(tmp_path):
    testbed.save(oven(detector=None, alarms={"T": (45, 55), "heater": 20}), tmp_path / "oven.toml")
    (tmp_path / "log.csv").write_text(
        "t,T,heater\n0,56,30\n1,57,30\n2,50,30\n3,,30\n4,44,30\n5,50,30"
    )
    command = ["calibrate", str(tmp_path / "oven.toml"), "--log", str(tmp_path / "log.csv")]
    assert "2 times, for 60% of the log" in CliRunner().invoke(app, command).stdout
    found = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    assert found["threshold"] is None
    assert found["alarms"][1] == {"name": "heater", "times": 0, "share": 0}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log[::2], "rows are 2 s apart"),
        (lambda log: log.rename(columns={"time (s)": "time (min)"}), "rows are 60 s apart"),
        (lambda log: log[::-1], "Sort the rows"),
        (lambda log: log.drop(columns="Heater (%)"), "no column 'heater'"),
        (lambda log: log.assign(**{"T [degC]": "50 K"}), "not a number"),
        (lambda log: log.assign(**{"T [degC]": np.nan}), "fewer than two rows"),
        (lambda log: log.to_numpy(), "Give a file, a data frame"),
    ],
)
def test_a_wrong_log_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        testbed.calibrate(oven(), log=change(record(300)), **SETTINGS)


def test_a_log_without_times_is_noted():
    log = record().drop(columns="time (s)")
    found = testbed.calibrate(oven(), log=log, **SETTINGS)
    assert codes(found) == {"log-without-times"}


def test_spikes_are_told_from_larger_noise():
    log = record()
    log.loc[::300, "T [degC]"] += 0.6
    found = testbed.calibrate(oven(), log=log, window=10, false_alarm_rate=0.02)
    assert codes(found) == {"log-bursts"}
