"""The verdict's figures against simulation: its attacks are replayed, and its bounds attacked."""

import math
from collections.abc import Iterator

import numpy as np

from testbed.safety import Finding, Reach, Witness
from testbed.safety.trials import furthest_found
from testbed.simulation.runs import Runs
from verification.checks.result import Check, unless_powerless
from verification.checks.study import Study

KEPT = "attack before the alarm keeps to its limits and reaches its figure"
BOUND = "no random or saturating attack passes the bound"
# An attack must reach this share of its figure, and may pass a bound by the slack.
ENOUGH, SLACK = 0.99, 1e-5
# A range may take this share off an attack that sits on its end.
CLIPPED = 1e-4


def check_safety(study: Study, reach: Reach | None) -> Iterator[Check]:
    findings = [one for one in reach.verdict.findings if one.nominal_witness] if reach else []
    if not findings:
        return
    yield min((_unless_flat(_replayed(one), one) for one in findings), key=_gravity)
    rng = study.rng("bounds")
    attacked = [(_attacked(one, rng), one) for one in findings if not one.is_search]
    if checks := [_unless_flat(check, one) for check, one in attacked if check is not None]:
        yield min(checks, key=_gravity)


def _unless_flat(check: Check, finding: Finding) -> Check:
    """A check on a linearisation that no attack moves could not have failed."""
    reason = f"No attack moves {finding.name} on the linearisation."
    return unless_powerless(check, reason if finding.why.code == "no-slope" else None)


def _gravity(check: Check) -> int:
    """Of the outputs' checks, a failed one is shown first, and then a skipped one."""
    return (False, None, True).index(check.passed)


def _replayed(finding: Finding) -> Check:
    """Run the witness again. Its figure is the linear model's, or on a real process its own."""
    witness = finding.nominal_witness
    assert witness is not None
    runs = witness.proving.simulator.run(witness.signal, tail=False, keep=True)
    steps = math.floor(witness.time / witness.step + 1e-9) + 1
    is_quiet = bool(witness.proving.before_alarm(runs)[0, :steps].all())
    side = int(witness.side == "up")
    expected, measured = finding.linear[side], (finding.lowest, finding.highest)[side]
    detail = f"An attack of {len(witness.signal)} steps pushes {finding.name} {witness.side}."
    if finding.is_search:
        expected = witness.rest + witness.sign * witness.at_samples
        measured = witness.rest + (runs.highest if side else runs.lowest)[0, witness.index]
    if (clipped := _clipped_share(witness, runs)) > CLIPPED:
        return Check(KEPT, False, 0, clipped, f"{detail} It leaves a range.")
    assert expected is not None
    assert measured is not None
    if math.isinf(measured) and not math.isinf(expected):  # But for the last step of an actuator.
        measured = witness.rest + witness.sign * witness.at_samples
    if math.isinf(expected):
        expected, measured = finding.limit[side], witness.value
        detail += " It has no bound, so it must pass the limit."
    reaches = (measured - finding.rest) / ((expected - finding.rest) or 1.0) >= ENOUGH
    if not is_quiet:
        return Check(KEPT, False, expected, measured, f"{detail} It sounds an alarm.")
    if not reaches and witness.proving.plant.scenario.is_continuous:
        detail += " Reaching the figure needs finer steps than a check can afford."
        return Check(KEPT, None, expected, measured, detail)
    # Against the end of a range on which a signal rests, the figure is 0 but for the solver's room.
    is_at_rest = abs(expected - finding.rest) <= SLACK * witness.room
    return Check(KEPT, reaches or is_at_rest, expected, measured, detail)


def _clipped_share(witness: Witness, runs: Runs) -> float:
    """The most that a range took off the attack, as a share of its size on that channel."""
    asked, arrived = runs.signals["a"][0], witness.proving.arrived(runs)
    sizes = np.nanmax(np.abs(asked), axis=0)
    return float(np.nanmax(np.abs(asked - arrived) / np.where(sizes > 0, sizes, 1.0)))


def _attacked(finding: Finding, rng: np.random.Generator) -> Check | None:
    """Search the nominal plant for an attack that passes the bound, if there is a bound."""
    witness = finding.nominal_witness
    if finding.why.code == "contradiction":
        return Check(BOUND, False, detail=finding.why)
    if witness is None or math.isinf(bound := finding.bound[int(witness.side == "up")]):
        return None
    best, tried = furthest_found(witness.proving, witness.index, witness.sign, witness.signal, rng)
    allowed = abs(bound - finding.rest)
    passed = best.at_samples <= allowed * (1 + SLACK) + SLACK * 1e-6 * best.room
    passed &= best.deviation <= finding.bound_share * best.room * (1 + SLACK) + SLACK * best.room
    reached = finding.rest + witness.sign * best.at_samples
    detail = f"{tried} attacks on {finding.name} were simulated, each improving on the best so far."
    weak = "No attack came near enough to show a bound that is too low."
    check = Check(BOUND, passed, bound, reached, detail)
    return unless_powerless(check, weak if best.at_samples < 0.9 * allowed else None)
