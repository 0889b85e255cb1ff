import json

import pytest
from typer.testing import CliRunner

from verification.cli import app


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def oog(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in command else result.output


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat", "nc"])
def test_a_continuous_attack_is_replayed_at_its_own_step(suffix):
    chosen = "--actuators 2 --residuals 6,1 --json"
    made = oog(f"attack ten-nodes {chosen} --out a.{suffix}")
    run = oog(f"simulate ten-nodes a.{suffix} {chosen}")
    assert made["reached"]
    assert run["step"] == pytest.approx(made["step"])
    assert run["performance_energy"] == pytest.approx(made["performance_energy"])
    assert [(one["name"], one["stealthy"]) for one in run["residuals"]] == [
        ("6", True),
        ("1", True),
    ]


def test_a_trace_without_times_needs_a_step(tmp_path):
    (tmp_path / "a.csv").write_text("a[2]\n1.5\n0.5\n")
    assert "--step" in oog("simulate ten-nodes a.csv --actuators 2", status=2)
    assert "offset for ever" in oog("simulate ten-nodes a.csv --actuators 2 --step 0.1")


def test_times_are_shown_in_the_scenarios_unit_and_noise_is_blamed():
    assert "(400 min)" in oog(
        "attack wood-berry --kind bias --amplitude 1e-4 --horizon 400 --out a.csv"
    )
    run = oog("simulate wood-berry a.csv --noise --monitors energy --window 50 --json")
    assert run["noise_alarm_time"] == pytest.approx(run["alarm_time"], abs=1)
    assert "noise alone" in run["notes"][0]
    assert "energy_alarm_time" in run
    assert "--monitors energy" in oog("simulate wood-berry a.csv --window 50", status=2)
