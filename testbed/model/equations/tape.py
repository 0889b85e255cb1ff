"""Expressions and their exact derivatives, as a flat list of instructions.

A tape is data. One compiled evaluator runs every file's equations, and no code is generated.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from testbed.compiled import inner
from testbed.linear.arrays import Array
from testbed.model.entries.expressions import Node

#: Registers filled at a time, over all points, which bounds the memory at 32 MB.
_REGISTERS = 2**22


def _step(difference: Array) -> Array:
    """The slope of ``max(difference, 0)``. At a tie it is 1/2, so that min and max add up to 1."""
    return np.asarray(np.heaviside(difference, 0.5))


def _chain(a: Array, b: Array) -> Array:
    """A product in which zero beats infinity, so ``sqrt(max(h, 0))`` has no slope below 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


MULTIPLY, ADD, SUBTRACT, DIVIDE, POWER, MIN, MAX, CHAIN = range(8)
NEGATE, SQRT, EXP, LOG, SIN, COS, TAN, TANH, ABS, STEP = range(8, 18)
_OPERATIONS: tuple[Callable[..., Any], ...] = (
    *(np.multiply, np.add, np.subtract, np.divide, np.float_power, np.minimum, np.maximum, _chain),
    *(np.negative, np.sqrt, np.exp, np.log, np.sin, np.cos, np.tan, np.tanh, np.absolute, _step),
)


@inner
def run(code: Array, registers: Array) -> None:
    """Carry out each line ``(operation, result, first, second)`` on one point's registers."""
    for k in range(len(code)):
        operation, a, b = code[k, 0], registers[code[k, 2]], registers[code[k, 3]]
        if operation == MULTIPLY:
            value = a * b
        elif operation == ADD:
            value = a + b
        elif operation == SUBTRACT:
            value = a - b
        elif operation == DIVIDE:
            value = a / b
        elif operation == POWER:
            value = math.pow(a, b)
        elif operation == MIN:
            value = a if a < b or math.isnan(a) else b
        elif operation == MAX:
            value = a if a > b or math.isnan(a) else b
        elif operation == CHAIN:
            value = 0.0 if a == 0 or b == 0 else a * b
        elif operation == NEGATE:
            value = -a
        elif operation == SQRT:
            value = math.sqrt(a) if a >= 0 else math.nan
        elif operation == EXP:
            value = math.exp(a)
        elif operation == LOG:
            value = math.log(a) if a > 0 else -math.inf if a == 0 else math.nan
        elif operation == SIN:
            value = math.sin(a)
        elif operation == COS:
            value = math.cos(a)
        elif operation == TAN:
            value = math.tan(a)
        elif operation == TANH:
            value = math.tanh(a)
        elif operation == ABS:
            value = abs(a)
        else:
            value = 1.0 if a > 0 else 0.0 if a < 0 else 0.5 + a
        registers[code[k, 1]] = value


class Instructions(NamedTuple):
    """Instructions for :func:`run`, and the registers in which they leave their results."""

    code: Array
    slots: Array


class Tape:
    """The expressions of a process, in which every shared part is computed once.

    The registers begin with the variables, then the parameters.

    Parameters
    ----------
    trees
        The right-hand side of each of the ``states``, then the readings and the outputs.
    variables, parameters
        The names of the states and actuators, and of the parameters.

    Attributes
    ----------
    dynamics, signals
        Give the right-hand side, and the readings and outputs.
    slopes
        Gives ``[A B]`` row by row, and leaves the results of ``dynamics`` too.
    is_uncertain
        Whether any parameter enters.
    """

    def __init__(
        self,
        trees: Sequence[Node],
        states: int,
        variables: Sequence[str],
        parameters: Sequence[str],
    ) -> None:
        writer = _Writer(variables, parameters)
        results = [writer.write(tree) for tree in trees]
        gradients = [writer.gradients[slot] for slot in results]
        zero, width = writer.constant(0.0), len(variables)
        slopes = [gradient.get(column, zero) for gradient in gradients for column in range(width)]
        self.dynamics = writer.instructions(results[:states])
        self.signals = writer.instructions(results[states:])
        self.slopes = writer.instructions(slopes[: states * width], also=results[:states])
        self._values, self._slopes = writer.instructions(results), writer.instructions(slopes)
        self._setup = [line for line in writer.lines if line[1] not in writer.varying]
        self._constants, self._size = writer.constants, writer.size
        self.is_uncertain = any(name in writer.used for name in parameters)
        self._width = width

    def registers(self, values: Array) -> Array:
        """A row of registers for each plant, with all that its parameters settle filled in."""
        filled = self._filled(np.zeros((len(values), self._width)), values, [])
        return _gathered(filled, range(self._size), len(values))

    def values(self, points: Array, values: Array) -> Array:
        """Every expression at each row of variables and parameters."""
        return self._results(self._values, points, values)

    def jacobian(self, points: Array, values: Array) -> Array:
        """Their derivatives, shaped (point, expression, variable)."""
        flat = self._results(self._slopes, points, values)
        return flat.reshape(len(points), len(self._values.slots), self._width)

    def _results(self, instructions: Instructions, points: Array, values: Array) -> Array:
        results = np.empty((len(points), len(instructions.slots)))
        rows = 1 + _REGISTERS // self._size
        for start in range(0, len(points), rows):
            part = slice(start, start + rows)
            filled = self._filled(points[part], values[part], instructions.code.tolist())
            results[part] = _gathered(filled, instructions.slots.tolist(), len(points[part]))
        return results

    def _filled(self, points: Array, values: Array, code: list[Any]) -> list[Any]:
        """The registers after some instructions, each a number or an array over the points."""
        registers: list[Any] = [*np.hstack([points, values]).T.copy()]
        registers += [self._constants.get(slot, 0.0) for slot in range(len(registers), self._size)]
        with np.errstate(all="ignore"):
            for operation, result, a, b in self._setup + code:
                registers[result] = _apply(operation, registers[a], registers[b])
        return registers


