"""The matrix of a form: what assembly adds to, and all that the solvers ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._base.parallel import PythonContext, anywhere
from .._forms.kept import Store
from .history import History
from .unknowns import Unknowns

#: Adds the matrices (cell, row, column) of some cells of a batch.
Insertion = Callable[[slice, np.ndarray], None]


class CellUnknowns(NamedTuple):
    """Those of the rows or of the columns of a batch's cell matrices."""

    block: int
    #: (cell, dof); -1 where there is none.
    numbers: np.ndarray
    #: Where each node begins among a cell's DOFs.
    runs: np.ndarray


class Matrix(ABC):
    """All that the solvers ask of a square matrix, however it is stored. Collective."""

    rows: Unknowns

    @property
    def petsc(self) -> PETSc.Mat:
        """The same as PETSc's matrix, which may be able to do no more than multiply."""
        return shell(self.multiply, self.rows)

    @abstractmethod
    def multiply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray: ...

    @abstractmethod
    def galerkin_product(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Pᵀ A P."""


class Entries(Matrix):
    """A matrix whose entries can be read."""

    @abstractmethod
    def diagonal(self) -> np.ndarray: ...

    @abstractmethod
    def diagonal_blocks(self, numbers: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
        """Dense submatrices. The call is collective, but the iteration is not.

        Args:
            numbers: The unknowns of one block after another. They may be any rank's, and ascend
                within a block. Only dense blocks can give some of a node's and not all.
            sizes: How many each block has.
        """


class StoredMatrix(Entries):
    """A matrix that cell matrices are added to."""

    #: This rank's entries.
    values: list[np.ndarray]

    def __init__(self, rows: Unknowns, columns: Unknowns) -> None:
        self.rows, self.columns = rows, columns
        self._is_zero, self._store, self.history = True, Store(), History()
        self._saved: list[np.ndarray] | None = None
        self._has_room: bool | None = None

    def restore(self) -> bool:
        """Start from what `save` kept, if that still holds, and say so; or else from zero."""
        self._store.begin_sweep()
        if not self._is_zero:
            self._clear()
        self._is_zero = False
        if not self.history.same_split:
            self._saved = None
        for values, saved in zip(self.values, self._saved or (), strict=False):
            values[:] = saved
        return self._saved is not None

    def save(self) -> None:
        """Keep the present entries, if all ranks have room. Collective."""
        if self._has_room is None:
            size = sum(values.nbytes for values in self.values)
            self._has_room = not anywhere(self.rows.comm, not self._store.reserve(size))
        if self._has_room:
            self._saved = [values.copy() for values in self.values]

    def break_symmetry(self) -> None:
        """Call before adding what may not be the same with rows and columns swapped."""

    @abstractmethod
    def insertion(self, name: Hashable, test: CellUnknowns, trial: CellUnknowns) -> Insertion:
        """The insertion for one batch. `name` tells its rows and columns from all others."""

    @abstractmethod
    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Add one dense matrix at any unknowns of one or two neighbouring cells, or at -1."""

    @abstractmethod
    def finish(self) -> None:
        """Complete the sums. Collective."""

    @abstractmethod
    def scale(self, factors: np.ndarray) -> None:
        """Multiply rows and columns by the same factors. Collective."""

    @abstractmethod
    def _clear(self) -> None: ...


class _Shell(PythonContext):
    def __init__(self, multiply: Callable[[np.ndarray, bool], np.ndarray], comm: MPI.Comm) -> None:
        super().__init__(comm)
        self._multiply = multiply

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._multiply(x.array_r, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._multiply(x.array_r, True)


def shell(multiply: Callable[[np.ndarray, bool], np.ndarray], unknowns: Unknowns) -> PETSc.Mat:
    """A matrix like `Matrix.multiply`, whose owner must not keep it, or neither is ever freed."""
    sizes = [(unknowns.size, unknowns.total)] * 2
    return PETSc.Mat().createPython(sizes, _Shell(multiply, unknowns.comm), comm=unknowns.comm)
