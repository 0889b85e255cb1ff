"""Which attacks count, and the refusal of every question that has no answer under those limits."""

from dataclasses import dataclass

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.solvers.weighing import Limited, limited_impacts, stacked
from testbed.linear.system import Matrices
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.options import Terminal, between, choice


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits on an attack's energies. They are checked as they are made.

    Attributes
    ----------
    threshold, alarms
        The residual's rows form ``alarms`` equal blocks, and each has the threshold to itself.
    has_alarm
        False if no energy alarm watches a residual. Only ``energy`` then limits the attack.
    terminal, energy
        As in :func:`testbed.gain`.
    name
        The scenario's, for messages.
    """

    threshold: float = 1.0
    alarms: int = 1
    has_alarm: bool = True
    terminal: Terminal = "rest"
    energy: float | None = None
    name: str = ""

    @classmethod
    def of(
        cls, scenario: Scenario, terminal: Terminal = "rest", energy: float | None = None
    ) -> "Limits":
        """The scenario's energy alarm, with the user's options."""
        residuals = len(scenario.residual_names)
        return cls(
            threshold=scenario.threshold,
            alarms=max(residuals, 1) if scenario.alarm == "each" else 1,
            has_alarm=scenario.alarm != "none" and residuals > 0,
            terminal=terminal,
            energy=energy,
            name=scenario.name,
        )

    def __post_init__(self) -> None:
        choice("terminal", self.terminal, ("rest", "free"))
        if self.energy is not None:
            between("energy", self.energy)
        if self.free and self.energy is not None:
            raise InputError(
                "energy cannot be combined with a free terminal state: the energy-limited impact "
                "is defined for attacks that end. Leave one of the two out."
            )
        if self.free and self.alarms > 1:
            raise InputError(
                f"{self.name}: a free terminal state cannot be combined with a threshold for each "
                'residual. Use terminal "rest", set alarm = "total", or keep one residual.'
            )

    @property
    def free(self) -> bool:
        """Whether the attack need not end."""
        return self.terminal == "free"

    @property
    def count(self) -> int:
        """The number of limits: first the alarms, and then the energy."""
        return self.alarms + (self.energy is not None)

    @property
    def unlimited(self) -> Note | None:
        """What to say if nothing limits the attack at all."""
        if self.has_alarm or self.energy is not None:
            return None
        return Note(
            "No energy alarm watches a residual of this loop, so nothing limits an attack's "
            "energy, and its impact is infinite. That says nothing of the plant's safety: "
            "`oog reach` judges that, under any ranges and any high and low alarms.",
            "no-energy-alarm",
            "caution",
        )

    def need_rest(self, what: str) -> None:
        """Refuse a free terminal state, for something that only attacks that end have."""
        if self.free:
            raise InputError(
                f'{self.name}: {what} is defined for attacks that end. Use terminal "rest".'
            )

    def need_one_limit(self, what: str) -> None:
        """Refuse several limits, for something that is a ratio of just two energies."""
        if self.energy is not None:
            raise InputError(
                f"{self.name}: {what} is for one threshold, and takes no limit on the energy. "
                "Leave the energy out."
            )
        if self.alarms > 1:
            raise InputError(
                f"{self.name}: {what} is for one threshold, and here each residual has its own. "
                'Set alarm = "total", or keep one residual.'
            )

    def need_alarm(self, what: str) -> None:
        """Refuse a loop with no energy alarm, for something that is about that alarm."""
        if not self.has_alarm:
            raise InputError(
                f"{self.name}: {what} needs an energy alarm on a residual, and this loop has "
                'none. Give it a [detector] whose alarm is "total" or "each".'
            )

    def weigh(self, loops: Matrices, attack: tuple[Array, Array] | None = None) -> Limited:
        """The most harm within all the limits for each loop of a stack, and their best weights."""
        return limited_impacts(
            loops, self.threshold, self.energy, alarms=self.alarms, attack=attack
        )

    def weighted(
        self, loops: Matrices, weights: Array, attack: tuple[Array, Array] | None = None
    ) -> Matrices:
        """The loops with every limited signal in the residual, under the one threshold.

        For any ``weights`` that sum to 1, their gain times the threshold bounds the impact.
        """
        if self.count == 1:
            return loops
        relative = None if self.energy is None else self.energy / self.threshold
        return stacked(loops, weights, 1.0, relative, attack)
