"""Insertion for cells whose DOFs depend on other copies or components of their nodes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .storage import StoredMatrix
from .unknowns import Unknowns


class CoupledDofs(NamedTuple):
    """The DOFs of some cells in terms of unknowns, padded to one width."""

    #: (cell,): whether a DOF depends on another copy's or component's.
    is_coupled: np.ndarray
    #: (cell, unknown); -1 for padding.
    numbers: np.ndarray
    #: (cell, dof, unknown)
    matrices: np.ndarray

    def of_cell(self, cell: int) -> tuple[np.ndarray, np.ndarray] | None:
        used = self.numbers[cell] >= 0
        return (
            (self.numbers[cell, used], self.matrices[cell][:, used])
            if self.is_coupled[cell]
            else None
        )


def coupled_dofs(
    unknowns: Unknowns, block: int, component: int, cells: np.ndarray
) -> CoupledDofs | None:
    """None unless interfaces or oblique conditions couple the DOFs of a node."""
    constraint = unknowns.constraints[block]
    if constraint.coupling is None:
        return None
    dofs = constraint.field.indices(cells)[:, :, component]
    part = constraint.coupling[dofs.ravel()].tocoo()
    cell = part.row // dofs.shape[1]
    is_coupled = np.bincount(cell, part.col != dofs.ravel()[part.row], len(cells)) > 0
    # Untouched pages of zeros cost nothing, and the width is the same on all ranks.
    numbers = np.full((len(cells), constraint.widest_cell), -1, dtype=PETSc.IntType)
    matrices = np.zeros((*dofs.shape, constraint.widest_cell))
    columns, matrices[is_coupled] = dense_rows(
        constraint.coupling, dofs[is_coupled], constraint.widest_cell
    )
    numbers[is_coupled] = np.where(columns >= 0, unknowns.numbers[block][columns], -1)
    return CoupledDofs(is_coupled, numbers, matrices)


def dense_rows(
    matrix: scipy.sparse.csr_array, rows: np.ndarray, width: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """For some rows (cell, row): the columns (cell, column) that they use, and their entries.

    The columns are padded with -1, to at least `width`.
    """
    part = matrix[rows.ravel()]
    pointers = part.indptr[:: rows.shape[1]]
    cell = np.repeat(np.arange(len(rows)), np.diff(pointers))
    distinct, which = np.unique(cell * matrix.shape[1] + part.indices, return_inverse=True)
    of_distinct, column = np.divmod(distinct, matrix.shape[1])
    places = np.arange(len(distinct)) - np.searchsorted(of_distinct, of_distinct)
    columns = np.full((len(rows), max(width, places.max(initial=-1) + 1)), -1, dtype=PETSc.IntType)
    columns[of_distinct, places] = column
    entries = part.data, places[which], part.indptr
    dense = scipy.sparse.csr_array(entries, (rows.size, columns.shape[1])).toarray()
    return columns, dense.reshape(*rows.shape, columns.shape[1])


def add_coupled(
    matrix: StoredMatrix,
    values: np.ndarray,
    ends: list[tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]],
    twice: bool,
) -> None:
    """Add one cell's matrix, given the numbers and `of_cell` of its rows and columns."""
    (rows, left), (columns, right) = ends
    if left:
        rows, values = left[0], left[1].T @ values
    if right:
        columns, values = right[0], values @ right[1]
    matrix.add(rows, columns, values)
    if twice:
        matrix.add(columns, rows, values.T)
