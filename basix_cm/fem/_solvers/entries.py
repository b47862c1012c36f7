"""All that the linear solvers ask of an operator's matrix, so that they need not know its storage.

The diagonal, and the product with an array, are the operator's own methods.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from .._assembly.row_blocks import fast_product
from .._assembly.unknowns import index_set
from .operator import Operator

#: PETSc searches for each entry, so a triangle is fetched in strips of this many rows.
_STRIP = 64


def ksp_operators(operator: Operator, iterative: bool) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The matrix for a KSP to multiply by, and the one for PETSc's preconditioners. Collective."""
    return fast_product(operator.target) if iterative else operator.matrix, operator.matrix


def count(operator: Operator) -> int:
    """The number of entries on all ranks. Collective."""
    if operator.triangle:
        return 2 * operator.form.comm.allreduce(len(operator.triangle.values[0]))
    return int(operator.matrix.getInfo()["nz_used"])


def galerkin_product(operator: Operator, prolongation: PETSc.Mat) -> PETSc.Mat:
    """Pᵀ A P. Collective."""
    if operator.triangle:
        return operator.triangle.galerkin_product(prolongation)
    return prolongation.transposeMatMult(operator.matrix.matMult(prolongation))


def diagonal_blocks(
    operator: Operator, numbers: np.ndarray, sizes: np.ndarray
) -> Iterator[np.ndarray]:
    """Dense submatrices, complete on and below the diagonal. The call is collective.

    Args:
        operator: It must be assembled.
        numbers: The unknowns of one block after another. They may be any rank's. A block has all
            unknowns of a node or none, in ascending order.
        sizes: How many each block has.
    """
    if operator.triangle:
        return operator.triangle.diagonal_blocks(numbers, sizes)
    matrix, unknowns, ends = operator.matrix, operator.unknowns, np.cumsum(sizes)
    local, starts = numbers - unknowns.start, ends - sizes
    foreign = np.concatenate([[0], np.cumsum((local < 0) | (local >= unknowns.size))])
    shared = foreign[ends] > foreign[starts]
    in_shared = np.repeat(shared, sizes)
    # Only rows near other ranks are copied.
    border, local[in_shared] = np.unique(numbers[in_shared], return_inverse=True)
    own = matrix.getDiagonalBlock()
    near = matrix.createSubMatrices([index_set(border)])[0] if matrix.comm.size > 1 else own
    rows = local.astype(PETSc.IntType)
    return (
        _lower_triangle(near if is_shared else own, rows[start:end])
        for start, end, is_shared in zip(starts, ends, shared, strict=True)
    )


def _lower_triangle(matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    block = np.zeros((len(rows), len(rows)))
    for start in range(0, len(rows), _STRIP):
        stop = start + _STRIP
        block[start:stop, :stop] = matrix.getValues(rows[start:stop], rows[:stop])
    return block
