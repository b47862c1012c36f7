"""The cells of a DOLFINx mesh as arrays, and the meshes that are refused."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from ..._basix_element import cell_member
from ..._combinatorics.family import complement, entities
from .parallel import anywhere, collective_errors, lasting, local_size, share


class Side(NamedTuple):
    """Cells, each with an ordering (cell, position) of its local vertices.

    A facet is always the one opposite the last position and a vertex is the first, so one
    table of quadrature points serves every local facet and orientation.
    """

    cells: np.ndarray
    order: np.ndarray

    def select(self, rows: Any) -> "Side":
        return Side(self.cells[rows], self.order[rows])


class Geometry:
    """A mesh of straight simplices, at the coordinates that it has now."""

    def __init__(self, mesh: Mesh) -> None:
        _check_kind(mesh)
        self.mesh, self.comm, self.topology = mesh, lasting(mesh.comm), mesh.topology
        self.dim: int = mesh.topology.dim
        self.owned_cells: int = mesh.topology.index_map(self.dim).size_local
        self._x = mesh.geometry.x.copy()
        self._nodes = mesh.geometry.dofmaps[0]
        # A last bit in which ranks differ could tip a tie between two frames.
        agreed = share(mesh.geometry.index_map(), self._x)
        #: (owned and ghost cell, local vertex, coordinate)
        self.vertices = agreed[:, : self.dim][self._nodes]
        #: Vertex numbers (cell, local vertex) that do not depend on the partition.
        self.keys = np.asarray(mesh.geometry.input_global_indices)[self._nodes]
        self._cell_entities: dict[int, np.ndarray] = {}
        with collective_errors(self.comm):
            if not np.isfinite(self._x).all():
                raise ValueError("The mesh has NaN or infinite coordinates.")
            if np.abs(agreed - self._x).max(initial=0) > 1e-12 * np.abs(agreed).max(initial=0):
                raise ValueError(
                    "The ranks disagree on where their shared vertices are. Move each vertex by a "
                    "function of its position, the same on all ranks."
                )
            if not np.array_equal(self.vertex_points()[self.cell_entities(0)], self.vertices):
                raise NotImplementedError(
                    "A vertex of this mesh has several positions. Periodic meshes and "
                    "discontinuous geometry are not supported."
                )

    def has_moved(self) -> bool:
        """Whether this rank's coordinates have changed."""
        return not np.array_equal(self._x, self.mesh.geometry.x)

    def cell_entities(self, entity_dim: int) -> np.ndarray:
        """(cell, local entity). Collective when first called for edges or faces."""
        if entity_dim not in self._cell_entities:
            self.topology.create_entities(entity_dim)
            self.topology.create_connectivity(self.dim, entity_dim)
            links = self.topology.connectivity(self.dim, entity_dim).array
            self._cell_entities[entity_dim] = links.reshape(-1, len(entities(self.dim, entity_dim)))
        return self._cell_entities[entity_dim]

    def entities_at(self, cells: np.ndarray, local_vertices: np.ndarray) -> np.ndarray:
        """The mesh entities (cell, entity) spanned by local vertices (cell, entity, vertex)."""
        entity_dim = local_vertices.shape[2] - 1
        by_mask = np.zeros(2 ** (self.dim + 1), dtype=np.intp)
        for number, entity in enumerate(entities(self.dim, entity_dim)):
            by_mask[sum(1 << v for v in entity)] = number
        masks = sum(1 << local_vertices[:, :, j] for j in range(entity_dim + 1))
        return self.cell_entities(entity_dim)[cells[:, None], by_mask[masks]]

    def vertex_points(self) -> np.ndarray:
        """The coordinates of each owned and ghost vertex."""
        points = np.zeros((local_size(self.topology.index_map(0)), self.dim))
        points[self.cell_entities(0)] = self.vertices
        return points

    def corners(self, side: Side) -> np.ndarray:
        """Coordinates (cell, position, coordinate)."""
        return self.vertices[side.cells[:, None], side.order]

    def whole_cells(self, cells: np.ndarray) -> Side:
        return Side(cells, np.broadcast_to(np.arange(self.dim + 1), (len(cells), self.dim + 1)))

    def side_of(self, members: np.ndarray, entity_dim: int, sort: bool, which: int = 0) -> Side:
        """The first or second cell of each entity, with the entity's vertices leading.

        `sort` orders those vertices as every neighbour would.
        """
        of_cells = self.cell_entities(entity_dim)
        self.topology.create_connectivity(entity_dim, self.dim)
        links = self.topology.connectivity(entity_dim, self.dim)
        cells = links.array[links.offsets[members] + which]
        local = np.argmax(of_cells[cells] == members[:, None], axis=1)
        orders = [e + complement(self.dim, e) for e in entities(self.dim, entity_dim)]
        order = np.array(orders)[local]
        if sort:
            on_entity = order[:, : entity_dim + 1]
            ranking = np.argsort(self.keys[cells[:, None], on_entity], axis=1)
            on_entity[:] = np.take_along_axis(on_entity, ranking, axis=1)
        return Side(cells, order)

    def boundary_facets(self) -> np.ndarray:
        """The owned facets on the boundary of the domain."""
        self.cell_entities(self.dim - 1)
        self.topology.create_connectivity(self.dim - 1, self.dim)
        return exterior_facet_indices(self.topology)


