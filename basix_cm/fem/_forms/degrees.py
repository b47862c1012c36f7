"""The degree of quadrature that an integrand needs, on straight and on curved cells."""

from collections.abc import Callable
from math import inf
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from ..._simplex.curved import CurvedCells
from ..._simplex.geometry import edge_lengths
from ..._simplex.projection import collapsed_rule
from .._base.geometry import Geometry
from .graph import Node, Scalar, ancestors
from .leaves import ConstantLeaf, FunctionLeaf, GeometryLeaf, Leaf, Source, TableLeaf

#: The probes are integrated to this share of their largest value, or, once the rule has
#: `_MANY_POINTS`, to the second. They are far rougher than a solution.
_TOLERANCES = 1e-12, 1e-8
_MANY_POINTS = 700
#: The most degrees that are added, whatever the probes show, to bound the cost.
_MAX_EXTRA = 24
#: A facet's measure and normal are no polynomials, and its points are cheap.
_MORE_ON_FACETS = {1: 0, 2: 8, 3: 3}
#: So many of the most bent cells are tried, and as many of the roughest.
_PROBED_CELLS = 3

#: The hardest cells of each geometry, and what they add to each degree so far.
_extras: WeakKeyDictionary[Geometry, tuple[CurvedCells, dict[int, int]]] = WeakKeyDictionary()


class _StraightEstimator(SumDegreeEstimator):
    """UFL would give x the geometry's degree, and a quintic on a degree-6 mesh degree 30."""

    def geometric_quantity(self, quantity: Expr) -> int:
        return 0

    def spatial_coordinate(self, x: Expr) -> int:
        return 1

    def grad(self, gradient: Expr, degree: int) -> int:
        # UFL would search the whole operand for cells that are no simplices.
        return max(degree - 1, 0)


def estimated_degree(integrand: Expr) -> int:
    """UFL's estimate for a lowered integrand, as on a first-order mesh."""
    return map_expr_dag(_StraightEstimator(1, {}), integrand)


def polynomial_degrees(scalars: list[Scalar]) -> list[float]:
    """A bound on the degree of each scalar on a straight cell; infinite for no polynomial."""
    return _degrees(scalars, _leaf_degree)


def is_polynomial_in(sources: list[Source], scalars: list[Scalar]) -> bool:
    return inf not in _degrees(scalars, lambda leaf: getattr(leaf, "source", None) in sources)


def _degrees(scalars: list[Scalar], of_leaf: Callable[[Leaf], float]) -> list[float]:
    degrees: dict[Scalar, float] = {}
    for node in ancestors(scalars):
        operands = [degrees.get(operand, 0) for operand in node.operands]
        degrees[node] = _degree(node, operands) if operands else of_leaf(node.operation)
    return [degrees.get(scalar, 0) for scalar in scalars]


def _degree(node: Node, operands: list[float]) -> float:
    if node.operation is np.multiply:
        return sum(operands)
    if node.operation is np.add or (node.operation is np.divide and not operands[1]):
        return max(operands)
    return inf if any(operands) else 0


def _leaf_degree(leaf: Leaf) -> float:
    if isinstance(leaf, FunctionLeaf):
        return max(leaf.source.field.degree - sum(leaf.derivative), 0)
    if isinstance(leaf, GeometryLeaf):
        return int(leaf.kind is ufl.SpatialCoordinate)
    return 0 if isinstance(leaf, ConstantLeaf | TableLeaf) else inf


def curved_degree(geometry: Geometry, entity_dim: int, degree: int) -> int:
    """The degree that integrates a polynomial in x over the curved cells. Collective.

    Exactness would take the geometry's degree times as much. A cell that is bent gently needs
    only a few degrees more, and how many is tried on the most bent and the roughest cells.
    """
    if not geometry.has_curves or entity_dim == 0:
        return degree
    if geometry not in _extras:
        _extras[geometry] = _hardest_cells(geometry), {}
    cells, known = _extras[geometry]
    if degree not in known:
        known[degree] = _extra(cells, degree)
    return degree + known[degree] + (entity_dim < geometry.dim) * _MORE_ON_FACETS[geometry.dim]


def _hardest_cells(geometry: Geometry) -> CurvedCells:
    def hardest(cells: CurvedCells) -> CurvedCells:
        sizes = edge_lengths(cells.corners).max(axis=1)
        parts = cells.bends, cells.derivative_coefficients(cells.degree)
        scores = [np.sqrt((part**2).sum(axis=tuple(range(1, part.ndim)))) / sizes for part in parts]
        return cells.select(np.unique([np.argsort(-score)[:_PROBED_CELLS] for score in scores]))

    owned = np.flatnonzero(geometry.is_curved[: geometry.owned_cells])
    everyone = geometry.comm.allgather(hardest(geometry.curved_cells(owned)))
    corners, bends, _ = zip(*everyone, strict=True)
    return hardest(CurvedCells(np.concatenate(corners), np.concatenate(bends), geometry.degree))


def _extra(cells: CurvedCells, degree: int) -> int:
    def probes(extra: int) -> np.ndarray:
        points, weights = collapsed_rule(cells.dim, (degree + extra) // 2 + 1)
        values = (2 * cells.straight_coordinates(points) - 1) ** degree
        return np.einsum("cpv,cp->cv", values, weights * cells.stretch(points, cells.dim))

    # The rule of an odd degree has no more points than that of the even one below.
    extra, found = 3 - degree % 2, probes(3 - degree % 2)
    while extra < _MAX_EXTRA:
        better = probes(extra + 2)
        many = ((degree + extra) // 2 + 1) ** cells.dim > _MANY_POINTS
        if np.abs(better - found).max() < _TOLERANCES[many]:
            break
        extra, found = extra + 2, better
    return extra
