"""The product of an assembled matrix with a vector, through BLAS.

The rows of one entity have the same columns, so in PETSc's storage they are a dense block.
In 3D these blocks are large, and BLAS streams them twice as fast as PETSc's sparse kernel.
"""

from collections import deque

import numpy as np
from petsc4py import PETSc

from .._base.parallel import PythonContext
from .target import Target

#: Below this many entries in a block, on average, the calls cost more than they save.
_WORTHWHILE = 1000


class _Part:
    """Views of the blocks in this rank's own columns, or in the others'."""

    def __init__(self, heights: np.ndarray, pointers: np.ndarray, values: np.ndarray) -> None:
        first = np.cumsum(heights) - heights
        widths = np.diff(pointers)[first]
        ends = np.cumsum(widths)
        self._gathered, self._result = np.empty(widths.sum()), np.zeros(heights.sum())
        used = [shape for shape in zip(first, heights, ends, widths, strict=True) if shape[3]]
        self._operands = (
            [values[pointers[row] : pointers[row + h]].reshape(h, w) for row, h, _, w in used],
            [self._gathered[end - w : end] for _, _, end, w in used],
            [self._result[row : row + h] for row, h, _, _ in used],
        )

    def times(self, vector: np.ndarray, columns: np.ndarray) -> np.ndarray:
        np.take(vector, columns, out=self._gathered, mode="clip")
        deque(map(np.ndarray.dot, *self._operands), maxlen=0)
        return self._result


class _RowBlocks(PythonContext):
    """The context of a Python matrix. It shares the target's values, and so stays current."""

    def __init__(self, target: Target) -> None:
        super().__init__(target.rows.comm)
        known = target.pattern
        heights = np.bincount(known.row_nodes)
        pairs = zip(known.parts, target.values, strict=True)
        self._parts = [_Part(heights, part.pointers, values) for part, values in pairs]
        self._own, *foreign = (part.node_columns.astype(np.intp) for part in known.parts)
        if foreign:
            needed, self._foreign = np.unique(foreign[0], return_inverse=True)
            self._scatter, self._received = target.columns.fetcher(needed)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        own, *foreign = self._parts
        y.array[:] = own.times(x.array_r, self._own)
        if foreign:
            self._scatter.scatter(x, self._received)
            y.array[:] += foreign[0].times(self._received.array_r, self._foreign)


def fast_product(target: Target) -> PETSc.Mat:
    """The target's matrix, or an operator that multiplies by it faster. Collective."""
    matrix, comm = target.matrix, target.rows.comm
    blocks = comm.allreduce(target.pattern.offsets.shape[0])
    if matrix.getInfo()["nz_used"] <= _WORTHWHILE * blocks:
        return matrix
    return PETSc.Mat().createPython(matrix.getSizes(), _RowBlocks(target), comm=comm)