def _apply(operation: int, a: Any, b: Any) -> Any:
    return _OPERATIONS[operation](a, b) if operation < NEGATE else _OPERATIONS[operation](a)


def _gathered(registers: list[Any], slots: Sequence[int], count: int) -> Array:
    columns = np.empty((len(slots), count))
    for column, slot in enumerate(slots):
        columns[column] = registers[slot]
    return np.ascontiguousarray(columns.T)


class _Writer:
    """Gives each distinct operation a register, and differentiates as it goes."""

    def __init__(self, variables: Sequence[str], parameters: Sequence[str]) -> None:
        self._slots: dict[object, int] = {n: i for i, n in enumerate([*variables, *parameters])}
        self._written: dict[int, int] = {}
        self.lines: list[tuple[int, int, int, int]] = []
        self.constants: dict[int, float] = {}
        self.used: set[str] = set()
        #: The registers that change with the variables.
        self.varying = set(range(len(variables)))
        #: For the register of each part of an expression, those of its derivatives, by variable.
        self.gradients = {slot: {slot: self.constant(1.0)} for slot in self.varying}

    @property
    def size(self) -> int:
        return len(self._slots)

    def constant(self, value: float) -> int:
        slot = self._slots.setdefault(float(value), self.size)
        self.constants[slot] = float(value)
        return slot

    def write(self, node: Node) -> int:
        """The register of an expression. A definition's tree is read once, however often used."""
        if isinstance(node, str):
            self.used.add(node)
            slot = self._slots[node]
        elif not isinstance(node, tuple):
            slot = self.constant(node)
        elif node[0] is np.positive:
            slot = self.write(node[1])
        elif id(node) in self._written:
            slot = self._written[id(node)]
        else:
            operation, operands = _OPERATIONS.index(node[0]), [self.write(n) for n in node[1:]]
            slot = self._written[id(node)] = self._emit(operation, *operands)
            if slot not in self.gradients:
                self.gradients[slot] = self._gradient(operation, slot, operands)
        self.gradients.setdefault(slot, {})
        return slot

    def instructions(self, results: list[int], also: Iterable[int] = ()) -> Instructions:
        """The instructions that these results need, but for those that no variable enters."""
        needed, code = {*results, *also}, []
        for line in reversed(self.lines):
            if line[1] in needed and line[1] in self.varying:
                needed.update(line[2:])
                code.append(line)
        return Instructions(
            np.array(code[::-1], np.int64).reshape(-1, 4), np.array(results, np.int64)
        )

    def _emit(self, operation: int, a: int, b: int | None = None) -> int:
        b = a if b is None else b
        first, second = self.constants.get(a), self.constants.get(b)
        if first is not None and second is not None:
            with np.errstate(all="ignore"):
                return self.constant(_apply(operation, np.float64(first), np.float64(second)))
        if operation in (MULTIPLY, CHAIN, POWER) and second == 1:
            return a
        if operation in (MULTIPLY, CHAIN) and first == 1:
            return b
        if operation == POWER and second == 2:
            operation, b = MULTIPLY, a
        if (key := (operation, a, b)) not in self._slots:
            self.lines.append((operation, self.size, a, b))
            if a in self.varying or b in self.varying:
                self.varying.add(self.size)
            self._slots[key] = self.size
        return self._slots[key]

    def _gradient(self, operation: int, result: int, operands: list[int]) -> dict[int, int]:
        """The chain rule."""
        gradient: dict[int, int] = {}
        partials = self._partials(operation, result, operands[0], operands[-1])
        for operand, partial in zip(operands, partials, strict=True):
            for variable, slope in self.gradients[operand].items():
                term = self._emit(CHAIN, partial, slope)
                is_first = variable not in gradient
                gradient[variable] = term if is_first else self._emit(ADD, gradient[variable], term)
        return gradient

    def _partials(self, operation: int, result: int, a: int, b: int) -> tuple[int, ...]:
        """The derivative of ``result`` by each of its operands."""
        do, one = self._emit, self.constant(1.0)
        rules: dict[int, Callable[[], tuple[int, ...]]] = {
            MULTIPLY: lambda: (b, a),
            ADD: lambda: (one, one),
            SUBTRACT: lambda: (one, do(NEGATE, one)),
            DIVIDE: lambda: (do(DIVIDE, one, b), do(NEGATE, do(DIVIDE, result, b))),
            POWER: lambda: (
                do(CHAIN, b, do(POWER, a, do(SUBTRACT, b, one))),
                do(CHAIN, result, do(LOG, a)),
            ),
            MIN: lambda: (do(STEP, do(SUBTRACT, b, a)), do(STEP, do(SUBTRACT, a, b))),
            MAX: lambda: (do(STEP, do(SUBTRACT, a, b)), do(STEP, do(SUBTRACT, b, a))),
            NEGATE: lambda: (do(NEGATE, one),),
            SQRT: lambda: (do(DIVIDE, self.constant(0.5), result),),
            EXP: lambda: (result,),
            LOG: lambda: (do(DIVIDE, one, a),),
            SIN: lambda: (do(COS, a),),
            COS: lambda: (do(NEGATE, do(SIN, a)),),
            TAN: lambda: (do(ADD, one, do(MULTIPLY, result, result)),),
            TANH: lambda: (do(SUBTRACT, one, do(MULTIPLY, result, result)),),
            ABS: lambda: (do(SUBTRACT, do(STEP, a), do(STEP, do(NEGATE, a))),),
        }
        return rules[operation]()
