"""From parameter values to the numbers in each block."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, frozen, spectral_radius
from testbed.linear.discretise import tustin, zero_order_hold
from testbed.model.blocks import Process
from testbed.model.checks import describe_point, entry_name, listed, located, shown
from testbed.model.entries.matrix import Matrix, UncertainMatrix, settled
from testbed.model.equations.resting import Equations
from testbed.model.immutable import set_fields
from testbed.model.transfer.systems import is_system

#: Past this condition number of I − Dc D, solving for the input leaves fewer than four digits.
MAX_ALGEBRAIC_CONDITION = 1e12


class Blocks(NamedTuple):
    """The matrices of the process, the controller (c) and the detector (e), in the loop's time."""

    A: Array
    B: Array
    C: Array
    D: Array
    CJ: Array
    DJ: Array
    Ac: Array
    Bc: Array
    Cc: Array
    Dc: Array
    Ae: Array
    Be: Array
    Ke: Array
    Ce: Array
    De: Array
    Ee: Array


#: What a scenario file calls each field of ``Blocks``.
BLOCK_KEYS = {
    field: {"c": "controller", "e": "detector"}.get(field[-1], "process") + "." + field.rstrip("ce")
    for field in Blocks._fields
}


def as_process(value: object, origin: str = "process") -> Process:
    """A process, from itself or from a python-control or SciPy system."""
    if isinstance(value, Process):
        return value
    if is_system(value):
        return Process.from_system(value)
    raise InputError(
        f"{origin} is {shown(value)}. Give a Process(A, B, C), or a python-control or SciPy system."
    )


def call_process(function: Callable[..., Any], point: Mapping[str, float]) -> Process:
    """The process that a user's function gives at one point."""
    try:
        process = as_process(function(**point), "the process function's result")
    except InputError as error:
        raise InputError(f"{error} This was{_at(point)}.") from None
    if process.equations is not None:
        raise InputError(
            "the process function returned equations. Give that Process itself: its equations "
            "take the parameters by name."
        )
    if process.transfer is not None:
        raise InputError(
            "the process function returned a transfer matrix. Give that Process itself, with the "
            "parameters' names in its expressions."
        )
    if any(isinstance(getattr(process, key), UncertainMatrix) for key in Process.LAYOUT):
        raise InputError("the process function returned expressions. Compute the numbers in it.")
    return process


def _at(point: Mapping[str, float]) -> str:
    return describe_point(list(point), point.values()) or " with no parameters"


