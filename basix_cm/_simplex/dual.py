"""The map T from DOFs to Bernstein coefficients, on a batch of cells.

The functionals are those of [Zhang 2022]; see `functionals`. For u = Σ c_α B_α of degree k,
the derivative of multi-order β and order s, at a point x of an entity, is

    D^β u(x) = k! / (k - s)! · Σ_γ W[β, γ] Σ_δ c_(γ+δ) B_δ(x),

with |γ| = s, δ on the entity, and W the symmetric power of the directions in barycentric terms.
It reads only the coefficients within distance s of the entity, so T follows by forward
substitution. Along the heights w_j = v_j - (foot of v_j on the entity) instead of the normal frame,
a diagonal block is the same point matrix P = B_δ(x) on every cell, and nothing is inverted per cell
or depends on the cell's size. Entities of one dimension read none of each other's coefficients, so
each step of the substitution takes them all.
"""

from math import perm
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

from .._combinatorics.cache import cached
from .._combinatorics.family import ElementParameters, complement
from .._combinatorics.index_sets import lattice_points
from .._combinatorics.multiindex import multiindices, position
from . import bernstein
from .block_matrix import BlockMatrix, vertex_columns
from .functionals import layout
from .geometry import barycentric_coordinates, normal_frames
from .powers import powers_with_cells_last


