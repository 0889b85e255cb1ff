"""What keeps a model from changing once it has been checked."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

Value = TypeVar("Value")


class FrozenMapping(Mapping[str, Value]):
    """An ordered, read-only mapping that, unlike ``MappingProxyType``, can be pickled."""

    def __init__(self, items: Mapping[str, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def set_fields(instance: object, /, **fields: object) -> None:
    """Store the checked fields of a frozen dataclass that is being built."""
    vars(instance).update(fields)


def already_checked(kind: type[Value], /, **fields: object) -> Value:
    """A frozen dataclass around checked fields, which are not checked and copied again."""
    instance = object.__new__(kind)
    set_fields(instance, **fields)
    return instance
