"""What one assembly keeps for the next, within one budget of memory for the whole process."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeVar

import numpy as np

_Value = TypeVar("_Value")

#: The most bytes that all stores hold together.
BUDGET = 256 * 2**20
#: The most that one store takes in its first assembly, which may well be its last.
_AT_FIRST = 4 * 2**20


class Store:
    """Keeps what comes first. Assemblies are sweeps, so evicting would drop all before its use.

    Ranks fill their budgets differently, so nothing collective may depend on what is kept.
    """

    total: ClassVar[int] = 0

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._bytes = self._sweeps = self._wanted = 0

    def __del__(self) -> None:
        type(self).total -= self._bytes

    def begin_sweep(self) -> None:
        self._sweeps += 1

    def reserve(self, size: int) -> bool:
        """Count some bytes as held for the life of the store, if they fit."""
        if Store.total + size > BUDGET or (self._sweeps < 2 and self._bytes + size > _AT_FIRST):
            return False
        self._bytes += size
        Store.total += size
        return True

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """`compute()`, which must read nothing that can change. Callers must not write to it."""
        if key in self._values:
            return self._values[key]
        value = compute()
        size = _size(value)
        self._wanted += size * (self._sweeps < 2)
        # A small share of a large sweep would save too little time for its memory.
        if self._wanted <= BUDGET and self.reserve(size):
            self._values[key] = value
        return value


def _size(value: object) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_size, {id(each): each for each in map(_whole, value)}.values()))
    if (size := getattr(_whole(value), "nbytes", None)) is not None:
        return 200 + size
    attributes = getattr(value, "__dict__", {}).values()
    return 200 + sum(_size(each) for each in attributes if isinstance(each, np.ndarray))


def _whole(value: object) -> object:
    """A view keeps all of its array alive."""
    return base if isinstance(base := getattr(value, "base", None), np.ndarray) else value
