"""The shapes of a refined mesh's cells: on the surfaces, and elsewhere as straight as is good."""

import numpy as np

from ..._simplex.curved import CurvedCells
from .._base.geometry import boundary_facets
from .._base.parallel import gathered
from . import arrays
from .fitting import check_on_surfaces, fit, follow
from .lineage import Lineage
from .patch import Patch, reshape
from .reach import PINCHED, is_strained
from .records import Record, ShapeOrigin
from .relocation import relocate
from .smoothing import smooth
from .untangling import POOR, straighten, untangle
from .walls import flat_facets


def shape_children(lineage: Lineage, record: Record, shaped_facets: np.ndarray) -> None:
    """Change the fine mesh, whose record this is. Collective."""
    fine, dim, surfaces = lineage.fine, lineage.dim, record.surfaces
    comm, periodic = arrays.comm_of(fine), len(record.periods) > 0
    groups = [boundary_facets(fine), shaped_facets, *(facets for _, facets in surfaces)]
    outer, shaped, *listed = arrays.facet_keys(fine, groups)
    edge_keys = arrays.entity_keys(fine, 1) if record.curves else np.empty(0)
    on_curves = [(f, gathered(comm, edge_keys[own])) for f, own in record.curves]
    loose, landmarks = _at_strained_cells(lineage, record)
    seeds = np.union1d(np.concatenate([shaped, *listed]), loose)
    keys = arrays.entity_keys(fine, dim)
    cells = np.union1d(lineage.curved_cells, np.flatnonzero(np.isin(keys, seeds).any(axis=1)))
    new, lifted = (
        gathered(comm, np.unique(keys[cells][chosen[cells]]))
        for chosen in (lineage.is_new, lineage.is_lifted)
    )

    def change(patch: Patch) -> None:
        own = [(f, patch.find(facets)) for (f, _), facets in zip(surfaces, listed, strict=True)]
        fixed = np.concatenate([patch.find(shaped), *(rows for _, rows in own)])
        walls, fresh = np.setdiff1d(patch.find(outer), fixed), np.isin(patch.keys, new)
        if record.source is ShapeOrigin.CAD:
            follow(patch, own, [(f, patch.find(edges)) for f, edges in on_curves], fresh)
        elif own:
            check_on_surfaces(patch, own, ~fresh)
            fit(patch, own, walls, fresh, geodesic=record.source is not ShapeOrigin.NODES)
        # Nodes that slid within a periodic side would no longer match.
        held = walls if periodic else np.setdiff1d(walls, flat_facets(patch, walls))
        held = np.union1d(fixed, held)
        if dim == 2:
            inner = np.isin(patch.keys, lifted) & ~patch.closure(1, np.union1d(fixed, walls), 0)
            relocate(patch, np.flatnonzero(inner))
        elif len(loose):
            smooth(patch, np.isin(patch.keys, loose), held, walls, [*map(patch.find, landmarks)])
        straighten(patch, held, POOR if dim == 2 else PINCHED)
        untangle(patch, np.isin(patch.keys, seeds), fixed, walls, slide=not periodic)

    reshape(fine, cells, change)


def _at_strained_cells(lineage: Lineage, record: Record) -> tuple[np.ndarray, list[np.ndarray]]:
    """From all ranks, the keys of their vertices, and by dimension of the landmarks at those."""
    fine, cells, comm = lineage.fine, lineage.curved_cells, arrays.comm_of(lineage.fine)
    if record.landmarks is None:
        return np.zeros(0, dtype=np.int64), []
    strained = is_strained(CurvedCells(*arrays.cell_shapes(fine, cells), arrays.degree_of(fine)))
    vertices = gathered(comm, np.unique(arrays.entity_keys(fine, 3)[cells[strained]]))
    keys = [arrays.entity_keys(fine, dim)[own] for dim, own in enumerate(record.landmarks)]
    return vertices, [gathered(comm, own[np.isin(own, vertices).any(axis=1)]) for own in keys]
