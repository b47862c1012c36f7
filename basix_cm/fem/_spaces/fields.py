"""Smooth and stock spaces alike, as a map from DOFs to Bernstein coefficients on each cell."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx.fem
import numpy as np
import ufl

from ..._combinatorics.family import ElementParameters
from ..._combinatorics.multiindex import count
from ..._simplex import bernstein
from ..._simplex.block_matrix import BlockMatrix
from ..._simplex.dual import DualBasis
from ..._simplex.functionals import layout
from .._base.geometry import Geometry
from .._base.parallel import local_size, share, shared_communicator
from .._base.shapes import OrientedCells, bernstein_coefficients
from .continuity import InterfaceContinuity
from .dofmap import DofMap
from .junctions import facets_at_junctions
from .skeleton import Skeleton

#: In 3D, for more DOFs of cells than this, the factors of the basis are not worth their memory.
_KEPT_CELL_DOFS = 2 * 10**6


class _Reference(NamedTuple):
    """A stock basis (coefficient, dof), with the methods of `DualBasis`."""

    matrix: np.ndarray

    def apply(self, dofs: np.ndarray) -> np.ndarray:
        return np.tensordot(dofs, self.matrix, (1, 1)).mT

    def apply_transpose(self, moments: np.ndarray) -> np.ndarray:
        return np.tensordot(moments, self.matrix, (1, 0)).mT


class CellMap:
    """The map from a field's array to the polynomials on some cells, for repeated use."""

    def __init__(self, field: "Field", side: OrientedCells) -> None:
        #: Positions (cell, dof, component) in the array.
        self.indices = field.indices(side.cells)
        self._basis, codes = field._basis_in_factors(side.cells), field._codes(side)
        self._order: tuple[np.ndarray, np.ndarray] | None = None
        if np.any(codes != bernstein.permutation_codes(np.arange(field.dim + 1))):
            table = bernstein.permutations_table(field.dim, field.degree)
            self._order = np.arange(len(codes))[:, None], table[codes]

    @property
    def nbytes(self) -> int:
        return 2 * self.indices.nbytes + getattr(self._basis, "nbytes", 0)

    def polynomials(self, array: np.ndarray) -> np.ndarray:
        return self.of_dofs(array[self.indices])

    def of_dofs(self, dofs: np.ndarray) -> np.ndarray:
        """The coefficients (cell, coefficient, column) for DOFs (cell, dof, column)."""
        native = self._basis.apply(dofs)
        return native[self._order] if self._order else native

    def test(self, moments: np.ndarray) -> np.ndarray:
        native = moments
        if self._order:
            native = np.empty_like(moments)
            native[self._order] = moments
        return self._basis.apply_transpose(native)


