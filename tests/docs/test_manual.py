"""The manual's examples run, page by page, and what it lists is what there is."""

import re
import shlex
import sys
from decimal import Decimal
from pathlib import Path

import pytest
from typer.testing import CliRunner

import attacks
import testbed
import verification
from verification.cli import app
from verification.reproduction.paper import PUBLISHED, reproduce

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text("utf-8")


def examples(page):
    return re.findall(r"^```(sh|python|toml|console)\n(.*?)^```", text(page), re.S | re.M)


def oog(line):
    program, *arguments = shlex.split(line, comments=True)
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert (program, result.exit_code) == ("oog", 0), f"{line}\n{result.output}"
    return result.stdout


def assert_shown(shown, real):
    """Every printed digit is right. Another BLAS may round the last one the other way."""
    number = r"\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
    was, now = (" ".join(" ".join(lines).split()) for lines in (shown, real))
    assert re.sub(number, "#", was) == re.sub(number, "#", now)
    for old, new in zip(re.findall(number, was), re.findall(number, now), strict=True):
        old, new = (Decimal(figure.replace(",", "")) for figure in (old, new))
        place = min(old.as_tuple().exponent, new.as_tuple().exponent)
        assert abs(old - new) <= (Decimal(10) ** place if place else 0), f"{old} is {new} in {now}"


@pytest.mark.parametrize("real", ["gain 208.87 in 600", "gain 208.864 in 601", "gain 209 in 600"])
def test_a_wrong_digit_is_noticed(real):
    assert_shown(["gain 208.864 in 600"], ["gain  208.865 in 600"])
    with pytest.raises(AssertionError):
        assert_shown(["gain 208.864 in 600"], [real])


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    names = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            if name := re.match(r"# (\S+\.toml)\n", code):
                Path(name[1]).write_text(code, "utf-8")
        elif language == "sh":
            for line in code.splitlines():
                oog(line)
        else:
            for command, *shown in map(str.splitlines, ("\n" + code).split("\n$ ")[1:]):
                if command.startswith("oog") and shown:
                    assert_shown(shown, oog(command).splitlines())
    if "test_kind" in names:
        names["test_kind"]("plain")
        names["test_shared_zeros"]()


@pytest.mark.parametrize("package", [testbed, attacks, verification])
def test_the_api_page_lists_the_public_names(package):
    section = text("python-api").split(f"## {package.__name__}\n")[1].split("\n## ")[0]
    table = section.strip().split("\n\n")[0]
    listed = {
        name for row in table.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    assert listed == set(package.__all__)
    assert all(getattr(package, name) is not None for name in listed)


def test_the_paper_page_holds_what_the_product_computes():
    result = reproduce()
    rows = result.comparisons
    for channels, nominal, var in zip(PUBLISHED, rows[:10], rows[10:20], strict=True):
        cells = " | ".join(f"{c.published:g} | {c.ours:.2f} | {c.status}" for c in (nominal, var))
        assert f"| {channels} | {cells} |" in text("paper")
    computed = " ".join(result.findings.values())
    findings = text("paper").split("## Findings")[1].split("## Published")[0]
    assert {n for n in re.findall(r"\d+\.\d+", findings) if n not in computed} == {"197.76"}
    for path in re.findall(r"`([\w/]+\.py)`", text("paper")):
        assert any((ROOT / base / path).exists() for base in (".", "testbed", "tests/testbed")), (
            path
        )


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
