"""DOLFINx's subdivision of cells, made the same on any partition and on both sides of a seam.

DOLFINx divides each triangle by its longest edge [Plaza and Carey 2000], and lets rounding and
its own vertex numbers choose among equal ones. So it is given a straight stand-in for the mesh,
whose vertices are shaken by their input numbers, and periodic partners alike. Only the pattern of
the result is used.
"""

from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, RefinementOption

from ..._combinatorics.family import entities
from .._base.parallel import anywhere, gathered, share
from . import arrays
from .arrays import comm_of
from .seams import Seams, image_classes, match_seams, place_images

#: Relative to a cell's height: far above rounding, and too little to reorder unequal edges much.
_SHAKE = 1e-3


class Children(NamedTuple):
    """The cells into which this rank's own cells are divided."""

    parents: np.ndarray
    #: Each vertex is midway between two local vertices of the parent, which may be the same:
    #: (child, vertex, 2).
    ends: np.ndarray


def split(
    mesh: Mesh, cells: np.ndarray, edges: np.ndarray, periods: np.ndarray, bisect: bool
) -> Children:
    """Halve the `edges`, those of the cells, and as many more as conformity needs. Collective.

    With `bisect`, only the longest edge of each cell is asked for.
    """
    dim = mesh.topology.dim
    seams = match_seams(mesh, periods, complete=False) if len(periods) else None
    stand_in = _stand_in(mesh, seams, periods)
    of_cells, index_map = arrays.links(mesh, dim, 1), mesh.topology.index_map(1)
    halved = np.zeros(len(arrays.links(mesh, 1, 0)), dtype=np.int64)
    halved[edges] = 1
    if bisect:
        corners = stand_in.geometry.x[stand_in.geometry.dofmaps[0][cells]]
        lengths = np.linalg.norm(np.diff(corners[:, entities(dim, 1)], axis=2), axis=(2, 3))
        halved[of_cells[cells, lengths.argmax(axis=1)]] = 1
    else:
        halved[of_cells[cells]] = 1
    partners = None if seams is None or dim == 1 else _SeamEdges(mesh, seams)
    edge_between = np.full((dim + 1, dim + 1), -1)
    for number, (a, b) in enumerate(entities(dim, 1)):
        edge_between[a, b] = edge_between[b, a] = number
    while True:
        edges = np.flatnonzero(share(index_map, halved, add_ghosts=True)[: index_map.size_local])
        children = _divide(stand_in, edges.astype(np.int32))
        if partners is None:
            return children
        local = edge_between[children.ends[..., 0], children.ends[..., 1]]
        halved[of_cells[children.parents[:, None], local][local >= 0]] = 1
        if not partners.spread(halved):
            return children


def _divide(stand_in: Mesh, edges: np.ndarray) -> Children:
    dim = stand_in.topology.dim
    fine, parents, _ = dolfinx.mesh.refine(stand_in, edges, None, RefinementOption.parent_cell)
    # The parents are listed in the order in which the children were made.
    made = fine.topology.original_cell_index - fine.topology.index_map(dim).local_range[0]
    parents = np.asarray(parents)[made]
    outer = stand_in.geometry.x[:, :dim][stand_in.geometry.dofmaps[0][parents]]
    inner = fine.geometry.x[:, :dim][fine.geometry.dofmaps[0]]
    reference = (inner - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
    doubled = 2 * np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)
    halves = np.rint(doubled)
    if anywhere(comm_of(stand_in), (np.abs(doubled - halves) > 0.1).any() or (halves < 0).any()):
        raise RuntimeError("DOLFINx's refined cells do not lie in the parents that it names.")
    ends = np.stack([(halves > 0).argmax(axis=2), dim - (halves[..., ::-1] > 0).argmax(axis=2)], 2)
    return Children(parents, ends)


def _stand_in(mesh: Mesh, seams: Seams | None, periods: np.ndarray) -> Mesh:
    dim, stand_in = mesh.topology.dim, arrays.with_degree(mesh, 1)
    points, keys = arrays.vertex_points(stand_in), arrays.entity_keys(stand_in, 0)[:, 0]
    index_map = mesh.topology.index_map(0)
    # A harmonic sum can be added over ranks, and is below the least height at the vertex.
    owned = mesh.topology.index_map(dim).size_local
    cells = arrays.links(mesh, dim, 0)[:owned]
    inverse = np.repeat(1 / arrays.heights(points[cells]), dim + 1)
    inverse = np.bincount(cells.ravel(), inverse, len(points)).astype(float)
    shakes = _SHAKE * _noise(keys, dim) / share(index_map, inverse, add_ghosts=True)[:, None]
    if seams is not None:
        numbers, pairs = np.unique(seams.vertices, return_inverse=True)
        local = index_map.global_to_local(numbers)
        mine = (local >= 0) & (local < index_map.size_local)
        # Owners hold consecutive numbers, so gathering keeps the order.
        own_keys, own_shakes = (gathered(comm_of(mesh), a[local[mine]]) for a in (keys, shakes))
        classes = image_classes(pairs := pairs.reshape(seams.vertices.shape))
        originals, zeros = np.unique(classes, return_index=True)[1], np.zeros((len(numbers), dim))
        exact = place_images(zeros, originals, pairs, periods[seams.translation])
        order = np.lexsort((own_keys, classes))
        leaders = order[np.searchsorted(classes[order], classes)]
        sizes = np.linalg.norm(own_shakes, axis=1)
        least = np.full(len(numbers), np.inf)
        np.minimum.at(least, classes, sizes)
        start = gathered(comm_of(mesh), points[local[mine]])[leaders]
        here = local >= 0
        points[local[here]] = (start + (exact - exact[leaders]))[here]
        common = own_shakes[leaders] * (least[classes] / sizes[leaders])[:, None]
        shakes[local[here]] = common[here]
    stand_in.geometry.x[arrays.vertex_nodes(stand_in), :dim] = share(index_map, points + shakes)
    return stand_in


def _noise(keys: np.ndarray, dim: int) -> np.ndarray:
    """Numbers (key, dim) in [-1, 1) that depend on the key alone, by the SplitMix64 hash."""
    bits = (keys[:, None] * dim + np.arange(1, dim + 1)).astype(np.uint64) * 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (bits ^ (bits >> 31)) / 2.0**63 - 1


class _SeamEdges:
    """This rank's edges on the seams, in classes of periodic partners."""

    def __init__(self, mesh: Mesh, seams: Seams) -> None:
        self._comm, index_map = comm_of(mesh), mesh.topology.index_map(0)

        def encode(ends: np.ndarray) -> np.ndarray:
            return ends.min(axis=-1) * index_map.size_global + ends.max(axis=-1)

        listed = encode(seams.vertices[:, :, entities(mesh.topology.dim - 1, 1)])
        codes, pairs = np.unique(listed, return_inverse=True)
        ends = arrays.links(mesh, 1, 0)
        own = encode(index_map.local_to_global(ends.ravel()).reshape(-1, 2))
        self._edges = np.flatnonzero(np.isin(own, codes))
        classes = image_classes(pairs.reshape(listed.shape))
        self._classes = classes[np.searchsorted(codes, own[self._edges])]

    def spread(self, halved: np.ndarray) -> bool:
        """Mark the partners of marked edges, and say whether that added any. Collective."""
        marked = gathered(self._comm, self._classes[halved[self._edges] > 0])
        added = self._edges[np.isin(self._classes, marked) & (halved[self._edges] == 0)]
        halved[added] = 1
        return anywhere(self._comm, len(added) > 0)
