"""The cells, facets and points that a measure integrates over."""

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh, MeshTags

from ..._simplex.geometry import barycentric_coordinates
from .._base.compat import tags_belong_to
from .._base.geometry import Geometry, boundary_facets
from .._base.halo import facet_pairs
from .._base.parallel import anywhere
from .._base.search import Search, common_points
from .._base.shapes import OrientedCells
from .rules import Rule

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}


class Points:
    """The subdomain data of `point_measure`."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points

    def ufl_id(self) -> int:
        return id(self)


def point_measure(mesh: Mesh, points: npt.ArrayLike) -> ufl.Measure:
    """A measure that sums the integrand's values at points anywhere in the mesh. Collective.

    `P * v * point_measure(mesh, points)` is a load P at each point, and `k * u * v` a spring.

    Args:
        mesh: The mesh.
        points: Coordinates, of shape (number of points, dimension), the same on all ranks.

    Example:
        >>> L = force * v * point_measure(msh, [[0.5, 0.5]])
    """
    geometry = Geometry(mesh)
    array = common_points(geometry, points)
    Search(geometry, array)
    return ufl.Measure("dP", domain=mesh, subdomain_data=Points(array))


def point_rules(geometry: Geometry, data: Points) -> list[tuple[OrientedCells, Rule]]:
    """One rule for each cell that holds some of the points; each point is on one rank."""
    search = Search(geometry, data.points if geometry.comm.rank == 0 else data.points[:0])
    rules = []
    for cell in np.unique(search.cells):
        held, side = search.points[search.cells == cell], geometry.whole_cells(cell[None])
        if geometry.is_curved[cell]:
            copies = geometry.curved(side).select(np.zeros(len(held), dtype=int))
            coordinates = copies.reference_coordinates(held)
        else:
            coordinates = barycentric_coordinates(geometry.corners(side), held[None])[0]
        rules.append((side, Rule(geometry.dim, coordinates)))
    return rules


def entity_dim(kind: str, dim: int) -> int:
    return {"cell": dim, "vertex": 0}.get(kind, dim - 1)


def sides(
    geometry: Geometry, kind: str, marker: int | str, data: object
) -> list[list[OrientedCells]]:
    """This rank's parts of a domain, each with one `OrientedCells`, or two for interior facets."""
    dim, seam = entity_dim(kind, geometry.dim), geometry.seam
    members = _all_members(geometry, kind)
    if marker != "everywhere":
        tagged = _tagged(geometry, kind, marker, data)
        if geometry.is_periodic and kind == "exterior_facet":
            # A seam is no boundary, but a tag may name one side of it.
            members = boundary_facets(geometry.mesh)
        crosses = geometry.is_periodic and kind == "interior_facet"
        seam = seam & geometry.marked(tagged) if crosses else np.zeros_like(seam)
        members = np.intersect1d(members, tagged)
        if not anywhere(geometry.comm, len(members) > 0 or seam.any()):
            raise ValueError(
                f"{MEASURES[kind]}({marker}) is empty: no {kind.replace('_', ' ')} has that tag. "
                "Check the tags, or drop the term."
            )
    if kind == "cell":
        return [[geometry.whole_cells(members)]]
    inside = kind == "interior_facet"
    found = [[geometry.side_of(members, dim, inside, which) for which in range(1 + inside)]]
    return found + (facet_pairs(geometry, seam)[1:] if inside and geometry.is_periodic else [])


def _all_members(geometry: Geometry, kind: str) -> np.ndarray:
    dim, topology = entity_dim(kind, geometry.dim), geometry.topology
    if "facet" not in kind:
        return np.arange(topology.index_map(dim).size_local)
    boundary = geometry.boundary_facets()
    if kind == "exterior_facet":
        return boundary
    interior = np.setdiff1d(
        np.arange(topology.index_map(dim).size_local), boundary_facets(geometry.mesh)
    )
    cells = np.diff(topology.connectivity(dim, geometry.dim).offsets)[interior]
    if anywhere(geometry.comm, np.any(cells < 2)):
        raise ValueError("dS needs ghost cells: create the mesh with GhostMode.shared_facet.")
    return interior


def _tagged(geometry: Geometry, kind: str, marker: int | str, data: object) -> np.ndarray:
    dim, name = entity_dim(kind, geometry.dim), MEASURES[kind]
    if not isinstance(data, MeshTags):
        raise ValueError(
            f"{name}({marker}) needs MeshTags, not {type(data).__name__}: create the measure as "
            f'ufl.Measure("{name}", domain=mesh, subdomain_data=tags).'
        )
    if not tags_belong_to(data, geometry.mesh):
        raise ValueError(f"The tags of {name} belong to another mesh; tag this one.")
    if data.dim != dim:
        raise ValueError(f"{name} needs tags on entities of dimension {dim}, not {data.dim}.")
    return data.find(marker)
