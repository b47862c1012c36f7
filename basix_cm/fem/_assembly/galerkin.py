"""Pᵀ A P for a symmetric form on one space, without A, if a cell sees few columns of P.

Each column is a polynomial on the cell, so the terms are integrated with those as the basis.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._progress import progress
from ..._simplex import bernstein
from .._base.parallel import largest_magnitude
from .._base.shapes import OrientedCells
from .._forms.batch import ALL, Batch
from .._forms.curved_batch import CurvedBatch
from .._forms.form import Form
from .._forms.integrals import Integral
from .._spaces.fields import CellMap, Field
from .action import is_piecewise_constant
from .coupled_dofs import dense_rows
from .gram import times_gram
from .terms import grouped, reference_coefficients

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
    (field,), matrix = form.fields[0], PETSc.Mat().create(form.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setUp()
    form.prepare()
    with progress("Coarse problem", form.entities) as bar:
        for integral in form.integrals:
            groups, remote = grouped(integral), _fetched(integral, field, functions)
            for batch in integral.batches(_BATCH, field.polynomials_per_cell):
                columns = [
                    _columns(field, functions, side)
                    if fetched is None
                    else [_Columns(*(part[side.cells] for part in each)) for each in remote]
                    for _, side, fetched in batch.cells
                ]
                _add(matrix, _Integrator(integral, batch, field, columns), groups)
                bar.update(batch.size)
    matrix.assemble()
    return matrix


def _columns(
    field: Field, functions: scipy.sparse.csr_array, side: OrientedCells, width: int = 0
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


class _Integrator:
    """Integrals of terms on a batch, with the columns (side, component) as the basis."""

    def __init__(
        self, integral: Integral, batch: Batch, field: Field, columns: list[list[_Columns]]
    ) -> None:
        self.batch, self.columns, self._field = batch, columns, field
        self._outputs = batch.evaluate(integral.program)
        self._by_gram = is_piecewise_constant(integral)

    def matrices(self, slots: tuple, orders: tuple[int, int], terms: list[tuple]) -> np.ndarray:
        """(cell, test column, trial column), for the terms between two orders of derivatives."""
        batch = self.batch
        terms = [(self._outputs[output], a, b) for output, a, b in terms]
        c = reference_coefficients(batch, slots, orders, terms)
        test, trial = (
            (side, self.columns[side][component].polynomials, order)
            for (_, component, side), order in zip(slots, orders, strict=True)
        )
        shape = batch.size, test[1].shape[1], trial[1].shape[1]
        if self._by_gram:
            key = (id(test[1]), id(trial[1]), orders)
            products = batch.once(key, lambda: self._products(test, trial))
            return (c.reshape(batch.size, 1, -1) @ products).reshape(shape)
        weights = batch.once("weights", batch.weights)[..., None, None]
        left, right = (self._once("values", *each) for each in (test, trial))
        rows = left.reshape(batch.size, -1, shape[1])
        return rows.mT @ ((weights * c) @ right).reshape(batch.size, -1, shape[2])

    def _once(self, name: Hashable, side: int, polynomials: np.ndarray, order: int) -> np.ndarray:
        compute = self._values if name == "values" else self._derivatives
        return self.batch.once(
            (name, id(polynomials), order), lambda: compute(side, polynomials, order)
        )

    def _derivatives(self, side: int, polynomials: np.ndarray, order: int) -> np.ndarray:
        """(cell, column and reference derivative, coefficient)."""
        field, rows = self._field, polynomials.reshape(-1, polynomials.shape[2])
        derivatives = bernstein.differentiate(rows, field.dim, field.degree, order)
        return derivatives.reshape(len(polynomials), -1, derivatives.shape[2])

    def _values(self, side: int, polynomials: np.ndarray, order: int) -> np.ndarray:
        """(cell, point, reference derivative, column)."""
        batch, degree = self.batch, self._field.degree - order
        is_curved = isinstance(batch, CurvedBatch)
        table = (
            batch.table(self._field, side, degree, ALL) if is_curved else batch.rule.values(degree)
        )
        values = table @ self._derivatives(side, polynomials, order).mT
        return values.reshape(*values.shape[:2], polynomials.shape[1], -1).mT.copy()

    def _products(self, test: tuple, trial: tuple) -> np.ndarray:
        """The means (cell, two derivatives, two columns) of the products."""
        field, cells = self._field, self.batch.size
        left, right = (self._once("derivatives", *each) for each in (test, trial))
        kinds = ((field, field.degree - each[2]) for each in (test, trial))
        means = times_gram(self.batch, left, *kinds) @ right.mT
        rows, columns = test[1].shape[1], trial[1].shape[1]
        means = means.reshape(cells, rows, left.shape[1] // rows, columns, -1)
        return means.transpose(0, 2, 4, 1, 3).reshape(cells, -1, rows * columns)


def _add(matrix: PETSc.Mat, integrator: _Integrator, groups: dict) -> None:
    """Of each two terms that mirror each other, only that with the lower test order is computed."""
    spans, end = {}, 0
    for side, by_component in enumerate(integrator.columns):
        for component, (numbers, _) in enumerate(by_component):
            spans[0, component, side] = slice(end, end := end + numbers.shape[1])
    half = np.zeros((integrator.batch.size, end, end))
    for slots, by_orders in groups.items():
        rows, columns = (spans[slot] for slot in slots)
        for orders, terms in by_orders.items():
            first, second = zip(orders, slots, strict=True)
            if first <= second and rows.start < rows.stop and columns.start < columns.stop:
                share = 0.5 if first == second else 1.0
                half[:, rows, columns] += share * integrator.matrices(slots, orders, terms)
    numbers = np.hstack([each.numbers for side in integrator.columns for each in side])
    values = (half + half.mT).reshape(len(half), -1)
    if end:
        matrix.setValuesRCV(numbers, numbers, values, PETSc.InsertMode.ADD)
