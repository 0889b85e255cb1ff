"""The user's own simulator, as an object, a module and an FMU."""

import json
import math
import subprocess
import sys
import zipfile
from unittest.mock import Mock

import numpy as np
import pytest
from typer.testing import CliRunner

import testbed
from testbed.simulation.outside import SimulatorError
from testbed.simulation.probe import probe
from verification.cli import app

SCENARIO = """
format = 1
sample_time = 0.5
[process]
time = "continuous"
actuators = ["steam"]
sensors = ["T"]
outputs = ["T", "steam"]
transfer = [["2/(4*s + 1)"]]
[controller]
time = "continuous"
transfer = [["-1 - 0.3/s"]]
[operating_point]
steam = 30
T = 80
[attack]
sensors = ["T"]
[ranges]
steam = [25, 35]
[alarms]
T = [77, 83]
[units]
T = "°C"
"""
FMU = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Heater(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.steam, self.T = 0.0, 80.0
        self.register_variable(Real("steam", causality=Fmi2Causality.input))
        self.register_variable(Real("T", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.T += (20 + 2 * self.steam - self.T) * -math.expm1(-step / 4)
        return True
"""
ALIASED = """<fmiModelDescription fmiVersion="3.0" modelName="heater" instantiationToken="heater">
<CoSimulation modelIdentifier="unit"/>
<ModelVariables>
<Float64 name="u" valueReference="1" causality="input" start="0"><Alias name="steam"/></Float64>
<Float64 name="y" valueReference="2" causality="output"><Alias name="T"/></Float64>
</ModelVariables>
<ModelStructure><Output valueReference="2"/></ModelStructure>
</fmiModelDescription>"""
ATTACK = np.r_[np.linspace(0, -14, 60), np.zeros(5)]


def loaded(text, folder):
    (folder / "heater.toml").write_text(text, encoding="utf-8")
    return testbed.load(folder / "heater.toml")


class Heater:
    def __init__(self, gain=2.0, rest=80.0, start=None, noise=0.0):
        self.gain, self.rest, self.start, self.noise = gain, rest, start or rest, noise
        self.rng = np.random.default_rng(0)

    def reset(self):
        self.T = self.start
        return {"T": self.T}

    def step(self, inputs):
        self.T += (self.rest + self.gain * (inputs["steam"] - 30) - self.T) * -math.expm1(-1 / 8)
        return {"T": self.T + self.noise * self.rng.standard_normal()}


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    return loaded(SCENARIO, tmp_path_factory.mktemp("scenario"))


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "heater_unit.py").write_text(FMU)
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "heater_unit.py"]
    subprocess.run(build, cwd=folder, check=True)
    return folder / "Heater.fmu"


def assert_same_runs(scenario, simulator):
    signals, noise = np.stack([ATTACK, ATTACK / 4])[..., None], testbed.Noise(0.1, 0.01)
    want = testbed.simulate(scenario, signals, noise=noise)
    got = testbed.simulate(scenario, signals, noise=noise, simulator=simulator)
    assert want.clipped.values.tolist() == [True, False]
    for name in ("y_received", "u_received", "y_p"):
        np.testing.assert_allclose(got[name], want[name][:, : got.sizes["time"]], atol=1e-10)
    for name in ("alarm_time", "highest", "range_share", "performance_energy", "at_rest"):
        np.testing.assert_allclose(got[name], want[name], rtol=1e-6)
    assert "agrees with the model" in got.notes


def test_an_object_gives_the_runs_of_its_model(heater):
    assert_same_runs(heater, Heater)


def test_an_fmu_gives_the_runs_of_its_model(heater, fmu):
    assert_same_runs(heater, fmu)


def test_an_fmu_gets_a_verdict(fmu, tmp_path):
    """A reading that is held low winds the steam up to its end, which takes T to 90."""
    scenario = loaded(SCENARIO + "[limits]\nT = [-inf, 86]\n", tmp_path)
    verdict, modelled = testbed.judge(scenario, simulator=fmu), testbed.judge(scenario)
    assert (verdict.safety, verdict.model) == ("unsafe", "the user's simulator")
    assert verdict["T"].highest == pytest.approx(modelled["T"].highest, abs=0.1)


def test_the_signals_may_bear_the_aliases_of_an_fmi_3_unit(heater, tmp_path, monkeypatch):
    fmpy = pytest.importorskip("fmpy")
    with zipfile.ZipFile(tmp_path / "unit.fmu", "w") as unit:
        unit.writestr("modelDescription.xml", ALIASED)
        unit.writestr(f"binaries/{fmpy.platform_tuple}/unit{fmpy.sharedLibraryExtension}", "")
    process, values = Heater(), {}
    running = Mock(
        exitInitializationMode=lambda: values.update({2: process.reset()["T"]}),
        setFloat64=lambda places, given: values.update(zip(places, given, strict=True)),
        doStep=lambda *_: values.update({2: process.step({"steam": values[1]})["T"]}),
        getFloat64=lambda places: [values[place] for place in places],
    )
    monkeypatch.setattr(fmpy, "instantiate_fmu", lambda *_: running)
    assert_same_runs(heater, tmp_path / "unit.fmu")


def test_alarms_are_in_the_simulators_own_values(heater):
    assert testbed.simulate(heater, [2.0], tail=False, simulator=Heater()).stealthy
    assert not testbed.simulate(heater, [2.0], tail=False, simulator=Heater(rest=82)).stealthy
    with pytest.raises(testbed.InputError, match=r"reset\(\).*rests at 353"):
        testbed.simulate(heater, [0.0], simulator=Heater(rest=353))


@pytest.mark.parametrize(
    ("keys", "code", "words"),
    [
        ({"gain": 2.05}, "agrees", "agrees"),
        ({"noise": 1e-3}, "agrees", "agrees"),
        ({"gain": 3}, "disagrees", "times as much"),
        ({"gain": -0.5}, "disagrees", "the opposite way"),
        ({"rest": 81}, "disagrees", "T rests at 81, not 80"),
        ({"rest": 81, "start": 80}, "disagrees", "with no attack"),
        ({"noise": 0.3}, "unclear", "noise"),
    ],
)
def test_the_probe_says_whether_they_agree(heater, keys, code, words):
    note = probe(heater, Heater(**keys))
    assert note.code == f"simulator-{code}"
    assert words in note


@pytest.mark.parametrize(
    ("step", "error", "words"),
    [
        (lambda _: {"t": 80}, testbed.InputError, "no 'T' in step 0"),
        (lambda _: [80], testbed.InputError, "by name"),
        (lambda _: {"T": math.nan}, SimulatorError, "T = nan in step 0.*steam = 30"),
        (lambda _: {"T": "hot"}, SimulatorError, "finite number"),
        (lambda inputs: inputs["fuel"], SimulatorError, "step 0, with KeyError: 'fuel'"),
        (None, testbed.InputError, r"no method step\(\)"),
    ],
)
def test_a_faulty_simulator_is_named(heater, step, error, words):
    faulty = Heater()
    faulty.step = step
    with pytest.raises(error, match=words):
        testbed.simulate(heater, [0.0], simulator=faulty)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"simulator": "plant"}, "MODULE:NAME"),
        ({"simulator": "no_such_module:Plant"}, "ModuleNotFoundError"),
        ({"simulator": "math:Plant"}, "math has no Plant"),
        ({"simulator": Heater, "linear": True}, "Give one"),
        ({"simulator": Heater, "initial_state": [1]}, "no initial state"),
    ],
)
def test_what_cannot_be_run_is_refused(heater, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.simulate(heater, [0.0], **options)


def test_a_scenario_file_cannot_name_a_simulator(tmp_path):
    with pytest.raises(testbed.InputError, match="simulator"):
        loaded('simulator = "math:sqrt"' + SCENARIO, tmp_path)


def test_an_fmu_that_does_not_fit_is_refused(heater, fmu, tmp_path):
    with pytest.raises(testbed.InputError, match="no real input 'gas'"):
        testbed.simulate(loaded(SCENARIO.replace("steam", "gas"), tmp_path), [0.0], simulator=fmu)
    with zipfile.ZipFile(fmu) as whole, zipfile.ZipFile(tmp_path / "other.fmu", "w") as other:
        other.writestr("modelDescription.xml", whole.read("modelDescription.xml"))
        other.writestr("binaries/win32/Heater.dll", "")
    (tmp_path / "text.fmu").write_text("no archive")
    for name, words in (("other", "another platform"), ("text", "read as"), ("no", "no such")):
        with pytest.raises(testbed.InputError, match=words):
            testbed.simulate(heater, [0.0], simulator=tmp_path / f"{name}.fmu")


def test_the_command_shows_own_values(tmp_path, monkeypatch):
    def oog(*words):
        return CliRunner().invoke(app, words, catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    loaded(SCENARIO, tmp_path)
    (tmp_path / "a.csv").write_text("T\n" + "\n".join(map(str, ATTACK)))
    given = ("simulate", "heater.toml", "a.csv", "--simulator", f"{__file__}:Heater")
    found = json.loads(oog(*given, "--json").stdout)
    assert found["outputs"][0]["lowest"] == 80
    assert 88 < found["outputs"][0]["highest"] < 90
    assert found["clipped"]
    assert found["alarms"][0]["time"] == found["alarm_time"]
    assert "°C before the alarm" in oog(*given, "--out", "run.nc").stdout
