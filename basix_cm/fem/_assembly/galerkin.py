"""Pᵀ A P for a symmetric form on one space, without A, if a cell sees few columns of P.

Each column is a polynomial on the cell, so the terms are integrated with those as the basis.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._progress import progress
from ..._simplex import bernstein
from .._base.parallel import largest_magnitude
from .._base.shapes import OrientedCells
from .._forms.batch import Batch
from .._forms.curved_batch import CurvedBatch
from .._forms.form import Form
from .._forms.integrals import Integral
from .._spaces.fields import CellMap, Field
from .action import is_piecewise_constant
from .coupled_dofs import dense_rows
from .gram import times_gram
from .sums import over_ranks, sparse_sum
from .terms import ByOrders, Slot, grouped, reference_coefficients

#: So many cells or facets have their tables in cache.
_BATCH = 8


class _Columns(NamedTuple):
    """Those of P that one component has on some cells."""

    #: (cell, column); -1 for padding.
    numbers: np.ndarray
    #: (cell, column, Bernstein coefficient). Components with the same share one array.
    polynomials: np.ndarray


def galerkin_matrix(
    form: Form, functions: scipy.sparse.csr_array, sizes: tuple[int, int]
) -> PETSc.Mat:
    """The matrix of the form on some functions. Collective.

    Args:
        form: Its terms must be the same with test and trial function swapped.
        functions: Their DOFs (owned or ghost DOF, function). Each has only one component.
        sizes: How many of them this rank owns, and how many there are.
    """
    form.prepare()
    (field,) = form.fields[0]
    remote = [_fetched(integral, field, functions) for integral in form.integrals]
    # Nothing here may be as long as all ranks' columns.
    beyond = (numbers[numbers >= 0] for columns in remote for numbers, _ in columns)
    used = np.unique(np.concatenate([functions.indices, *beyond]))

    def halves() -> Iterator[scipy.sparse.csr_array]:
        for integral, fetched in zip(form.integrals, remote, strict=True):
            groups = grouped(integral)
            for batch in integral.batches(_BATCH, field.polynomials_per_cell):
                columns = [
                    _columns(field, functions, each.side)
                    if each.fetched is None
                    else [_Columns(*(part[each.side.cells] for part in own)) for own in fetched]
                    for each in batch.cells
                ]
                yield _summed(*_BatchTerms(integral, batch, field, columns).half(groups), used)
                bar.update(batch.size)

    with progress("Coarse problem", form.entities) as bar:
        matrix = sparse_sum(halves(), len(used))
    matrix += matrix.T
    return over_ranks(matrix, used, sizes, form.comm)


def _columns(
    field: Field, functions: scipy.sparse.csr_array, side: OrientedCells, width: int = 1
) -> list[_Columns]:
    """For each component."""
    cells, found, known = CellMap(field, side), [], list[tuple[np.ndarray, np.ndarray]]()
    for indices in np.moveaxis(cells.indices, 2, 0):
        numbers, dofs = dense_rows(functions, indices, width)
        polynomials = next((p for others, p in known if np.array_equal(others, dofs)), None)
        if polynomials is None:
            known.append((dofs, polynomials := cells.of_dofs(dofs).mT))
        found.append(_Columns(numbers, polynomials))
    return found


def _fetched(integral: Integral, field: Field, functions: scipy.sparse.csr_array) -> list[_Columns]:
    """The same on the cells of other ranks. Collective."""
    if not (halo := integral.halo):
        return []
    widths = [each.numbers.shape[1] for each in _columns(field, functions, halo.asked)]
    own = _columns(field, functions, halo.asked, int(largest_magnitude(field.comm, widths)))
    return [_Columns(*map(halo.fetch, each)) for each in own]


def _summed(numbers: np.ndarray, matrices: np.ndarray, used: np.ndarray) -> scipy.sparse.csr_array:
    """The sum of matrices (cell, row, column) at some of the `used` numbers (cell, row)."""
    places, size = np.searchsorted(used, numbers).astype(np.int32), max(len(used), 1)
    (rows, width), real = (numbers.size, numbers.shape[1]), np.flatnonzero(numbers >= 0)
    columns = np.repeat(places, width, axis=0).ravel()
    starts = width * np.arange(rows + 1, dtype=np.int32)
    stacked = scipy.sparse.csr_array((matrices.ravel(), columns, starts), (rows, size))
    ones = np.ones(len(real)), (places.ravel()[real], real.astype(np.int32))
    return (scipy.sparse.csr_array(ones, (size, rows)) @ stacked)[: len(used), : len(used)]


class _Derivatives(NamedTuple):
    """Those of one order, of the polynomials of a slot."""

    order: int
    slot: Slot


#: By the test and trial derivatives, the coefficients (cell, point, a, b) of reference ones.
_Coefficients = dict[tuple[_Derivatives, _Derivatives], np.ndarray]


class _BatchTerms:
    """The terms of an integral on a batch, with some columns (side, component) as the basis."""

    def __init__(
        self, integral: Integral, batch: Batch, field: Field, columns: list[list[_Columns]]
    ) -> None:
        self._batch, self._field, self._outputs = batch, field, batch.evaluate(integral.program)
        self._by_gram = is_piecewise_constant(integral.kind, integral.program.outputs)
        self._columns = {
            (0, component, side): own
            for side, by_component in enumerate(columns)
            for component, own in enumerate(by_component)
        }

    def half(self, groups: dict[tuple[Slot, Slot], ByOrders]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers (cell, column), and matrices that add up to the terms with their transposes.

        Of two terms that mirror each other they have that with the lower order on the test side.
        """
        spans, end = {}, 0
        for slot, (numbers, _) in self._columns.items():
            spans[slot] = slice(end, end := end + numbers.shape[1])
        half = np.zeros((self._batch.size, end, end))
        for slots, by_orders in groups.items():
            coefficients = {}
            for orders, terms in by_orders.items():
                first, second = zip(orders, slots, strict=True)
                if first <= second:
                    own = [(self._outputs[output], a, b) for output, a, b in terms]
                    c = reference_coefficients(self._batch, slots, orders, own)
                    coefficients[self._of(*first), self._of(*second)] = c / (1 + (first == second))
            integrated = self._by_products if self._by_gram else self._by_points
            for matrices in integrated(coefficients):
                half[:, spans[slots[0]], spans[slots[1]]] += matrices
        return np.hstack([each.numbers for each in self._columns.values()]), half

    def _of(self, order: int, slot: Slot) -> _Derivatives:
        """With the first slot that has the same polynomials, whose tables then serve."""
        own = self._columns[slot].polynomials
        return _Derivatives(
            order, next(s for s, c in self._columns.items() if c.polynomials is own)
        )

    def _width(self, of: _Derivatives) -> int:
        return self._columns[of.slot].numbers.shape[1]

    def _by_products(self, coefficients: _Coefficients) -> Iterator[np.ndarray]:
        """Parts (cell, test column, trial column) of the sum."""
        cells = self._batch.size
        for pair, c in coefficients.items():
            products = self._batch.once(pair, partial(self._products, *pair))
            yield (c.reshape(cells, 1, -1) @ products).reshape(cells, self._width(pair[0]), -1)

    def _by_points(self, coefficients: _Coefficients) -> Iterator[np.ndarray]:
        """The same where the coefficients vary."""
        cells, partners = self._batch.size, dict[_Derivatives, np.ndarray]()
        weights = self._batch.once("weights", self._batch.weights)[..., None, None]
        for (test, trial), c in coefficients.items():
            values = (weights * c) @ self._values(trial)
            partners[test] = np.add(values, partners.get(test, 0), out=values)
        for test, values in partners.items():
            left = self._values(test).reshape(cells, -1, self._width(test))
            yield left.mT @ values.reshape(cells, left.shape[1], -1)

    def _coefficients(self, of: _Derivatives) -> np.ndarray:
        """(cell, column and reference derivative, coefficient)."""

        def compute() -> np.ndarray:
            field, polynomials = self._field, self._columns[of.slot].polynomials
            rows = polynomials.reshape(-1, polynomials.shape[2])
            derivatives = bernstein.differentiate(rows, field.dim, field.degree, of.order)
            return derivatives.reshape(self._batch.size, -1, derivatives.shape[2])

        return self._batch.once(("coefficients", of), compute)

    def _values(self, of: _Derivatives) -> np.ndarray:
        """(cell, point, reference derivative, column)."""

        def compute() -> np.ndarray:
            batch, degree = self._batch, self._field.degree - of.order
            if isinstance(batch, CurvedBatch):
                table = batch.table(self._field, of.slot[2], degree)
            else:
                table = batch.rule.values(degree)
            values = table @ self._coefficients(of).mT
            return values.reshape(*values.shape[:2], self._width(of), -1).mT.copy()

        return self._batch.once(("values", of), compute)

    def _products(self, test: _Derivatives, trial: _Derivatives) -> np.ndarray:
        """The means (cell, both derivatives, both columns) of the products."""
        field, cells, left = self._field, self._batch.size, self._coefficients(test)
        kinds = ((field, field.degree - each.order) for each in (test, trial))
        means = times_gram(self._batch, left, *kinds) @ self._coefficients(trial).mT
        rows, columns = self._width(test), self._width(trial)
        means = means.reshape(cells, rows, left.shape[1] // rows, columns, -1)
        return means.transpose(0, 2, 4, 1, 3).reshape(cells, -1, rows * columns)
