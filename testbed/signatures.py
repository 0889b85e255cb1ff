"""Options that several functions share, written once and still shown by name."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])


def options_of(
    source: Callable[..., Any], *, without: Collection[str] = ()
) -> Callable[[_Function], _Function]:
    """Show the parameters of ``source`` in place of a function's ``**options``.

    ``help``, notebooks and the command line then list each one, with its type and default. The
    function itself is not changed.

    Examples
    --------
    >>> def shared(*, seed=0, workers=1): ...
    >>> @options_of(shared, without=["workers"])
    ... def study(model, **options): ...
    >>> inspect.signature(study)
    <Signature (model, *, seed=0)>
    """

    def show(function: _Function) -> _Function:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        shared = [p for p in inspect.signature(source).parameters.values() if p.name not in without]
        function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        return function

    return show
