"""A matrix in PETSc's compressed sparse rows, which its factorisations and preconditioners need.

PETSc searches a row for every entry, which takes as long as computing it. So the matrix
wraps NumPy arrays, and cells whose unknowns are all this rank's add to those directly.
"""

from collections.abc import Hashable, Iterator
from functools import cache

import numpy as np
from petsc4py import PETSc

from .._forms.form import Form
from .pattern import pattern, submatrix
from .storage import CellUnknowns, Insertion, StoredMatrix
from .unknowns import Unknowns, index_set


class CSRMatrix(StoredMatrix):
    def __init__(self, form: Form, rows: Unknowns, columns: Unknowns) -> None:
        super().__init__(rows, columns)
        self._pattern = pattern(form, rows, columns)
        own, *foreign = self._pattern.parts
        # Constrained columns land in one spare entry at the end.
        self._values = np.zeros(len(own.columns) + 1)
        #: The entries of each part of the pattern, which PETSc uses in place.
        self.values = [self._values[:-1], *(np.zeros(len(part.columns)) for part in foreign)]
        pairs = zip(self._pattern.parts, self.values, strict=True)
        arrays = [(part.pointers, part.columns, values) for part, values in pairs]
        sizes = ((rows.size, rows.total), (columns.size, columns.total))
        self._mat = PETSc.Mat().createAIJWithArrays(
            sizes, arrays if foreign else arrays[0], comm=rows.comm
        )
        self._mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)

    @property
    def petsc(self) -> PETSc.Mat:
        return self._mat

    def multiply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        result = np.empty_like(values)
        multiply = self._mat.multTranspose if transpose else self._mat.mult
        multiply(self.rows.vector(values), self.rows.vector(result))
        return result

    def diagonal(self) -> np.ndarray:
        return self._mat.getDiagonal().array

    def scale(self, factors: np.ndarray) -> None:
        self._mat.diagonalScale(*[self.rows.vector(factors)] * 2)

    def galerkin_product(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        # The product itself would keep its factors alive.
        return prolongation.transposeMatMult(self._mat.matMult(prolongation)).copy()

    def diagonal_blocks(self, numbers: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
        local, ends = numbers - self.rows.start, np.cumsum(sizes)
        foreign = np.concatenate([[0], np.cumsum((local < 0) | (local >= self.rows.size))])
        shared = foreign[ends] > foreign[ends - sizes]
        in_shared = np.repeat(shared, sizes)
        # Only rows near other ranks are copied.
        border, local[in_shared] = np.unique(numbers[in_shared], return_inverse=True)
        own = near = self._mat.getDiagonalBlock()
        if self.rows.comm.size > 1:
            (near,) = self._mat.createSubMatrices([index_set(border)])
        rows = local.astype(PETSc.IntType)
        return (
            (near if is_shared else own).getValues(rows[start:end], rows[start:end])
            for start, end, is_shared in zip(ends - sizes, ends, shared, strict=True)
        )

    def _clear(self) -> None:
        self._mat.zeroEntries()

    def finish(self) -> None:
        self._mat.assemble()

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        known, i, j = self._pattern, rows - self.rows.start, columns - self.columns.start
        if not values.size:
            return
        if min(i.min(), j.min()) < 0 or i.max() >= self.rows.size or j.max() >= self.columns.size:
            # petsc4py would read an array in Fortran's order as if it were in C's.
            self._mat.setValues(rows, columns, values.ravel(), PETSc.InsertMode.ADD)
            return
        tests, a = np.unique(known.row_nodes[i], return_inverse=True)
        trials, b = np.unique(known.column_nodes[j], return_inverse=True)
        positions = (submatrix(known.offsets, tests, trials)[:, b] + known.places[j])[a]
        positions += known.parts[0].pointers[i, None]
        np.add.at(self._values, positions.ravel(), values.ravel())

    def insertion(self, name: Hashable, test: CellUnknowns, trial: CellUnknowns) -> Insertion:
        (_, rows, row_runs), (_, columns, column_runs) = test, trial
        spare = len(self._values) - 1
        direct = self._store.get(
            name, lambda: _local(self.rows, rows)[1] & _local(self.columns, columns)[1]
        )

        @cache
        def by_nodes() -> tuple[np.ndarray, np.ndarray]:
            local = _local(self.rows, rows)[0], _local(self.columns, columns)[0]
            i, j = (np.where(direct[:, None], each, -1) for each in local)
            starts = np.where(i >= 0, self._pattern.parts[0].pointers[i], -1).astype(np.intp)
            within = self._within_rows(np.maximum.reduceat(i, row_runs, axis=1), j, column_runs)
            return starts, within

        def positions(cells: slice) -> tuple[np.ndarray | slice, np.ndarray]:
            """The rows, of one cell after another, that have unknowns; and where they go."""
            starts, within = (array[cells] for array in by_nodes())
            used = np.flatnonzero(starts >= 0)
            counts = np.add.reduceat(starts >= 0, row_runs, axis=1, dtype=np.intp)
            found = np.repeat(within.reshape(counts.size, -1), counts.ravel(), axis=0)
            found += starts.take(used)[:, None]
            if np.any(columns[cells] < 0):
                np.minimum(found, spare, out=found)
            return used if len(used) < starts.size else slice(None), found.ravel()

        def insert(cells: slice, values: np.ndarray) -> None:
            if spare and direct[cells].any():
                used, at = self._store.get(
                    (name, cells.start, cells.stop), lambda: positions(cells)
                )
                np.add.at(self._values, at, values.reshape(-1, values.shape[2])[used].ravel())
            if (others := ~direct[cells]).any():
                entries = values[others].reshape(others.sum(), -1)
                self._mat.setValuesRCV(
                    rows[cells][others], columns[cells][others], entries, PETSc.InsertMode.ADD
                )

        return insert

    def _within_rows(self, rows: np.ndarray, columns: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Each column's place (cell, node, column) in each node's rows; huge if it has none."""
        known = self._pattern
        row_nodes, column_nodes = np.broadcast_arrays(
            known.row_nodes[rows][:, :, None],
            known.column_nodes[np.maximum.reduceat(columns, runs, axis=1)][:, None],
        )
        offsets = known.offsets[row_nodes.ravel(), column_nodes.ravel()].reshape(row_nodes.shape)
        places = np.where(columns >= 0, known.places[columns], len(self._values))
        return np.repeat(offsets, np.diff(runs, append=columns.shape[1]), axis=2) + places[:, None]


def _local(unknowns: Unknowns, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unknowns counted from the rank's first, and whether each cell has only the rank's own."""
    local = np.where(numbers >= 0, numbers - unknowns.start, -1)
    return local, np.all((numbers < 0) | ((local >= 0) & (local < unknowns.size)), axis=1)
