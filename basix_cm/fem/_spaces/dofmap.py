"""DOF numbers, derived from DOLFINx's index maps of the mesh entities."""

import numpy as np
from dolfinx.common import IndexMap

from ..._combinatorics.multiindex import ragged_arange
from ..._simplex.functionals import Layout
from .._base.compat import NotStock
from .._base.geometry import Geometry
from .._base.parallel import offset, share

_MPI_TAG = 2202


class DofMap(NotStock):
    """The DOFs of each cell, ordered as for the cell with its vertices sorted.

    The attributes `index_map`, `index_map_bs`, `bs` and `list` mean what they do in DOLFINx.
    """

    _instead = "Use the functions of basix_cm.fem."

    def __init__(self, geometry: Geometry, layout: Layout, order: np.ndarray, bs: int) -> None:
        self.bs = self.index_map_bs = bs
        cells = np.arange(len(order))
        #: By dimension: the entities (cell, entity), and the first local DOF of each entity.
        self._entities = [geometry.entities_at(cells, order[:, local]) for local in layout.entities]
        self._first: list[np.ndarray] = []
        maps = [geometry.topology.index_map(d) for d in range(geometry.dim + 1)]
        size = sum(m.size_local * count for m, count in zip(maps, layout.counts, strict=True))
        start, next_owned, next_ghost = offset(geometry.comm, size), 0, size
        ghosts, owners, columns = [], [], []
        for index_map, count, entities in zip(maps, layout.counts, self._entities, strict=True):
            owned, ghosted = np.arange(index_map.size_local), np.arange(index_map.num_ghosts)
            first = np.concatenate([next_owned + count * owned, next_ghost + count * ghosted])
            next_owned += count * len(owned)
            next_ghost += count * len(ghosted)
            at_owner = share(index_map, start + first)[len(owned) :]
            ghosts.append(np.repeat(at_owner, count) + ragged_arange(np.full_like(ghosted, count)))
            owners.append(np.repeat(index_map.owners, count))
            dofs = first.astype(np.int32)[entities][:, :, None] + np.arange(count, dtype=np.int32)
            columns.append(dofs.reshape(len(cells), entities.shape[1] * count))
            self._first.append(first)
        self.list = np.hstack(columns)
        self.index_map = IndexMap(
            geometry.comm, size, np.concatenate(ghosts), np.concatenate(owners), _MPI_TAG
        )

    def cell_dofs(self, cell_index: int) -> np.ndarray:
        return self.list[cell_index]