class DualBasis:
    """T in factors, for simplices (cell, vertex, coordinate). Index it to select cells."""

    def __init__(self, element: ElementParameters, vertices: np.ndarray) -> None:
        self._element = element
        self._layout = layout(element)
        self._cells = len(vertices)
        # By entity dimension and order, (β, ·, entity, cell): derivatives along the heights, in
        # terms of DOFs and of barycentric derivatives. With cells last, all inner loops are long.
        self._from_dofs: dict[tuple[int, int], np.ndarray] = {}
        self._from_barycentric: dict[tuple[int, int], np.ndarray] = {}
        for entity_dim in self._layout.occupied:
            self._factorise(vertices, entity_dim)

    def _factorise(self, vertices: np.ndarray, entity_dim: int) -> None:
        dim, degree, _ = self._element
        on = np.array(peers := self._layout.entities[entity_dim])
        off = np.array([complement(dim, entity) for entity in peers], dtype=int)
        orders = [block.order for block in self._layout.blocks_of_dim(entity_dim)]
        shape = (len(peers), self._cells)
        corners, others = (
            vertices[:, part].swapaxes(0, 1).reshape(shape[0] * shape[1], part.shape[1], dim)
            for part in (on, off)
        )
        heights = others - corners[:, :1]
        if entity_dim:
            barycentric = np.zeros((*shape, off.shape[1], dim + 1))
            if off.size:
                heights = heights @ normal_frames(corners).mT
                feet = barycentric_coordinates(corners, others)
                units = np.eye(dim + 1)
                feet = feet.reshape(*shape, *feet.shape[1:]) @ units[on][:, None]
                barycentric = units[off][:, None] - feet
            directions = barycentric.reshape(len(corners), *barycentric.shape[2:])
            for order, power in _powers(directions, orders, shape):
                self._from_barycentric[entity_dim, order] = power.copy()
        for order, power in _powers(heights, orders, shape):
            self._from_dofs[entity_dim, order] = power / float(perm(degree, order))

    def __getitem__(self, cells: np.ndarray) -> "DualBasis":
        part = object.__new__(DualBasis)
        part._element, part._layout, part._cells = self._element, self._layout, len(cells)
        # A run of cells needs no copy.
        is_run = len(cells) and cells[0] >= 0 and np.all(np.diff(cells) == 1)
        rows = slice(cells[0], cells[-1] + 1) if is_run else cells
        part._from_dofs = {b: _select(a, rows) for b, a in self._from_dofs.items()}
        part._from_barycentric = {b: _select(a, rows) for b, a in self._from_barycentric.items()}
        return part

    @property
    def nbytes(self) -> int:
        """An upper bound; a run of cells shares the factors of the whole."""
        return sum(a.nbytes for a in (*self._from_dofs.values(), *self._from_barycentric.values()))

    def matrix(self) -> BlockMatrix:
        """T itself, with rows in the order of `Layout.coefficients`."""
        functionals, vertices = self._layout, self._vertex_matrices()
        split = vertices.shape[1] * vertices.shape[2]
        # A row first holds what it takes from earlier coefficients, and then the same in DOFs.
        rest = np.empty((self._cells, functionals.size - split, functionals.size))
        for (entity_dim, order), weights in self._from_barycentric.items():
            peers = functionals.entities[entity_dim]
            tables = _carrying_tables(self._element, entity_dim, order)
            for entity, own, table in zip(
                peers, _cells_first(weights).swapaxes(0, 1), tables, strict=True
            ):
                (block,) = (each for each in functionals.blocks[entity] if each.order == order)
                rows = rest[:, block.dofs.start - split : block.dofs.stop - split]
                out = rows.reshape(-1, *block.coefficients.shape, functionals.size)
                np.matmul(own[:, None], table, out=out)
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
            substitute(split, functionals.dofs[peers[0]].start, functionals.dofs[peers[-1]].stop)
            for number, block in (
                (i, b) for i, e in enumerate(peers) for b in functionals.blocks[e]
            ):
                start, stop = block.dofs.start, block.dofs.stop
                substitute(functionals.dofs[block.entity].start, start, stop)
                inverse = _point_matrix(self._element, entity_dim, block.order).inverse
                own = self._from_dofs[entity_dim, block.order][:, :, number].transpose(2, 0, 1)
                diagonal = inverse[:, None, :, None] * own[:, None, :, None]
                rest[:, start - split : stop - split, start:stop] = diagonal.reshape(
                    -1, stop - start, stop - start
                )
        return BlockMatrix(vertices, rest)

    def _vertex_matrices(self) -> np.ndarray:
        dim, taylor = self._element.dim, _taylor_matrix(self._element.dim, self._element.radius(0))
        matrices = np.empty((self._cells, dim + 1, *taylor.shape))
        for block in self._layout.blocks_of_dim(0):
            columns = block.entity_dofs
            own = _cells_first(self._from_dofs[0, block.order])
            np.matmul(taylor[:, columns], own, out=matrices[..., columns])
        return matrices

    def apply(self, dofs: np.ndarray) -> np.ndarray:
        """T times DOFs (cell, dof, column); faster and more accurate than through `matrix`."""
        at_vertices, taylor, orders, steps = _substitution(self._element)
        given = np.ascontiguousarray(dofs.transpose(1, 2, 0))
        result, rest = np.zeros(given.shape), given.shape[1:]
        near = given[: at_vertices.size].reshape(*at_vertices.shape, *rest)
        along_edges = np.empty(near.shape)
        for key, rows in orders:
            np.einsum(
                "bgec,egkc->ebkc", self._from_dofs[key], near[:, rows], out=along_edges[:, rows]
            )
        result[at_vertices] = _times(taylor, along_edges)
        for key, own, coefficients, points, stencil, _ in steps:
            missing = np.einsum("bgec,pegkc->pebkc", self._from_dofs[key], given[own])
            # What the coefficients found so far already give to these derivatives.
            known = _times(points.values, result[stencil])
            missing -= np.einsum("bgec,egpkc->pebkc", self._from_barycentric[key], known)
            result[coefficients] = points.solve(missing)
        return result.transpose(2, 0, 1)

    def apply_transpose(self, moments: np.ndarray) -> np.ndarray:
        """Tᵀ times (cell, coefficient, column)."""
        at_vertices, taylor, orders, steps = _substitution(self._element)
        left = moments.transpose(1, 2, 0).copy()
        result, rest = np.empty(left.shape), left.shape[1:]
        for key, dofs, coefficients, points, stencil, scatter in reversed(steps):
            own = points.solve(left[coefficients], transpose=True)
            result[dofs] = np.einsum("bgec,pebkc->pegkc", self._from_dofs[key], own)
            weights = np.empty((*stencil.shape[:2], len(own), *rest))
            np.einsum("bgec,pebkc->egpkc", self._from_barycentric[key], own, out=weights)
            spread = _times(points.values.T, weights).reshape(scatter.shape[1], left[0].size)
            left -= (scatter @ spread).reshape(left.shape)
        along_edges = _times(taylor.T, left[at_vertices])
        near = result[: at_vertices.size].reshape(*at_vertices.shape, *rest)
        for key, rows in orders:
            np.einsum(
                "bgec,ebkc->egkc", self._from_dofs[key], along_edges[:, rows], out=near[:, rows]
            )
        return result.transpose(2, 0, 1)


