"""The coarse space: a Taylor polynomial of degree m + 1 at each vertex.

A DOF takes the sum, over its entity's vertices, of the vertex's barycentric coordinate at
the DOF's point times the functional of the vertex's polynomial. Global polynomials of that
degree are reproduced, and no coarser mesh is needed.
"""

import numpy as np
import scipy.sparse
import scipy.special
from petsc4py import PETSc

from ..._combinatorics.multiindex import multiindices
from ..._simplex.functionals import Block
from ..._simplex.geometry import normal_frames
from ..._simplex.powers import symmetric_powers
from .._assembly.unknowns import Unknowns
from .._base.parallel import offset, share
from .._spaces.fields import SmoothField


def prolongation(field: SmoothField, unknowns: Unknowns) -> PETSc.Mat:
    """The matrix from coarse unknowns to the free unknowns. Collective."""
    degree = min(field.smoothness + 1, field.element.radius(0))
    monomials = np.concatenate([multiindices(field.dim, order) for order in range(degree + 1)])
    taylor = field.entity_indices(0, slice(None))[:, :, : len(monomials)]
    # Only free vertex DOFs give coarse unknowns, which keeps these linearly independent.
    free = unknowns.constraints[0].free[taylor]
    vertex_map = field.geometry.topology.index_map(0)
    size = int(free[: vertex_map.size_local].sum())
    numbers = offset(unknowns.comm, size) + np.cumsum(free).reshape(free.shape) - 1
    numbers = share(vertex_map, np.where(free, numbers, -1))
    polynomials = _admissible(unknowns, taylor, free)
    points, triples = field.geometry.vertex_points(), []
    for d in field.layout.occupied:
        owned = np.arange(field.geometry.topology.index_map(d).size_local)
        vertices = field.entity_vertices(d)[owned]
        fine = unknowns.numbers[0][field.entity_indices(d, owned)]
        for block in field.layout.blocks_of_dim(d):
            for corner, vertex in enumerate(vertices.T if block.order <= degree else ()):
                values = (
                    _functionals(block, points[vertices], corner, monomials)[:, None]
                    @ polynomials[vertex]
                )
                rows, columns = np.broadcast_arrays(
                    fine[:, :, block.entity_dofs, None], numbers[vertex][:, :, None]
                )
                kept = (rows >= 0) & (values != 0)
                triples.append((values[kept], rows[kept] - unknowns.start, columns[kept]))
    values, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    total = unknowns.comm.allreduce(size)
    local = scipy.sparse.csr_array((values, (rows, columns)), (unknowns.size, total))
    arrays = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    sizes = ((unknowns.size, unknowns.total), (size, total))
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=unknowns.comm)


def _admissible(unknowns: Unknowns, taylor: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(vertex, component, monomial, coarse unknown): polynomials that meet the conditions."""
    constraint, columns = unknowns.constraints[0], []
    for monomial in range(taylor.shape[2]):
        array = np.zeros(constraint.field.size)
        array[taylor[:, :, monomial]] = free[:, :, monomial]
        constraint.extend(array)
        columns.append(array[taylor])
    return np.stack(columns, axis=3)


def _functionals(
    block: Block, corners: np.ndarray, corner: int, monomials: np.ndarray
) -> np.ndarray:
    """A block's weighted functionals (entity, dof, monomial) of (x - corner)^α / α!."""
    offsets = block.points @ (corners - corners[:, corner, None])
    left = monomials - multiindices(corners.shape[2], block.order)[:, None]
    powers = offsets[..., None] ** np.arange(monomials.max() + 1)
    powers /= scipy.special.factorial(np.arange(monomials.max() + 1))
    derivatives = np.all(left >= 0, axis=2) * block.points[:, corner, None, None]
    for axis in range(corners.shape[2]):
        derivatives = derivatives * powers[:, :, axis, np.maximum(left[:, :, axis], 0)]
    along_frame = symmetric_powers(normal_frames(corners), block.order)[-1][:, None] @ derivatives
    return along_frame.reshape(len(corners), block.coefficients.size, len(monomials))
