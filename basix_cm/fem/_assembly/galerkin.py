"""Pᵀ A P for a symmetric form on one space, without A, if a cell sees few columns of P.

Each column is a polynomial on the cell, so the terms are integrated with those as the basis.
"""

from collections.abc import Iterator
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
_BATCH = 12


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
        half = sparse_sum(halves(), len(used))
    whole = (half + half.T).tocoo()
    return over_ranks(used[whole.row], used[whole.col], whole.data, sizes, form.comm)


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
    """Those of one order, of the columns of one slot."""

    side: int
    polynomials: np.ndarray
    order: int

    @property
    def key(self) -> tuple[int, int]:
        return id(self.polynomials), self.order

    @property
    def columns(self) -> int:
        return self.polynomials.shape[1]


class _BatchTerms:
    """The terms of an integral on a batch, with some columns (side, component) as the basis."""

    def __init__(
        self, integral: Integral, batch: Batch, field: Field, columns: list[list[_Columns]]
    ) -> None:
        self._batch, self._field, self._outputs = batch, field, batch.evaluate(integral.program)
        self._by_gram = is_piecewise_constant(integral)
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
            for orders, terms in by_orders.items():
                first, second = zip(orders, slots, strict=True)
                if first <= second:
                    own = [(self._outputs[output], a, b) for output, a, b in terms]
                    c = reference_coefficients(self._batch, slots, orders, own)
                    block = half[:, spans[slots[0]], spans[slots[1]]]
                    block += self._integrated(c / 2 if first == second else c, first, second)
        return np.hstack([each.numbers for each in self._columns.values()]), half

    def _integrated(self, c: np.ndarray, *ends: tuple[int, Slot]) -> np.ndarray:
        """(cell, test column, trial column), for reference coefficients (cell, point, a, b)."""
        batch, cells = self._batch, self._batch.size
        test, trial = (_Derivatives(s[2], self._columns[s].polynomials, order) for order, s in ends)
        if self._by_gram:
            products = batch.once((test.key, trial.key), lambda: self._products(test, trial))
            return (c.reshape(cells, 1, -1) @ products).reshape(cells, test.columns, -1)
        weighted = batch.once("weights", batch.weights)[..., None, None] * c
        left = self._values(test).reshape(cells, -1, test.columns)
        return left.mT @ (weighted @ self._values(trial)).reshape(cells, -1, trial.columns)

    def _coefficients(self, of: _Derivatives) -> np.ndarray:
        """(cell, column and reference derivative, coefficient)."""

        def compute() -> np.ndarray:
            field, rows = self._field, of.polynomials.reshape(-1, of.polynomials.shape[2])
            derivatives = bernstein.differentiate(rows, field.dim, field.degree, of.order)
            return derivatives.reshape(self._batch.size, -1, derivatives.shape[2])

        return self._batch.once(("coefficients", of.key), compute)

    def _values(self, of: _Derivatives) -> np.ndarray:
        """(cell, point, reference derivative, column)."""

        def compute() -> np.ndarray:
            batch, degree = self._batch, self._field.degree - of.order
            if isinstance(batch, CurvedBatch):
                table = batch.table(self._field, of.side, degree)
            else:
                table = batch.rule.values(degree)
            values = table @ self._coefficients(of).mT
            return values.reshape(*values.shape[:2], of.columns, -1).mT.copy()

        return self._batch.once(("values", of.key), compute)

    def _products(self, test: _Derivatives, trial: _Derivatives) -> np.ndarray:
        """The means (cell, both derivatives, both columns) of the products."""
        field, cells, left = self._field, self._batch.size, self._coefficients(test)
        kinds = ((field, field.degree - each.order) for each in (test, trial))
        means = times_gram(self._batch, left, *kinds) @ self._coefficients(trial).mT
        means = means.reshape(cells, test.columns, left.shape[1] // test.columns, trial.columns, -1)
        return means.transpose(0, 2, 4, 1, 3).reshape(cells, -1, test.columns * trial.columns)
