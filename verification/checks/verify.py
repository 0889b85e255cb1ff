"""Run every check that applies to a scenario."""

import json
from collections.abc import Iterator
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import testbed
from attacks.witness import process_options
from testbed.analysis.reach import Alarm
from testbed.analysis.running.sampling import Sampling
from testbed.analysis.running.statistics import Bound
from testbed.files.results import provenance
from testbed.files.scenarios import scenario_text
from testbed.notes import Note, merged
from testbed.options import At, Model, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.safety.estimate import estimated
from testbed.safety.judging import judged
from testbed.safety.question import Question
from testbed.threads import threads_for
from verification.checks import lower, real, upper
from verification.checks.advice import advice
from verification.checks.assembly import check_assembly
from verification.checks.baseline import check_baseline, read_baseline
from verification.checks.claim import check_claim
from verification.checks.hardening import check_limit
from verification.checks.peaks import check_alarm_rate, check_peaks
from verification.checks.protection import check_protection
from verification.checks.result import Check, Verification, tabulated
from verification.checks.robust import check_robust
from verification.checks.safety import check_safety
from verification.checks.sampling import check_sampling
from verification.checks.study import Study
from verification.checks.value_at_risk import check_value_at_risk

# Where the paper's sample count would take longer than this, the exact bound's is used.
CERTIFICATE_SECONDS = 5.0
# The time for the peaks on sampled plants, each of which costs about this many gains.
REACH_SECONDS, REACH_GAINS = 3.0, 4
# The cone program takes about this long for each state and output of a sampled plant.
PROGRAM_SECONDS = 2e-3
# However large the loop, the peaks are found on this many sampled plants.
FEWEST_PLANTS = 10


def verify(
    model: Model,
    *,
    seed: int = 0,
    claimed_gain: float | None = None,
    baseline: str | Path | None = None,
    at: At = None,
    energy: float | None = None,
    linear: bool = False,
    simulator: Any = None,
    beta: float = 0.1,
    accuracy: float | None = None,
    confidence: float = 0.9,
    samples: int | None = None,
    bound: Bound | None = None,
    workers: int = 1,
    progress: Progress = silent,
) -> Verification:
    """Check the theory's predictions for a scenario against simulation.

    Parameters
    ----------
    claimed_gain
        Someone else's gain, to confirm or refute. It may be ``math.inf``.
    baseline
        The ``verification.nc`` of an earlier run, to compare with.
    at
        The realisation that stands for the nominal one.
    energy
        A limit on every attack's own energy, as in :func:`testbed.gain`.
    linear, simulator
        What stands for the real process, as in :func:`testbed.simulate`.
    beta, accuracy, confidence, samples, bound
        The VaR certificate to test. ``samples`` is held to ``accuracy``, and fails if too few.
        ``bound`` is by default the paper's, or the exact one for a large loop.
    workers
        Local processes for the sampled plants. They do not change the result.
    """
    scenario = with_open_channels(model, "verify")
    options: dict[str, Any] = {"beta": beta, "accuracy": accuracy, "confidence": confidence}
    sampling = Sampling(**options, samples=samples, bound=bound or "hoeffding", seed=seed)
    whole("workers", workers)
    needed, accuracy = sampling.settings(), sampling.asked_accuracy()
    if claimed_gain is not None and not (isinstance(claimed_gain, Real) and claimed_gain >= 0):
        raise testbed.InputError(f"claimed_gain is {claimed_gain!r}. It must be 0 or more, or inf.")
    saved = None if baseline is None else read_baseline(baseline)
    process = process_options(scenario, linear, simulator)
    study = Study(scenario, scenario.point(at), seed, progress, energy, process, workers)
    with threads_for(scenario.states):
        gain, risk = study.gain, None
        if bound is None:
            is_quick = needed.samples * study.sample_cost <= CERTIFICATE_SECONDS
            bound = "hoeffding" if is_quick else "exact"
        options |= {"accuracy": accuracy, "samples": samples, "bound": bound, "energy": energy}
        if scenario.parameters:
            risk = testbed.risk(scenario, seed=seed, workers=workers, progress=progress, **options)
        judging = _reach_options(study, sampling, at)
        reach, reach_notes = _reach(study, risk, judging)
        checks = tuple(_checks(study, risk, reach, accuracy, claimed_gain))
        options |= {"claimed_gain": claimed_gain and str(claimed_gain), "at": dict(at or {})}
        options["baseline"] = baseline and Path(baseline).name
        options["linear"] = linear or None
        options["simulator"] = str(simulator) if isinstance(simulator, str | Path) else None
        data = _evidence(study, risk, options)
        changes = advice(scenario, reach, data, judging | {"simulator": simulator})
        if saved is not None:
            checks += tuple(check_baseline(study, data.merge(tabulated(checks)), saved))
    # What is said of the nominal plant is not said again of the sampled ones.
    notes = merged(
        gain.notes, study.bench.notes if simulator else (), reach_notes, risk.notes if risk else ()
    )
    texts = data.attrs["scenario"], scenario_text(scenario, as_released=True)
    if saved is not None and saved.attrs["scenario"] not in texts:
        text = "The baseline was made from a different scenario."
        notes += (Note(text, "other-baseline", "caution"),)
    data = data.merge(tabulated(checks)).assign_attrs(notes=json.dumps(notes))
    is_linearised = (
        simulator is None and (scenario.linearised() if linear else scenario).is_linearised
    )
    stands_in = is_linearised or not study.bench.is_linear
    return Verification(checks, gain, risk, notes, data, reach, changes, stands_in, is_linearised)


