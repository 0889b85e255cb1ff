import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

import testbed
import verification
from tests.support import peers
from verification import own_gain, regress
from verification.cli import app
from verification.regression.exchange import export_cases, judge_answers, read_answers


@pytest.mark.parametrize("seed", range(3))
def test_our_own_gain_passes(seed):
    result = regress(own_gain, seed=seed, rtol=1e-7, max_states=40 if seed else None)
    assert result.passed
    assert tuple(result.by_kind) == verification.REGRESSION_KINDS


def grid(*loop):
    return peers.ratio(loop, np.linspace(0, np.pi, 2000)).max()


def regularised(A, B, Cp, Dp, Cr, Dr):
    m = B.shape[1]
    return own_gain(A, B, Cp, Dp, np.vstack([Cr, 0 * B.T]), np.vstack([Dr, 1e-5 * np.eye(m)]))


def low(*loop):
    return 0.99 * own_gain(*loop)


def plain_sdp(*loop):
    return peers.plain_sdp(*loop, max_iters=2000)


@pytest.mark.parametrize(
    ("core", "kind"),
    [
        (plain_sdp, "zero_just_inside"),
        (grid, "sharp_resonance"),
        (regularised, "zero_at_1"),
        (low, "plain"),
        (low, "simulated_attack"),
    ],
)
def test_a_flawed_core_fails_with_a_small_counterexample(core, kind, tmp_path):
    failure = regress(core, kinds=[kind], out=tmp_path).failures[-1]
    loop = testbed.closed_loop(testbed.load(failure.files[0]))
    assert len(loop.A) <= 2
    assert core(*loop.matrices) != pytest.approx(testbed.gain(loop).value, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "distortion"),
    [
        ("state_coordinates", lambda A, B, Cp, Dp, Cr, Dr: np.linalg.norm(B)),
        ("channel_coordinates", lambda A, B, Cp, Dp, Cr, Dr: np.linalg.norm(B)),
        ("output_scaling", lambda A, B, Cp, Dp, Cr, Dr: np.linalg.norm(Cr)),
        ("more_channels", lambda A, B, Cp, Dp, Cr, Dr: 1e-6 ** B.shape[1]),
        ("fewer_residuals", lambda A, B, Cp, Dp, Cr, Dr: 1e6 ** len(Cr)),
    ],
)
def test_each_relation_can_fail(kind, distortion):
    assert not regress(lambda *m: own_gain(*m) * distortion(*m), kinds=[kind]).passed


@pytest.mark.parametrize("answer", [math.nan, None, "4", 1j, [1, 2], True, -1.0, 0.0, math.inf])
def test_what_is_no_answer_fails_even_a_relation(answer):
    assert len(regress(lambda *m: answer, kinds=["state_coordinates"]).failures) == 4


def test_an_exception_fails_its_case_alone_and_is_shrunk(tmp_path):
    def fragile(A, *rest):
        if len(A) > 3:
            raise RuntimeError("too <big>\x1b")
        A *= 1  # The matrices are the core's own to write on.
        return own_gain(A, *rest)

    result = regress(fragile, kinds=["zero_at_1", "flat_ratio"])
    assert result.by_kind == {"zero_at_1": (2, 4), "flat_ratio": (2, 4)}
    assert {len(failure.smallest.loops[0].A) for failure in result.failures} == {4}
    result.write_junit(tmp_path / "junit.xml")
    root = ElementTree.parse(tmp_path / "junit.xml").getroot()
    assert (len(root.findall(".//testcase")), root.get("failures")) == (8, "4")
    assert "RuntimeError: too <big>" in root.find(".//failure").get("message")


def test_a_core_in_another_language(tmp_path):
    export_cases(tmp_path, seed=2, max_states=20, continuous=True)
    answers = {}
    for path in sorted(tmp_path.glob("*.mat")):
        stored = scipy.io.loadmat(path)
        loop = (stored[key] for key in ("A", "B", "Cp", "Dp", "Cr", "Dr"))
        answers[path.stem] = own_gain(
            *loop, time="continuous" if stored["continuous"] else "discrete"
        )

    def judged(expect=None):
        (tmp_path / "a.csv").write_text("".join(f"{k},{v}\n" for k, v in answers.items()))
        return judge_answers(tmp_path / "a.csv", tmp_path, rtol=1e-4, out=None, expect=expect)

    assert judged().passed
    assert "plain_continuous_2" in judged().cases
    assert [note.code for note in judged().notes] == ["untested-sizes"]
    answers |= {"plain_2": answers["plain_2"] * 1.001, "flat_ratio_0": "NaN"}
    del answers["output_scaling_4_reference"]
    assert [f.name for f in judged().failures] == ["plain_2", "flat_ratio_0", "output_scaling_4"]
    assert judged(["plain", "flat_ratio_0", "output_scaling_4"]).passed


@pytest.mark.parametrize("damage", ["missing", "cut", "text", "without B"])
def test_a_damaged_export_is_named(tmp_path, damage):
    export_cases(tmp_path, max_states=8)
    path = tmp_path / "plain_2.mat"
    if damage == "missing":
        path.unlink()
    elif damage == "without B":
        scipy.io.savemat(path, {"A": 0.5})
    else:
        path.write_bytes(path.read_bytes()[:200] if damage == "cut" else b"A = 0.5")
    with pytest.raises(testbed.InputError, match=r"plain_2\.mat: .* Export the cases again"):
        judge_answers(tmp_path / "a.csv", tmp_path, rtol=1e-4, out=None)


