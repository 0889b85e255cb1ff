import json
import math

import pytest
from typer.testing import CliRunner

import testbed
from verification import plots
from verification.cli import app

NOISE = testbed.Noise(measurement=0.1)
FILE = """
format = 1
definitions = { pole = 0.6 }
noise = { measurement = 0.1 }
limits = { P1 = 2 }
closed_loop = { A = "pole", B = 1, Cp = 1, Dr = 1 }
"""


def lag(pole=0.6, loudness=1.0, noise=0.1, **options):
    """The residual is the attack and the noise, both times ``loudness``."""
    loop = {"A": pole, "B": 1, "Cp": 1, "Dr": loudness} | options
    return testbed.Scenario.from_loop(loop, noise=testbed.Noise(measurement=noise * loudness))


def test_equal_false_alarms_reverse_a_ranking_that_loudness_gave():
    designs = {"loud": lag(0.7, loudness=3), "quiet": lag(0.6)}
    assert testbed.gain(designs["loud"]).impact < testbed.gain(designs["quiet"]).impact
    result = testbed.compare(designs, false_alarm_rate=0.05, window=1)
    level = 0.01 * 1.959964**2
    assert [d.threshold for d in result.designs] == pytest.approx([9 * level, level], rel=1e-5)
    assert [d.impact for d in result.designs] == pytest.approx([level / 0.09, level / 0.16], 1e-5)
    assert result["quiet"].reach["P1"].peak == pytest.approx(1.25 * math.sqrt(level), rel=1e-5)


def test_a_sampled_and_a_continuous_design_get_a_note():
    loop = {"A": -1, "B": 1, "Cp": 1, "Dr": 1, "time": "continuous"}
    designs = [testbed.Scenario.from_loop(loop, sample_time=step) for step in (None, 0.1)]
    assert "sample-times-differ" in [note.code for note in testbed.compare(designs).notes]


def test_the_command_varies_a_definition(tmp_path):
    (file := tmp_path / "lag.toml").write_text(FILE)
    out, plot = tmp_path / "designs.nc", tmp_path / "designs.svg"
    words = ["compare", file, "--vary", "pole=0.5,0.9,1.5", "--json", "--out", out, "--plot", plot]
    answer = json.loads(CliRunner().invoke(app, list(map(str, words))).stdout)
    assert [(design["name"], design["safety"]) for design in answer["designs"]] == [
        ("pole = 0.5", "safe"),
        ("pole = 0.9", "unsafe"),
        ("pole = 1.5", "unknown"),
    ]
    assert any(note.startswith("pole = 1.5: The loop is unstable") for note in answer["notes"])
    widths = [bar.get_width() for bar in plots.comparison(testbed.read_result(out)).axes[1].patches]
    assert widths[:2] == pytest.approx([design["impact"] for design in answer["designs"][:2]])
    assert plot.stat().st_size > 0


def test_the_var_is_that_of_risk_at_the_calibrated_threshold(paper):
    (design,) = testbed.compare(paper, noise=NOISE, samples=20, seed=3).designs
    threshold = testbed.calibrate(paper, window=100, noise=NOISE).threshold
    at_one = testbed.risk(paper, samples=20, seed=3).value_at_risk
    assert design.value_at_risk == pytest.approx(threshold * at_one)


def test_a_sliding_alarm_keeps_its_window_or_takes_the_one_given():
    sliding = lag().with_alarm(window=5)
    assert testbed.compare(sliding, lag()).window == 5
    assert testbed.compare(sliding, window=8).designs[0].scenario.window == 8


def test_designs_with_no_noise_keep_their_thresholds_and_say_so():
    swing = testbed.Scenario.from_network(
        [(1, 2)], targets=[2], residuals=[1], inertia=1, damping=1, leak=0.1, threshold=3
    )
    result = testbed.compare([lag(noise=0, threshold=2), swing, swing])
    assert [(d.name, d.threshold) for d in result.designs] == [
        ("loop", 2),
        ("network (2)", 3),
        ("network (3)", 3),
    ]
    assert (result.false_alarm_rate, result.notes[1].code) == (None, "not-calibrated")


@pytest.mark.parametrize(
    ("designs", "options", "words"),
    [
        ([], {}, "from 1 to"),
        ([lag(), lag(noise=0)], {}, "false alarms need"),
        ([lag(noise=0)], {"false_alarm_rate": 0.1}, "false alarms need"),
        ([lag().with_alarm(window=2), lag().with_alarm(window=3)], {}, "different windows"),
        ([lag()], {"vary": {"pole": [1]}}, "give their files"),
        (["paper"], {"vary": {"pole": [1]}}, "pole"),
        (["paper"], {"vary": {"pole": 1}}, "list of values"),
        ([lag()], {"false_alarm_rate": 1}, "false_alarm_rate"),
        ([lag()], {"terminal": "free"}, "terminal"),
    ],
)
def test_what_cannot_be_compared_is_refused(designs, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.compare(designs, **options)
