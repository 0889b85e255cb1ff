import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

import testbed
import verification
from tests.support import peers
from tests.support.models import fir, matrices
from tests.support.verifying import only
from verification.cli import app


@pytest.fixture(autouse=True)
def in_a_clean_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def answer(command, status=0):
    return json.loads(run(command + " --json", status).stdout, parse_constant=pytest.fail)


def outside(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)


def test_gain():
    found = answer("gain paper --sensors S1,S3")
    assert (found["bounded"], found["gain"]) == (True, pytest.approx(26.7860824))
    assert answer("gain paper --at delta=0.2")["gain"] < 208.8
    found = answer("gain vehicle --zeros --plot gain.svg")
    assert (found["bounded"], found["gain"], found["impact"], found["frequency"]) == (
        False,
        None,
        None,
        0,
    )
    assert found["zeros"][0]["value"]["real"] == pytest.approx(1)


@pytest.mark.parametrize("command", ["gain", "risk", "allocate --budget 0", "verify"])
def test_the_warning_about_an_unending_attack_goes_to_standard_error(command, monkeypatch):
    only(monkeypatch, "worst_attack")
    monkeypatch.setattr(verification, "write_report", lambda *_, **__: None)
    assert "unbounded harm here" in run(f"{command} paper --sensors S1,S2,S3").stderr


@pytest.mark.parametrize(("claim", "status"), [("197.76", 1), ("208.864398", 0)])
def test_verify_with_a_claim(claim, status, tmp_path, monkeypatch):
    only(monkeypatch, "worst_attack")
    found = answer(f"verify paper --claimed-gain {claim} --out here", status)
    assert found["passed"] is found["checks"][-1]["passed"] is (status == 0)
    assert {"name", "passed", "measured", "expected"} <= found["checks"][0].keys()
    assert {path.suffix for path in (tmp_path / "here").iterdir()} == {".nc", ".png", ".html"}


def test_verify_says_that_a_loop_is_unsafe_though_its_checks_pass():
    loop = {"A": 0.5, "B": [[1, 0.1]], "Cp": 1, "Dr": [[1, 0], [0, 1]]}
    testbed.save(testbed.Scenario.from_loop(loop, limits={"P1": 0.5}), "loop.toml")
    shown = run("verify loop.toml").stdout
    assert "Safety: unsafe, on the linear model." in shown
    assert "First advice: Protect “A1”" in shown
    assert "oog reach loop.toml --actuators=A2 --sensors=\n" in shown


def test_verify_does_not_call_an_undecided_gain_unbounded():
    testbed.save(fir([1], [1, -1 + 1e-13]), "loop.toml")
    shown = run("verify loop.toml").stdout
    assert "Undecided" in shown
    assert "The gain is unbounded" not in shown


def test_verify_never_overwrites_its_baseline(tmp_path, monkeypatch):
    only(monkeypatch, "value_at_risk", "worst_attack", "protection")
    testbed.save(fir([1], [1]), "loop.toml")
    assert "skipped" in run("verify loop.toml").stdout
    saved = (tmp_path / "oog-results/loop/verification.nc").read_bytes()
    testbed.save(fir([2], [1]), "loop.toml")
    assert (
        "moved from 1 to 4"
        in run("verify loop.toml --baseline oog-results/loop/verification.nc", 1).stdout
    )
    assert (tmp_path / "oog-results/loop/verification.nc").read_bytes() == saved


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv", "nc"])
def test_an_attack_goes_out_and_comes_back(paper, suffix):
    made = answer(f"attack paper --kind dual --out a.{suffix}")
    replayed = answer(f"simulate paper a.{suffix} --out run.{suffix}")
    assert made["stealthy"] is replayed["stealthy"] is True
    assert replayed["performance_energy"] == made["performance_energy"]
    if suffix in ("npz", "mat"):
        signal = (np.load if suffix == "npz" else scipy.io.loadmat)(f"a.{suffix}")["a"]
        harm, residual = peers.replay(matrices(paper), signal)
        assert signal.shape == (made["horizon"], 2)
        assert residual <= 1
        assert harm >= 0.999 * 208.864398


def test_a_classic_attack_under_noise_monitors_and_other_plants(tmp_path):
    made = answer("attack paper --kind bias --start 20 --plants 20 --out a.csv --plot a.png")
    assert made["across_plants"]["detection_probability"] == 1
    found = answer("simulate paper a.csv --measurement-noise 0.01 --monitors chi2,cusum")
    assert (found["stealthy"], found["alarm_time"]) == (False, 21)
    assert max(found["chi2_alarm_time"], found["cusum_alarm_time"]) <= 21
    assert "step 21" in run("simulate paper a.csv").stdout
    assert "overwrite" in run("simulate paper a.csv --out a.csv", 2).stderr


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv", "nc"])
def test_risk_allocate_and_dataset(paper, suffix, tmp_path):
    found = answer(f"risk paper --bound exact --seed 2 --out risk.{suffix}")
    assert found["value_at_risk"] == testbed.risk(paper, samples=102, seed=2).value_at_risk
    assert {"interval", "cvar", "samples", "unbounded", "unstable"} <= found.keys()
    found = answer(f"allocate paper --budget 1 --out allocation.{suffix}")
    assert (found["protected"], found["optimal"]) == (["A2"], True)
    assert (
        answer(f"dataset paper --runs 3 --false-alarm-rate 0.05 --out runs.{suffix}")["runs"] == 3
    )
    assert len(list(tmp_path.glob(f"*.{suffix}"))) == 3


