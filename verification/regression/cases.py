"""The regression suite: what a right gain must answer, whoever computes it."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import attacks
from testbed.errors import InputError
from testbed.model.blocks import Time
from testbed.model.loop import ClosedLoop
from testbed.notes import Note
from testbed.options import whole
from verification.regression import networks, planted, systems

#: The sizes of most kinds of case, of the large loops, and of the networks. A loop has a few more
#: states than its size. A failure is shrunk toward size 0.
SIZES, LARGE, NODES = (0, 2, 4, 6), (12, 24, 60, 150), (40, 100, 200, 300)
#: These large kinds are built as the small ones that they name.
LARGE_KINDS = {
    "large": "plain",
    "large_shared_zero": "shared_complex_zero",
    "large_unshared_zero": "zero_at_1",
}
#: The kinds that have cases in continuous time too.
CONTINUOUS_KINDS = (
    "plain",
    "shared_zero_at_1",
    "shared_zero_at_minus_1",
    "shared_complex_zero",
    "shared_null_space",
    "unstable_zero",
    "zero_at_1",
    "zero_at_minus_1",
    "complex_zero",
    "large",
    "sparse_network",
    "rotated_network",
)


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
    def time(self) -> Time:
        return self.loops[0].time

    @property
    def name(self) -> str:
        return _name(self.kind, self.size, self.time)

    @property
    def states(self) -> int:
        return len(self.loops[0].A)

    @property
    def has_known_gain(self) -> bool:
        return len(self.loops) == 1 and not self.rule.at_least

    @property
    def loop_names(self) -> list[str]:
        return [self.name + suffix for suffix in ("", "_reference")[: len(self.loops)]]


Built = tuple[tuple[ClosedLoop, ...], Rule]


def _name(kind: str, size: int, time: Time) -> str:
    return f"{kind}_continuous_{size}" if time == "continuous" else f"{kind}_{size}"


def _known(case: planted.Planted) -> Built:
    return (case.loop,), Rule(case.gain, False, "it was built to have that gain")


def _planted(kind: str, rng: Generator, size: int, time: Time = "discrete") -> Built:
    case = planted.KINDS[kind](rng, size)
    if time == "continuous":
        case = replace(case, loop=systems.in_continuous_time(case.loop))
    return _known(case)


def _sparse_network(rng: Generator, size: int, time: Time = "discrete") -> Built:
    return _known(networks.planted_network(rng, size, time))


def _rotated_network(rng: Generator, size: int, time: Time = "discrete") -> Built:
    loop = networks.network(rng, size, time, is_monitored=True)
    rotated = systems.in_coordinates(loop, systems.orthogonal(rng, len(loop.A)))
    return (loop, rotated), Rule(1.0, False, "the two loops differ only by a rotation of the state")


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


_BUILDERS: dict[str, Callable[..., Built]] = {
    **{kind: partial(_planted, kind) for kind in planted.KINDS},
    "state_coordinates": _state_coordinates,
    "channel_coordinates": _channel_coordinates,
    "output_scaling": _output_scaling,
    "more_channels": _more_channels,
    "fewer_residuals": _fewer_residuals,
    "simulated_attack": partial(_simulated, 0.7),
    "simulated_resonance": partial(_simulated, 0.99),
    **{kind: partial(_planted, like) for kind, like in LARGE_KINDS.items()},
    "sparse_network": _sparse_network,
    "rotated_network": _rotated_network,
}
#: The kinds of case: planted answers, relations between two loops, and simulated attacks.
REGRESSION_KINDS = tuple(_BUILDERS)


def build_case(kind: str, size: int, time: Time, seed: int, attempt: int = 0) -> Case:
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode()), size, attempt])
    built = _BUILDERS[kind](rng, size) if time == "discrete" else _BUILDERS[kind](rng, size, time)
    return Case(kind, size, *built)


def _plan(kinds: Sequence[str]) -> Iterator[tuple[str, int, Time]]:
    for kind in kinds:
        sizes = LARGE if kind in LARGE_KINDS else NODES if kind.endswith("_network") else SIZES
        yield from ((kind, size, "discrete") for size in sizes)
        if kind in CONTINUOUS_KINDS:
            yield from ((kind, size, "continuous") for size in sizes)


def case_names() -> list[str]:
    """Of every case that a suite may have."""
    return [_name(*entry) for entry in _plan(REGRESSION_KINDS)]


class Suite(NamedTuple):
    """The cases to judge, and the notes that say what they leave untested."""

    cases: list[Case]
    notes: tuple[Note, ...]


def suite(
    seed: int,
    kinds: Sequence[str] | None = None,
    *,
    max_states: int | None = None,
    continuous: bool = False,
) -> Suite:
    kinds = REGRESSION_KINDS if kinds is None else [kinds] if isinstance(kinds, str) else kinds
    for kind in kinds or [""]:
        if kind not in _BUILDERS:
            raise InputError(f"{kind!r} is no kind of case. The kinds are {', '.join(_BUILDERS)}.")
    seed, plan = whole("seed", seed, 0), list(_plan(kinds))
    most = math.inf if max_states is None else whole("max_states", max_states)
    built = [build_case(*entry, seed) for entry in plan if continuous or entry[2] == "discrete"]
    cases, notes = [case for case in built if case.states <= most], []
    if not cases:
        least = min(case.states for case in built)
        raise InputError(f"max_states is {most}, but the smallest case has {least} states.")
    if len(cases) < len(built):
        notes.append(_too_large(built, cases))
    if len(built) < len(plan):
        text = (
            f"Continuous time was not tested, which leaves out {len(plan) - len(built)} cases. A "
            "function gets them if it takes the argument `time`, and an export with --continuous."
        )
        notes.append(Note(text, "untested-time"))
    return Suite(cases, tuple(notes))


def _too_large(built: list[Case], kept: list[Case]) -> Note:
    largest, tested = max(case.states for case in kept), {case.kind for case in kept}
    text = (
        f"No loop of over {largest} states was tested, which leaves out {len(built) - len(kept)} "
        f"cases of up to {max(case.states for case in built)} states."
    )
    if missing := dict.fromkeys(case.kind for case in built if case.kind not in tested):
        text += f" These kinds were not tested at all: {', '.join(missing)}."
    return Note(text, "untested-sizes", "caution")
