"""Substitution and the chain rule on the graph of a form."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
import scipy.special

from .graph import Graph, Node, Scalar, ancestors
from .leaves import Leaf

_Key = TypeVar("_Key", bound=Hashable)
#: Gives the derivatives of a leaf in some numbered directions.
Seed = Callable[[Leaf], dict[int, Scalar]]


def substitute(
    graph: Graph,
    scalars: Iterable[Scalar],
    replacement: Callable[[Leaf], Scalar | None],
    nodes: dict[Scalar, Scalar] | None = None,
) -> list[Scalar]:
    """The scalars with each leaf replaced, unless its replacement is None, and with other nodes."""
    scalars, new = list(scalars), dict(nodes or {})
    for node in ancestors(scalars, new):
        if not node.operands:
            if (value := replacement(node.operation)) is not None:
                new[node] = value
        elif any(operand in new for operand in node.operands):
            operands = [new.get(operand, operand) for operand in node.operands]
            if node.operation is np.add:
                new[node] = graph.add(*operands)
            elif node.operation is np.multiply:
                new[node] = graph.multiply(*operands)
            elif node.operation is np.divide and operands[0] == 0:
                new[node] = 0.0
            else:
                new[node] = graph.apply(node.operation, *operands)
    return [new.get(scalar, scalar) for scalar in scalars]


def gradients(
    graph: Graph,
    scalars: Iterable[Scalar],
    seed: Callable[[Leaf], dict[_Key, Scalar]],
    known: dict[Scalar, dict[_Key, Scalar]] | None = None,
) -> list[dict[_Key, Scalar]]:
    """The non-zero derivatives of each scalar, given those of the leaves.

    `known` keeps the results for later calls with the same seed.
    """
    scalars, known = list(scalars), {} if known is None else known
    for node in ancestors(scalars, known):
        if node.operands:
            inner = [known.get(operand, {}) for operand in node.operands]
            found = _chain(graph, node, inner) if any(inner) else {}
        else:
            found = seed(node.operation)
        known[node] = {key: value for key, value in found.items() if value != 0}
    return [known.get(scalar, {}) for scalar in scalars]


def _chain(graph: Graph, node: Node, inner: list[dict[_Key, Scalar]]) -> dict[_Key, Scalar]:
    operation, operands = node.operation, node.operands
    if operation in PIECEWISE_CONSTANT:
        return {}
    if operation in (np.where, np.maximum, np.minimum):
        compare = np.greater if operation is np.maximum else np.less
        test = operands[0] if operation is np.where else graph.apply(compare, *operands)
        true, false = inner[-2:]
        return {
            key: graph.apply(np.where, test, true.get(key, 0.0), false.get(key, 0.0))
            for key in true | false
        }
    result: dict[_Key, Scalar] = {}
    for position, derivatives in enumerate(inner):
        outer = _partial(graph, node, position) if derivatives else 0.0
        for key, derivative in derivatives.items():
            if operation in (np.power, np.sqrt, guarded_product):
                term = graph.apply(guarded_product, outer, derivative)
            else:
                term = graph.multiply(outer, derivative)
            result[key] = graph.add(result.get(key, 0.0), term)
    return result


def guarded_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b with 0 · ∞ = 0, so that a power such as |x|³ has its derivatives at zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


PIECEWISE_CONSTANT = {
    np.sign,
    np.equal,
    np.not_equal,
    np.less,
    np.less_equal,
    np.greater,
    np.greater_equal,
    np.logical_and,
    np.logical_or,
    np.logical_not,
}
#: The weights of orders ν - 1 and ν + 1 in the derivative of order ν.
_BESSEL = {
    scipy.special.jv: (0.5, -0.5),
    scipy.special.yv: (0.5, -0.5),
    scipy.special.iv: (0.5, 0.5),
    scipy.special.kv: (-0.5, -0.5),
}


def _partial(graph: Graph, node: Node, position: int) -> Scalar:
    """The derivative of a node by one of its operands."""
    f, x, other = node.operation, node.operands[position], node.operands[position - 1]
    # Nearly all nodes are of these kinds, and the table below is slow to build.
    if f in (np.add, np.multiply, guarded_product):
        return 1.0 if f is np.add else other
    add, times, call = graph.add, graph.multiply, graph.apply

    def over(a: Scalar, b: Scalar) -> Scalar:
        return times(a, call(np.divide, 1.0, b))

    def one_plus(sign: float, y: Scalar) -> Scalar:
        return add(1.0, times(sign, times(y, y)))

    if f in _BESSEL and position:
        below, above = (call(f, add(other, step), x) for step in (-1.0, 1.0))
        return graph.dot(_BESSEL[f], (below, above))
    rules: dict[Callable, Callable[[], Scalar]] = {
        np.divide: lambda: over(times(-1.0, node), x) if position else over(1.0, other),
        np.power: lambda: (
            times(node, call(np.log, other))
            if position
            else times(other, call(np.power, x, add(other, -1.0)))
        ),
        np.abs: lambda: call(np.sign, x),
        np.sqrt: lambda: times(0.5, call(np.power, x, -0.5)),
        np.exp: lambda: node,
        np.log: lambda: over(1.0, x),
        np.cos: lambda: times(-1.0, call(np.sin, x)),
        np.sin: lambda: call(np.cos, x),
        np.tan: lambda: one_plus(1.0, node),
        np.cosh: lambda: call(np.sinh, x),
        np.sinh: lambda: call(np.cosh, x),
        np.tanh: lambda: one_plus(-1.0, node),
        np.arccos: lambda: times(-1.0, call(np.power, one_plus(-1.0, x), -0.5)),
        np.arcsin: lambda: call(np.power, one_plus(-1.0, x), -0.5),
        np.arctan: lambda: over(1.0, one_plus(1.0, x)),
        np.arctan2: lambda: over(times(1.0 - 2 * position, other), graph.dot(*[(x, other)] * 2)),
        scipy.special.erf: lambda: times(2 / np.pi**0.5, call(np.exp, times(-1.0, times(x, x)))),
    }
    if f not in rules:
        raise NotImplementedError(
            "Curved facets and error estimates need the derivative of the form, but the order "
            "of a Bessel function varies in it. Make the order a number."
        )
    return rules[f]()
