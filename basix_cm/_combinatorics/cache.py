"""One cache for all tables that depend on an element alone, bounded in bytes."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., object])


def _bytes(value: object) -> int:
    if isinstance(value, tuple):
        return sum(map(_bytes, value))
    # A sparse matrix keeps its entries in `data`.
    return 1000 + getattr(value, "nbytes", getattr(getattr(value, "data", None), "nbytes", 0))


#: The most that a process keeps. The tables used least lately go first.
_MAX_BYTES = 400 * 2**20
_TABLES: OrderedDict[Hashable, object] = OrderedDict()
_LOCK, _held = Lock(), 0


def _keep(key: Hashable, value: object) -> None:
    global _held
    with _LOCK:
        if key not in _TABLES and (size := _bytes(value)) <= _MAX_BYTES:
            _TABLES[key], _held = value, _held + size
        while _held > _MAX_BYTES:
            _held -= _bytes(_TABLES.popitem(last=False)[1])


def cached(function: _Function) -> _Function:
    """Remember the arrays that `function` returns. Callers must not write to them."""

    @wraps(function)
    def look_up(*arguments: Hashable) -> object:
        key = function, arguments
        try:
            _TABLES.move_to_end(key)
            return _TABLES[key]
        except KeyError:
            pass
        _keep(key, value := function(*arguments))
        return value

    return cast(_Function, look_up)
