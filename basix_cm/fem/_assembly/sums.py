"""Sums of many sparse matrices, on one rank and over all."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc


def sparse_sum(parts: Iterable[scipy.sparse.csr_array], size: int) -> scipy.sparse.csr_array:
    """Of square matrices. Adding each to one growing sum would take quadratic time."""
    sums: list[scipy.sparse.csr_array] = []
    for part in parts:
        sums.append(part)
        while len(sums) > 1 and sums[-2].nnz < 2 * sums[-1].nnz:
            sums.append(sums.pop() + sums.pop())
    return sum(reversed(sums), scipy.sparse.csr_array((size, size)))


def over_ranks(
    i: np.ndarray, j: np.ndarray, values: np.ndarray, sizes: tuple[int, int], comm: MPI.Comm
) -> PETSc.Mat:
    """The square matrix that sums all ranks' entries. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    # The copy lacks the maps for further such entries, which are larger than the matrix.
    return matrix.copy()
