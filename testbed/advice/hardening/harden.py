"""Design a better detector, and measure it against the old one."""

import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.advice.allocation import allocate
from testbed.advice.hardening.false_alarms import BeforeAfter, FalseAlarms
from testbed.advice.hardening.result import Hardening
from testbed.advice.hardening.witness import witness_limit
from testbed.analysis.gain import Gain, gain, sweep
from testbed.analysis.hardening.costs import hearing, raised_level
from testbed.analysis.hardening.design import MOST_STATES
from testbed.analysis.hardening.detector import KEEP, PLANTS, Redesign, redesign
from testbed.analysis.hardening.filters import Filter
from testbed.analysis.problem import Limits, Problem
from testbed.analysis.risk import risk
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import MAX_WORKERS, Runner
from testbed.errors import InputError, NumericalError
from testbed.files.results import provenance
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_STEPS
from testbed.notes import Note, merged
from testbed.options import At, Model, between, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.result import channel_list, figure
from testbed.safety import judge, reach

if TYPE_CHECKING:
    import xarray as xr

MOST_PLANTS = 2000
# A larger loop is tested on fewer fresh plants, by the exact sample bound.
MANY_STATES = 40
# A nominal impact this far above the limit gets a note that says why.
FAR = 1.15
# A figure has risen if it is this many times what it was.
RISEN = 1.01
# The search for channels to protect gives up after this many seconds.
SEARCH_SECONDS = 60


