"""Which facets of a curved mesh describe the body, rather than merely fill it."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..._combinatorics.family import entities
from .._base.geometry import boundary_facets
from .._base.parallel import share
from . import arrays
from .patch import ROUNDING
from .records import SHAPED


def shaped_facets(mesh: Mesh) -> np.ndarray:
    """The facets whose curved shape refinement must keep. Collective.

    They are the curved facets of the boundary and of interior surfaces. In a mesh from
    elsewhere, an interior facet counts as such in 2D if it is curved, and in 3D if two of its
    edges are, one of them inside the body. A single curved edge is that of a surface next to it.
    """
    dim = mesh.topology.dim
    if dim == 1 or arrays.degree_of(mesh) == 1:
        return SHAPED.get(mesh, np.zeros(0, dtype=np.int32))
    boundary = boundary_facets(mesh)
    outer = boundary[_is_curved(arrays.facet_nodes(mesh, boundary)[1], dim - 1)]
    if mesh in SHAPED:
        return np.union1d(SHAPED[mesh], outer)
    element = basix.create_element(
        basix.ElementFamily.P,
        mesh.basix_cell(),
        arrays.degree_of(mesh),
        basix.LagrangeVariant.equispaced,
    )
    local = np.hstack([entities(dim, 1), element.entity_dofs[1]])
    edges, slots = np.unique(arrays.links(mesh, dim, 1), return_index=True)
    cells, which = np.divmod(slots, len(local))
    nodes = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][cells[:, None], local[which]]]
    curved, outside = _is_curved(nodes, 1), np.zeros(len(edges), dtype=np.int64)
    of_facets = arrays.links(mesh, dim - 1, 1)
    outside[of_facets[boundary]] = 1
    inside = share(mesh.topology.index_map(1), outside, add_ghosts=True) == 0
    inner = (curved[of_facets].sum(axis=1) >= dim - 1) & (curved & inside)[of_facets].any(axis=1)
    return np.union1d(np.flatnonzero(inner), outer)


def _is_curved(nodes: np.ndarray, dim: int) -> np.ndarray:
    """Whether the nodes (entity, node, coordinate) span more than `dim` dimensions."""
    spans = np.linalg.svd(nodes - nodes[:, :1], compute_uv=False)
    noise = 10 * ROUNDING * np.abs(nodes).max(axis=(1, 2))
    return spans[:, dim] > 1e-9 * spans[:, 0] + noise