def _powers(
    directions: np.ndarray, orders: list[int], shape: tuple[int, int]
) -> list[tuple[int, np.ndarray]]:
    """Some symmetric powers, with the last axis split into entities and cells."""
    powers = powers_with_cells_last(directions, orders[-1])
    return [(s, powers[s].reshape(*powers[s].shape[:2], *shape)) for s in orders]


def _select(factor: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
    return factor[..., cells] if isinstance(cells, slice) else factor.take(cells, axis=3)


def _cells_first(factor: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(factor.transpose(3, 2, 0, 1))


def _times(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """A matrix times the middle axis of (..., ·, column, cell)."""
    *outer, size, columns, cells = array.shape
    product = matrix @ array.reshape(*outer, size, columns * cells)
    return product.reshape(*outer, len(matrix), columns, cells)


class _PointMatrix(NamedTuple):
    """An entity's Bernstein values B at a block's points; P is the part the block determines."""

    values: np.ndarray
    factors: tuple[np.ndarray, np.ndarray]
    inverse: np.ndarray

    def solve(self, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """P⁻¹ along the first axis. Multiplying by the inverse would square the error."""
        if len(self.inverse) == 1 or not right.size:
            return right * self.inverse[0, 0]
        columns = right.reshape(len(right), -1)
        solution, _ = scipy.linalg.lapack.dgetrs(*self.factors, columns, int(transpose))
        return solution.reshape(right.shape)


class _Step(NamedTuple):
    """The blocks of one order on all entities of one dimension."""

    key: tuple[int, int]
    #: Both (point, entity, β).
    dofs: np.ndarray
    coefficients: np.ndarray
    points: _PointMatrix
    #: The coefficients (entity, γ, δ) that they read, and the matrix that adds to those.
    stencil: np.ndarray
    scatter: scipy.sparse.csc_array


class _Substitution(NamedTuple):
    #: The coefficients (vertex, ·) near the vertices, and their Taylor matrix.
    at_vertices: np.ndarray
    taylor: np.ndarray
    #: The key of each order there, and its DOFs on a vertex.
    orders: tuple[tuple[tuple[int, int], slice], ...]
    steps: tuple[_Step, ...]


@cached
def _substitution(element: ElementParameters) -> _Substitution:
    functionals, steps = layout(element), []
    for d in functionals.occupied[1:]:
        for block in functionals.blocks_of_dim(d):
            order, dofs = block.order, functionals.on_peers(block).swapaxes(0, 1).copy()
            stencil = bernstein.stencil(*element[:2], order, tuple(functionals.entities[d]))
            entries = np.ones(stencil.size), stencil.ravel(), np.arange(stencil.size + 1)
            scatter = scipy.sparse.csc_array(entries, (element.size, stencil.size))
            points, coefficients = _point_matrix(element, d, order), functionals.coefficients[dofs]
            steps.append(_Step((d, order), dofs, coefficients, points, stencil, scatter))
    vertices = element.dim + 1
    near = functionals.coefficients[: vertices * functionals.counts[0]].reshape(vertices, -1)
    orders = tuple(((0, block.order), block.entity_dofs) for block in functionals.blocks_of_dim(0))
    return _Substitution(near, _taylor_matrix(element.dim, element.radius(0)), orders, tuple(steps))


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
def _point_matrix(element: ElementParameters, entity_dim: int, order: int) -> _PointMatrix:
    points, degree = lattice_points(element, entity_dim, order), element.degree - order
    values = bernstein.tabulate(degree, points / degree)
    factors = scipy.linalg.lu_factor(values[:, position(points)])
    return _PointMatrix(values, factors, scipy.linalg.lu_solve(factors, np.eye(len(points))))


@cached
def _carrying_tables(element: ElementParameters, entity_dim: int, order: int) -> np.ndarray:
    """-P⁻¹B spread over the stencils: (entity, point, γ, coefficient in the order of the DOFs)."""
    functionals, points = layout(element), _point_matrix(element, entity_dim, order)
    stencil = bernstein.stencil(*element[:2], order, tuple(functionals.entities[entity_dim]))
    entities, gammas = np.ogrid[: len(stencil), : stencil.shape[1], :1][:2]
    tables = np.zeros((len(stencil), len(points.values), stencil.shape[1], element.size))
    columns = np.argsort(functionals.coefficients)[stencil]
    tables[entities, :, gammas, columns] = -points.solve(points.values).T
    return tables