def harden(
    model: Model,
    *,
    order: int | None = None,
    keep: float = KEEP,
    samples: int = PLANTS,
    noise: Noise | None = None,
    window: int | None = None,
    beta: float = 0.1,
    seed: int = 0,
    at: At = None,
    workers: int = 1,
    progress: Progress = silent,
) -> Hardening:
    """Add a filter after the residual, for the least impact on the worst sampled plant.

    The threshold stays the same, and so does the residual's mean energy under noise. The result's
    ``recalibrated`` scenario has the threshold that gives equal false alarms instead.

    Parameters
    ----------
    order
        The number of poles. By default they are added until the impact is near the limit.
    keep
        The new residual holds at least this share of the old one's energy, for any signal.
    samples
        The plants to design for, beside the nominal one. 0 designs for that one alone.
    noise
        In place of the scenario's own.
    window
        The steps in which false alarms are counted: by default the alarm's own, or else 100.
    beta
        The level of the VaRs that are reported. The design does not depend on it.
    at
        The realisation that stands for the nominal one.
    workers
        Local processes, for the fresh plants and the verdicts.

    Examples
    --------
    >>> import testbed
    >>> paper = testbed.load("paper").with_noise(testbed.Noise(measurement=0.1))
    >>> round(testbed.harden(paper, order=0, samples=0).limit, 3)
    8.804
    """
    scenario = with_open_channels(model, "harden against")
    scenario = scenario if noise is None else scenario.with_noise(noise)
    if isinstance(keep, bool) or not (isinstance(keep, Real) and 0 <= keep < 1):
        raise InputError(f"keep is {keep!r}. It must be at least 0 and less than 1.")
    if order is not None:
        whole("order", order, 0, MOST_STATES // max(1, len(scenario.residual_names)))
    samples = whole("samples", samples, 0, MOST_PLANTS) if scenario.parameters else 0
    beta, seed = between("beta", beta, 0, 1), whole("seed", seed, 0)
    whole("workers", workers, 1, MAX_WORKERS)
    window = None if window is None else whole("window", window, 1, MAX_STEPS)
    Limits.of(scenario).need_alarm("a better filter")
    old = gain(scenario, at=at)
    if not 0 < old.value < math.inf:
        return _beyond_help(scenario, old, at)
    shared: dict[str, Any] = {"seed": seed, "progress": progress}
    new = redesign(scenario, at=at, order=order, keep=keep, samples=samples, **shared)
    shared["workers"] = workers
    hardened, alarms = new.scenario, FalseAlarms(scenario, new.scenario, at, window)

    after = Runner(progress=progress).run(hardened, new.points, "the new detector")["impact"]
    figures: dict[str, Any] = {"before": old.impact, "after": new.impact, "order": new.order}
    figures["limit"] = new.limit.gain * scenario.threshold
    raised = raised_level(new.limit.noise, new.filter)
    figures["improvement_at_equal_rate"] = old.impact / new.impact / raised
    figures |= {"threshold_factor": alarms.factor, "false_alarm_rate": alarms.rate}
    figures["window"] = alarms.window
    data = _curves(scenario, hardened, new.filter, at, seed).assign_attrs(figures, keep=keep)
    data = data.assign(impact_before=("plant", new.before), impact_after=("plant", after))
    if samples:
        at_risk = statistics.value_at_risk(np.array([new.before, after])[:, 1:], beta)
        figures["var_before"], figures["var_after"] = at_risk.tolist()
    if scenario.parameters:
        bound: Any = "exact" if hardened.states > MANY_STATES else "hoeffding"
        figures["fresh_before"], figures["fresh_after"] = (
            risk(each, beta=beta, bound=bound, **shared) for each in (scenario, hardened)
        )
    progress("simulating the limit's attack", 0, None)
    rng = np.random.default_rng(seed)
    result = Hardening(
        hardened,
        new.filter,
        **figures,
        **_at_equal_false_alarms(scenario, alarms.recalibrated, shared | {"at": at, "beta": beta}),
        data=data,
        samples=samples,
        heard=data["heard"].min("frequency").dropna("channel").to_series().to_dict(),
        free_before=_free_impact(scenario, at),
        free_after=_free_impact(hardened, at),
        offsets=alarms.offsets(),
        witness=witness_limit(scenario, new.points[0], new.limit, rng, hardened),
    )
    notes = _design_notes(result, new, keep, order) + _worse_notes(result)
    return replace(result, notes=merged(notes, gain(hardened, at=at).notes))


def _free_impact(scenario: Scenario, at: At) -> float | None:
    """The impact of an attack that need not end, or None if it is beyond double precision."""
    try:
        return gain(scenario, at=at, terminal="free").impact
    except NumericalError:
        return None


def _at_equal_false_alarms(old: Scenario, new: Scenario, options: dict[str, Any]) -> dict[str, Any]:
    """Each output's peak before and after, and the verdicts if an output has a limit."""
    reaches = [reach(scenario, samples=0, **options) for scenario in (old, new)]
    pairs = zip(reaches[0].outputs, reaches[1].outputs, strict=True)
    peaks = tuple(BeforeAfter(was.name, was.unit, was.peak, now.peak) for was, now in pairs)
    found: dict[str, Any] = {"recalibrated": new, "peaks": peaks}
    if reaches[0].verdict.findings:
        found["verdict_before"], found["verdict_after"] = (
            judge(scenario, **options) if nominal.why.code == "nominal-only" else nominal
            for scenario, nominal in zip((old, new), (r.verdict for r in reaches), strict=True)
        )
    return found


def _beyond_help(scenario: Scenario, old: Gain, at: At) -> Hardening:
    """A filter only multiplies the residual, so it cannot hear what the residual misses."""
    import xarray as xr

    protect: tuple[str, ...] = ()
    note = f"No filter is needed. {old.reason}"
    if not old.bounded:
        note = f"No filter can help, as it hears only what the residual holds. {old.reason}"
        options: dict[str, Any] = {"metric": "nominal", "time_limit": SEARCH_SECONDS, "samples": 1}
        budget = allocate(scenario, budget=0, at=at, **options).least_budget
        if budget is not None:
            found = allocate(scenario, budget=budget, at=at, **options)
            protect = found.protected
            note += f" Protect {channel_list(protect)}, which leaves an impact of {found.risk:.6g}."
    figures = dict.fromkeys(("before", "after", "limit"), old.impact)
    data = xr.Dataset(attrs={**provenance(scenario), **figures})
    notes = (Note(note, "no-filter-helps"), *Problem.at(scenario).notes)
    impact = old.impact
    return Hardening(scenario, None, impact, impact, impact, data, protect=protect, notes=notes)


def _curves(
    scenario: Scenario, hardened: Scenario, added: Filter, at: At, seed: int
) -> "xr.Dataset":
    import xarray as xr

    frequencies = np.union1d(*(sweep(s, at=at)["frequency"] for s in (scenario, hardened)))
    before, after = (sweep(s, frequencies, at=at)["ratio"].values for s in (scenario, hardened))
    channels, heard = hearing(scenario, scenario.point(at), added, frequencies)
    variables = {
        "A": (("state", "from_state"), added.A),
        "B": (("state", "old_residual"), added.B),
        "C": (("new_residual", "state"), added.C),
        "D": (("new_residual", "old_residual"), added.D),
        "harm_before": ("frequency", before * scenario.threshold),
        "harm_after": ("frequency", after * scenario.threshold),
        "heard": (("frequency", "channel"), heard),
    }
    coords = {"frequency": frequencies, "channel": np.array(channels, str)}
    coords["old_residual"] = np.array(scenario.residual_names, str)
    attrs = {**provenance(scenario, seed=seed), "sample_time": scenario.sample_time}
    return xr.Dataset(variables, coords, attrs)


def _design_notes(result: Hardening, new: Redesign, keep: float, order: int | None) -> list[Note]:
    notes = []
    if result.order > 0:
        text = (
            "Warning: the noise's mean energy is the same, but it usually varies more, which "
            "raises the false alarms at the same threshold. If yours was set from the noise, set "
            "it again with `oog calibrate`. The impact changes in proportion."
        )
        notes.append(Note(text, "more-false-alarms", "warning"))
    if infinite := int(np.isinf(new.before).sum()):
        text = (
            f"{infinite} of the {result.samples} sampled plants are unstable or have an infinite "
            "impact. No filter helps those, so the design leaves them out."
        )
        notes.append(Note(text, "plants-left-out", "caution"))
    if result.after > FAR * result.limit:
        causes = {
            f"{keep:.0%} of the old residual is kept": keep > 0,
            "one filter must serve every sampled plant": result.samples > 0,
            f"the order is held at {order}": order is not None,
        }
        cause = ", and ".join(cause for cause, applies in causes.items() if applies)
        cause = cause or f"a filter may have at most {MOST_STATES} states"
        text = (
            f"The impact is {figure(result.after / result.limit, 3)} times the limit, as {cause}."
        )
        notes.append(Note(text, "far-from-limit"))
    return notes


def _worse_notes(result: Hardening) -> list[Note]:
    """A note for each figure that the new detector makes worse."""
    notes = []
    old, new = result.fresh_before, result.fresh_after
    if old and new and new.value_at_risk > RISEN * old.value_at_risk:
        remedy = "serves the worst sampled plant at the others' cost. Narrow the parameters' range"
        if not result.samples:
            remedy = "fits the nominal plant alone. Give it more samples"
        text = f"Warning: the VaR is higher with this filter, which {remedy}."
        notes.append(Note(text, "var-rises", "warning"))
    elif result.after > RISEN * result.before:
        text = "The nominal impact rises, as the filter serves the worst sampled plant."
        notes.append(Note(text, "impact-rises", "caution"))
    before, after = result.free_before, result.free_after
    if before is None or after is None:
        text = "The free impact is beyond double precision, so the filter may have raised it."
        notes.append(Note(text, "free-impact-unknown", "caution"))
    elif after > RISEN * before:
        text = (
            f"Warning: the free impact, of an attack that need not end, rises from "
            f"{figure(before, 4)} to {figure(after, 4)}. The filter hears some attacks later. "
            "A larger keep limits this."
        )
        notes.append(Note(text, "free-impact-rises", "warning"))
    if risen := [peak for peak in result.peaks if peak.after > RISEN * peak.before]:
        parts = [f"{peak.name} {figure(peak.after / peak.before, 3)} times" for peak in risen]
        text = f"Warning: at equal false alarms, the filter raises the peak of {', '.join(parts)}."
        notes.append(Note(text, "peak-rises", "warning"))
    was, now = result.verdict_before, result.verdict_after
    if was and now and now.safety != "safe":
        lead = "Warning: the loop was safe, and is no longer. " if was.safety == "safe" else ""
        notes.append(now.why.after(f"{lead}With the new detector, at equal false alarms: "))
    return notes
