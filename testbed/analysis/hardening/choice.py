"""From a scenario to a better detector for it."""

import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.analysis.defence.allocation import allocate
from testbed.analysis.gain import Gain, gain, sweep
from testbed.analysis.hardening.costs import hearing, raised_level
from testbed.analysis.hardening.design import MOST_STATES, best_filter
from testbed.analysis.hardening.filters import Filter, filtered_detector
from testbed.analysis.hardening.limit import detector_limit, require_noise
from testbed.analysis.hardening.result import Hardening
from testbed.analysis.risk import risk
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import Runner
from testbed.errors import InputError, NumericalError
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.model.assembly import assemble
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.options import At, Model, between, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.result import channel_list
from testbed.threads import one_thread

if TYPE_CHECKING:
    import xarray as xr

MOST_PLANTS = 2000
# A larger loop is tested on fewer fresh plants, by the exact sample bound.
MANY_STATES = 40
# A nominal impact this far above the limit gets a note that says why.
FAR = 1.15
# The search for channels to protect gives up after this many seconds.
SEARCH_SECONDS = 60


def harden(
    model: Model,
    *,
    order: int | None = None,
    keep: float = 0.1,
    samples: int = 50,
    noise: Noise | None = None,
    beta: float = 0.1,
    seed: int = 0,
    at: At = None,
    progress: Progress = silent,
) -> Hardening:
    """Add a filter after the residual, for the least impact on the worst sampled plant.

    The threshold stays the same, and so does the residual's mean energy under noise.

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
    beta
        The level of the VaRs that are reported. The design does not depend on it.
    at
        The realisation that stands for the nominal one.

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
    old, point = gain(scenario, at=at), scenario.point(at)
    if not 0 < old.value < math.inf:
        return _beyond_help(scenario, old, at)
    require_noise(scenario)
    runner = Runner(progress=progress)
    points = np.vstack([point, scenario.draw(samples, np.random.default_rng([seed, 2]))])
    before = runner.run(scenario, points, "plants to design for")["impact"]
    usable = (before > 0) & (before < math.inf)
    with one_thread, np.errstate(all="ignore"):
        limit = detector_limit(scenario, point)
        design = best_filter(limit, assemble(scenario, points[usable]), keep, order, progress)
    hardened = scenario.with_detector(filtered_detector(scenario, design.filter))
    new = gain(hardened, at=at)
    if not limit.gain * (1 - 2e-3) <= new.value < math.inf:
        raise NumericalError(
            f"{scenario.name}: the new detector's gain is {new.value:.6g}, where the limit is "
            f"{limit.gain:.6g}, so the design is beyond double precision."
        )
    after = runner.run(hardened, points, "the new detector")["impact"]
    data = _curves(scenario, hardened, design.filter, at, seed)
    data = data.assign(impact_before=("plant", before), impact_after=("plant", after))
    raised = raised_level(limit.noise, design.filter)
    figures: dict[str, Any] = {"before": old.impact, "after": new.impact}
    figures |= {"limit": limit.gain * scenario.threshold, "order": design.bank.order}
    figures["improvement_at_equal_rate"] = old.value / new.value / raised
    result = Hardening(
        hardened,
        design.filter,
        **figures,
        data=data.assign_attrs(figures, keep=keep),
        samples=samples,
        heard=data["heard"].min("frequency").dropna("channel").to_series().to_dict(),
    )
    if samples:
        var_before, var_after = statistics.value_at_risk(np.array([before, after])[:, 1:], beta)
        result = replace(result, var_before=float(var_before), var_after=float(var_after))
    if scenario.parameters:
        fresh: dict[str, Any] = {"beta": beta, "seed": seed, "progress": progress}
        fresh |= {"bound": "exact"} if hardened.states > MANY_STATES else {}
        result = replace(
            result, fresh_before=risk(scenario, **fresh), fresh_after=risk(hardened, **fresh)
        )
    return replace(result, notes=(*_notes(result, before, keep, order), *new.notes))


def _beyond_help(scenario: Scenario, old: Gain, at: At) -> Hardening:
    """A filter only multiplies the residual, so it cannot hear what the residual misses."""
    import xarray as xr

    protect: tuple[str, ...] = ()
    note = f"No filter is needed. {old.reason}"
    if not old.bounded:
        note = f"No filter can help, as it hears only what the residual holds. {old.reason}"
        options: dict[str, Any] = {"metric": "nominal", "time_limit": SEARCH_SECONDS, "samples": 1}
        budget = None if at else allocate(scenario, budget=0, **options).least_budget
        if budget is not None:
            found = allocate(scenario, budget=budget, **options)
            protect = found.protected
            note += f" Protect {channel_list(protect)}, which leaves an impact of {found.risk:.6g}."
    figures = dict.fromkeys(("before", "after", "limit"), old.impact)
    data = xr.Dataset(attrs={**provenance(scenario), **figures})
    impact = old.impact
    return Hardening(scenario, None, impact, impact, impact, data, protect=protect, notes=(note,))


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


def _notes(result: Hardening, before: Array, keep: float, order: int | None) -> list[str]:
    notes = [
        "Warning: the noise's mean energy is the same, but it usually varies more, which raises "
        "the false alarms at the same threshold. If yours was set from the noise, set it again "
        "with `oog calibrate`. The impact changes in proportion."
    ] * (result.order > 0)
    if infinite := int(np.isinf(before).sum()):
        notes.append(
            f"{infinite} of the {result.samples} sampled plants are unstable or have an infinite "
            "impact. No filter helps those, so the design leaves them out."
        )
    if result.after > FAR * result.limit:
        causes = [f"{keep:.0%} of the old residual is kept"] * (keep > 0)
        causes += ["one filter must serve every sampled plant"] * (result.samples > 0)
        causes += [f"the order is held at {order}"] * (order is not None)
        cause = ", and ".join(causes) or f"a filter may have at most {MOST_STATES} states"
        excess = result.after / result.limit
        notes.append(f"The impact is {excess:.3g} times the limit, as {cause}.")
    old, new = result.fresh_before, result.fresh_after
    if old and new and new.value_at_risk > 1.01 * old.value_at_risk:
        remedy = "serves the worst sampled plant at the others' cost. Narrow the parameters' range"
        if not result.samples:
            remedy = "fits the nominal plant alone. Give it more samples"
        notes.append(f"Warning: the VaR is higher with this filter, which {remedy}.")
    elif result.after > 1.01 * result.before:
        notes.append("The nominal impact rises, as the filter serves the worst sampled plant.")
    return notes
