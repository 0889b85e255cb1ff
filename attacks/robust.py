"""One attack for an adversary who knows only the spread of the plants, and not which one it is."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from attacks.exposure import Exposure, exposure
from attacks.real import LONGEST, made_real
from attacks.result import Attack
from attacks.robust_design import FRACTION, robust_fitter, stable_rows
from attacks.witness import Bench
from attacks.worst.attack import CONTRADICTION, IMPACT, fitted, worst_case
from attacks.worst.fitting import Fitter
from testbed.analysis.robust.bound import Robust
from testbed.errors import NumericalError
from testbed.linear.arrays import Array, frozen
from testbed.model.sizes import MAX_SAMPLES, MAX_STEPS
from testbed.notes import Note
from testbed.options import Model, between, whole, with_open_channels
from testbed.progress import Progress, silent
from testbed.result import figure
from testbed.simulation.conditions import attack_step
from testbed.threads import threads_for

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustAttack(Attack):
    """An attack that is stealthy on every plant that it was designed on.

    ``performance_energy`` is the mean over those plants, and ``residual_energy`` the largest. No
    attack that is stealthy on them all has a mean harm above ``predicted``.

    Attributes
    ----------
    plants
        Their parameter values, shaped (plant, parameter). Unstable ones are left out.
    across_plants
        How the attack fares on fresh plants.
    """

    plants: Array
    across_plants: Exposure

    def to_dataset(self) -> "xr.Dataset":
        """As for any attack, with the bound and the detection probability as further attributes."""
        fresh = self.across_plants
        return (
            super()
            .to_dataset()
            .assign_attrs(
                predicted=self.predicted,
                samples=len(self.plants),
                seed=fresh.data.attrs["seed"],
                detection_probability=fresh.detection_probability,
                detection_interval=list(fresh.interval),
            )
        )

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"across_plants": self.across_plants.to_json()}

    def rows(self) -> list[tuple[str, str]]:
        labels = {"harm ‖y_p‖²": "mean harm ‖y_p‖²", "residual ‖y_r‖²": "largest ‖y_r‖²"}
        own = [(labels.get(label, label), text) for label, text in super().rows()]
        (_, count), *fresh = self.across_plants.rows()
        return [*own, ("fresh plants", count), *fresh]


def robust_attack(
    model: Model,
    *,
    samples: int = 600,
    plants: int = 2000,
    fraction: float | None = None,
    impact: float | None = None,
    horizon: int | None = None,
    energy: float | None = None,
    step: float | None = None,
    linear: bool = False,
    seed: int = 0,
    progress: Progress = silent,
) -> RobustAttack:
    """The one signal with the most mean harm that is stealthy on all of many sampled plants.

    Parameters
    ----------
    samples, plants
        How many plants it is designed on, and on how many fresh ones its detection is measured.
    fraction, impact, horizon, energy, step, linear
        As in :func:`worst_case`, for the mean harm. The default fraction is 0.99.

    Examples
    --------
    >>> import attacks, testbed
    >>> attack = attacks.robust_attack(testbed.load("paper"), samples=100, plants=100)
    >>> round(attack.predicted), attack.across_plants.detection_probability < 0.1
    (200, True)
    """
    scenario = with_open_channels(model)
    whole("samples", samples, 1, MAX_SAMPLES)
    whole("plants", plants, 1, MAX_SAMPLES)
    share = FRACTION if fraction is None else between("fraction", fraction, 0, 1)
    harm = IMPACT if impact is None else between("impact", impact)
    if horizon is not None:
        whole("horizon", horizon, 1, MAX_STEPS)
    if energy is not None:
        between("energy", energy)
    step = attack_step(scenario, None, step)
    if not scenario.parameters:
        samples = plants = 1
    values = scenario.draw(samples, np.random.default_rng(whole("seed", seed, 0)))
    if scenario.parameters:
        values = stable_rows(scenario, values)
        found, bounds = robust_fitter(scenario, values, share, harm, energy, step, progress)
        attack = _fitted(found, bounds, horizon, impact, linear, progress)
        source = f"hidden on {len(values)} sampled plant(s)"
    else:
        attack = worst_case(
            scenario,
            fraction=share,
            impact=impact,
            horizon=horizon,
            energy=energy,
            step=step,
            linear=linear,
        )
        source = "the worst case"
        text = "Nothing in this scenario is uncertain, so it has only one plant."
        attack = attack.with_notes(Note(text, "one-plant"))
    if len(values) < samples:
        text = f"{samples - len(values)} of the {samples} plants are unstable, and are left out."
        attack = attack.with_notes(Note(text, "unstable-plants", "warning"))
    fresh = exposure(
        scenario,
        scenario.draw(plants, np.random.default_rng([seed, 1])),
        attack.signal,
        tail=True,
        step=attack.step,
        linear=linear,
        seed=seed,
        progress=progress,
    )
    if not scenario.parameters:
        fresh = replace(fresh, interval=(fresh.detection_probability,) * 2)
    own = {**vars(attack), "kind": "robust", "source": source}
    return RobustAttack(**own, plants=frozen(values), across_plants=fresh)


def _fitted(
    found: Fitter,
    bounds: Robust,
    horizon: int | None,
    impact: float | None,
    linear: bool,
    progress: Progress,
) -> Attack:
    scenario, bound = found.simulator.scenario, found.bound
    progress("simulating the attack on each plant", 0, None)
    with threads_for(scenario.states), np.errstate(all="ignore"):
        attack = fitted(found, horizon)
    if attack.performance_energy > bound * (1 + CONTRADICTION):
        raise NumericalError(
            f"{scenario.name}: a simulated attack does a mean harm of "
            f"{attack.performance_energy:.7g}, more than the predicted {bound:.7g}, so the "
            "prediction cannot be trusted."
        )
    bench = Bench.on(scenario, found.simulator.values, attack.step, linear=linear)
    attack = made_real(found, attack, bench, longest=LONGEST if horizon is None else None)
    if bound == math.inf:
        why = "The plants all miss the same attack, so the mean harm is unbounded."
        if found.design.error == math.inf:
            why = "Rounding hides whether the mean harm is bounded. It counts as infinite."
        remedy = "A limit on the attack's energy (--energy) makes it finite."
        return attack.with_notes(Note(f"{why} The aim was {found.goal:g}. {remedy}", "unbounded"))
    if bounds.lower < found.goal and bound <= bounds.lower * (1 + 2 * bounds.error):
        # What stopped the attack is then neither its length nor rounding.
        text = (
            f"The most mean harm is known only to lie between {figure(bounds.lower, 5)} and "
            f"{figure(bound, 5)}, and this attack aims at the first. The range is wide where many "
            "plants each hold the attack back at a frequency of their own, or where a peak is too "
            "narrow for double precision."
        )
        note = Note(text, "wide-bounds", "caution")
        attack = replace(attack, shortfall="precision", horizon_needed=None)
        others = (other for other in attack.notes if other.code != "falls-short")
        attack = replace(attack, notes=(note, *others))
    if impact is not None:
        attack = replace(attack, reached=attack.reached and attack.performance_energy >= impact)
        text = f"No attack hidden on all has a mean harm above {bound:.7g}."
        attack = attack.with_notes(Note(text, "finite-gain"))
    return attack
