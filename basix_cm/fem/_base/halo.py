"""The cells beyond facets that other ranks hold.

Meshes from Gmsh have no ghost cells, and none has them across a periodic seam. So the rank that
integrates over such a facet asks for what it needs of the cell beyond.
"""

import numpy as np

from .geometry import Geometry
from .parallel import Route, anywhere, owners
from .shapes import OrientedCells, Shapes


def facet_pairs(geometry: Geometry, chosen: np.ndarray) -> list[list[OrientedCells]]:
    """Both sides of this rank's share of some interior facets. Collective.

    Args:
        geometry: The mesh.
        chosen: (cell, opposite vertex), alike on both sides and for ghost cells.

    Returns:
        The pairs that this rank holds and, if any rank has some, those whose second side is remote.
    """
    topology, dim = geometry.topology, geometry.dim
    of_cells, facet_map = geometry.facets_of_cells(), topology.index_map(dim - 1)
    held_twice = np.bincount(of_cells.ravel(), minlength=len(owners(facet_map))) == 2
    facets = np.unique(of_cells[chosen])
    local = facets[(facets < facet_map.size_local) & held_twice[facets]]
    pairs = [[geometry.side_of(local, dim - 1, sort=True, which=which) for which in (0, 1)]]
    lonely = geometry.at_owners(dim - 1, ~held_twice)[of_cells] & chosen
    if anywhere(geometry.comm, lonely.any()):
        pairs.append(_introduce(geometry, geometry.sides(lonely)))
    return pairs


def _introduce(geometry: Geometry, side: OrientedCells) -> list[OrientedCells]:
    """Let the two sides of each facet meet on one rank, which tells the first of the second."""
    comm, numbers = geometry.comm, geometry.facet_numbers(side)
    route = Route(comm, numbers[:, 0] % comm.size)
    ranks = np.full(len(numbers), comm.rank)
    rows = route.send(np.column_stack([numbers, ranks, side.cells, side.order]))
    first, second = np.lexsort(rows.T[2::-1]).reshape(-1, 2).T
    partners = np.full(rows[:, 2:].shape, -1)
    partners[first] = rows[second, 2:]
    partners = route.answer(partners)
    leading = partners[:, 0] >= 0
    beyond = OrientedCells(partners[:, 1], partners[:, 2:], partners[:, 0])
    return [side.select(leading), beyond.select(leading)]


class Halo:
    """The exchange for one remote side. Collective.

    Attributes:
        asked: The local cells that ranks have asked for.
        side: The remote cells, numbered as the rows of what `fetch` returns.
        shapes: Their shapes.
    """

    def __init__(self, geometry: Geometry, remote: OrientedCells) -> None:
        assert remote.ranks is not None
        self._route = Route(geometry.comm, remote.ranks)
        self.asked = OrientedCells(self._route.send(remote.cells), self._route.send(remote.order))
        self.side = OrientedCells(np.arange(len(remote.cells)), remote.order)
        corners, bends, degree = geometry.curved(geometry.whole_cells(self.asked.cells))
        every = np.ones(len(remote.cells), dtype=bool)
        self.shapes = Shapes(self.fetch(corners), degree, every, self.fetch(bends))

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """From one row for each cell in `asked` to one for each in `side`."""
        return self._route.answer(rows)

    def hand_back(self, rows: np.ndarray) -> np.ndarray:
        """From one row for each cell in `side` to one for each in `asked`."""
        return self._route.send(rows)