class Field(ABC):
    """The polynomials of a space, for cells whose vertices come in any order."""

    dim: int
    degree: int
    #: The number of scalar copies of the element.
    components: int
    #: The highest derivative that is single-valued everywhere; -1 if even values jump.
    smoothness: int
    dofmap: DofMap
    comm: MPI.Comm
    #: Where the DOFs of each node begin, among those of a cell.
    runs: np.ndarray
    #: The coefficient in each row of `basis`, for vertices in their native order.
    _rows: np.ndarray

    @cached_property
    def size(self) -> int:
        """The length of a function's local array."""
        return local_size(self.dofmap.index_map) * self.dofmap.index_map_bs

    @cached_property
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

    def polynomials(self, array: np.ndarray, side: OrientedCells) -> np.ndarray:
        """A function's coefficients (cell, coefficient, component)."""
        return CellMap(self, side).polynomials(array)

    def coefficient_order(self, side: OrientedCells) -> np.ndarray:
        """(cell, row): the coefficient in each row of `basis`; one cell if all agree."""
        codes = self._codes(side)
        shared = codes[:1] if np.all(codes == codes[:1]) else codes
        table = bernstein.permutations_table(self.dim, self.degree)
        return np.argsort(table[shared], axis=1)[:, self._rows]

    def test(self, moments: np.ndarray, side: OrientedCells) -> np.ndarray:
        """Moments against the basis (cell, dof, component), from those against Bernstein's."""
        return CellMap(self, side).test(moments)

    def _codes(self, side: OrientedCells) -> np.ndarray:
        return bernstein.permutation_codes(self._native_positions(side))

    @abstractmethod
    def basis(self, cells: np.ndarray) -> BlockMatrix:
        """The coefficients of the basis functions; see `coefficient_order`."""

    @abstractmethod
    def families(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs of DOFs that always couple alike: those of each cell, their starts and lengths."""

    @abstractmethod
    def _native_positions(self, side: OrientedCells) -> np.ndarray: ...

    @abstractmethod
    def _basis_in_factors(self, cells: np.ndarray) -> DualBasis | _Reference: ...


class SmoothField(Field):
    """A C^m space. Its basis is built on each cell with the vertices sorted by their keys.

    With interfaces, its arrays hold the DOFs of all copies, and a function's only those that are
    independent; see `expanded` and `stored`.
    """

    def __init__(
        self,
        geometry: Geometry,
        element: ElementParameters,
        components: int,
        interfaces: np.ndarray,
    ) -> None:
        self.geometry, self.element = geometry, element
        #: (cell, opposite vertex): the user's interfaces, and those with the ones at junctions.
        self.declared = declared = interfaces
        if element.smoothness:
            interfaces = declared | facets_at_junctions(geometry, declared)
        self.interfaces = interfaces
        self.skeleton, order = Skeleton(geometry, interfaces), np.argsort(geometry.keys, axis=1)
        self.dofmap = dofmap = DofMap(self.skeleton, layout(element), order, components)
        self.continuity: InterfaceContinuity | None = None
        if self.skeleton.has_interfaces:
            self.continuity = InterfaceContinuity(
                geometry, self.skeleton, interfaces, declared, layout(element), dofmap
            )
        self.comm = geometry.comm
        #: For each set of weak conditions, the latest data, and the traces that functions had.
        self.recent_traces: dict[bytes, tuple[deque[np.ndarray], deque[np.ndarray]]] = {}
        self.dim, self.degree, self.smoothness = element
        self.layout, self.components = layout(element), dofmap.bs
        self.sorted_cells = OrientedCells(np.arange(len(order)), order)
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

    def expanded(self, array: np.ndarray) -> np.ndarray:
        """The field's array for a function's."""
        if not self.continuity:
            return array
        values = np.zeros((len(self.continuity.independent), self.components))
        values[self.continuity.independent] = array.reshape(-1, self.components)
        return (self.continuity.extension @ values).ravel()

    def stored(self, array: np.ndarray) -> np.ndarray:
        """A function's array for the field's."""
        return (
            array[np.repeat(self.continuity.independent, self.components)]
            if self.continuity
            else array
        )

    def entity_corners(self, entity_dim: int) -> np.ndarray:
        """The sorted corners (node, vertex, coordinate) of each owned and ghost node."""
        corners = self.geometry.corners(self.sorted_cells)[:, self.layout.entities[entity_dim]]
        return self._by_family(entity_dim, corners)

    def entity_vertices(self, entity_dim: int) -> np.ndarray:
        """The nodes (node, vertex) at those corners, in the same sector. Collective."""
        vertices = self.cell_entities[0][:, self.layout.entities[entity_dim]]
        if not self.continuity:
            return self._by_family(entity_dim, vertices)
        # A copy may lie in none of this rank's cells.
        firsts = self.skeleton.firsts[0][vertices]
        known = np.zeros((len(self.first_dofs[entity_dim]), entity_dim + 2), dtype=np.intp)
        known[self.cell_entities[entity_dim]] = np.insert(vertices - firsts, 0, 1, axis=2)
        known = share(self.skeleton.index_maps[entity_dim], known, add_ghosts=True)
        return self._by_family(entity_dim, firsts) + known[:, 1:] // known[:, :1]

    def _by_family(self, entity_dim: int, values: np.ndarray) -> np.ndarray:
        """From (cell, entity, ...) to (node, ...), for what all copies have in common."""
        firsts = self.skeleton.firsts[entity_dim]
        result = np.empty((len(firsts), *values.shape[2:]), values.dtype)
        result[firsts[self.cell_entities[entity_dim]]] = values
        return result[firsts]

    def entity_indices(self, entity_dim: int, entities: np.ndarray | slice) -> np.ndarray:
        """Positions (entity, component, dof) in a function's array."""
        dofs = self.first_dofs[entity_dim][entities, None] + np.arange(
            self.layout.counts[entity_dim]
        )
        return dofs[:, None] * self.components + np.arange(self.components)[:, None]

    def families(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts: list[np.ndarray] = []
        of_cells, lengths = [], []
        for d in self.layout.occupied:
            firsts, family = np.unique(self.skeleton.firsts[d], return_inverse=True)
            of_cells.append(family[self.cell_entities[d]] + sum(map(len, starts)))
            starts.append(self.first_dofs[d][firsts] * self.components)
            lengths.append(
                self.skeleton.copies[d][firsts] * self.layout.counts[d] * self.components
            )
        return np.hstack(of_cells), np.concatenate(starts), np.concatenate(lengths)

    def _native_positions(self, side: OrientedCells) -> np.ndarray:
        return self._positions[side.cells[:, None], side.order]

    def basis(self, cells: np.ndarray) -> BlockMatrix:
        return self._basis_in_factors(cells).matrix()

    def _basis_in_factors(self, cells: np.ndarray) -> DualBasis:
        if len(self._positions) * self.layout.size > _KEPT_CELL_DOFS and self.dim > 2:
            return DualBasis(self.element, self.geometry.corners(self.sorted_cells.select(cells)))
        return self._dual[cells]


class StockField(Field):
    """A stock space of Lagrange type, whose basis is the same on every cell."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        element = space.ufl_element()
        self.dim, self.degree = space.mesh.topology.dim, element.embedded_superdegree
        self.comm, self.dofmap, self.components = (
            shared_communicator(space.mesh.comm),
            space.dofmap,
            element.block_size,
        )
        self.smoothness = 0 if element.is_real or element in ufl.H1 else -1
        self._element = element.basix_element
        self.runs, self._rows = np.arange(self._element.dim), np.arange(self.polynomials_per_cell)

    @cached_property
    def _reference(self) -> np.ndarray:
        return bernstein_coefficients(self._element)

    def families(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts = np.arange(0, self.size, self.dofmap.bs)
        return self._list, starts, np.full(len(starts), self.dofmap.bs)

    def _native_positions(self, side: OrientedCells) -> np.ndarray:
        return side.order

    def basis(self, cells: np.ndarray) -> BlockMatrix:
        dense = np.broadcast_to(self._reference, (len(cells), *self._reference.shape))
        return BlockMatrix(np.empty((len(cells), 0, 0, 0)), dense)

    def _basis_in_factors(self, cells: np.ndarray) -> _Reference:
        return _Reference(self._reference)


def is_lagrange_type(space: dolfinx.fem.FunctionSpace) -> bool:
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
