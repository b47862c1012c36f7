"""Scalar expressions in which equal parts are shared, and their evaluation by NumPy."""

from collections.abc import Callable, Container, Hashable, Iterable
from functools import reduce
from itertools import count
from typing import Any

import numpy as np
import numpy.typing as npt

#: Two ways to write one function differ by less than this share.
_AGREEMENT = 1e-10
#: There the roots, logarithms and inverse sines of a leaf are all defined.
_PROBED_BETWEEN = 0.1, 0.9
#: Enough to meet the six conditions of a box all at once.
_PROBES = 500
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_KINKED = (np.maximum, np.minimum, np.abs, np.sign)

#: Nodes of all graphs are numbered in one sequence, so a program may mix them.
_numbers = count()


class Node:
    """An operation on earlier nodes and numbers, or a leaf if it has no operands."""

    __slots__ = ("number", "operands", "operation")

    def __init__(self, number: int, operation: Any, operands: tuple["Scalar", ...]) -> None:
        self.number, self.operation, self.operands = number, operation, operands


Scalar = Node | float


class Graph:
    """Builds nodes, folding numbers as it goes."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def leaf(self, quantity: Hashable) -> Node:
        return self._node(quantity, ())

    def apply(self, operation: Callable, *operands: Scalar) -> Scalar:
        if any(isinstance(operand, Node) for operand in operands):
            return self._node(operation, operands)
        with np.errstate(all="ignore"):
            return float(operation(*operands))

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        if a == 0 or b == 0:
            return b if a == 0 else a
        (left, first), (right, second) = _split(a), _split(b)
        if first is second:
            return self.multiply(left + right, first or 1.0)
        return self.apply(np.add, *sorted((a, b), key=_age))

    def multiply(self, a: Scalar, b: Scalar) -> Scalar:
        # Numbers move outwards, where they merge, so the product rule's many terms coincide.
        (left, first), (right, second) = _split(a), _split(b)
        factor, rest = left * right, first or second
        if factor == 0 or rest is None:
            return factor
        if first and second:
            rest = self._node(np.multiply, tuple(sorted((first, second), key=_age)))
        return rest if factor == 1 else self._node(np.multiply, (factor, rest))

    def subtract(self, a: Scalar, b: Scalar) -> Scalar:
        return self.add(a, self.multiply(-1.0, b))

    def sum(self, terms: Iterable[Scalar]) -> Scalar:
        zero: Scalar = 0.0
        return reduce(self.add, terms, zero)

    def product(self, *factors: Scalar) -> Scalar:
        return reduce(self.multiply, factors)

    def dot(self, first: Iterable[Scalar], second: Iterable[Scalar]) -> Scalar:
        return self.sum(self.multiply(a, b) for a, b in zip(first, second, strict=True))

    def _node(self, operation: Hashable, operands: tuple[Scalar, ...]) -> Node:
        key = (operation, operands)
        if key not in self._nodes:
            self._nodes[key] = Node(next(_numbers), operation, operands)
        return self._nodes[key]


def _split(scalar: Scalar) -> tuple[float, Node | None]:
    """A scalar as a number times a node."""
    if not isinstance(scalar, Node):
        return scalar, None
    if scalar.operation is np.multiply:
        factor, rest = scalar.operands
        if not isinstance(factor, Node) and isinstance(rest, Node):
            return factor, rest
    return 1.0, scalar


def _age(scalar: Scalar) -> int:
    return scalar.number if isinstance(scalar, Node) else -1


def ancestors(scalars: Iterable[Scalar], known: Container[Scalar] = ()) -> list[Node]:
    """The nodes that some scalars need, operands first, as far as they are not known."""
    needed: set[Node] = set()
    pending = list(scalars)
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node not in needed and node not in known:
            needed.add(node)
            pending.extend(node.operands)
    return sorted(needed, key=_age)


class Program:
    """The steps that compute some scalars, each array dropped after its last use."""

    def __init__(self, outputs: Iterable[Scalar]) -> None:
        self.outputs = list(outputs)
        steps = ancestors(self.outputs)
        last_use = {o: node for node in steps for o in node.operands if isinstance(o, Node)}
        kept = set(self.outputs)
        self._steps = [
            (node, [o for o in set(node.operands) - kept if last_use.get(o) is node])  # type: ignore[arg-type]
            for node in steps
        ]
        self.leaves = [node.operation for node in steps if not node.operands]

    def run(self, leaf: Callable[..., npt.ArrayLike]) -> list[np.ndarray]:
        """The outputs (cell, point); an axis along which one does not vary has length 1."""
        values: dict[Scalar, npt.ArrayLike] = {}
        # The branch that a conditional drops may well be NaN; results are checked afterwards.
        with np.errstate(all="ignore"):
            for node, expired in self._steps:
                if node.operands:
                    values[node] = node.operation(*[values.get(o, o) for o in node.operands])
                else:
                    values[node] = leaf(node.operation)
                for operand in expired:
                    del values[operand]
        arrays = {output: np.atleast_2d(values.get(output, output)) for output in set(self.outputs)}
        return [arrays[output] for output in self.outputs]


def agree(first: Scalar, second: Scalar) -> bool:
    """Whether two scalars are the same function of their leaves, tried at random values."""
    if first == second:
        return True
    random, values = np.random.default_rng(0), dict[Scalar, Any]()
    with np.errstate(all="ignore"):
        for node in ancestors([first, second]):
            # A branch may be taken only far from the probed values, so each is chosen by lot.
            if not node.operands or node.operation in _KINKED:
                values[node] = random.uniform(*_PROBED_BETWEEN, _PROBES)
            elif node.operation in _COMPARISONS:
                values[node] = random.random(_PROBES) < 0.5
            else:
                values[node] = node.operation(*[values.get(o, o) for o in node.operands])
    found = values.get(first, first), values.get(second, second)
    same = np.allclose(*found, rtol=_AGREEMENT, atol=0, equal_nan=True)
    return bool(same and np.isfinite(found[0]).any())