@pytest.mark.parametrize(
    "content",
    [
        b"a_0,1.5\nb_0,Inf\n",
        b",Gain,seconds,name\n0,1.5,0.1,a_0\n1,inf,0.2,b_0\n",
        b"\xef\xbb\xbfMy run\r\nname;gain\r\n\r\na_0;1,5\r\nb_0;inf\r\n",
        '"a_0.mat"\t"1.5e0"\nb_0.mat\tInfinity'.encode("utf-16"),
    ],
)
def test_answers_as_people_save_them(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert read_answers(tmp_path / "a.csv", ["a_0", "b_0"]) == {"a_0": 1.5, "b_0": math.inf}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a_0,1,5", "Decimal commas"),
        ("a_0,1\na_0,2", "twice"),
        ("a_0,1\nc_0,1", "no case"),
        ("a_0,x", "not a number"),
        ("name,gain", "no row"),
    ],
)
def test_unclear_answers_are_refused(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(testbed.InputError, match=words):
        read_answers(tmp_path / "a.csv", ["a_0", "b_0"])


def halving(A, *rest):
    return own_gain(A, *rest) / (2 if len(A) > 12 else 1)


def test_a_core_that_is_wrong_only_on_larger_loops_fails():
    result = regress(halving, kinds=["plain", "large", "sparse_network"], max_states=100)
    assert result.by_kind == {"plain": (4, 4), "large": (0, 3), "sparse_network": (0, 2)}
    assert [len(failure.smallest.loops[0].A) for failure in result.failures] == [13] * 3 + [16] * 2


def test_a_cap_on_the_size_says_what_it_left_untested():
    result = regress(halving, kinds=["zero_at_1", "large"], max_states=12)
    assert (result.passed, list(result.by_kind)) == (True, ["zero_at_1"])
    assert [note.code for note in result.notes] == ["untested-sizes", "untested-time"]
    assert "leaves out 4 cases of up to 154 states" in result.notes[0]
    assert "not tested at all: large." in result.notes[0]
    with pytest.raises(testbed.InputError, match="the smallest case has 16 states"):
        regress(halving, kinds=["large"], max_states=12)


def test_a_core_that_takes_the_time_base_is_judged_in_both():
    result = regress(lambda *loop, time: own_gain(*loop), kinds=["plain"])
    assert [f.name for f in result.failures] == [f"plain_continuous_{n}" for n in (0, 2, 4, 6)]
    assert "in continuous time" in result.rows()[0][1]
    assert not regress(own_gain, kinds=["plain"]).notes
    assert regress(lambda *loop, time=1.0: time * own_gain(*loop), kinds=["plain"]).passed


def free(*loop):
    return testbed.gain(testbed.ClosedLoop(*loop), terminal="free").value


@pytest.mark.parametrize(
    ("core", "mistake", "words"),
    [
        (free, "free-gain", "P ⪰ 0"),
        (lambda *loop: math.sqrt(own_gain(*loop)), "square-root", "square root"),
        (regularised, "regularisation", "adds 1e-10 times"),
        (lambda *loop: min(own_gain(*loop), 1e12), "never-infinite", "8 of 8 infinite gains"),
        (low, None, ""),
        (lambda *loop: math.inf, None, ""),
        (lambda *loop: 1.0, None, ""),
    ],
)
def test_a_known_mistake_is_named_and_no_other(core, mistake, words):
    kinds = ["plain", "flat_ratio", "unstable_zero", "zero_at_1", "blind_detector"]
    result = regress(core, kinds=kinds)
    named = [note for note in result.notes if note.severity == "warning"]
    assert not result.passed
    assert [note.code for note in named] == [mistake] * bool(mistake)
    assert words in "".join(named)


def test_only_new_failures_fail_a_run_with_expected_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def oog(core, *options):
        kinds = "--kinds=plain,unstable_zero"
        words = ["regress", f"tests.verification.test_regression:{core}", kinds, *options]
        return CliRunner().invoke(app, words, catch_exceptions=False)

    first = oog("free", "--json")
    (tmp_path / "known.json").write_text(first.stdout)
    again = oog("free", "--expect=known.json", "--junit=junit.xml")
    assert (first.exit_code, again.exit_code) == (1, 0)
    assert "0 of 4, and 4 failed as expected" in again.stdout
    root = ElementTree.parse("junit.xml").getroot()
    assert (root.get("failures"), len(root.findall(".//skipped"))) == ("0", 4)
    worse = oog("low", "--expect=known.json", "--json")
    assert worse.exit_code == 1
    new = [one["kind"] for one in json.loads(worse.stdout)["failures"] if not one["expected"]]
    assert new == ["plain"] * 4


def test_expected_failures_by_name_and_those_that_now_pass(tmp_path):
    (path := tmp_path / "known.txt").write_bytes(
        b"\xef\xbb\xbf# P >= 0\r\nunstable_zero\r\n\r\nplain_2  # mended?\r\nlarge_12\r\n"
    )
    result = regress(free, kinds=["plain", "unstable_zero"], expect=path)
    assert result.passed
    assert "now pass: plain_2." in result.notes[-1]
    assert not regress(free, kinds=["unstable_zero"], expect=["unstable_zero_0"]).passed
    assert result.to_dataset().expected.values.tolist() == [False] * 4 + [True] * 4
    capped = regress(own_gain, kinds=["large"], expect=["large"], max_states=20)
    assert "mended" not in [note.code for note in capped.notes]
    path.write_text("")
    assert not regress(free, kinds=["unstable_zero"], expect=path).passed


@pytest.mark.parametrize(
    ("text", "words"),
    [("plain_3", "is no case"), ('{"passed": true}', "--json"), ("{", "--json"), (None, "known")],
)
def test_unclear_expectations_are_refused(tmp_path, text, words):
    if text:
        (tmp_path / "known").write_text(text)
    with pytest.raises(testbed.InputError, match=words):
        regress(own_gain, kinds=["plain"], expect=tmp_path / "known")
