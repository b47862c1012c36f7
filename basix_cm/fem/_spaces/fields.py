"""Smooth and stock spaces alike, as a map from DOFs to Bernstein coefficients on each cell."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import permutations
from typing import Any

import basix
import numpy as np
import ufl

from ..._combinatorics.cache import cached
from ..._combinatorics.family import Member
from ..._combinatorics.multiindex import count, multiindices, position
from ..._simplex import bernstein
from ..._simplex.block_matrix import BlockMatrix
from ..._simplex.dual import DualBasis
from ..._simplex.functionals import layout
from ..._simplex.projection import projection
from .._base.geometry import Geometry, Side
from .._base.parallel import lasting, local_size
from .dofmap import DofMap


class Field(ABC):
    """The polynomials of a space, for cells whose vertices come in any order."""

    dim: int
    degree: int
    #: The number of scalar copies of the element.
    components: int
    #: The highest derivative that is single-valued everywhere; -1 if even values jump.
    smoothness: int
    dofmap: Any
    comm: Any
    #: Where the DOFs of each node begin, among those of a cell.
    runs: np.ndarray
    #: The coefficient in each row of `basis`, for vertices in their native order.
    _rows: np.ndarray

    @property
    def size(self) -> int:
        """The length of a function's local array."""
        return local_size(self.dofmap.index_map) * self.dofmap.index_map_bs

    @property
    def polynomials_per_cell(self) -> int:
        return count(self.dim + 1, self.degree)

    @property
    def owned(self) -> int:
        return self.dofmap.index_map.size_local * self.dofmap.index_map_bs

    @cached_property
    def _list(self) -> np.ndarray:
        return self.dofmap.list

    def indices(self, cells: np.ndarray) -> np.ndarray:
        """Positions (cell, dof, component) in a function's array."""
        bs = self.dofmap.bs
        unrolled = self._list[cells][:, :, None].astype(np.intp) * bs + np.arange(bs)
        return unrolled.reshape(
            len(cells), self._list.shape[1] * bs // self.components, self.components
        )

    def polynomials(self, array: np.ndarray, side: Side) -> np.ndarray:
        """A function's coefficients (cell, coefficient, component)."""
        return self._apply(side.cells, array[self.indices(side.cells)])[self._reordering(side)]

    def coefficient_order(self, side: Side) -> np.ndarray:
        """(cell, row): the coefficient in each row of `basis`; one cell if all agree."""
        codes = self._codes(side)
        shared = codes[:1] if np.all(codes == codes[0]) else codes
        return np.argsort(_permuted(self.dim, self.degree)[shared], axis=1)[:, self._rows]

    def test(self, moments: np.ndarray, side: Side) -> np.ndarray:
        """Moments against the basis (cell, dof, component), from those against Bernstein's."""
        native = np.empty_like(moments)
        native[self._reordering(side)] = moments
        return self._apply_transpose(side.cells, native)

    def _codes(self, side: Side) -> np.ndarray:
        return self._native_positions(side) @ (self.dim + 1) ** np.arange(self.dim + 1)

    def _reordering(self, side: Side) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(side.cells))[:, None], _permuted(self.dim, self.degree)[
            self._codes(side)
        ]

    @abstractmethod
    def basis(self, cells: np.ndarray) -> BlockMatrix:
        """The coefficients of the basis functions; see `coefficient_order`."""

    @abstractmethod
    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs of DOFs that always couple alike: those of each cell, their starts and lengths."""

    @abstractmethod
    def _native_positions(self, side: Side) -> np.ndarray: ...

    @abstractmethod
    def _apply(self, cells: np.ndarray, dofs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _apply_transpose(self, cells: np.ndarray, moments: np.ndarray) -> np.ndarray: ...


class SmoothField(Field):
    """A C^m space. Its basis is built on each cell with the vertices in `order`."""

    def __init__(
        self, geometry: Geometry, element: Member, order: np.ndarray, dofmap: DofMap
    ) -> None:
        self.geometry, self.element, self.dofmap = geometry, element, dofmap
        self.comm = geometry.comm
        self.dim, self.degree, self.smoothness = element
        self.layout, self.components = layout(element), dofmap.bs
        self.sorted_cells = Side(np.arange(len(order)), order)
        #: By dimension: the entities (cell, entity), and the first DOF of each entity.
        self.cell_entities, self.first_dofs = dofmap._entities, dofmap._first
        self.runs = np.array([s.start for s in self.layout.dofs.values() if s.start < s.stop])
        self._positions, self._rows = np.argsort(order, axis=1), self.layout.coefficients

    @cached_property
    def _dual(self) -> DualBasis:
        return DualBasis(self.element, self.geometry.corners(self.sorted_cells))

    def cell_batches(self, cells: int | None = None) -> Iterator[np.ndarray]:
        """The first `cells` cells, or all, in batches that bound the memory."""
        numbers, step = self.sorted_cells.cells[:cells], 1 + 10**5 // self.layout.size
        return (numbers[start : start + step] for start in range(0, len(numbers), step))

    def entity_vertices(self, entity_dim: int) -> np.ndarray:
        """The vertices (entity, vertex) of each owned and ghost entity, in sorted order."""
        vertices = np.empty((len(self.first_dofs[entity_dim]), entity_dim + 1), dtype=np.intp)
        local = self.layout.entities[entity_dim]
        vertices[self.cell_entities[entity_dim]] = self.cell_entities[0][:, local]
        return vertices

    def entity_indices(self, entity_dim: int, entities: Any) -> np.ndarray:
        """Positions (entity, component, dof) in a function's array."""
        dofs = self.first_dofs[entity_dim][entities, None] + np.arange(
            self.layout.counts[entity_dim]
        )
        return dofs[:, None] * self.components + np.arange(self.components)[:, None]

    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dims = self.layout.occupied
        sizes = [len(self.first_dofs[d]) for d in dims]
        offsets = np.cumsum([0, *sizes])
        of_cells = np.hstack([self.cell_entities[d] + offsets[j] for j, d in enumerate(dims)])
        starts = np.concatenate([self.first_dofs[d] for d in dims])
        lengths = np.repeat(np.array(self.layout.counts)[dims], sizes)
        return of_cells, starts * self.components, lengths * self.components

    def _native_positions(self, side: Side) -> np.ndarray:
        return self._positions[side.cells[:, None], side.order]

    def basis(self, cells: np.ndarray) -> BlockMatrix:
        return self._dual[cells].matrix()

    def _apply(self, cells: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        return self._dual[cells].apply(dofs)

    def _apply_transpose(self, cells: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return self._dual[cells].apply_transpose(moments)


class StockField(Field):
    """A stock space of Lagrange type, whose basis is the same on every cell."""

    def __init__(self, space: Any) -> None:
        element = space.ufl_element()
        self.dim, self.degree = space.mesh.topology.dim, element.embedded_superdegree
        self.comm, self.dofmap, self.components = (
            lasting(space.mesh.comm),
            space.dofmap,
            element.block_size,
        )
        self.smoothness = 0 if element.is_real or element in ufl.H1 else -1
        self._element = element.basix_element
        self.runs, self._rows = np.arange(self._element.dim), np.arange(self.polynomials_per_cell)

    @cached_property
    def _reference(self) -> np.ndarray:
        complete = self._element.dim == self.polynomials_per_cell
        if complete and self._element.interpolation_is_identity:
            # Tabulating would take Basix far longer, at high degree, than this inverse.
            return np.linalg.inv(bernstein.tabulate(self.degree, barycentric(self._element.points)))
        fit = projection(self.dim, self.degree, self.degree)
        points = np.ascontiguousarray(fit.points[:, 1:])
        return fit(self._element.tabulate(0, points)[0, :, :, 0].T).T

    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts = np.arange(0, self.size, self.dofmap.bs)
        return self._list, starts, np.full(len(starts), self.dofmap.bs)

    def _native_positions(self, side: Side) -> np.ndarray:
        return side.order

    def basis(self, cells: np.ndarray) -> BlockMatrix:
        dense = np.broadcast_to(self._reference, (len(cells), *self._reference.shape))
        return BlockMatrix(np.empty((len(cells), 0, 0, 0)), dense)

    def _apply(self, cells: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        return np.tensordot(dofs, self._reference, (1, 1)).mT

    def _apply_transpose(self, cells: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return np.tensordot(moments, self._reference, (1, 0)).mT


def is_lagrange_type(space: Any) -> bool:
    """Whether a stock space is mapped by composition alone, with DOFs at most permuted."""
    element = space.ufl_element()
    return not (
        element.is_mixed
        or element.is_quadrature
        or element.map_type != basix.MapType.identity
        or element.basix_element.value_size != 1
        or element.basix_element.interpolation_nderivs
        or space.element.needs_dof_transformations
    )


def barycentric(reference_points: np.ndarray) -> np.ndarray:
    """Barycentric coordinates of points (point, coordinate) of Basix's reference cell."""
    return np.column_stack([1 - reference_points.sum(axis=1), reference_points])


@cached
def _permuted(dim: int, degree: int) -> np.ndarray:
    """For each permutation of the vertices, by its code, where each coefficient comes from."""
    indices = multiindices(dim + 1, degree)
    table = np.zeros(((dim + 1) ** (dim + 1), len(indices)), dtype=np.intp)
    for permutation in permutations(range(dim + 1)):
        code = np.dot(permutation, (dim + 1) ** np.arange(dim + 1))
        table[code] = position(indices[:, np.argsort(permutation)])
    return table
