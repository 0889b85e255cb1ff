"""Files saved in format 1 open in every release. Those in 1/ are never written again."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import testbed
import verification
from testbed.analysis.running import runner
from testbed.files.results import Checkpoint
from verification.cli import app


@pytest.fixture(autouse=True)
def among_the_files(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.path.parent / "1", tmp_path / "1"))


def answer(command):
    result = CliRunner().invoke(app, [*command.split(), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("name", ["spring.toml", "saved.toml", "saved.json"])
def test_a_scenario(name):
    assert answer(f"gain {name}")["impact"] == pytest.approx(186.562083)
    assert answer(f"risk {name} --samples 30")["value_at_risk"] == pytest.approx(216.087282)


@pytest.mark.parametrize("suffix", ["nc", "csv", "npz", "mat"])
def test_an_attack(suffix):
    run = answer(f"simulate spring.toml attack.{suffix}")
    assert (run["performance_energy"], run["stealthy"]) == (pytest.approx(13.6290416), True)


def test_a_verification_is_a_baseline_for_the_scenario_in_it(tmp_path):
    (tmp_path / "s.json").write_text(testbed.read_result("verification.nc").attrs["scenario"])
    result = verification.verify(testbed.load(tmp_path / "s.json"), baseline="verification.nc")
    compared = [check.passed for check in result.checks if check.name.startswith("baseline")]
    assert len(compared) >= 5
    assert all(compared)


def test_a_checkpoint(monkeypatch):
    monkeypatch.setattr(runner, "evaluate", None)
    resumed = answer("risk spring.toml --samples 30 --checkpoint risk.checkpoint")
    assert resumed["value_at_risk"] == pytest.approx(216.087282)


def test_exported_cases(tmp_path):
    rows = "plain_0,16.4556\nzero_at_minus_1_0,Inf\n"
    rows += "output_scaling_0,2.37736\noutput_scaling_0_reference,1\n"
    (tmp_path / "1" / "answers.csv").write_text(rows)
    assert answer("regress --answers answers.csv --cases export")["passed"] is True


#: Each kind of checkpoint: the command that wrote it, and what that gave.
CHECKPOINTS = {
    "risk-energy": ("risk --energy 2", "value_at_risk", 0.691244953),
    "risk-free": ("risk --terminal free", "value_at_risk", 1.0),
    "reach": ("reach", "safety", "safe"),
    "allocate": ("allocate --budget 1", "protected", ["valve"]),
    "allocate-peak": ("allocate --budget 1 --harm peak --metric var", "protected", ["valve"]),
    "place": ("place --metric var --attackers 1", "risk", 0.25),
}


@pytest.fixture
def added(monkeypatch):
    """The chunks that a checkpoint lacked, and that were computed again."""
    keys = []
    monkeypatch.setattr(Checkpoint, "put", lambda _, key, content: keys.append(key))
    return keys


def resumed(kind, command):
    files = f"checkpoints/valve.toml --checkpoint checkpoints/{kind}.checkpoint"
    return answer(f"{command} {files} --samples 12")


@pytest.mark.parametrize("kind", CHECKPOINTS)
def test_each_kind_of_checkpoint_resumes_with_nothing_left_to_do(kind, added):
    command, key, known = CHECKPOINTS[kind]
    assert resumed(kind, command)[key] == pytest.approx(known)
    assert not added


def test_bounds_that_left_room_for_the_closed_loops_noise_alone_are_found_again(added):
    found = resumed("reach-chi2", "reach --alarm chi2 --measurement-noise 0.05")
    assert found["outputs"][0]["value_at_risk"] == pytest.approx(0.0313111254)
    assert (found["safety"], len(added)) == ("safe", 1)


def test_the_checkpoint_of_a_process_that_is_a_function(added):
    def tank(x, u, outlet):
        return u - outlet * x**0.5

    given = {"guess": {"h": 10}, "actuators": ["pump"], "time": "continuous"}
    scenario = testbed.Scenario(
        testbed.Process(equations=tank, **given),
        testbed.Controller(D=-0.2),
        testbed.Detector(E=1),
        sample_time=1,
        parameters={"outlet": testbed.Uniform(0.2, 0.4)},
        operating_point={"h": 12},
        sensors=["h"],
    )
    found = testbed.risk(scenario, samples=12, checkpoint="checkpoints/function.checkpoint")
    assert found.value_at_risk == pytest.approx(46.4518332)
    assert not added
