"""The cells of a DOLFINx mesh as arrays, and the meshes that are refused."""

from functools import cached_property

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from ..._basix_element import parameters_on
from ..._combinatorics.family import complement, entities
from ..._simplex import evaluation
from ..._simplex.geometry import barycentric_gradients, edge_lengths, volumes
from ..._simplex.jacobian import least_jacobians
from ..._simplex.projection import collapsed_rule
from .parallel import anywhere, collective_errors, local_size, share, shared_communicator
from .shapes import OrientedCells, Shapes, is_bent, read_bends

#: Ranks may differ on a vertex by this share of the coordinates, as rounding makes them.
_SAME_VERTEX = 1e-12


class Geometry(Shapes):
    """The owned and ghost cells of a mesh, at the coordinates that it has now. Collective."""

    is_periodic = False

    def __init__(self, mesh: Mesh) -> None:
        _check_kind(mesh)
        self.mesh, self.comm, self.topology = mesh, shared_communicator(mesh.comm), mesh.topology
        self.dim: int = mesh.topology.dim
        self.owned_cells: int = mesh.topology.index_map(self.dim).size_local
        self._live_x, self._x = mesh.geometry.x, mesh.geometry.x.copy()
        nodes = mesh.geometry.dofmaps[0][:, : self.dim + 1]
        # A last bit in which ranks differ could tip a tie between two frames.
        agreed = share(mesh.geometry.index_map(), self._x)
        super().__init__(agreed[:, : self.dim][nodes], *read_bends(mesh, agreed[:, : self.dim]))
        #: Vertex numbers (cell, local vertex) that do not depend on the partition.
        self.keys = np.asarray(mesh.geometry.input_global_indices)[nodes]
        self._cell_entities: dict[int, np.ndarray] = {}
        with collective_errors(self.comm):
            if not np.isfinite(self._x).all():
                raise ValueError("The mesh has NaN or infinite coordinates.")
            if self._x[:, self.dim :].any() and mesh.geometry.dim > self.dim:
                raise ValueError("The mesh is a curve or surface that leaves its line or plane.")
            if np.abs(agreed - self._x).max(initial=0) > _SAME_VERTEX * np.abs(agreed).max(
                initial=0
            ):
                raise ValueError(
                    "The ranks disagree on where their shared vertices are. Move each vertex by a "
                    "function of its position, the same on all ranks."
                )
            if not np.array_equal(self.vertex_points()[self.cell_entities(0)], self.vertices):
                raise NotImplementedError(
                    "A vertex of this mesh has several positions. For a periodic space, pass "
                    "periodic= to functionspace, on a mesh whose sides are not joined."
                )
        self._join_sides()
        #: Whether any rank has a curved cell.
        self.has_curves = self.degree > 1 and anywhere(self.comm, self.is_curved.any())
        #: (cell, opposite vertex): whether the facet departs from its plane.
        self.curved_facets = np.zeros(nodes.shape, dtype=bool)
        self._slack = np.zeros(nodes.shape)
        if self.has_curves:
            self._check_not_tangled()
            if self.dim > 1:
                self._survey_facets()

    def _join_sides(self) -> None:
        """Identify periodic images, if there are any."""

    @cached_property
    def seam(self) -> np.ndarray:
        """(cell, opposite vertex): whether the facet is on a periodic seam."""
        return np.zeros(self.keys.shape, dtype=bool)

    def _check_not_tangled(self) -> None:
        cells = self.curved_cells(np.flatnonzero(self.is_curved[: self.owned_cells]))
        with collective_errors(self.comm):
            # Flat cells are left to the space, which says more about them.
            cells = cells.select(volumes(cells.corners) > 0)
            control = cells._replace(corners=cells.corners - cells.corners[:, :1]).control_points()
            if len(control) and (tangled := least_jacobians(control, self.degree) <= 0).any():
                raise ValueError(
                    f"The curved cell at {cells.corners[tangled][0].mean(axis=0)} is tangled: its "
                    "Jacobian changes sign. Read the part with basix_cm.fem.read_cad, mesh finer "
                    "there, or curve a first-order mesh with basix_cm.fem.curve."
                )

    def _survey_facets(self) -> None:
        side = self.sides(np.broadcast_to(self.is_curved[:, None], self.keys.shape))
        cells, points = self.curved(side), collapsed_rule(self.dim - 1, self.degree + 1)[0]
        inward = barycentric_gradients(cells.corners)[:, :, -1:]
        heights = 1 / np.linalg.norm(inward, axis=(1, 2))
        sags = np.abs(cells.offsets(np.pad(points, ((0, 0), (0, 1)))) @ inward).max(axis=(1, 2))
        sags, lengths = sags * heights, edge_lengths(cells.corners).max(axis=1)
        self.curved_facets[side.facets] = is_bent(sags, cells.corners)
        self.curved_facets = self.on_both_sides(self.curved_facets)
        # The true surface is about this far from a facet of this degree, in barycentric terms.
        self._slack[side.facets] = 2 * (sags / lengths) ** self.degree * lengths / heights
        self._slack = self.share_cells(self._slack) * self.exterior

    def has_moved(self) -> bool:
        """Whether this rank's coordinates have changed."""
        return bool((self._x != self._live_x).any())

    def cell_entities(self, entity_dim: int) -> np.ndarray:
        """(cell, local entity). Collective when first called for edges or faces."""
        if entity_dim not in self._cell_entities:
            self.topology.create_entities(entity_dim)
            self.topology.create_connectivity(self.dim, entity_dim)
            links = self.topology.connectivity(self.dim, entity_dim).array
            self._cell_entities[entity_dim] = links.reshape(-1, len(entities(self.dim, entity_dim)))
        return self._cell_entities[entity_dim]

    def classes(self, entity_dim: int) -> np.ndarray:
        """The global number of each local entity; a periodic image has that of its original."""
        self.cell_entities(entity_dim)
        index_map = self.topology.index_map(entity_dim)
        return index_map.local_to_global(np.arange(local_size(index_map), dtype=np.int32))

    def vertex_points(self) -> np.ndarray:
        """The coordinates of each owned and ghost vertex."""
        points = np.zeros((local_size(self.topology.index_map(0)), self.dim))
        points[self.cell_entities(0)] = self.vertices
        return points

    def facets_of_cells(self) -> np.ndarray:
        """The facets (cell, opposite vertex)."""
        # Basix numbers an interval's facets as its vertices.
        return self.cell_entities(self.dim - 1)[:, :: -1 if self.dim == 1 else 1]

    def facet_numbers(self, side: OrientedCells) -> np.ndarray:
        """(cell, 2): a global number that both sides of a facet share, and which comes first."""
        numbers = self.classes(self.dim - 1)[self.facets_of_cells()[side.facets]]
        return np.column_stack([numbers, self.keys[side.facets]])

    def sides(self, chosen: np.ndarray, ghosts: bool = False) -> OrientedCells:
        """The owned cells at the facets (cell, opposite vertex), whose vertices are sorted."""
        cells, opposite = np.nonzero(chosen if ghosts else chosen[: self.owned_cells])
        keys = self.keys[cells]
        keys[np.arange(len(cells)), opposite] = np.iinfo(keys.dtype).max
        return OrientedCells(cells, np.argsort(keys, axis=1))

    def share_cells(self, values: np.ndarray) -> np.ndarray:
        """Values (cell, ...), with those of ghost cells set by their owners."""
        return share(self.topology.index_map(self.dim), values)

    def at_owners(self, entity_dim: int, values: np.ndarray) -> np.ndarray:
        """Values (entity, ...), with those of ghost entities set by their owners."""
        return share(self.topology.index_map(entity_dim), values)

    def on_both_sides(self, chosen: np.ndarray) -> np.ndarray:
        """Facets (cell, opposite vertex) that are chosen from either side, on any rank."""
        return self.marked(self.facets_of_cells()[chosen])

    def marked(self, facets: np.ndarray) -> np.ndarray:
        """(cell, opposite vertex): whether any rank lists the facet."""
        of_cells, index_map = self.facets_of_cells(), self.topology.index_map(self.dim - 1)
        listed = np.bincount(facets, minlength=local_size(index_map))
        return share(index_map, listed, add_ghosts=True)[of_cells] > 0

    def chosen_facets(self, facets: npt.ArrayLike, name: str) -> np.ndarray:
        """As `marked`, for a user's argument of that name."""
        self.cell_entities(self.dim - 1)
        with collective_errors(self.comm):
            numbers = np.asarray(facets)
            if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
                raise TypeError(
                    f"{name} must be an array of facet numbers, such as tags.find(1) or the result "
                    "of dolfinx.mesh.locate_entities_boundary or locate_entities."
                )
            available = local_size(self.topology.index_map(self.dim - 1))
            if np.any((numbers < 0) | (numbers >= available)):
                raise ValueError("Some facet numbers are out of range. Are they of another mesh?")
        if not anywhere(self.comm, len(numbers) > 0):
            raise ValueError(
                f"The list of {name} is empty on all ranks. Check the marker or the tag."
            )
        return self.marked(numbers.astype(np.intp))

    @cached_property
    def exterior(self) -> np.ndarray:
        """(cell, opposite vertex): whether the facet is on the boundary. Collective at first."""
        return self.marked(self.boundary_facets())

    def depth(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """How far each point lies inside its cell, in barycentric terms; negative if outside."""
        depths, curved = evaluation.depth(self.vertices[cells], points), self.is_curved[cells]
        if curved.any():
            shapes = self.curved_cells(cells[curved])
            coordinates = shapes.reference_coordinates(points[curved])
            depths[curved] = (coordinates + self._slack[cells[curved]]).min(axis=1)
        return depths

    def side_of(
        self, members: np.ndarray, entity_dim: int, sort: bool, which: int = 0
    ) -> OrientedCells:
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
        return OrientedCells(cells, order)

    def boundary_facets(self) -> np.ndarray:
        """The owned facets on the boundary of the domain."""
        return boundary_facets(self.mesh)


def boundary_facets(mesh: Mesh) -> np.ndarray:
    """The owned facets on the boundary of a mesh. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    owned, index_map = topology.index_map(dim).size_local, topology.index_map(dim - 1)
    facets = topology.connectivity(dim, dim - 1).array[: owned * (dim + 1)]
    # In 1D without ghosts, `exterior_facet_indices` also gives the vertices between ranks.
    cells = share(index_map, np.bincount(facets, minlength=local_size(index_map)), add_ghosts=True)
    return np.flatnonzero(cells[: index_map.size_local] == 1).astype(np.int32)


def local_entities(dim: int, local_vertices: np.ndarray) -> np.ndarray:
    """Basix's numbers of the sub-entities that local vertices (..., vertex) span."""
    by_mask = np.zeros(2 ** (dim + 1), dtype=np.intp)
    for number, entity in enumerate(entities(dim, local_vertices.shape[-1] - 1)):
        by_mask[sum(1 << v for v in entity)] = number
    return by_mask[sum(1 << vertices for vertices in np.moveaxis(local_vertices, -1, 0))]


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
    parameters_on(mesh.topology.cell_type.name, None, 0)
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"The mesh is {mesh.geometry.x.dtype}, which leaves no digits for high derivatives. "
            "Create it with dtype=np.float64."
        )
    # `uniform_refine` pads the coordinates of a flat mesh to three, but UFL's dimension is right.
    if (space_dim := mesh.ufl_domain().geometric_dimension) != mesh.topology.dim:
        raise ValueError(
            f"The mesh is a {mesh.topology.dim}D curve or surface in {space_dim}D, where "
            f"cells share no Cartesian derivatives. If it is flat, create it with "
            f"gdim={mesh.topology.dim}."
        )


def check_not_pinched(geometry: Geometry) -> None:
    """Refuse parts that touch only at a vertex or an edge, whose shared DOFs would weld them.

    Around a boundary entity, the alternating count of the entities that contain it is the
    Euler characteristic of its link: at most 1, unless the link falls apart.
    """
    dim, topology = geometry.dim, geometry.topology
    facets = boundary_facets(geometry.mesh)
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
