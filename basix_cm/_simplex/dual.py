"""The map T from DOFs to Bernstein coefficients, on a batch of cells.

The functionals of an entity at order s read only the coefficients within distance s of it,
so T follows by forward substitution. Along the heights w_j = v_j - (foot of v_j on the
entity) instead of the normal frame, a diagonal block is the same point matrix on every
cell, and nothing is inverted per cell or depends on the cell's size.
"""

from collections.abc import Iterator
from math import perm
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from .._combinatorics.cache import cached
from .._combinatorics.family import Entity, Member, complement
from .._combinatorics.index_sets import lattice_points
from .._combinatorics.multiindex import multiindices, position
from . import bernstein
from .block_matrix import BlockMatrix, vertex_columns
from .functionals import Block, layout
from .geometry import barycentric_coordinates, normal_frames
from .powers import symmetric_powers


class DualBasis:
    """T in factors, for simplices (cell, vertex, coordinate). Index it to select cells."""

    def __init__(self, element: Member, vertices: np.ndarray) -> None:
        self._element = element
        self._layout = layout(element)
        self._cells = len(vertices)
        # Derivatives along the heights, in terms of DOFs and of barycentric derivatives.
        self._from_dofs: dict[Block, np.ndarray] = {}
        self._from_barycentric: dict[Block, np.ndarray] = {}
        for entity, blocks in self._layout.blocks.items():
            if blocks:
                self._factorise(vertices, entity, blocks)

    def _factorise(self, vertices: np.ndarray, entity: Entity, blocks: list[Block]) -> None:
        dim, degree, _ = self._element
        off, highest = list(complement(dim, entity)), blocks[-1].order
        corners, others = vertices[:, entity], vertices[:, off]
        heights = others - corners[:, :1]
        if len(entity) > 1:
            barycentric = np.zeros((self._cells, len(off), dim + 1))
            if off:
                heights = heights @ normal_frames(corners).mT
                barycentric[:, range(len(off)), off] = 1
                barycentric[:, :, entity] = -barycentric_coordinates(corners, others)
            powers = symmetric_powers(barycentric, highest)
            self._from_barycentric.update((block, powers[block.order]) for block in blocks)
        powers = symmetric_powers(heights, highest)
        for block in blocks:
            self._from_dofs[block] = powers[block.order] / float(perm(degree, block.order))

    def __getitem__(self, cells: np.ndarray) -> "DualBasis":
        part = object.__new__(DualBasis)
        part._element, part._layout, part._cells = self._element, self._layout, len(cells)
        part._from_dofs = {b: a[cells] for b, a in self._from_dofs.items()}
        part._from_barycentric = {b: a[cells] for b, a in self._from_barycentric.items()}
        return part

    def matrix(self) -> BlockMatrix:
        """T itself, with rows in the order of `Layout.coefficients`."""
        functionals, vertices = self._layout, self._vertex_matrices()
        split = vertices.shape[1] * vertices.shape[2]
        # A row first holds what it takes from earlier coefficients, and then the same in DOFs.
        rest = np.empty((self._cells, functionals.size - split, functionals.size))
        for block, weights in self._from_barycentric.items():
            table = _carrying_table(self._element, block.entity, block.order)
            own = rest[:, block.dofs.start - split : block.dofs.stop - split]
            np.matmul(
                weights[:, None],
                table,
                out=own.reshape(-1, *block.coefficients.shape, functionals.size),
            )
        carried = rest[:, :, split:].copy()
        rest[:, :, :split], rest[:, :, split:] = vertex_columns(rest, vertices), 0

        def substitute(first: int, start: int, stop: int) -> None:
            """Into the rows from `start` to `stop`, those from `first` to `start`."""
            if first < start < stop:
                rows, earlier = (
                    slice(start - split, stop - split),
                    slice(first - split, start - split),
                )
                rest[:, rows, :start] += carried[:, rows, earlier] @ rest[:, earlier, :start]

        for entity_dim, peers in enumerate(functionals.entities[1:], start=1):
            # Among entities of one dimension, none reads another's coefficients.
            substitute(split, functionals.dofs[peers[0]].start, functionals.dofs[peers[-1]].stop)
            for block in (block for entity in peers for block in functionals.blocks[entity]):
                start, stop = block.dofs.start, block.dofs.stop
                substitute(functionals.dofs[block.entity].start, start, stop)
                inverse = _point_matrix(self._element, entity_dim, block.order).inverse
                diagonal = inverse[:, None, :, None] * self._from_dofs[block][:, None, :, None]
                rest[:, start - split : stop - split, start:stop] = diagonal.reshape(
                    -1, stop - start, stop - start
                )
        return BlockMatrix(vertices, rest)

    def _vertex_matrices(self) -> np.ndarray:
        dim, taylor = self._element.dim, _taylor_matrix(self._element.dim, self._element.radius(0))
        matrices = np.empty((self._cells, dim + 1, *taylor.shape))
        for vertex in range(dim + 1):
            for block in self._layout.blocks[vertex,]:
                columns = block.entity_dofs
                np.matmul(
                    taylor[:, columns], self._from_dofs[block], out=matrices[:, vertex, :, columns]
                )
        return matrices

    def apply(self, dofs: np.ndarray) -> np.ndarray:
        """T times DOFs (cell, dof, column); faster and more accurate than through `matrix`."""
        result = np.zeros(dofs.shape)
        for block, rows, taylor in self._vertex_blocks():
            result[:, rows] += taylor @ (self._from_dofs[block] @ dofs[:, block.dofs])
        for block, points, stencil in self._higher_blocks():
            own = dofs[:, block.dofs].reshape(self._cells, *block.coefficients.shape, dofs.shape[2])
            missing = self._from_dofs[block][:, None] @ own
            # What the coefficients found so far already give to these derivatives.
            known = (points.values @ result[:, stencil]).transpose(0, 2, 1, 3)
            missing -= self._from_barycentric[block][:, None] @ known
            result[:, block.coefficients] = points.solve(missing)
        return result

    def apply_transpose(self, moments: np.ndarray) -> np.ndarray:
        """Tᵀ times (cell, coefficient, column)."""
        moments, result = moments.copy(), np.empty(moments.shape)
        for block, points, stencil in reversed(list(self._higher_blocks())):
            own = points.solve(moments[:, block.coefficients], transpose=True)
            dofs = self._from_dofs[block].mT[:, None] @ own
            result[:, block.dofs] = dofs.reshape(result[:, block.dofs].shape)
            weights = self._from_barycentric[block].mT[:, None] @ own
            spread = np.tensordot(weights, points.values, (1, 0)).mT
            # Rows of a stencil overlap each other, but none repeats a coefficient.
            for gamma, rows in enumerate(stencil):
                moments[:, rows] -= spread[:, gamma]
        for block, rows, taylor in self._vertex_blocks():
            result[:, block.dofs] = self._from_dofs[block].mT @ (taylor.T @ moments[:, rows])
        return result

    def _vertex_blocks(self) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        for vertex in self._layout.entities[0]:
            blocks = self._layout.blocks[vertex]
            rows = np.concatenate([block.coefficients.ravel() for block in blocks])
            taylor = _taylor_matrix(self._element.dim, self._element.radius(0))
            for block in blocks:
                first = block.entity_dofs.start
                yield block, rows[first:], taylor[first:, block.entity_dofs]

    def _higher_blocks(self) -> Iterator[tuple[Block, "_PointMatrix", np.ndarray]]:
        dim, degree, _ = self._element
        for block in self._from_barycentric:
            points = _point_matrix(self._element, len(block.entity) - 1, block.order)
            yield block, points, bernstein.stencil(dim, degree, block.order, block.entity)