def test_sampled_plants_follow_the_choice_of_tail():
    testbed.save(fir([1], [1, -2]), "loop.toml")
    run("attack loop.toml --terminal free --out a.npz")
    for flag, detected in (("--no-tail", 0), ("--tail", 1)):
        found = answer(f"simulate loop.toml a.npz {flag} --plants 3")
        assert (
            found["across_plants"]["detection_probability"] == (not found["stealthy"]) == detected
        )


def test_a_row_of_empty_cells_in_a_trace_is_noted(tmp_path):
    (tmp_path / "t.csv").write_text("A1,A2\n1,0\n,\n1,0\n")
    assert "from line 3, skipped" in run("simulate paper t.csv").stderr


def test_a_goal_that_does_not_fit_the_gain_is_noted():
    found = answer("attack paper --impact 1000")
    assert not found["reached"]
    assert "208.8644" in found["notes"][0]
    assert "unbounded" in answer("attack vehicle --fraction 0.5")["notes"][0]


def test_names_that_look_like_lists(paper):
    process = replace(paper.process, actuators=["a,b", "none"])
    blocks = process, paper.controller, paper.detector
    testbed.save(testbed.Scenario(*blocks, parameters=paper.parameters), "s.toml")
    assert answer("gain s.toml --actuators a,b")["channels"] == ["a,b"]
    assert answer('gain s.toml --actuators none,"a,b"')["channels"] == ["none", "a,b"]
    labels = [row["candidate"] for row in answer("allocate s.toml")["candidates"]]
    assert labels == ["none", '"a,b"', '"none"']


def test_help_survives_a_legacy_code_page(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "--beta" in outside("-m", "verification", "risk", "--help").stdout
    assert outside("-m", "verification", "--version").stdout[0].isdigit()


def test_init_writes_what_runs_and_overwrites_nothing():
    run("init")
    assert answer("gain scenario.toml")["bounded"]
    assert "exists" in run("init", 2).stderr
    assert answer("cases")["cases"][0]["name"] == "paper"


def test_regress_finds_a_module_here_and_keeps_its_printing_out(tmp_path):
    (tmp_path / "core.py").write_text(
        "import os\nprint('loading')\ndef gain(*m):\n    os.write(1, b'noise')\n    return 1.0\n"
    )
    done = outside("-P", "-m", "verification", "regress", "core:gain", "--kinds", "plain", "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["passed"], len(found["failures"])) == (1, False, 4)
    assert (tmp_path / found["failures"][0]["files"][0]).exists()


def test_reproduce(tmp_path):
    found = answer("reproduce --out figures")
    status = {row["quantity"]: row["status"] for row in found["comparisons"]}
    assert status["nominal impact, A1 A2 open"] == "within rounding"
    assert status["VaR, A1 A2 open"] == status["protect 1 of A1 A2, by VaR"] == "not reproduced"
    assert status["nominal impact, S1 open"] == status["protect 2 of S1 S2 S3, by VaR"] == "agrees"
    text = " ".join(found["findings"].values())
    assert all(fact in text for fact in ("1.81", "0.080", "102", "gain is infinite", "234.09"))
    assert len(list((tmp_path / "figures").iterdir())) == 2


UNSTABLE = "format = 1\n[process]\nA = 1.5\nB = 1\nC = 1\n[controller]\nD = 1\n[detector]\nE = 1\n"


@pytest.mark.parametrize(
    "command", ["gain", "risk", "allocate", "attack", "attack --kind bias", "verify", "dataset"]
)
def test_an_unstable_loop_is_bad_input_with_the_remedy(command, tmp_path):
    (tmp_path / "s.toml").write_text(UNSTABLE)
    result = run(f"{command} s.toml --json", 2)
    assert "sign reversed" in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("gain papr", "paper"),
        ("gain paper --actuators A3", "A3"),
        ("gain paper --at delta", "delta=0.2"),
        ("gain paper --at delta=nan", "finite"),
        ("gain paper --at d=1", "delta"),
        ("risk paper --out risk.txt", ".nc"),
        ("risk paper --plot missing/risk.png", "does not exist"),
        ("attack paper --kind bias --fraction 0.5", "--fraction"),
        ("attack paper --start 3", "--start"),
        ("attack paper --kind bias --factor 2", "--factor"),
        ("attack vehicle --kind null", "kind zero"),
        ("attack paper --kind dose", "dos"),
        ("simulate paper missing.csv", "missing.csv"),
        ("verify paper --claimed-gain nan", "claimed_gain"),
        ("verify paper --figures gif", "png"),
        ("regress nowhere:gain", "nowhere"),
        ("regress", "MODULE:FUNCTION"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(command, words):
    assert words in run(command, 2).stderr


def test_a_numerical_failure_exits_with_3():
    testbed.save(testbed.ClosedLoop(-1 + 1e-15, 1, 1, 0, 0, 1), "loop.toml")
    assert "double precision" in run("gain loop.toml", 3).stderr


@pytest.mark.parametrize(
    ("arguments", "unneeded"),
    [
        (["--help"], {"numpy"}),
        (["gain", "paper"], {"cvxpy", "matplotlib", "xarray", "scipy.stats"}),
    ],
)
def test_start_up_imports_only_what_it_needs(arguments, unneeded):
    done = outside("-X", "importtime", "-m", "verification", *arguments)
    assert done.returncode == 0
    assert not unneeded & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_a_ctrl_c_that_python_drops_still_stops_the_command():
    program = """
import signal, time, testbed
from verification.cli import main

class Dropping:
    def __del__(self):
        raise KeyboardInterrupt

def work(*args, **kwargs):
    Dropping()
    for _ in range(3000):
        time.sleep(0.01)

testbed.risk = work
main()
"""
    stopped = outside("-c", program, "risk", "paper")
    said = [line for line in stopped.stderr.splitlines() if not line.startswith("working")]
    assert (stopped.returncode, said) == (130, ["interrupted."])
