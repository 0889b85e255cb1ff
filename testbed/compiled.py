"""Inner loops, which Python runs while the work is small and numba compiles once it is not.

Loading numba takes half a second, and compiling takes many seconds on first use. So a process
interprets its kernels until their work adds up to ``BUDGET``, and uses compiled ones from then on.

Both ways must give the same bits, or a result would depend on what ran before it and on which
worker. So a kernel that can be interpreted is compiled without reordering its sums. In such a
kernel write ``x * x`` and not ``x ** 2``, which Python rounds differently.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType
from typing import Any

import numpy as np

#: Work is counted in passes of an innermost loop. Python does this many in about a second.
BUDGET = 3e6
# These let sums vectorise. Infinities and NaNs keep their meaning.
_ANY_ORDER = {"reassoc", "contract", "nsz"}
# Private options of numba, which may go away. They save compiling entry points that nothing
# calls, and counting references to the arguments of a function that allocates nothing.
_PRIVATE: dict[str, dict[str, Any]] = {
    "kernel": {"no_cfunc_wrapper": True, "_nrt": True},
    "inner": {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False},
}

_spent = 0.0
_listeners: list[Callable[[str], None]] = []


def expect(work: float) -> None:
    """Say that this much work is about to come, so that none of it is interpreted in vain."""
    global _spent
    if _spent + work > BUDGET:
        _spent = math.inf


def inner(function: Callable[..., Any]) -> Any:
    """Mark a function that only kernels call, and that allocates nothing."""
    vars(function)["role"] = "inner"
    return function


def kernel(
    function: Callable[..., Any] | None = None, *, work: Callable[..., float] | None = None
) -> Any:
    """Mark an inner loop that Python calls, with positional arguments.

    ``work`` takes the same arguments, and estimates the call's work from their sizes. A call whose
    work is infinite, as it is by default, is always compiled, and its sums may be reordered. So
    whether it is infinite must not depend on how many loops or runs share the call.
    """
    return functools.partial(Kernel, work=work) if function is None else Kernel(function, work)


class Kernel:
    role = "kernel"

    def __init__(self, function: Callable[..., Any], work: Callable[..., float] | None) -> None:
        self.function, self.work = function, work
        self._machine_code: dict[bool, Any] = {}
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any) -> Any:
        global _spent
        work = math.inf if self.work is None else self.work(*args)
        _spent += work
        if _spent < BUDGET:
            saved = [(a, a.copy()) for a in args if isinstance(a, np.ndarray) and a.flags.writeable]
            try:
                with np.errstate(all="ignore"):
                    return self.function(*args)
            except (ArithmeticError, ValueError):
                # Python raises where machine code gives an infinity or a NaN, so start again.
                for array, before in saved:
                    array[...] = before
        return self._compiled(args, any_order=work == math.inf)

    def _compiled(self, args: tuple[Any, ...], any_order: bool) -> Any:
        if (code := self._machine_code.get(any_order)) is not None:
            try:
                return code(*args)
            except Exception as error:
                # Arguments of new types are compiled for here, so the cache may be at fault.
                if _types(args) in code.signatures:
                    if not isinstance(error, OSError):
                        raise
                    return code(*args)  # It was compiled, and only saving it failed.
        code = self._machine_code[any_order] = self._build(_types(args), any_order)
        return code(*args)

    def _build(self, types: tuple[Any, ...], any_order: bool) -> Any:
        """Load or compile the machine code, doing without whatever does not work."""
        _listen()
        for private in (True, False):
            with suppress(Exception):
                # This fails if no folder can be written.
                code = _translate(self, any_order, private, cache=True)
                try:
                    code.compile(types)
                except Exception:
                    if types not in code.signatures:  # Else only saving it failed.
                        code.recompile()  # This empties a damaged cache.
                        code.compile(types)
                return code
        _announce(
            "Compiling the inner loops, which takes some seconds. They cannot be kept for the next "
            "run: set NUMBA_CACHE_DIR to a folder that you can write to."
        )
        with suppress(Exception):
            (code := _translate(self, any_order, private=True)).compile(types)
            return code
        return _translate(self, any_order, private=False)


def _types(args: tuple[Any, ...]) -> tuple[Any, ...]:
    import numba

    return tuple(map(numba.typeof, args))


def _translate(
    marked: Any,
    any_order: bool,
    private: bool,
    done: dict[Any, Any] | None = None,
    *,
    cache: bool = False,
) -> Any:
    """Numba's version of a marked function, which calls numba's versions of the others."""
    import numba

    done = {} if done is None else done
    if marked not in done:
        function = getattr(marked, "function", marked)
        names = dict(function.__globals__)
        for name in function.__code__.co_names:
            callee = names.get(name)
            if isinstance(callee, Kernel | FunctionType) and hasattr(callee, "role"):
                names[name] = _translate(callee, any_order, private, done)
        copy = FunctionType(function.__code__, names, argdefs=function.__defaults__)
        # The cache knows a function by its name, and not by the options it was compiled with.
        copy.__qualname__ += "_any_order" if any_order else "_in_order"
        done[marked] = numba.njit(
            copy,
            cache=cache,
            nogil=True,
            error_model="numpy",
            fastmath=_ANY_ORDER if any_order else False,
            **(_PRIVATE[marked.role] if private else {}),
        )
    return done[marked]


@contextmanager
def announcing(tell: Callable[[str], None]) -> Iterator[None]:
    """Call ``tell`` once, with a message for the user, if the block waits for the compiler."""
    _listeners.append(tell)
    try:
        yield
    finally:
        with suppress(ValueError):
            _listeners.remove(tell)


def _announce(message: str) -> None:
    while _listeners:
        _listeners.pop()(message)


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Compiling(event.Listener):
        def on_start(self, _: object) -> None:
            _announce("Compiling the inner loops, which takes some seconds on first use only.")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Compiling())