def _reach_options(study: Study, sampling: Sampling, at: At) -> dict[str, Any]:
    """The options with which ``reach`` gives this verification's verdict."""
    names = "seed", "beta", "confidence", "accuracy", "samples", "bound"
    options = {name: getattr(sampling, name) for name in names}
    return options | study.process | {"at": at, "energy": study.energy, "progress": study.progress}


def _reach(
    study: Study, risk: testbed.Risk | None, options: dict[str, Any]
) -> tuple[testbed.Reach | None, list[Note]]:
    """The verdict that ``reach`` gives, and the peaks on as many plants as is affordable."""
    scenario, samples = study.scenario, 0
    if risk is not None:
        has_formula = Alarm("energy").is_plain(scenario)
        each = (
            0.0 if has_formula else PROGRAM_SECONDS * scenario.states * len(scenario.output_names)
        )
        seconds = REACH_SECONDS / REACH_GAINS if has_formula else REACH_SECONDS
        samples = study.affordable(seconds, FEWEST_PLANTS, risk.samples, each=each)
    try:
        verdict_of = Question.of(scenario, **options)
        fewer: dict[str, Any] = options | {"samples": samples, "workers": study.workers}
        peaks_of = Question.of(scenario, **fewer)
        with peaks_of.running() as runner:
            reach = estimated(peaks_of, runner, judged(verdict_of, runner))
        if reach.witness is not None:
            study.evidence.append(reach.witness.to_dataset())
    except (testbed.InputError, testbed.NumericalError) as error:
        text = f"How far each output can be pushed is not known: {error}"
        return None, [Note(text, "reach-unknown", "caution")]
    columns = {
        f"reach_{name}": np.array([getattr(output, name) for output in reach.outputs], float)
        for name in ("peak", "value_at_risk", "limit")
    }
    study.keep("reach_output", reach_output=list(study.scenario.output_names), **columns)
    # What the sampled peaks add is said by the risk's own notes.
    cautions = (note for note in reach.notes if note.severity == "caution")
    linearised = [note for note in reach.notes if note.code == "linearised"]
    return reach, linearised + [note for note in cautions if not note.code.startswith("peaks-")]


def _checks(
    study: Study,
    risk: testbed.Risk | None,
    reach: testbed.Reach | None,
    accuracy: float,
    claim: float | None,
) -> Iterator[Check]:
    stages = [
        check_sampling(study),
        check_assembly(study),
        real.check_slopes(study),
        upper.check_routes(study),
        lower.check_worst_attack(study),
        real.check_fit(study),
        real.check_sizes(study),
        lower.check_sampled_attacks(study),
        upper.check_random_attacks(study),
        lower.check_growth(study),
        lower.check_unending_attack(study),
        check_value_at_risk(study, risk, accuracy),
        check_peaks(study, reach),
        check_safety(study, reach),
        check_alarm_rate(study),
        check_robust(study),
        check_protection(study, risk),
        check_limit(study, risk),
    ]
    if claim is not None:
        stages.append(check_claim(study, float(claim)))
    for done, stage in enumerate(stages):
        study.progress("checks", done, len(stages))
        for check in stage:
            study.checks[check.name] = check
            yield check
    study.progress("checks", len(stages), len(stages))


def _evidence(study: Study, risk: testbed.Risk | None, options: dict[str, Any]) -> xr.Dataset:
    parts = [*study.evidence, study.sweep]
    if risk is not None:
        parts.append(
            risk.data.rename(frequency="sample_frequency").assign_attrs(samples=risk.samples)
        )
    data = xr.merge(parts, combine_attrs="drop_conflicts")
    for irrelevant in ("process_noise", "measurement_noise", "tail", "terminal"):
        data.attrs.pop(irrelevant, None)
    if study.energy is None:
        data.attrs.pop("energy", None)
    return data.assign_attrs(
        provenance(study.scenario, seed=study.seed),
        impact=study.gain.impact,
        gain=study.gain.value,
        threshold=study.scenario.threshold,
        reason=study.gain.reason,
        options=json.dumps(
            {k: v for k, v in options.items() if v not in (None, {})}, default=float
        ),
    )
