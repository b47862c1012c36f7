"""The global numbers of the free DOFs of all blocks."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._base.parallel import offset
from .._conditions.constraint import Constraint


class Unknowns:
    """Each rank numbers its owned free DOFs in turn, block by block, as DOLFINx does.

    Attributes:
        numbers: For each block, the number of each owned and ghost DOF; -1 if constrained.
        start, size, total: This rank's first unknown and how many it owns, and the global count.
    """

    def __init__(self, constraints: list[Constraint], component: int | None = None) -> None:
        """With `component`, only the DOFs of that one count as free."""
        self.constraints = constraints
        self.comm = constraints[0].field.comm
        self._owned = [np.flatnonzero(c.free[: c.field.owned]) for c in constraints]
        if component is not None:
            pairs = zip(constraints, self._owned, strict=True)
            self._owned = [dofs[dofs % c.field.components == component] for c, dofs in pairs]
        self._ends = np.cumsum([len(owned) for owned in self._owned])
        self._blocks = list(map(slice, [0, *self._ends], self._ends))
        self.size = int(self._ends[-1])
        self.start, self.total = offset(self.comm, self.size), self.comm.allreduce(self.size)
        self.numbers = []
        for constraint, owned, end in zip(constraints, self._owned, self._ends, strict=True):
            numbers = np.full(constraint.field.size, -1)
            numbers[owned] = self.start + np.arange(end - len(owned), end)
            self.numbers.append(constraint.share(numbers).astype(PETSc.IntType))

    def select(self, arrays: list[np.ndarray]) -> np.ndarray:
        """The owned free entries of each block's array."""
        return np.concatenate([a[owned] for a, owned in zip(arrays, self._owned, strict=True)])

    def extend(self, values: np.ndarray, lift: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """Z y, or g + Z y, with ghosts."""
        arrays = []
        for constraint, owned, block in zip(
            self.constraints, self._owned, self._blocks, strict=True
        ):
            array = np.zeros(constraint.field.size)
            array[owned] = values[block]
            constraint.extend(array)
            arrays.append(constraint.share(array))
        return arrays if lift is None else [a + g for a, g in zip(arrays, lift, strict=True)]

    def restrict(self, contributions: list[np.ndarray]) -> np.ndarray:
        """Zᵀ b, from each rank's contributions to its owned and ghost entries of b."""
        pairs = zip(self.constraints, contributions, strict=True)
        arrays = [constraint.share(array, add_ghosts=True) for constraint, array in pairs]
        for constraint, array in zip(self.constraints, arrays, strict=True):
            constraint.extend(array, transpose=True)
        return self.select(arrays)

    def lift(self) -> list[np.ndarray]:
        """g, from the present data."""
        return [constraint.lift() for constraint in self.constraints]

    def norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.dot(values, values)))

    def by_block(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """One value for each block, repeated for each of its owned unknowns."""
        return np.repeat(values, np.diff(self._ends, prepend=0))

    def block_norms(self, values: np.ndarray) -> np.ndarray:
        squares = np.array([values[block] @ values[block] for block in self._blocks])
        return np.sqrt(squares if self.comm.size == 1 else self.comm.allreduce(squares))

    def is_small(self, step: np.ndarray, values: np.ndarray, tolerance: float) -> bool:
        """Relative to the values in each block, since blocks may have any units."""
        return bool(np.all(self.block_norms(step) <= tolerance * self.block_norms(values)))

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        own = first @ second
        return own if self.comm.size == 1 else self.comm.allreduce(own)

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A PETSc view of owned values."""
        return PETSc.Vec().createWithArray(values, size=(self.size, self.total), comm=self.comm)

    def random(self, seed: int = 0) -> np.ndarray:
        return np.random.default_rng([seed, self.comm.rank]).normal(size=self.size)


class Overlap:
    """Between the owned unknowns and this rank's copies of any ranks'. Collective."""

    def __init__(self, unknowns: Unknowns, numbers: np.ndarray) -> None:
        self._owned = unknowns.vector(np.zeros(unknowns.size))
        self._copies = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, index_set(numbers), self._copies, None)

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        self._owned.array[:] = owned
        self._scatter.scatter(self._owned, self._copies)
        return self._copies.array.copy()

    def sum(self, copies: np.ndarray) -> np.ndarray:
        return self._reduce(copies, PETSc.InsertMode.ADD)

    def maximum(self, copies: np.ndarray) -> np.ndarray:
        """Of values that are not negative."""
        return self._reduce(copies, PETSc.InsertMode.MAX)

    def _reduce(self, copies: np.ndarray, mode: int) -> np.ndarray:
        self._copies.array[:], self._owned.array[:] = copies, 0
        self._scatter.scatter(self._copies, self._owned, mode, PETSc.ScatterMode.REVERSE)
        return self._owned.array.copy()


def index_set(numbers: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)


def rows_of(
    matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray | None = None
) -> scipy.sparse.csr_array:
    """A submatrix of any ranks' rows, by default with all columns. Collective."""
    every = PETSc.IS().createStride(matrix.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
    (part,) = matrix.createSubMatrices(
        [index_set(rows)], [every if columns is None else index_set(columns)]
    )
    return scipy.sparse.csr_array(part.getValuesCSR()[::-1], part.getSize())
