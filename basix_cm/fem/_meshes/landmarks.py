"""The vertices, edges and facets of a solid that may mean something to its user.

Refinement moves vertices only within these. It does not see what the user finds by coordinates,
so they are all that such a search could rely on: the vertices and the outer edges of the first
mesh, and its facets that share a plane.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._base.geometry import boundary_facets
from .._base.parallel import Route, owners
from . import arrays
from .lineage import on_all_copies

#: The sine of an angle that may be the rounding of coordinates in a file.
_COPLANAR = 1e-4

#: By dimension, this rank's entities. One rank may list what another holds too.
Landmarks = list[np.ndarray]


def first_landmarks(mesh: Mesh) -> Landmarks:
    """Those of a mesh that `refine` did not make. Collective."""
    points, corners = arrays.vertex_points(mesh), arrays.links(mesh, 2, 0)
    facets = np.arange(mesh.topology.index_map(2).size_local)
    sides = np.diff(points[corners[facets]], axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    meetings = _Meetings(mesh, 2, facets)
    normals, coplanar = meetings.send(normals), np.zeros(meetings.size, dtype=bool)
    for pair in meetings.pairs():
        sines = np.linalg.norm(np.cross(*normals[pair]), axis=1)
        coplanar[pair[:, sines < _COPLANAR]] = True
    outer = boundary_facets(mesh)
    inner = np.setdiff1d(facets[meetings.answer(coplanar).any(axis=1)], outer)
    return [np.arange(len(points)), np.unique(arrays.links(mesh, 2, 1)[outer]), inner]


def with_tags(mesh: Mesh, landmarks: Landmarks, tags: Sequence[MeshTags]) -> Landmarks:
    """Add the tagged entities, and the borders between their values. Collective."""
    landmarks = list(landmarks)
    for tag in tags:
        dim = tag.dim
        if dim < 3:
            landmarks[dim] = np.union1d(landmarks[dim], tag.indices)
        if dim > 0:
            landmarks[dim - 1] = np.union1d(landmarks[dim - 1], _borders(mesh, tag))
    return landmarks


def _borders(mesh: Mesh, tag: MeshTags) -> np.ndarray:
    """The parts of tagged entities at which no other has the same value."""
    tagged, values = on_all_copies(mesh, tag.dim, tag.indices, np.asarray(tag.values))
    entities = np.flatnonzero(tagged[: mesh.topology.index_map(tag.dim).size_local])
    meetings = _Meetings(mesh, tag.dim, entities)
    values, continued = meetings.send(values[entities]), np.zeros(meetings.size, dtype=bool)
    for pair in meetings.pairs():
        continued[pair[:, np.equal(*values[pair])]] = True
    return arrays.links(mesh, tag.dim, tag.dim - 1)[entities][~meetings.answer(continued)]


class _Meetings:
    """Some owned entities, each brought to the owners of its parts of the next lower dimension."""

    def __init__(self, mesh: Mesh, dim: int, entities: np.ndarray) -> None:
        parts = arrays.links(mesh, dim, dim - 1)[entities].ravel()
        index_map, self._width = mesh.topology.index_map(dim - 1), dim + 1
        self._route = Route(arrays.comm_of(mesh), owners(index_map)[parts].astype(np.int64))
        self._parts = self._route.send(index_map.local_to_global(parts))
        self.size = len(self._parts)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each entity, one for each that arrives here."""
        return self._route.send(np.repeat(rows, self._width, axis=0))

    def answer(self, values: np.ndarray) -> np.ndarray:
        """From a value for each arrival, (entity, part)."""
        return self._route.answer(values).reshape(-1, self._width)

    def pairs(self) -> Iterator[np.ndarray]:
        """In batches (2, pair), all arrivals that share a part."""
        order = np.argsort(self._parts)
        for apart in range(1, self.size):
            pairs = np.stack([order[:-apart], order[apart:]])
            if not (shared := np.equal(*self._parts[pairs])).any():
                return
            yield pairs[:, shared]
