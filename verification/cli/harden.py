"""`oog harden`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit

import testbed
import verification
from testbed.errors import InputError
from testbed.files.atomic import check_writable
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import FAILED, emit, fields, progress, table, tell, warn

if TYPE_CHECKING:
    from testbed import Hardening, Scenario
    from verification import Check

_FIELDS = (
    "before after limit improvement improvement_at_equal_rate order samples var_before var_after "
    "heard protect notes"
)


def harden(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    order: Annotated[int | None, option("The filter's poles. By default as needed.")] = None,
    keep: Annotated[float, option("The share of the old residual's energy to hold.")] = 0.1,
    samples: Annotated[int, option("The sampled plants to design for.")] = 50,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    window: Annotated[
        int, option("Compare the energy thresholds for this many steps.", min=1)
    ] = 100,
    beta: o.Beta = 0.1,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None,
        option("Write the new scenario here, and the filter beside it.", metavar="FILE.toml"),
    ] = None,
    filter_out: Annotated[
        Path | None,
        option("The filter's file instead: .mat, .npz or .nc.", "--filter", metavar="FILE"),
    ] = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """A better detector, and the limit on any linear one."""
    filter_out = _check_targets(scenario, out, filter_out, plot)
    model, point = o.scenario(scenario, actuators, sensors, residuals), o.point(at)
    model = model.with_noise(o.noise(model, process_noise, measurement_noise) or model.noise)
    with progress() as report:
        result = testbed.harden(
            model,
            order=order,
            keep=keep,
            samples=samples,
            beta=beta,
            seed=seed,
            at=point,
            progress=report,
        )
        report("simulating the limit's attack", 0, None)
        check = _witness(model, result, point, seed)
        thresholds = [
            testbed.calibrate(each, "energy", window=window, at=point).threshold
            for each in (model, result.scenario)
            if result.filter is not None
        ]
    raised = thresholds[1] / thresholds[0] if thresholds else None
    if json:
        risks = {"fresh_var_before": result.fresh_before, "fresh_var_after": result.fresh_after}
        document = {name: risk and risk.value_at_risk for name, risk in risks.items()}
        emit(
            fields(result, _FIELDS)
            | document
            | {"threshold_factor": raised, "witness": check and asdict(check)}
        )
    else:
        rows = result.rows()
        if check is not None and raised is not None:
            change = f"{raised:.3g} times as high, for 1% of false alarms in {window} steps"
            rows.append(("threshold needed", change))
            rows.append(("the limit's witness", f"{check.verdict}. {check.detail}"))
        table(rows)
    warn(result.notes)
    if result.filter is None:
        if out or filter_out or plot:
            tell("No file was written, as there is no new detector.")
        return
    if out:
        testbed.save(result.scenario, out)
    if filter_out:
        testbed.write_result(result.data, filter_out)
    if plot:
        verification.plots.save(verification.plots.hardening(result), plot)
    written = [str(path) for path in (out, filter_out) if path]
    tell(f"Wrote {' and '.join(written)}." if written else "Give --out FILE.toml to keep it.")
    if check is not None and check.passed is False:
        raise Exit(FAILED)


def _check_targets(
    source: str, out: Path | None, filter_out: Path | None, plot: Path | None
) -> Path | None:
    """Refuse what cannot be written before the work, and return the filter's file."""
    if out is not None:
        if out.suffix.lower() not in (".toml", ".json"):
            raise InputError(f"{out}: --out is a scenario file. End its name in .toml or .json.")
        if out.resolve() == Path(source).resolve():
            raise InputError(f"{out}: --out would overwrite this input. Name another file.")
        check_writable(out)
        filter_out = filter_out or out.with_name(f"{out.stem}-filter.mat")
    if filter_out is not None and filter_out.suffix.lower() == ".csv":
        raise InputError(f"{filter_out}: one table cannot hold four matrices. Use .mat or .npz.")
    o.check_targets(filter_out, plot)
    return filter_out


def _witness(
    model: "Scenario", result: "Hardening", at: dict[str, float], seed: int
) -> "Check | None":
    import numpy as np

    from testbed.analysis.hardening.limit import detector_limit
    from verification.checks.hardening import witness_limit

    if result.filter is None:
        return None
    point, rng = model.point(at), np.random.default_rng(seed)
    return witness_limit(model, point, detector_limit(model, point), rng, result.scenario)
