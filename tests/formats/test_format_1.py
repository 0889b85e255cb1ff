"""Files saved in format 1 open in every release. Those in 1/ are never written again."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import testbed
import verification
from testbed.analysis.running import runner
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
