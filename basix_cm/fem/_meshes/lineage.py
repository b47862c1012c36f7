"""The straight mesh of the children, spread evenly over the ranks, and what they inherit."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from ..._combinatorics.family import entities
from ..._simplex.bernstein import tabulate
from .._base.parallel import Route, collective_errors, local_size, offset, owners, share
from . import arrays
from .arrays import comm_of
from .blending import lattice
from .patch import ROUNDING
from .splitting import Children


class _Fetch:
    """Rows of an array that the ranks hold in consecutive blocks, by their global numbers."""

    def __init__(self, mesh: Mesh, held: int, wanted: np.ndarray) -> None:
        starts = np.cumsum([0, *comm_of(mesh).allgather(held)])
        self._route = Route(comm_of(mesh), np.searchsorted(starts, wanted, side="right") - 1)
        self._rows = self._route.send(wanted) - starts[comm_of(mesh).rank]

    def __call__(self, array: np.ndarray) -> np.ndarray:
        return self._route.answer(array[self._rows])


class Lineage:
    """A coarse mesh and the straight mesh of its children, whose vertices lie on its cells.

    Vertices are numbered by the input numbers of the coarse ones, and so regardless of the
    partition. Arrays run over the owned and ghost cells of the fine mesh. All is collective.
    """

    def __init__(self, coarse: Mesh, children: Children) -> None:
        self.coarse, self.dim, comm = coarse, coarse.topology.dim, comm_of(coarse)
        cell_map, dim = coarse.topology.index_map(self.dim), self.dim
        self._curved, self._bulges = _curved_cells(coarse)
        parents = children.parents[:, None, None]
        pairs = np.sort(arrays.entity_keys(coarse, dim)[parents, children.ends], axis=2)
        numbers, total = arrays.dense_numbers(comm, pairs.reshape(-1, 2))
        # Each rank passes DOLFINx one block of the vertices.
        route = Route(comm, numbers * comm.size // total)
        copies = self._vertices(children).reshape(-1, dim)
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
        #: As in `Children`.
        self.ends = fetch(np.take_along_axis(children.ends, order[:, :, None], axis=1))
        #: Global numbers of coarse cells.
        self.parents = fetch(children.parents.astype(np.int64) + cell_map.local_range[0])
        self._of_parents = _Fetch(coarse, cell_map.size_local, self.parents)

    def _vertices(self, children: Children) -> np.ndarray:
        """(child, vertex, coordinate)"""
        corners = arrays.vertex_points(self.coarse)[arrays.links(self.coarse, self.dim, 0)]
        points = corners[children.parents[:, None, None], children.ends].mean(axis=2)
        unit = np.eye(self.dim + 1)
        middles = ((unit[:, None] + unit) / 2).reshape(-1, self.dim + 1)
        lifts = tabulate(arrays.degree_of(self.coarse), middles) @ self._bulges
        scale = np.abs(corners[np.flatnonzero(self._curved)]).max(axis=(1, 2))
        lifts[np.abs(lifts).max(axis=2) <= ROUNDING * scale[:, None]] = 0
        rows = np.flatnonzero(self._curved[children.parents])
        slots = np.cumsum(self._curved)[children.parents[rows]] - 1
        before = np.linalg.det(np.diff(points[rows], axis=1))
        points[rows] += lifts[slots[:, None], children.ends[rows] @ [self.dim + 1, 1]]
        folded = np.linalg.det(np.diff(points[rows], axis=1)) / before < 1e-3
        with collective_errors(comm_of(self.coarse)):
            if folded.any():
                raise ValueError(
                    f"The cell at {arrays.place(points[rows[folded][0]].mean(axis=0))} is so "
                    "distorted that the vertices of one of its children enclose no volume. Mesh "
                    "the part again with smaller cells there."
                )
        return points

    def bulges(self) -> tuple[np.ndarray, np.ndarray]:
        """The children of curved cells, and the bulges (see `cell_shapes`) that fill those."""
        cells = np.flatnonzero(self._of_parents(self._curved))
        slots = np.cumsum(self._curved) - 1 + offset(comm_of(self.coarse), len(self._bulges))
        bulges = _Fetch(self.coarse, len(self._bulges), self._of_parents(slots)[cells])(
            self._bulges
        )
        degree = arrays.degree_of(self.coarse)
        points = lattice(self.dim, degree)
        inverse = np.linalg.inv(tabulate(degree, points))
        ends = self.ends[cells].reshape(len(cells), 2 * self.dim + 2)
        kinds, kind_of = np.unique(ends, axis=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            corners = np.eye(self.dim + 1)[kind.reshape(-1, 2)].mean(axis=1)
            table = tabulate(degree, points @ corners) - points @ tabulate(degree, corners)
            rows = kind_of.ravel() == number
            bulges[rows] = inverse @ (table @ bulges[rows])
        return cells, bulges

    def inherit(
        self, dim: int, indices: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The owned and ghost entities that are parts of some coarse ones, with their values."""
        of_cells = arrays.links(self.coarse, self.dim, dim)
        tagged, everywhere = _on_all_copies(self.coarse, dim, indices, values)
        tagged, everywhere = (self._of_parents(a[of_cells]) for a in (tagged, everywhere))
        # An entity is part of the one that its vertices' ends span, if that has its dimension.
        local = entities(self.dim, dim)
        by_mask = np.full(2 ** (self.dim + 1), -1)
        by_mask[(1 << np.array(local)).sum(axis=1)] = np.arange(len(local))
        carriers = by_mask[np.bitwise_or.reduce(1 << self.ends[:, local], axis=(2, 3))]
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
    order = np.tile(np.arange(dim + 1), (curved.sum(), 1))
    return curved, arrays.cell_shapes(mesh, np.flatnonzero(curved), order)[1]


def _on_all_copies(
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
