"""Expressions as a flat list of instructions, and their exact derivatives.

A tape is data. One compiled evaluator runs every file's equations, and no code is generated.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from testbed.compiled import inner
from testbed.linear.arrays import Array
from testbed.model.entries.expressions import Node, names_in

#: Derivatives held at a time, over all points, which bounds the memory at 32 MB.
_DERIVATIVES = 2**22

# The simulator's cached machine code holds these numbers: clear __pycache__ after changing them.
MULTIPLY, ADD, SUBTRACT, DIVIDE, POWER, MIN, MAX = range(7)
NEGATE, SQRT, EXP, LOG, SIN, COS, TAN, TANH, ABS = range(7, 16)

#: In that order, each operation and the derivatives of its result ``r`` by its operands. At a tie,
#: min and max take half of each slope, so that they still add up to the sum of their operands.
_RULES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.multiply: lambda r, a, b: (b, a),
    np.add: lambda r, a, b: (1, 1),
    np.subtract: lambda r, a, b: (1, -1),
    np.divide: lambda r, a, b: (1 / b, -r / b),
    np.float_power: lambda r, a, b: (_chain(b, np.float_power(a, b - 1)), _chain(r, np.log(a))),
    np.minimum: lambda r, a, b: (np.heaviside(b - a, 0.5), np.heaviside(a - b, 0.5)),
    np.maximum: lambda r, a, b: (np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5)),
    np.negative: lambda r, a: (-1,),
    np.sqrt: lambda r, a: (0.5 / r,),
    np.exp: lambda r, a: (r,),
    np.log: lambda r, a: (1 / a,),
    np.sin: lambda r, a: (np.cos(a),),
    np.cos: lambda r, a: (-np.sin(a),),
    np.tan: lambda r, a: (1 + r * r,),
    np.tanh: lambda r, a: (1 - r * r,),
    np.absolute: lambda r, a: (np.sign(a),),
}
_OPERATIONS = tuple(_RULES)


def _chain(a: Array, b: Array) -> Array:
    """A product in which zero beats infinity, so ``sqrt(max(h, 0))`` has no slope below 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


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
        else:
            value = abs(a)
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
        self._width = len(variables)
        #: The register of each name, constant and ``(operation, first, second)``.
        self._slots: dict[Any, int] = {n: i for i, n in enumerate([*variables, *parameters])}
        self._lines: list[tuple[int, int, int, int]] = []
        self._varying = set(range(self._width))
        self._results = [self._write(tree) for tree in trees]
        self.dynamics = self._instructions(self._results[:states])
        self.signals = self._instructions(self._results[states:])
        self.is_uncertain = any(names_in(tree).intersection(parameters) for tree in trees)

    def registers(self, values: Array) -> Array:
        """A row of registers for each plant, with all that its parameters settle filled in."""
        return self._filled(np.zeros((len(values), self._width)), values).T.copy()

    def values(self, points: Array, values: Array) -> Array:
        """Every expression at each row of variables and parameters."""
        return self._filled(points, values)[self._results].T.copy()

    def jacobian(self, points: Array, values: Array) -> Array:
        """Their derivatives by the chain rule, shaped (point, expression, variable)."""
        found = np.empty((len(points), len(self._results), self._width))
        rows = 1 + _DERIVATIVES // (len(self._slots) * self._width)
        for part in (slice(start, start + rows) for start in range(0, len(points), rows)):
            registers = self._filled(points[part], values[part])
            slopes = np.zeros((len(registers), self._width, registers.shape[1]))
            slopes[: self._width] = np.eye(self._width)[..., None]
            with np.errstate(all="ignore"):
                for operation, result, *operands in self._lines:
                    function = _OPERATIONS[operation]
                    operands = operands[: function.nin]
                    partials = _RULES[function](registers[result], *registers[operands])
                    for operand, partial in zip(operands, partials, strict=True):
                        if operand in self._varying:
                            slopes[result] += _chain(partial, slopes[operand])
            found[part] = slopes[self._results].transpose(2, 0, 1)
        return found

    def _filled(self, points: Array, values: Array) -> Array:
        """Every register at each point, shaped (register, point)."""
        registers = np.empty((len(self._slots), len(points)))
        registers[: self._width + values.shape[1]] = np.hstack([points, values]).T
        for key, slot in self._slots.items():
            if isinstance(key, float):
                registers[slot] = key
        with np.errstate(all="ignore"):
            for operation, result, a, b in self._lines:
                function = _OPERATIONS[operation]
                function(*(registers[a], registers[b])[: function.nin], out=registers[result])
        return registers

    def _write(self, node: Node) -> int:
        """The register of an expression. An operation that is there already is not added again."""
        if not isinstance(node, tuple):
            return self._slots.setdefault(node, len(self._slots))
        if node[0] is np.positive:
            return self._write(node[1])
        operands = [self._write(operand) for operand in node[1:]]
        key = _OPERATIONS.index(node[0]), operands[0], operands[-1]
        if node[0] is np.float_power and node[2] == 2:  # A product is far quicker.
            key = MULTIPLY, operands[0], operands[0]
        if key not in self._slots:
            slot = self._slots[key] = len(self._slots)
            self._lines.append((key[0], slot, key[1], key[2]))
            if self._varying.intersection(operands):
                self._varying.add(slot)
        return self._slots[key]

    def _instructions(self, results: list[int]) -> Instructions:
        """The lines that these results need, but for those that no variable enters."""
        needed, code = set(results), []
        for line in reversed(self._lines):
            if line[1] in needed and line[1] in self._varying:
                needed.update(line[2:])
                code.append(line)
        lines = np.array(code[::-1], np.int64).reshape(-1, 4)
        return Instructions(lines, np.array(results, np.int64))
