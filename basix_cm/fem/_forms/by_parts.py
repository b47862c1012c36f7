"""Integration by parts of a form's cell terms.

Write them as Σ_j A_j : D^j v, with symmetric tensors A_j. Set T_j = A_j - div T_(j+1), from the
highest order down. Then on each cell

    ∫ Σ_j A_j : D^j v = ∫ T_0 v + ∮ Σ_j (T_(j+1) n) : D^j v.

T_0 is the strong residual, and T_(j+1) n the flux of order j: for a plate, the shear force and the
bending moment. Nitsche terms, the coupling across facets and the error estimate all rest on this.
"""

from collections import defaultdict
from math import factorial, prod

import numpy as np

from ..._combinatorics.multiindex import multiindices
from .._base.parallel import anywhere
from .expansion import Factor, Terms
from .graph import Scalar
from .integrals import Integrand
from .leaves import Derivative, Table, TableLeaf, raised
from .spatial import from_inside, on_second_side
from .terminals import Inputs


class ByParts:
    """The residuals and fluxes of terms that are linear in one function, on either side."""

    def __init__(self, inputs: Inputs, terms: dict[Factor, Scalar]) -> None:
        self._graph, self._spatial, self._terms = inputs.graph, inputs.spatial, terms
        self._dim = inputs.geometry.dim
        self._tensors: dict[Factor, Scalar] = {}
        self._orders: dict[tuple[int, int], int] = defaultdict(int)
        for factor in terms:
            self._orders[factor[:2]] = max(self._orders[factor[:2]], sum(factor.derivative))

    def order(self, block: int, component: int) -> int:
        """The highest derivative in the terms, and so the number of fluxes."""
        return self._orders[block, component]

    def residual(self, block: int, component: int) -> Scalar:
        return self._tensor(Factor(block, component, 0, (0,) * self._dim))

    def flux(self, factor: Factor) -> Scalar:
        """What multiplies a factor on the facet, with the first side's normal on both sides."""
        graph, derivative = self._graph, factor.derivative
        row = [
            self._tensor(factor._replace(side=0, derivative=raised(derivative, axis)))
            for axis in range(self._dim)
        ]
        row = from_inside(graph, on_second_side(graph, row) if factor.side else row)
        return graph.multiply(multiplicity(derivative), graph.dot(row, self._spatial.normal()))

    def _tensor(self, factor: Factor) -> Scalar:
        if sum(factor.derivative) > self.order(*factor[:2]):
            return 0.0
        if factor not in self._tensors:
            graph, derivative = self._graph, factor.derivative
            entry = graph.multiply(1 / multiplicity(derivative), self._terms.get(factor, 0.0))
            for axis in range(self._dim):
                higher = self._tensor(factor._replace(derivative=raised(derivative, axis)))
                entry = graph.subtract(entry, self._spatial.derivative(higher, [axis]))
            self._tensors[factor] = entry
        return self._tensors[factor]


def summed_over_cells(inputs: Inputs, integrands: list[Integrand]) -> Terms:
    """All cell terms, each times the indicator of its domain. Collective."""
    geometry, graph = inputs.geometry, inputs.graph
    total: Terms = defaultdict(float)
    for integrand in integrands:
        if integrand.kind == "cell":
            cells, inside = integrand.sides[0].cells, None
            if anywhere(geometry.comm, len(cells) < geometry.owned_cells):
                marks = np.bincount(cells, minlength=len(geometry.vertices)).astype(float)
                inside = graph.leaf(TableLeaf(Table(geometry.share_cells(marks)), 0))
            for pair, c in integrand.terms.items():
                # A product would let in the NaN that a coefficient may be outside its domain.
                term = graph.apply(np.where, inside, c, 0.0) if inside else c
                total[pair] = graph.add(total[pair], term)
    return dict(total)


def cell_terms(inputs: Inputs, integrands: list[Integrand]) -> dict[Factor, Scalar]:
    """The same for a linear form, by the factors of its test function."""
    return {test: c for (test, _), c in summed_over_cells(inputs, integrands).items() if test}


def multiplicity(derivative: Derivative) -> float:
    """How many entries of a symmetric tensor hold this derivative."""
    return factorial(sum(derivative)) / prod(map(factorial, derivative))


def derivatives_of(dim: int, *orders: int) -> list[Derivative]:
    return [tuple(index) for order in orders for index in multiindices(dim, order).tolist()]
