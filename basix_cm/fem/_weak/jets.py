"""The derivatives of a function on a facet, as scalars, and what its traces determine of them."""

from collections.abc import Callable, Sequence

from .._conditions.curved import CurvedBoundary
from .._forms.by_parts import derivatives_of
from .._forms.expansion import Factor, Terms
from .._forms.graph import Graph, Scalar
from .._forms.leaves import FunctionLeaf, ProjectorLeaf, Source, TraceLeaf
from .._forms.spatial import linearised

#: The coefficient of each pair of a test and a trial factor.
Bilinear = dict[tuple[Factor, Factor], Scalar]


def value(graph: Graph, functions: Sequence[Source], factor: Factor) -> Scalar:
    """A factor of the function that stands for its block."""
    leaf = FunctionLeaf(functions[factor.block], *factor[1:])
    return 0.0 if sum(factor.derivative) > leaf.source.field.degree else graph.leaf(leaf)


def projected(graph: Graph, jet: Callable[[Factor], Scalar], factor: Factor, mask: int) -> Scalar:
    """The part of a derivative that the traces in a mask determine, on the factor's side."""
    derivative = factor.derivative
    every = 2 ** (sum(derivative) + 1) - 1
    if mask & every in (0, every):
        return jet(factor) if mask & every else 0.0
    columns = derivatives_of(len(derivative), *range(1, sum(derivative) + 1))
    row = [graph.leaf(ProjectorLeaf(mask & every, derivative, c, factor.side)) for c in columns]
    return graph.dot(row, [jet(factor._replace(derivative=c)) for c in columns])


def given(graph: Graph, boundary: CurvedBoundary | None, factor: Factor, mask: int) -> Scalar:
    """That part, from the data of the conditions."""
    if not boundary or not mask % 2 ** (sum(factor.derivative) + 1):
        return 0.0
    return graph.leaf(TraceLeaf(boundary, boundary.degree, *factor[1:]))


def tested(graph: Graph, terms: dict[Factor, Scalar], tests: Sequence[Source]) -> Scalar:
    """Terms as one scalar, in which functions stand in for the test functions."""
    return graph.dot(terms.values(), [value(graph, tests, test) for test in terms])


def as_terms(graph: Graph, scalar: Scalar, tests: Sequence[Source]) -> Terms:
    """The reverse of `tested`."""
    (terms,) = linearised(graph, [scalar], tests)
    return {(test, None): c for test, c in terms.items()}


def adjoint(
    graph: Graph, terms: dict[Factor, Scalar], tests: Sequence[Source], unknowns: Sequence[Source]
) -> dict[Factor, Scalar]:
    """The linearisation of tested terms, by the factors of the unknowns."""
    return linearised(graph, [tested(graph, terms, tests)], unknowns)[0]


def bilinear(graph: Graph, terms: dict[Factor, Scalar], unknowns: Sequence[Source]) -> Bilinear:
    """The linearisation of terms, by the factors of both."""
    rows = zip(terms, linearised(graph, terms.values(), unknowns), strict=True)
    return {(test, trial): c for test, row in rows for trial, c in row.items()}