def require_unmoved(geometries: list[Geometry], collective: bool = True) -> None:
    moved = any(geometry.has_moved() for geometry in geometries)
    if anywhere(geometries[0].comm, moved) if collective else moved:
        raise RuntimeError(
            "mesh.geometry.x has changed, and a C^m basis depends on it. Create the function "
            "space, its functions and the problem again after moving the mesh."
        )


def _check_kind(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    cell_member(mesh.topology.cell_type.name, None, 0)
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"The mesh is {mesh.geometry.x.dtype}, which leaves no digits for high derivatives. "
            "Create it with dtype=np.float64."
        )
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise ValueError(
            f"The mesh has curved cells (geometry of degree {degree}), on which these elements "
            "are not C^m. Use a first-order mesh, with Nitsche terms on a curved boundary."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"The mesh is a {mesh.topology.dim}D curve or surface in {mesh.geometry.dim}D, where "
            f"cells share no Cartesian derivatives. If it is flat, create it with "
            f"gdim={mesh.topology.dim}."
        )


def check_not_pinched(geometry: Geometry) -> None:
    """Refuse parts that touch only at a vertex or an edge, whose shared DOFs would weld them.

    Around a boundary entity, the alternating count of the entities that contain it is the
    Euler characteristic of its link: at most 1, unless the link falls apart.
    """
    dim, topology = geometry.dim, geometry.topology
    facets = geometry.boundary_facets()
    for d in range(dim - 1):
        index_map = topology.index_map(d)
        counts = np.zeros((local_size(index_map), 2), dtype=np.int64)
        for higher in range(d + 1, dim + 1):
            geometry.cell_entities(higher)
            topology.create_connectivity(higher, d)
            parts = topology.connectivity(higher, d).array.reshape(-1, len(entities(higher, d)))
            owned = parts[: topology.index_map(higher).size_local]
            counts[:, 0] -= (-1) ** (higher - d) * np.bincount(owned.ravel(), minlength=len(counts))
            if higher == dim - 1:
                counts[parts[facets], 1] = 1
        characteristic, on_boundary = share(index_map, counts, add_ghosts=True).T
        pinched = ((characteristic > 1) & (on_boundary > 0))[geometry.cell_entities(d)]
        with collective_errors(geometry.comm):
            if pinched.any():
                cell, local = np.argwhere(pinched)[0]
                where = geometry.vertices[cell, entities(dim, d)[local]].mean(axis=0)
                raise ValueError(
                    f"Parts of the mesh touch only at the {('vertex', 'edge')[d]} at {where}, "
                    "where a C^m space would weld them together. Give each part its own vertices."
                )