@dataclasses.dataclass(frozen=True, eq=False)
class Realiser:
    """Evaluates matrices at many samples at once. What is the same at all of them stays 2-D.

    Attributes
    ----------
    matrices
        By field of ``Blocks``: those of the process alone, or all.
    keys
        What errors call each of them.
    parameters
        The names of the columns of the samples.
    hold
        The sample time of a continuous process in a discrete loop, or else ``None``.
    tustin
        The same for the controller and the detector, by their letters in ``Blocks``.
    function, nominal
        The user's function that gives the process, if any, and its nominal result.
    transfers
        Each uncertain transfer matrix, by its letter in ``Blocks``. ``matrices`` has its nominal
        value.
    equations
        Those of a nonlinear process. ``matrices`` has its nominal linearisation.
    """

    matrices: Mapping[str, Matrix]
    keys: Mapping[str, str]
    parameters: tuple[str, ...]
    hold: float | None = None
    function: Callable[..., Any] | None = None
    nominal: Process | None = None
    tustin: Mapping[str, float] = dataclasses.field(default_factory=dict)
    transfers: Mapping[str, Callable[[Array], list[Array]]] = dataclasses.field(
        default_factory=dict
    )
    equations: Equations | None = None

    def __post_init__(self) -> None:
        set_fields(self, matrices={k: settled(M, self.keys[k]) for k, M in self.matrices.items()})
        for field, matrix in self.matrices.items():
            if not isinstance(matrix, UncertainMatrix):
                continue
            for place, expression in matrix.expressions(self.keys[field]):
                with located(place):
                    expression.check_names(self.parameters)

    def __call__(self, values: Array) -> dict[str, Array]:
        """The matrices at each row of ``values``."""
        columns = dict(zip(self.parameters, np.ascontiguousarray(values.T), strict=True))
        result = {}
        for field, matrix in self.matrices.items():
            if isinstance(matrix, UncertainMatrix):
                matrix = matrix.evaluate(columns, len(values))
                remedy = "Change the expression, or narrow the parameters' range."
                self._check_finite(matrix, self.keys[field], values, remedy)
            result[field] = matrix
        for letter, transfer in self.transfers.items():
            result |= dict(zip((key + letter for key in "ABCD"), transfer(values), strict=True))
        if self.nominal is not None and "" in self.transfers:
            result |= self.nominal.picked_outputs(result["C"], result["D"])  # type: ignore[arg-type]
        if self.equations is not None and self.equations.is_uncertain:
            result |= self.equations.linearisation(values)._asdict()
        if self.function is not None:
            result.update(self._call_function(self.function, values))
        if self.hold is not None:
            result["A"], result["B"] = self._discretise(result["A"], result["B"], self.hold)
            for field in "AB":
                key, remedy = f"the discretised {self.keys[field]}", "Shorten sample_time."
                self._check_finite(result[field], key, values, remedy)
        for letter, sample_time in self.tustin.items():
            result |= self._sample_by_tustin(result, letter, sample_time, values)
        if "Dc" in result and result["D"].any() and result["Dc"].any():
            self._check_well_posed(result["Dc"], result["D"], values)
        return result

    def _call_function(self, function: Callable[..., Any], values: Array) -> dict[str, Array]:
        stacks = {key: np.empty((len(values), *self.matrices[key].shape)) for key in Process.LAYOUT}
        for index, row in enumerate(values.tolist()):
            point = dict(zip(self.parameters, row, strict=True))
            process = call_process(function, point)
            changed = [
                key
                for key, stack in stacks.items()
                if getattr(process, key).shape != stack.shape[1:]
            ] + [
                key
                for key in ("time", "sample_time", "actuators", "sensors", "outputs")
                if getattr(process, key) != getattr(self.nominal, key)
            ]
            if changed:
                raise InputError(
                    f"the process function's result{_at(point)} differs from the nominal one in "
                    f"{listed(changed)}. Keep the sizes, names and time base the same."
                )
            for key, stack in stacks.items():
                stack[index] = getattr(process, key)
        return stacks

    def _discretise(self, A: Array, B: Array, sample_time: float) -> tuple[Array, Array]:
        if A.ndim == 3:
            return zero_order_hold(A, B, sample_time)
        transition, held = self._constant_hold
        return transition, held if B.ndim == 2 else held @ B

    @cached_property
    def _constant_hold(self) -> tuple[Array, Array]:
        """One exponential for all samples. An uncertain ``B`` multiplies the integral later."""
        A: Any = self.matrices["A"]
        B = self.matrices["B"]
        inputs = np.eye(len(A)) if isinstance(B, UncertainMatrix) else B
        transition, held = zero_order_hold(A, inputs, self.hold or 0.0)
        return frozen(transition), frozen(held)

    def _sample_by_tustin(
        self, matrices: Mapping[str, Array], letter: str, sample_time: float, values: Array
    ) -> dict[str, Array]:
        A, C = matrices["A" + letter], matrices["C" + letter]
        sampled: dict[str, Array] = {}
        inputs = {"c": [("Bc", "Dc")], "e": [("Be", "De"), ("Ke", "Ee")]}
        for B, D in inputs[letter]:
            parts = tustin(A, matrices[B], C, matrices[D], sample_time)
            sampled |= dict(zip(("A" + letter, B, "C" + letter, D), parts, strict=True))
        key, remedy = self.keys["A" + letter], "It has a pole at 2/sample_time: change one of them."
        self._check_finite(sampled["A" + letter], f"the sampled {key}", values, remedy)
        return sampled

    def _check_finite(self, matrix: Array, key: str, values: Array, remedy: str) -> None:
        if np.isfinite(matrix).all():
            return
        index = tuple(np.argwhere(~np.isfinite(matrix))[0])
        where = describe_point(self.parameters, values[index[0]]) if matrix.ndim == 3 else ""
        raise InputError(f"{entry_name(key, index[-2:])} is {matrix[index]}{where}. {remedy}")

    def _check_well_posed(self, Dc: Array, D: Array, values: Array) -> None:
        """Bauer's condition number decides, as the units of the signals do not change it."""
        identity = np.eye(Dc.shape[-2])
        loop = identity - Dc @ D
        singular = np.linalg.slogdet(loop).sign == 0
        if not singular.any():
            spread = np.abs(np.linalg.inv(loop)) @ (identity + np.abs(Dc) @ np.abs(D))
            singular = spectral_radius(np.nan_to_num(spread)) > MAX_ALGEBRAIC_CONDITION
        if singular.any():
            row = values[np.argmax(singular)] if loop.ndim == 3 else None
            raise InputError(
                "I − controller.D × process.D is singular"
                f"{'' if row is None else describe_point(self.parameters, row)}, so the two "
                "feedthroughs leave the input undetermined. Change one of them."
            )
