"""Sums of many sparse matrices, on one rank and over all."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._base.parallel import Route


def sparse_sum(parts: Iterable[scipy.sparse.csr_array], size: int) -> scipy.sparse.csr_array:
    """Of square matrices. Adding each to one growing sum would take quadratic time."""
    sums: list[scipy.sparse.csr_array] = []
    for part in parts:
        sums.append(part)
        while len(sums) > 1 and sums[-2].nnz < 2 * sums[-1].nnz:
            sums.append(sums.pop() + sums.pop())
    return sum(reversed(sums), scipy.sparse.csr_array((size, size)))


def over_ranks(
    matrix: scipy.sparse.csr_array, numbers: np.ndarray, sizes: tuple[int, int], comm: MPI.Comm
) -> PETSc.Mat:
    """The sum of all ranks' square matrices. Collective.

    PETSc's own assembly from coordinates would take several times the memory of the result.

    Args:
        matrix: This rank's.
        numbers: The global number of each of its rows and columns, ascending.
        sizes: How many rows of the sum this rank owns, and how many there are.
        comm: The ranks.
    """
    matrix.sort_indices()
    ends, numbers = np.cumsum(comm.allgather(sizes[0])), numbers.astype(PETSc.IntType)
    start, columns = ends[comm.rank] - sizes[0], numbers[matrix.indices]
    pointers = matrix.indptr[np.searchsorted(numbers, start + np.arange(sizes[0] + 1))]
    own = slice(pointers[0], pointers[-1])
    total = scipy.sparse.csr_array((matrix.data[own], columns[own], pointers - pointers[0]), sizes)
    if comm.size > 1:
        others = np.r_[: own.start, own.stop : matrix.nnz]
        rows = np.repeat(numbers, np.diff(matrix.indptr))[others]
        route = Route(comm, np.searchsorted(ends, rows, side="right"))
        i, j, values = map(route.send, (rows, columns[others], matrix.data[others]))
        total += scipy.sparse.csr_array((values, (i - start, j)), sizes)
    indices = (each.astype(PETSc.IntType, copy=False) for each in (total.indptr, total.indices))
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(*indices, total.data), comm=comm)