class _PointMatrix(NamedTuple):
    """An entity's Bernstein values B at a block's points; P is the part the block determines."""

    values: np.ndarray
    factors: tuple[np.ndarray, np.ndarray]
    inverse: np.ndarray

    def solve(self, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """P⁻¹ along the second axis. Multiplying by the inverse would square the error."""
        if len(self.inverse) == 1:
            return right * self.inverse
        last = np.moveaxis(right, 1, -1)
        columns = last.reshape(-1, last.shape[-1]).T
        solution = scipy.linalg.lu_solve(self.factors, columns, int(transpose), check_finite=False)
        return np.moveaxis(solution.T.reshape(last.shape), -1, 1)


@cached
def _taylor_matrix(dim: int, radius: int) -> np.ndarray:
    """Coefficients near a vertex from its edge derivatives: binomials, so nothing cancels."""
    orders = np.concatenate([multiindices(dim, s) for s in range(radius + 1)])
    matrix = np.ones((len(orders), len(orders)))
    pascal = np.rint(scipy.special.comb(*np.ogrid[: radius + 1, : radius + 1]))
    for entries in orders.T:
        matrix *= pascal[entries[:, None], entries]
    return matrix


@cached
def _point_matrix(element: Member, entity_dim: int, order: int) -> _PointMatrix:
    points, degree = lattice_points(element, entity_dim, order), element.degree - order
    values = bernstein.tabulate(degree, points / degree)
    factors = scipy.linalg.lu_factor(values[:, position(points)])
    return _PointMatrix(values, factors, scipy.linalg.lu_solve(factors, np.eye(len(points))))


@cached
def _carrying_table(element: Member, entity: Entity, order: int) -> np.ndarray:
    """-P⁻¹B spread over the stencil: (point, γ, coefficient in the order of the DOFs)."""
    points = _point_matrix(element, len(entity) - 1, order)
    stencil = bernstein.stencil(element.dim, element.degree, order, entity)
    columns = np.argsort(layout(element).coefficients)[stencil]
    table = np.zeros((len(stencil), len(points.values), element.size))
    table[np.arange(len(stencil))[:, None], :, columns] = -scipy.linalg.lu_solve(
        points.factors, points.values
    ).T
    return np.ascontiguousarray(table.swapaxes(0, 1))
