import html
import json
import re
import shlex
from dataclasses import replace

import pytest
import xarray as xr
from matplotlib.figure import Figure

import attacks
import testbed
import verification
from tests.support.models import fir, moving_zero
from verification import plots
from verification.report import folder

NAME = r"_<b>$\bad{$&=1"
MAGIC = {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}


@pytest.fixture(scope="module")
def result(paper):
    process = replace(paper.process, actuators=[NAME, "A2"])
    blocks = process, paper.controller, paper.detector
    return verification.verify(
        testbed.Scenario(*blocks, parameters=paper.parameters, name=NAME), seed=4
    )


def test_the_page_is_self_contained_and_keeps_names_as_text(result, tmp_path):
    page = verification.write_report(result, tmp_path / "new" / "folder").read_text()
    assert page.index("What to do") < page.index("Confirmed: the gain")
    assert NAME not in page
    assert html.escape(NAME) in page
    assert {source[:22] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {
        "data:image/png;base64,"
    }
    assert page.count("<img") == len(list((tmp_path / "new" / "folder").glob("*.png"))) == 8
    assert "&lt;b&gt;" in result.gain._repr_html_()


def test_the_page_and_the_data_repeat_the_run(result, tmp_path):
    page = verification.write_report(result, tmp_path).read_text()
    command, scenario = map(html.unescape, re.findall("<pre.*?>(.*?)</pre>", page, re.S)[-2:])
    assert shlex.split(command)[:5] == ["oog", "verify", "scenario.json", "--seed", "4"]
    (tmp_path / "scenario.json").write_text(scenario)
    saved = xr.load_dataset(tmp_path / "verification.nc")
    assert (saved.format_version, saved.seed) == (1, "4")
    assert "numpy" in json.loads(saved.versions)
    xr.testing.assert_equal(
        verification.verify(testbed.load(tmp_path / "scenario.json"), seed=4).data, saved
    )
    assert plots.coverage(saved).axes[0].get_xlabel()


def test_a_failed_write_leaves_the_earlier_files_whole(result, tmp_path, monkeypatch):
    verification.write_report(result, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(folder.testbed, "write_result", full)
    with pytest.raises(testbed.InputError, match="No space"):
        verification.write_report(verification.verify(fir([1], [1])), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_earlier_runs_figures_do_not_pass_for_this_ones(result, tmp_path):
    (tmp_path / "growth.png").write_text("mine")
    verification.write_report(result, tmp_path)
    page = verification.write_report(verification.verify(fir([1], [1]), claimed_gain=2), tmp_path)
    assert "Not verified. What failed: claimed gain." in page.read_text()
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "gain",
        "attack",
        "protection",
        "growth",
        "witness",
    }


@pytest.mark.parametrize("form", MAGIC)
def test_each_format(result, tmp_path, form):
    plots.save(plots.attack(result), tmp_path / f"figure.{form}")
    assert (tmp_path / f"figure.{form}").read_bytes().startswith(MAGIC[form])
    with pytest.raises(testbed.InputError, match="suffix"):
        plots.save(plots.attack(result), tmp_path / "figure.doc")


def test_a_users_name_stays_in_the_legend(result):
    legend = plots.attack(result).axes[0].get_legend()
    assert [text.get_text().replace(r"\$", "$").strip() for text in legend.get_texts()] == [
        NAME,
        "A2",
    ]


@pytest.mark.parametrize("values", [[0.5], [1.0], [0.1, 0.99, 1.0]])
def test_every_figure_draws_with_labelled_axes_whatever_is_infinite(values):
    scenario = moving_zero(testbed.Discrete(values))
    risk, allocation = testbed.risk(scenario, samples=30), testbed.allocate(scenario, samples=30)
    figures = [draw(risk) for draw in (plots.risk, plots.var_curve, plots.parameters)]
    figures += [plots.allocation(allocation), plots.gain(testbed.sweep(scenario))]
    figures += [plots.attack(attacks.classic(scenario, "bias"))]
    for figure in figures:
        assert figure._repr_png_().startswith(MAGIC["png"])
        assert figure.axes[-1].get_xlabel()
        assert all(axes.get_ylabel() for axes in figure.axes)


@pytest.mark.parametrize(
    "name", ["gain", "risk", "var_curve", "parameters", "impacts", "coverage", "protection"]
)
def test_a_figure_draws_on_the_users_axes_with_no_title(result, name):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert getattr(plots, name)(result, ax=right, title=False) is figure
    assert (left.has_data(), right.has_data(), right.get_title("left")) == (False, True, "")
    own = getattr(plots, name)(result, size=(3.5, 2.5))
    assert tuple(own.get_size_inches()) == (3.5, 2.5)
    assert own.axes[0].get_title("left")


def test_a_bad_size_or_axes_is_refused(result):
    for options in ({"size": 3}, {"size": (3, -1)}, {"ax": "left"}):
        with pytest.raises(testbed.InputError):
            plots.gain(result, **options)


def test_a_pdf_embeds_truetype_fonts(result, tmp_path):
    plots.gain(result).savefig(tmp_path / "gain.pdf")
    content = (tmp_path / "gain.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


def test_a_name_with_no_glyphs_gets_one_warning(paper, tmp_path):
    process = replace(paper.process, actuators=["水位", "A2"])
    scenario = testbed.Scenario(
        process, paper.controller, paper.detector, parameters=paper.parameters
    )
    with pytest.warns(UserWarning, match="no glyphs for 水 位") as caught:
        plots.save(plots.attack(attacks.classic(scenario, "bias")), tmp_path / "attack.png")
    assert len(caught) == 1


def test_a_figure_of_the_wrong_result_says_what_it_needs(result):
    with pytest.raises(testbed.InputError, match="unbounded gain"):
        plots.growth(result)
