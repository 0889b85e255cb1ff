"""A block that is given as a matrix of expressions in ``s`` or ``z`` and the parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import describe_point, entry_name, located, shown
from testbed.model.entries.expressions import Expression
from testbed.model.entries.matrix import Matrix, UncertainMatrix
from testbed.model.parameters import Distribution, draw, leaders
from testbed.model.sizes import MAX_DELAY_STEPS
from testbed.model.transfer.cascade import Cascade, cascade
from testbed.model.transfer.rational import (
    Term,
    check_order,
    degree,
    terms_of,
    with_backward_difference,
)
from testbed.model.transfer.response import check_response, probing_points, response
from testbed.model.transfer.state_space import (
    Discretisation,
    Entries,
    memory_needed,
    realise,
    with_whole_delay,
    without_idle_states,
)

#: A dead time this near a whole number of steps, for its size, is that number: 0.3/0.1 is not 3.
_WHOLE_STEP = 16 * np.finfo(float).eps

#: The corners and the draws at which the longest dead time is sought. Five parameters in one dead
#: time have 32 corners, and the chance of missing the worst is then 1e-14.
_PROBES = 1024

#: What can be wrong with an entry. Each message reads on from the entry's text.
_PROBLEMS = {
    "improper in s": "is improper: its numerator has a higher degree than its denominator. "
    "Give a derivative its filter, as in Td*s/(0.1*Td*s + 1). Only a controller in a loop with a "
    "sample_time can do without, and only for a first derivative.",
    "improper in z": "is not causal: its numerator has a higher degree than its denominator, so "
    "it would answer before its input.",
    "not finite": "is not finite{at}. Change it, or narrow the parameters' ranges.",
    "lost pole": "loses a pole{at}, where the highest coefficient of its denominator is 0. "
    "Keep the parameters' ranges clear of that.",
    "negative delay": "is not causal: its dead time is negative{at}. A dead time is exp(-d*s), "
    "with d at least 0.",
    "unsampled delay": "has a dead time, which is exact only in a sampled loop. Give sample_time.",
    "long delay": f"has a dead time past the limit of {MAX_DELAY_STEPS:,} steps{{at}}. "
    "Lengthen sample_time.",
    "fractional delay": "has a dead time that is not a whole number of steps{at}. Only a "
    "continuous process can have that.",
    "delay out of range": "has a longer dead time{at} than the parameters' ranges allow for. "
    "Widen them.",
}


class TransferBlock:
    """Realises a transfer matrix at many samples at once, with the same states at each.

    Two reference rows go before the samples in every evaluation. The nominal one sets the scales.
    The other is a point beside it at which nothing is equal by chance, so that the same factors
    are shared, and the same coefficients are zero, whichever samples follow.

    Parameters
    ----------
    matrix, block
        The expressions, and ``"process"`` or ``"controller"``.
    sampling
        Its time base, and how it is sampled.
    parameters
        Their ranges decide how many past inputs are kept.

    Attributes
    ----------
    nominal
        ``A``, ``B``, ``C`` and ``D`` at the nominal values.
    is_uncertain
        Whether any parameter enters.
    """

    def __init__(
        self,
        matrix: Matrix,
        block: str,
        discretisation: Discretisation,
        parameters: Mapping[str, Distribution],
    ) -> None:
        self._block, self._parameters = block, tuple(parameters)
        self._discretisation = discretisation
        self._variable = "s" if discretisation.is_continuous else "z"
        self._matrix = matrix if isinstance(matrix, UncertainMatrix) else UncertainMatrix(matrix)
        self._expressions = {
            divmod(index, matrix.shape[1]): expression for index, expression in self._matrix.entries
        }
        for place, expression in self._expressions.items():
            self._check_names(place, expression)
        self.is_uncertain = any(e.names - {self._variable} for e in self._expressions.values())
        rng = np.random.default_rng(0)
        point = np.array([law.nominal for law in parameters.values()])
        nearby = point + np.where(point, np.abs(point), 1) * rng.uniform(1e-4, 1e-3, len(point))
        self._references = np.array([point, nearby])

        draws = draw(parameters, _PROBES, rng)
        ends = np.array([law.ends for law in parameters.values()]).reshape(-1, 2)
        corners = np.vstack([ends.T, np.where(rng.random(draws.shape) < 0.5, *ends.T)])
        # Parameters that are drawn together need not reach the corners of their ranges together.
        is_box = len(set(leaders(parameters))) == len(parameters)
        probes = np.vstack([point, draws, corners])
        entries = self._entries(probes, checked=len(probes) if is_box else 1 + _PROBES)
        self._memory = memory_needed(entries, matrix.shape[1], 2 + np.arange(len(probes)))
        self._states: int | None = None
        nominal = [stack[0] for stack in self(point[None])]
        self._states = len(nominal[0])
        self._check_nominal()
        self.nominal = nominal if self.is_uncertain else without_idle_states(*nominal)

    def __call__(self, values: Array, fractions: Sequence[float] = ()) -> list[Array]:
        """``A``, ``B``, ``C`` and ``D`` at each row of ``values``, as in :func:`realise`."""
        entries = self._entries(values, checked=len(values))
        for place, terms in entries.items():
            for term in terms:
                self._check_term(term, place, values)
        with located(f"{self._block}.transfer"):
            rows = np.array([0, *range(2, 2 + len(values))])
            layout = self._matrix.shape, self._memory, self._discretisation
            matrices = [M[1:] for M in realise(entries, *layout, rows, fractions=fractions)]
            if self._states not in (None, matrices[0].shape[-1]):
                raise InputError("its order changes with the parameters. Narrow their ranges.")
            for matrix in matrices:
                if not (is_finite := np.isfinite(matrix).all(axis=(1, 2))).all():
                    at = describe_point(self._parameters, values[np.argmin(is_finite)])
                    raise InputError(
                        f"its matrices overflow{at}. Change sample_time, or its units."
                    )
        return matrices

    def cascades(self, values: Array) -> list[Cascade]:
        """Every term before sampling, at the nominal values and then at each row of ``values``."""
        entries = self._entries(values, checked=0).values()
        is_continuous, count = self._discretisation.is_continuous, 2 + len(values)
        systems = [cascade([term], is_continuous) for terms in entries for term in terms]
        rows = [0, *range(2, count)]
        return [
            Cascade(*(np.broadcast_to(M, (count, *M.shape[1:]))[rows] for M in system))
            for system in systems
        ]

    def _check_names(self, place: tuple[int, int], expression: Expression) -> None:
        other, time = ("z", "discrete") if self._variable == "s" else ("s", "continuous")
        with self._reading(place):
            if self._variable in expression.names and self._variable in self._parameters:
                raise InputError(f"uses {self._variable}, which is also a parameter. Rename that.")
            if other in expression.names and other not in self._parameters:
                raise InputError(
                    f"uses {other}, but the {self._block} is not in {time} time. Write it in "
                    f"{self._variable} alone, or in {other} alone with "
                    f'{self._block}.time = "{time}".'
                )
        with located(entry_name(f"{self._block}.transfer", place)):
            expression.check_names([*self._parameters, self._variable])

    @contextmanager
    def _reading(self, place: tuple[int, int]) -> Iterator[None]:
        """Put an entry's place and text before the message of an error."""
        text = shown(self._expressions[place].text if place in self._expressions else "")
        with located(f"{entry_name(f'{self._block}.transfer', place)}: {text}", " "):
            yield

    def _refuse(self, place: tuple[int, int], values: Array, is_wrong: Array, problem: str) -> None:
        """Raise at the first wrong row of ``values``. ``is_wrong`` begins with the references."""
        is_wrong = is_wrong if len(is_wrong) == 1 else is_wrong[2 : 2 + len(values)]
        if is_wrong.any():
            names = self._expressions[place].names
            used = [index for index, name in enumerate(self._parameters) if name in names]
            at = describe_point(
                [self._parameters[i] for i in used], values[is_wrong.argmax(), used]
            )
            with self._reading(place):
                raise InputError(_PROBLEMS[problem].format(at=at))

    def _entries(self, values: Array, *, checked: int) -> Entries:
        """The terms at the two references and then at ``values``, with dead times in steps."""
        columns = dict(zip(self._parameters, np.vstack([self._references, values]).T, strict=True))
        constant, step = self._matrix.constant, self._discretisation.sample_time
        entries = {
            (row, column): [Term(constant[row, column, None])]
            for row, column in np.argwhere(constant).tolist()
        }
        for place, expression in self._expressions.items():
            with self._reading(place):
                terms = terms_of(expression.tree, self._variable, columns)
                if self._variable == "z":
                    terms = list(map(with_whole_delay, terms))
                elif step and not self._discretisation.is_held:
                    terms = [new for t in terms for new in with_backward_difference(t, step)]
                check_order(sum(degree(t.denominators) + max(0, -t.power) for t in terms))
                if any(term.relative_degree < 0 for term in terms):
                    raise InputError(_PROBLEMS[f"improper in {self._variable}"])
            entries[place] = [self._in_steps(term, place, values[:checked]) for term in terms]
        return entries

    def _in_steps(self, term: Term, place: tuple[int, int], values: Array) -> Term:
        """A term with its dead time in steps, checked at the leading samples ``values``."""
        is_continuous, sample_time, is_held = self._discretisation
        with np.errstate(all="ignore"):
            steps = term.delay / (sample_time or 1.0)
            whole = np.round(steps)
            steps = np.where(
                np.abs(steps - whole) <= _WHOLE_STEP * np.maximum(whole, 1), whole, steps
            )
        refuse = partial(self._refuse, place, values)
        refuse(np.isnan(steps), "not finite")
        refuse(steps < 0, "negative delay")
        if is_continuous and not sample_time:
            refuse(steps > 0, "unsampled delay")
        refuse(steps > MAX_DELAY_STEPS, "long delay")
        if not (is_continuous and is_held):
            refuse(steps != whole, "fractional delay")
        return term._replace(delay=steps)

    def _check_term(self, term: Term, place: tuple[int, int], values: Array) -> None:
        refuse = partial(self._refuse, place, values)
        refuse(term.delay > self._memory[place[1]], "delay out of range")
        for factor in term.denominators:
            refuse(factor[:, -1] == 0, "lost pole")
        for factor in (term.gain[:, None], *term.numerators, *term.denominators):
            refuse(np.asarray(~np.isfinite(factor).all(axis=1)), "not finite")

    def _check_nominal(self) -> None:
        """Compare each entry's cascades with its expression, evaluated as it was written."""
        is_continuous = self._discretisation.is_continuous
        references = dict(zip(self._parameters, self._references.T, strict=True))
        nominal = {name: column[0] for name, column in references.items()}
        for place, expression in self._expressions.items():
            terms = terms_of(expression.tree, self._variable, references)
            terms = terms if is_continuous else list(map(with_whole_delay, terms))
            # A cascade must be proper, so an unfiltered derivative is checked as its integral.
            integrals = int(any(term.relative_degree < 0 for term in terms))
            terms = [term._replace(power=term.power - integrals) for term in terms]
            with np.errstate(all="ignore"), self._reading(place):
                systems = [[M[0] for M in cascade([term], is_continuous)] for term in terms]
                points = probing_points(np.hstack([[], *(s[4] for s in systems)]), is_continuous)
                exponents = points if is_continuous else np.log(points)
                found = np.zeros_like(points)
                for term, system in zip(terms, systems, strict=True):
                    found += response(system[:4], points)[:, 0, 0] * np.exp(
                        -term.delay[0] * exponents
                    )
                wanted = expression(nominal | {self._variable: points}) / points**integrals
                check_response(found, wanted)
