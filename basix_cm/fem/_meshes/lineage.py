"""The mesh of the children, spread evenly over the ranks, and what they inherit."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from ..._combinatorics.family import entities
from ..._simplex.bernstein import reference_derivatives, tabulate
from ..._simplex.geometry import ROUNDING
from ..._simplex.projection import collapsed_rule
from .._base.parallel import Route, local_size, offset, owners, share
from . import arrays
from .arrays import comm_of
from .blending import lattice
from .splitting import Children

#: The simplex of a child's vertices must hold this share of its volume. The basis is built on
#: that simplex, and loses digits on a cell that lies mostly outside it.
_LEAST_SHARE = 0.1


class _Fetch:
    """Rows of an array that the ranks hold in consecutive blocks, by their global numbers."""

    def __init__(self, mesh: Mesh, held: int, wanted: np.ndarray) -> None:
        starts = np.cumsum([0, *comm_of(mesh).allgather(held)])
        self._route = Route(comm_of(mesh), np.searchsorted(starts, wanted, side="right") - 1)
        self._rows = self._route.send(wanted) - starts[comm_of(mesh).rank]

    def __call__(self, array: np.ndarray) -> np.ndarray:
        return self._route.answer(array[self._rows])


class Lineage:
    """A coarse mesh and the mesh of its children, which fill its cells exactly.

    Vertices are numbered by the input numbers of the coarse ones, and so regardless of the
    partition. Arrays run over the owned and ghost cells of the fine mesh. All is collective.

    Args:
        coarse: The mesh that is divided.
        children: How.
        earlier: The lineage that made `coarse`, if descent is to count from the start of that.
    """

    def __init__(self, coarse: Mesh, children: Children, earlier: "Lineage | None" = None) -> None:
        self._coarse, self._earlier, self.dim = coarse, earlier, coarse.topology.dim
        comm, cell_map, dim = comm_of(coarse), coarse.topology.index_map(self.dim), self.dim
        self._curved, self._bulges = _curved_cells(coarse)
        keys = arrays.entity_keys(coarse, dim)
        pairs = np.sort(keys[children.parents[:, None, None], children.ends], axis=2)
        numbers, total = arrays.dense_numbers(comm, pairs.reshape(-1, 2))
        # Each rank passes DOLFINx one block of the vertices.
        route = Route(comm, numbers * comm.size // total)
        straight, lifts = self._vertices(children)
        copies = (straight + lifts).reshape(-1, dim)
        _, points = arrays.agreed_points(route.send(numbers), route.send(copies))
        numbers = numbers.reshape(-1, dim + 1)
        order = np.argsort(numbers, axis=1)
        self.fine = dolfinx.mesh.create_mesh(
            comm,
            np.take_along_axis(numbers, order, axis=1),
            basix.ufl.element("Lagrange", coarse.basix_cell(), 1, shape=(dim,)),
            points,
            dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2),
        )
        self.fine.name = coarse.name
        fetch = _Fetch(coarse, len(numbers), np.asarray(self.fine.topology.original_cell_index))
        self._ends = fetch(np.take_along_axis(children.ends, order[:, :, None], axis=1))
        parents = fetch(children.parents.astype(np.int64) + cell_map.local_range[0])
        self._of_parents = _Fetch(coarse, cell_map.size_local, parents)
        #: (cell, vertex): whether the vertex is a new one.
        self.is_new = self._ends[..., 0] != self._ends[..., 1]
        #: (cell, vertex): whether it is new, and on an edge that was curved.
        self.is_lifted = fetch(np.take_along_axis(lifts.any(axis=2), order, axis=1))
        #: The children of curved cells.
        self.curved_cells = np.flatnonzero(self._of_parents(self._curved))
        if arrays.degree_of(coarse) > 1:
            self.fine = arrays.with_degree(self.fine, arrays.degree_of(coarse))
            if dim > 1:
                self._fill_parents()
        if earlier is not None:
            for own, old in ((self.is_new, earlier.is_new), (self.is_lifted, earlier.is_lifted)):
                kept = np.take_along_axis(self._of_parents(old), self._ends[..., 0], axis=1)
                own |= kept & (self._ends[..., 0] == self._ends[..., 1])

    def _vertices(self, children: Children) -> tuple[np.ndarray, np.ndarray]:
        """Places (child, vertex, coordinate) in the straight parents, and the lifts from there."""
        corners = arrays.cell_corners(self._coarse)
        points = corners[children.parents[:, None, None], children.ends].mean(axis=2)
        unit = np.eye(self.dim + 1)
        middles = ((unit[:, None] + unit) / 2).reshape(-1, self.dim + 1)
        lifts = tabulate(arrays.degree_of(self._coarse), middles) @ self._bulges
        scale = np.abs(corners[np.flatnonzero(self._curved)]).max(axis=(1, 2))
        lifts[np.abs(lifts).max(axis=2) <= ROUNDING * scale[:, None]] = 0
        rows = np.flatnonzero(self._curved[children.parents])
        slots = np.cumsum(self._curved)[children.parents[rows]] - 1
        moves = np.zeros_like(points)
        moves[rows] = lifts[slots[:, None], children.ends[rows] @ [self.dim + 1, 1]]
        return points, moves

    def _fill_parents(self) -> None:
        """Give the children of curved cells the shapes of their parts of those."""
        cells = self.curved_cells
        slots = np.cumsum(self._curved) - 1 + offset(comm_of(self._coarse), len(self._bulges))
        bulges = _Fetch(self._coarse, len(self._bulges), self._of_parents(slots)[cells])(
            self._bulges
        )
        degree = arrays.degree_of(self._coarse)
        points = lattice(self.dim, degree)
        inverse = np.linalg.inv(tabulate(degree, points))
        ends = self._ends[cells].reshape(len(cells), 2 * self.dim + 2)
        kinds, kind_of = np.unique(ends, axis=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            corners = np.eye(self.dim + 1)[kind.reshape(-1, 2)].mean(axis=1)
            table = tabulate(degree, points @ corners) - points @ tabulate(degree, corners)
            rows = kind_of.ravel() == number
            bulges[rows] = inverse @ (table @ bulges[rows])
        corners = arrays.cell_corners(self.fine, cells)
        order = np.tile(np.arange(self.dim + 1), (len(cells), 1))
        arrays.set_cell_shapes(self.fine, cells, order, corners, bulges)

    def folded(self) -> np.ndarray:
        """The owned new cells whose vertices span a simplex that is inside out, or nearly flat.

        Such a cell is valid, but curved by more than its thickness. Its own children are less so.
        """
        dim, degree, cells = self.dim, arrays.degree_of(self.fine), self.curved_cells
        cells = cells[cells < self.fine.topology.index_map(dim).size_local]
        cells = cells[self.is_new[cells].any(axis=1)]
        if not len(cells):
            return cells
        corners, bulges = arrays.cell_shapes(self.fine, cells)
        points, weights = collapsed_rule(dim, degree)
        slopes = reference_derivatives(tabulate(degree - 1, points), dim, degree, 1)
        edges = corners[:, 1:] - corners[:, :1]
        jacobians = edges[:, None] + np.einsum("dpb,cbx->cpdx", slopes, bulges, optimize=True)
        volumes = np.linalg.det(jacobians) @ weights / weights.sum()
        return cells[np.linalg.det(edges) / volumes < _LEAST_SHARE]

    def inherit(
        self, dim: int, indices: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The owned and ghost entities that are parts of some coarse ones, with their values."""
        if self._earlier is not None:
            indices, values = self._earlier.inherit(dim, indices, values)
        return self.inherit_from_last(dim, indices, values)

    def inherit_from_last(
        self, dim: int, indices: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for entities of the mesh that was divided last."""
        of_cells = arrays.links(self._coarse, self.dim, dim)
        tagged, everywhere = on_all_copies(self._coarse, dim, indices, values)
        tagged, everywhere = (self._of_parents(a[of_cells]) for a in (tagged, everywhere))
        # An entity is part of the one that its vertices' ends span, if that has its dimension.
        local = entities(self.dim, dim)
        by_mask = np.full(2 ** (self.dim + 1), -1)
        by_mask[(1 << np.array(local)).sum(axis=1)] = np.arange(len(local))
        carriers = by_mask[np.bitwise_or.reduce(1 << self._ends[:, local], axis=(2, 3))]
        cells, own = np.nonzero((carriers >= 0) & np.take_along_axis(tagged, carriers, axis=1))
        found, first = np.unique(arrays.links(self.fine, self.dim, dim)[cells, own], True)
        return found.astype(np.int32), everywhere[cells, carriers[cells, own]][first]


def _curved_cells(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Whether each owned cell is curved, and the bulges of those that are."""
    dim = mesh.topology.dim
    owned = mesh.topology.index_map(dim).size_local
    nodes = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][:owned]]
    depths = np.abs(arrays.node_bulges(mesh, nodes)).max(axis=(1, 2))
    curved = depths > ROUNDING * np.abs(nodes).max(axis=(1, 2))
    return curved, arrays.cell_shapes(mesh, np.flatnonzero(curved))[1]


def on_all_copies(
    mesh: Mesh, dim: int, indices: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether any rank lists each owned and ghost entity, and its value. The owner's counts."""
    index_map = mesh.topology.index_map(dim)
    route = Route(comm_of(mesh), owners(index_map)[indices].astype(np.int64))
    numbers = index_map.local_to_global(np.ascontiguousarray(indices, dtype=np.int32))
    received = route.send(numbers) - index_map.local_range[0]
    tagged = np.zeros(local_size(index_map), dtype=bool)
    everywhere = np.zeros(len(tagged), dtype=values.dtype)
    tagged[received], everywhere[received] = True, route.send(values)
    everywhere[indices] = values
    return share(index_map, tagged), share(index_map, everywhere)
