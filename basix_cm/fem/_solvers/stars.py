"""The unknowns of the patches. A vertex's star holds those of all entities that contain it.

A function that is smooth across a sliver has little energy, while its parts in the stars of the
sliver's vertices have much. So these stars are merged into one patch.
"""

from itertools import chain
from typing import NamedTuple, Self

import basix
import numpy as np

from ..._combinatorics.multiindex import ragged_arange
from ..._simplex.geometry import thickness
from .._assembly.unknowns import Overlap, Unknowns
from .._base.geometry import Geometry
from .._base.parallel import Route, anywhere, offset
from .._estimates.strong_residual import is_global
from .._forms.form import Form
from .._spaces.fields import SmoothField

#: A sliver is this many times as flat as the mesh's mean cell.
_SLIVER = 2.0


class PatchSet(NamedTuple):
    """This rank's patches, by ascending size."""

    #: The unknowns of one patch after another.
    numbers: np.ndarray
    sizes: np.ndarray

    def select(self, chosen: np.ndarray) -> Self:
        return type(self)(self.numbers[np.repeat(chosen, self.sizes)], self.sizes[chosen])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each patch, from one value for each of `numbers`."""
        return np.bincount(self._patch_of_each(), values, len(self.sizes))

    def renumbered(self, numbers: np.ndarray) -> Self:
        """With other numbers in the same order, where -1 drops an unknown."""
        sizes, patches = self.sums(numbers >= 0).astype(int), self._patch_of_each()[numbers >= 0]
        order = np.argsort(sizes[patches], kind="stable")
        return type(self)(numbers[numbers >= 0][order], np.sort(sizes[sizes > 0]))

    def _patch_of_each(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def vertex_patches(form: Form, unknowns: Unknowns) -> PatchSet:
    """The stars of the owned vertices, and the merged ones of the owned slivers. Collective."""
    comm, geometry = unknowns.comm, form.geometry
    runs, slivers = _stars(form, unknowns), _slivers(geometry)
    route, vertices = _to_owners(geometry, slivers.ravel())
    # These numbers follow those of the vertices.
    patches = geometry.topology.index_map(0).size_local + np.arange(len(slivers))
    asking = np.column_stack([patches, np.full_like(patches, comm.rank)])
    patches, ranks = route.send(np.repeat(asking, geometry.dim + 1, axis=0)).T
    starts, ends = (np.searchsorted(runs[:, 0], vertices, side) for side in ("left", "right"))
    merged = runs[np.repeat(starts, ends - starts) + ragged_arange(ends - starts)]
    merged[:, 0] = np.repeat(patches, ends - starts)
    merged = np.unique(Route(comm, np.repeat(ranks, ends - starts)).send(merged), axis=0)
    patches, firsts, sizes = np.concatenate([runs[~np.isin(runs[:, 0], vertices)], merged]).T
    totals = np.bincount(patches, sizes).astype(int)
    order = np.lexsort((firsts, patches, totals[patches]))
    numbers = np.repeat(firsts[order], sizes[order]) + ragged_arange(sizes[order])
    return PatchSet(numbers, np.sort(totals[totals > 0]))


def _to_owners(geometry: Geometry, vertices: np.ndarray) -> tuple[Route, np.ndarray]:
    """A route to the owners of some vertices, and the vertices that arrive there. Collective."""
    start, stop = geometry.topology.index_map(0).local_range
    classes = geometry.classes(0)[vertices]
    route = Route(geometry.comm, np.searchsorted(geometry.comm.allgather(stop), classes, "right"))
    return route, route.send(classes) - start


def _stars(form: Form, unknowns: Unknowns) -> np.ndarray:
    """Rows of an owned vertex, and the first unknown and the count of a node; by vertex."""
    geometry, parts = form.geometry, []
    cells = np.arange(geometry.owned_cells)
    for field, space, numbers in zip(form.fields[0], form.spaces[0], unknowns.numbers, strict=True):
        if is_global(field):
            continue
        corners = geometry.cell_entities(0)[cells]
        if isinstance(field, SmoothField):
            corners = np.take_along_axis(corners, field.sorted_cells.order[cells], axis=1)
            nodes = [(e, dofs) for e, dofs in field.layout.dofs.items() if dofs.start < dofs.stop]
        else:
            element = space.ufl_element().basix_element
            pairs = zip(
                *map(chain.from_iterable, (basix.topology(element.cell_type), element.entity_dofs)),
                strict=True,
            )
            nodes = [(entity, slice(dof, dof + 1)) for entity, dofs in pairs for dof in dofs]
        numbers = numbers[field.indices(cells)]
        for entity, dofs in nodes:
            sizes = (numbers[:, dofs] >= 0).sum(axis=(1, 2))
            firsts = numbers[:, dofs].max(axis=(1, 2)) - sizes + 1
            parts += [np.column_stack([corners[:, i], firsts, sizes])[sizes > 0] for i in entity]

    def distinct(rows: np.ndarray) -> np.ndarray:
        return rows[np.unique(rows[:, 0] * unknowns.total + rows[:, 1], return_index=True)[1]]

    rows = distinct(np.concatenate(parts))
    route, vertices = _to_owners(geometry, rows[:, 0])
    return distinct(np.column_stack([vertices, route.send(rows[:, 1:])]))


def _slivers(geometry: Geometry) -> np.ndarray:
    """The vertices (cell, vertex) of the owned slivers that get a patch. Collective."""
    comm, owned = geometry.comm, slice(geometry.owned_cells)
    flatness = -np.log(thickness(geometry.vertices[owned]))
    mean = comm.allreduce(flatness.sum()) / comm.allreduce(len(flatness))
    cells = np.flatnonzero(flatness > mean + np.log(_SLIVER))
    vertices = geometry.cell_entities(0)[cells]
    # Only the worst sliver at two of its vertices counts, which bounds the memory.
    route, arrived = _to_owners(geometry, vertices.ravel())
    order = np.argsort(-route.send(np.repeat(flatness[cells], geometry.dim + 1)), kind="stable")
    worst = np.zeros(len(arrived), dtype=np.int64)
    worst[order[np.unique(arrived[order], return_index=True)[1]]] = 1
    return vertices[route.answer(worst).reshape(vertices.shape).sum(axis=1) >= 2]


def colours(patches: PatchSet, unknowns: Unknowns) -> list[PatchSet]:
    """Sets of patches that share no unknown, the largest patches first. Collective.

    Each is a maximal independent set, found by Luby's method.
    """
    comm, count = unknowns.comm, len(patches.sizes)
    needed, positions = np.unique(patches.numbers, return_inverse=True)
    overlap = Overlap(unknowns, needed)

    def highest_around(values: np.ndarray) -> np.ndarray:
        local = np.zeros(len(needed))
        np.maximum.at(local, positions, np.repeat(values, patches.sizes))
        local = overlap.fetch(overlap.maximum(local))
        return np.maximum.reduceat(local[positions], np.cumsum(patches.sizes) - patches.sizes)

    # Multiples of the golden ratio break ties, and do not line up along the mesh.
    priorities = patches.sizes + (offset(comm, count) + np.arange(count)) * (5**0.5 - 1) / 2 % 1
    left, sets = np.ones(count, dtype=bool), []
    while anywhere(comm, left.any()):
        chosen, candidates = np.zeros(count, dtype=bool), left.copy()
        while anywhere(comm, candidates.any()):
            chosen |= candidates & (highest_around(priorities * candidates) == priorities)
            candidates &= highest_around(1.0 * chosen) == 0
        sets.append(patches.select(chosen))
        left &= ~chosen
    return sets
