"""The regression suite: what a right gain must answer, whoever computes it."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

import attacks
from testbed.errors import InputError
from testbed.model.loop import ClosedLoop
from verification.regression import planted, systems

#: The sizes in a suite. A failure is shrunk toward size 0.
SIZES = (0, 2, 4, 6)


@dataclass(frozen=True)
class Rule:
    """The first answer equals, or is at least, ``value``: times the second answer, if any."""

    value: float
    at_least: bool
    why: str

    def broken(self, answers: Sequence[float], rtol: float) -> str | None:
        """What is wrong with the answers, if anything."""
        got, want = answers[0], self.value * math.prod(answers[1:])
        if min(answers) < -rtol:
            return f"gave {min(answers):.9g}, and a gain cannot be negative"
        if len(answers) > 1 and not all(0 < answer < math.inf for answer in answers):
            return f"gave {got:.9g} and {answers[1]:.9g} for two loops with finite, positive gains"
        if math.isclose(got, want, rel_tol=rtol, abs_tol=0 if want else rtol):
            return None
        if self.at_least and want <= got < math.inf:
            return None
        wanted = "finite and at least " if self.at_least else ""
        return f"gave {got:.9g}, but it is {wanted}{want:.9g}: {self.why}"


@dataclass(frozen=True, eq=False)
class Case:
    kind: str
    size: int
    loops: tuple[ClosedLoop, ...]
    rule: Rule

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.size}"

    @property
    def loop_names(self) -> list[str]:
        return [self.name + suffix for suffix in ("", "_reference")[: len(self.loops)]]


Built = tuple[tuple[ClosedLoop, ...], Rule]


def _planted(kind: str, rng: Generator, size: int) -> Built:
    case = planted.KINDS[kind](rng, size)
    return (case.loop,), Rule(case.gain, False, "it was built to have that gain")


def _generic(rng: Generator, size: int, radius: float = 0.7) -> ClosedLoop:
    """Two channels and three residuals, so the gain is finite, also with one residual fewer."""
    return systems.as_loop(systems.random_stable(rng, size + 1, 2, 5, radius), 2)


def _mixing(rng: Generator, size: int) -> np.ndarray:
    return systems.orthogonal(rng, size) * rng.uniform(0.3, 3, size) @ systems.orthogonal(rng, size)


def _state_coordinates(rng: Generator, size: int) -> Built:
    loop = _generic(rng, size)
    moved = systems.in_coordinates(loop, _mixing(rng, len(loop.A)))
    return (moved, loop), Rule(1.0, False, "the two loops differ only in their state's coordinates")


def _channel_coordinates(rng: Generator, size: int) -> Built:
    loop = _generic(rng, size)
    mixed = systems.through(loop, _mixing(rng, 2))
    return (mixed, loop), Rule(1.0, False, "an invertible mixing of the channels changes nothing")


def _output_scaling(rng: Generator, size: int) -> Built:
    loop, (performance, residual) = _generic(rng, size), 10 ** rng.uniform(-1.5, 1.5, 2)
    scaled = systems.with_outputs(loop, performance, residual)
    why = "the gain scales with the square of y_p, and inversely with that of y_r"
    return (scaled, loop), Rule(float(performance / residual) ** 2, False, why)


def _more_channels(rng: Generator, size: int) -> Built:
    loop = _generic(rng, size)
    fewer = systems.through(loop, np.eye(2, 1))
    return (loop, fewer), Rule(1.0, True, "opening a channel never lowers the gain")


def _fewer_residuals(rng: Generator, size: int) -> Built:
    loop = _generic(rng, size)
    fewer = replace(loop, Cr=loop.Cr[:2], Dr=loop.Dr[:2])
    return (fewer, loop), Rule(1.0, True, "taking a residual away never lowers the gain")


def _simulated(radius: float, rng: Generator, size: int) -> Built:
    loop = _generic(rng, size, radius)
    attack = attacks.worst_case(loop, fraction=1 - 1e-5)
    ratio = attack.performance_energy / attack.residual_energy
    return (loop,), Rule(ratio, True, f"a simulated attack of {attack.horizon} steps reaches that")


_BUILDERS: dict[str, Callable[[Generator, int], Built]] = {
    **{kind: partial(_planted, kind) for kind in planted.KINDS},
    "state_coordinates": _state_coordinates,
    "channel_coordinates": _channel_coordinates,
    "output_scaling": _output_scaling,
    "more_channels": _more_channels,
    "fewer_residuals": _fewer_residuals,
    "simulated_attack": partial(_simulated, 0.7),
    "simulated_resonance": partial(_simulated, 0.99),
}
#: The kinds of case: planted answers, relations between two loops, and simulated attacks.
REGRESSION_KINDS = tuple(_BUILDERS)


def build_case(kind: str, size: int, seed: int, attempt: int = 0) -> Case:
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode()), size, attempt])
    return Case(kind, size, *_BUILDERS[kind](rng, size))


def suite(seed: int, kinds: Sequence[str] | None = None) -> list[Case]:
    kinds = REGRESSION_KINDS if kinds is None else [kinds] if isinstance(kinds, str) else kinds
    for kind in kinds or [""]:
        if kind not in _BUILDERS:
            raise InputError(f"{kind!r} is no kind of case. The kinds are {', '.join(_BUILDERS)}.")
    return [build_case(kind, size, seed) for kind in kinds for size in SIZES]
