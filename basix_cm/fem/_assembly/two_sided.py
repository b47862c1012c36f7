"""Terms between the two cells of a curved facet, as products of thin factors.

At each point the terms are a few products, such as a jump times a mean flux. Each factor is
tabulated for the unknowns of both cells together. The cells share most of those, so the matrix has
half the entries of their four blocks. And a jump cancels before its penalty can magnify rounding.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._combinatorics.multiindex import count, rank_of
from ..._simplex.block_matrix import transposed_product
from ..._simplex.combinations import Combinations
from .._forms.curved_batch import CurvedBatch
from .._forms.expansion import Factor
from .._forms.form import Form
from .._forms.integrals import Integral
from .slots import Functions, functions_of
from .storage import StoredMatrix
from .unknowns import Unknowns

#: Cells with fewer polynomials are faster in batches than facet by facet.
_WORTHWHILE = 100
#: About the most numbers that a table holds.
_MAX_ENTRIES = 10**6
#: Coefficients that agree to this share of their size differ only by the order of their sums.
SAME_COEFFICIENT = 1e-14

#: The coefficient (facet, point) of each term.
TermValues = dict[tuple[Factor, Factor], np.ndarray]
#: The same for each derivative in a sum of derivatives.
_Sum = dict[Factor, np.ndarray]
#: By side and order: the weights (facet, point, sum, reference derivative) of several sums.
_Weights = dict[int, dict[int, np.ndarray]]


class _Products(NamedTuple):
    """Σ_k first_k · second_k, where the first sums are of one component."""

    #: Whether those are of the trial function.
    transposed: bool
    component: int
    #: How many products there are.
    rank: int
    first: _Weights
    #: By component.
    second: dict[int, _Weights]


def suits_two_sided(form: Form, integral: Integral) -> bool:
    """Whether the cells are curved and large, and coupled blocks are so between all sides."""
    coupled = {(v.block, u.block, v.side, u.side) for v, u in integral.pairs}
    large = any(f.polynomials_per_cell >= _WORTHWHILE for row in form.fields for f in row)
    return integral.curved and large and len(coupled) == 4 * len({key[:2] for key in coupled})


def add_two_sided(
    matrix: StoredMatrix, batch: CurvedBatch, terms: TermValues, symmetric: bool
) -> None:
    """`symmetric` says that the terms are the same with test and trial function swapped."""
    by_blocks: dict[tuple[int, int], TermValues] = defaultdict(dict)
    for (v, u), c in terms.items():
        by_blocks[v.block, u.block][v, u] = c
    for (test, trial), own in by_blocks.items():
        halved = symmetric and test == trial
        products, (tests, trials) = (
            _as_products(batch, own, halved),
            map(set, zip(*own, strict=True)),
        )
        for facet in range(batch.size):
            rows = _Basis(batch, matrix.rows, tests, facet)
            columns = rows if halved else _Basis(batch, matrix.columns, trials, facet)
            values = _multiplied(products, rows, columns, len(batch.rule.points))
            matrix.add(rows.numbers, columns.numbers, values + values.T if halved else values)


def _as_products(batch: CurvedBatch, terms: TermValues, halved: bool) -> list[_Products]:
    """Each term goes with its lower derivative, of which there are few.

    If `halved`, the products and their transposes add up to the terms.
    """
    partners: dict[tuple[bool, int], dict[Factor, _Sum]] = defaultdict(lambda: defaultdict(dict))
    for (v, u), c in terms.items():
        if (excess := sum(v.derivative) - sum(u.derivative)) <= 0:
            partners[False, v.component][v][u] = c / 2 if halved and not excess else c
        elif not halved:
            partners[True, u.component][u][v] = c
    measures, products = (batch.weights() * batch.measures[:, None])[:, :, None, None], []
    for (transposed, component), sums in partners.items():
        firsts, seconds = _with_jumps(sums)
        first = _weights(batch, firsts, component, measures)
        components = {factor.component for each in seconds for factor in each}
        second = {other: _weights(batch, seconds, other, 1.0) for other in components}
        products.append(_Products(transposed, component, len(firsts), first, second))
    return products


def _with_jumps(partners: dict[Factor, _Sum]) -> tuple[list[_Sum], list[_Sum]]:
    """The two sums of each product. Two sides with opposite partners make one product."""
    firsts, seconds, one = [], [], np.ones((1, 1))
    for factor, partner in partners.items():
        twin = factor._replace(side=1 - factor.side)
        is_jump = _are_opposite(partner, partners.get(twin, {}))
        if not (is_jump and factor.side):
            firsts.append({factor: one, twin: -one} if is_jump else {factor: one})
            seconds.append(partner)
    return firsts, seconds


def _are_opposite(first: _Sum, second: _Sum) -> bool:
    return first.keys() == second.keys() and all(
        np.all(
            abs(c + second[factor])
            <= SAME_COEFFICIENT * abs(c - second[factor]).max(1, keepdims=True)
        )
        for factor, c in first.items()
    )


def _weights(
    batch: CurvedBatch, sums: list[_Sum], component: int, scale: np.ndarray | float
) -> _Weights:
    """Those of the derivatives of one component."""
    shape, physical = (batch.size, len(batch.rule.points), len(sums)), {}
    for number, each in enumerate(sums):
        for (_, own, side, derivative), c in each.items():
            if own == component:
                if (key := (side, sum(derivative))) not in physical:
                    physical[key] = np.zeros((*shape, count(batch.rule.dim, key[1])))
                physical[key][:, :, number, rank_of(derivative)] = c
    weights: _Weights = defaultdict(dict)
    for (side, order), c in physical.items():
        reference = c.reshape(batch.size, -1, c.shape[3]) @ batch.to_physical(side, order)
        weights[side][order] = reference.reshape(c.shape) * scale
    return weights


class _Basis:
    """The functions that some factors of one block need on a facet, one for each unknown.

    Attributes:
        numbers: The unknowns of one component after another.
        spans: Where each component's are among those.
    """

    def __init__(
        self, batch: CurvedBatch, unknowns: Unknowns, factors: set[Factor], facet: int
    ) -> None:
        self._facet, self._highest = facet, max(sum(factor.derivative) for factor in factors)
        #: By component and side.
        self._functions: dict[int, dict[int, Functions]] = defaultdict(dict)
        for slot in sorted({factor[:3] for factor in factors}):
            self._functions[slot[1]][slot[2]] = functions_of(batch, unknowns, slot)
        self.field = unknowns.constraints[slot[0]].field
        self._points = [batch.arguments(self.field, s, slice(facet, facet + 1)) for s in (0, 1)]
        self.numbers, self.spans, self._merges = np.empty(0, PETSc.IntType), {}, {}
        for component, sides in self._functions.items():
            numbers, self._merges[component] = _merge(list(sides.values()), facet)
            self.spans[component] = slice(len(self.numbers), len(self.numbers) + len(numbers))
            self.numbers = np.concatenate([self.numbers, numbers])

    def at(self, points: slice) -> list[Combinations]:
        """For each side."""
        return [Combinations(self.field.degree, x[:, points], self._highest) for x in self._points]

    def table(
        self, component: int, weights: _Weights, points: slice, at: list[Combinations]
    ) -> np.ndarray:
        """The values (unknown, point and sum) of some sums of derivatives."""
        sides, facet, parts = self._functions[component], slice(self._facet, self._facet + 1), {}
        for side, by_order in weights.items():
            values = at[side]({order: c[facet, points] for order, c in by_order.items()})
            orders = sides[side].coefficient_order
            order = orders[self._facet if len(orders) > 1 else 0]
            values = values.reshape(1, -1, len(order)).take(order, axis=2, mode="clip")
            parts[side] = transposed_product(sides[side].basis.select(facet), values.mT)[0]
        zeros = np.broadcast_to(0.0, parts[side].shape)
        return self._merges[component] @ np.concatenate([parts.get(each, zeros) for each in sides])


def _merge(sides: list[Functions], facet: int) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The unknowns of some sides, and the matrix (unknown, side and DOF) that sums over DOFs."""
    entries, size = [], sides[0].numbers.shape[1]
    for side, functions in enumerate(sides):
        if spread := functions.coupled and functions.coupled.of_cell(facet):
            dofs, which = np.nonzero(spread[1])
            entries.append((spread[0][which], side * size + dofs, spread[1][dofs, which]))
        else:
            dofs = np.flatnonzero(functions.numbers[facet] >= 0)
            entries.append((functions.numbers[facet, dofs], side * size + dofs, np.ones(len(dofs))))
    numbers, dofs, factors = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    arrays = factors[order], dofs[order], np.append(starts, len(order))
    return distinct, scipy.sparse.csr_array(arrays, (len(distinct), len(sides) * size))


def _multiplied(products: list[_Products], rows: _Basis, columns: _Basis, total: int) -> np.ndarray:
    """The matrix of one facet, whose rule has `total` points."""
    values = np.zeros((len(rows.numbers), len(columns.numbers)))
    polynomials = max(rows.field.polynomials_per_cell, columns.field.polynomials_per_cell)
    step = 1 + _MAX_ENTRIES // (polynomials * max(each.rank for each in products))
    for start in range(0, total, step):
        points = slice(start, start + step)
        at = {basis: basis.at(points) for basis in {rows, columns}}
        for transposed, component, _, first, seconds in products:
            left, right, out = (columns, rows, values.T) if transposed else (rows, columns, values)
            table = left.table(component, first, points, at[left])
            for other, second in seconds.items():
                partner = right.table(other, second, points, at[right])
                out[left.spans[component], right.spans[other]] += table @ partner.T
    return values
