"""The report: one HTML page that needs no other file."""

import base64
import json
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from verification import plots
from verification.checks.result import Verification, shown
from verification.report import outputs
from verification.report.exposure import COLOURS, exposure, impact_in_words, some

# A longer scenario would swamp the page. It is in verification.nc all the same.
LONGEST_SCENARIO = 200_000

#: What the checks with terse names mean. The names stay, as programs match on them.
PLAINLY = {
    "blocks match the assembled loop": "The simulator and the analysis work on the same loop",
    "SDP agrees with level sets": "Two independent methods give the same gain",
    "SDP's P dissipates": "The SDP's storage function bounds the harm at every simulated step",
    "Riccati P dissipates": "The Riccati equation's storage function bounds the harm too",
    "certificates fail no more than promised": "Estimates of the VaR are as accurate as promised",
    "coverage follows the Beta law": "Estimates of the VaR scatter as theory says",
    "fresh plants exceed the VaR as β says": "The right share of new plants exceeds the VaR",
    "simulated impacts exceed it as β says": "The same holds for simulated attacks on them",
}


class Part(NamedTuple):
    title: str
    caption: str
    needs: str
    draw: Callable[[Verification], Figure]


FIGURES = {
    "witness": Part("The attack against time", "", "witness_output", plots.witness),
    "protection": Part(
        "The effect of protecting each channel",
        "The impact that is left when one channel is closed to the attacker.",
        "protected_impact",
        plots.protection,
    ),
    "gain": Part(
        "The gain against frequency",
        "The harm that a sinusoid does for each unit of residual energy. The gain is the peak.",
        "ratio",
        plots.gain,
    ),
    "attack": Part(
        "The attack with the most impact",
        "It puts the most energy into the outputs. It is long and low, so it stays well under "
        "their peaks. The simulation goes on until the loop is at rest.",
        "running_residual_energy",
        plots.attack,
    ),
    "sizes": Part(
        "How far the linear theory carries",
        "The attack with the most impact, run on the real process at rising sizes. The gain holds "
        "for small ones.",
        "size_ratio",
        plots.sizes,
    ),
    "growth": Part(
        "Harm against the attack's length",
        "Each point is a simulated stealthy attack. Theory predicts the slope.",
        "growth_harm",
        plots.growth,
    ),
    "impacts": Part(
        "Measured against predicted impact",
        "Each sampled plant gets the attack designed for it.",
        "predicted_impact",
        plots.impacts,
    ),
    "risk": Part(
        "The risk",
        "The Value-at-Risk is the impact that a share β of the plants exceeds.",
        "outcome",
        plots.risk,
    ),
    "parameters": Part(
        "What drives the risk", "Each point is one sampled plant.", "outcome", plots.parameters
    ),
    "coverage": Part(
        "How well the VaR is estimated",
        "The VaR is estimated again and again, on draws from a population of fresh plants. The "
        "share that each estimate covers should follow the Beta law.",
        "coverage",
        plots.coverage,
    ),
}


def _command(result: Verification) -> str:
    attrs = result.data.attrs
    words = ["oog", "verify", "scenario.json", "--seed", attrs["seed"]]
    for name, value in json.loads(attrs["options"]).items():
        for item in [f"{k}={v!r}" for k, v in value.items()] if name == "at" else [str(value)]:
            words += ["--" + name.replace("_", "-"), *([] if value is True else [item])]
    return shlex.join(words)


def page(result: Verification, images: Mapping[str, bytes], source: Sequence[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("verification.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    attrs = result.data.attrs
    return environment.get_template("page.html").render(
        result=result,
        name=attrs["scenario_name"],
        description=json.loads(attrs["scenario"] or "{}").get("description"),
        exposure=exposure(result),
        channels=some(result.gain.channels),
        outputs=outputs,
        colours=COLOURS,
        advice=result.advice.for_source(source),
        source=source,
        impact=impact_in_words(result),
        shown=shown,
        plainly=PLAINLY,
        parts=FIGURES,
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        command=_command(result),
        scenario=attrs["scenario"],
        is_long=len(attrs["scenario"]) > LONGEST_SCENARIO,
        versions=json.loads(attrs["versions"]),
        format_version=attrs["format_version"],
    )
