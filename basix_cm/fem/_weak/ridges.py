"""The ridges on which a smooth space is not continuous, or meets a condition only weakly.

A ridge is a vertex in 2D and an edge in 3D. Around it, each sector of the domain is bounded by two
facets, of the boundary or of interfaces. Their cells' polynomials differ on a curved edge.
"""

from typing import NamedTuple

import numpy as np

from ..._simplex.projection import collapsed_rule
from .._base.geometry import Geometry
from .._base.halo import facet_pairs, introduce
from .._base.parallel import anywhere
from .._base.shapes import OrientedCells, at_entities, rounding_distance
from .._spaces.fields import SmoothField


class Face(NamedTuple):
    """What holds on one of the two facets at a ridge."""

    is_curved: bool
    is_interface: bool
    #: For each component, bit j is set where the j-th normal derivative is given.
    prescribed: tuple[int, ...]


class Ridges(NamedTuple):
    """Pairs of cells whose vertices begin with the ridge's, and end with the one off the facet."""

    faces: tuple[Face, Face]
    sides: list[OrientedCells]
    #: Whether they are the two sides of one curved interface, and not the bounds of a sector.
    across: bool


def weak_ridges(field: SmoothField, prescribed: np.ndarray) -> tuple[list[Ridges], np.ndarray]:
    """The ridges, and their facets (cell, opposite vertex) among the owned cells. Collective."""
    geometry, found = field.geometry, list[Ridges]()
    bounds = geometry.exterior | field.interfaces
    # Only traces below the highest leave terms on a ridge.
    natural = bounds & (~prescribed & (2**field.smoothness - 1)).any(axis=2)
    used = np.zeros(bounds.shape, dtype=bool)
    if geometry.dim == 1 or not anywhere(field.comm, natural.any()):
        return found, used
    flags = np.stack([geometry.curved_facets, field.interfaces], axis=2)
    states = np.concatenate([flags, prescribed], axis=2)

    def add(sides: list[OrientedCells], rows: np.ndarray, across: bool) -> None:
        half = states.shape[2]
        for state, chosen in by_state(field, rows):
            halves = state[:half], state[half:]
            first, second = (Face(bool(s[0]), bool(s[1]), s[2:]) for s in halves)
            found.append(Ridges((first, second), [side.select(chosen) for side in sides], across))

    side = at_entities(geometry.sides(bounds), geometry.dim - 2)
    nodes = field.skeleton.first(side, geometry.dim - 2).astype(np.int32)
    numbers = field.skeleton.index_maps[geometry.dim - 2].local_to_global(nodes)
    notes = np.column_stack([natural[side.facets], _is_bent(geometry, side), states[side.facets]])
    beyond, leading, theirs = introduce(
        field.comm, np.column_stack([numbers, geometry.keys[side.facets]]), side, notes
    )
    weak = [(each[:, 2] > 0) & each[:, 4:].any(axis=1) for each in (notes, theirs)]
    junction = (weak[0] | weak[1]) & np.any(notes[:, 4:] != theirs[:, 4:], axis=1)
    either = (notes | theirs)[:, :2] > 0
    needed = either[:, 0] & (either[:, 1] | junction)
    used[side.select(needed).facets] = True
    is_local = beyond.ranks == field.comm.rank
    for local in (True, False):
        rows = needed & leading & (is_local == local)
        second = beyond.select(rows)._replace(ranks=None) if local else beyond.select(rows)
        add([side.select(rows), second], np.hstack([notes[rows, 2:], theirs[rows, 2:]]), False)
    # In 2D the two sides of an interface share what these terms would compare.
    parted = natural & field.interfaces & geometry.curved_facets & (geometry.dim == 3)
    for pair in facet_pairs(geometry, parted) if geometry.dim == 3 else ():
        sides = [at_entities(each, 1) for each in pair]
        add(sides, np.tile(states[sides[0].facets], 2), True)
    return found, used | parted


def by_state(field: SmoothField, states: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Each state that a facet has on any rank, with this rank's facets. Collective."""
    distinct = np.unique(np.concatenate(field.comm.allgather(np.unique(states, axis=0))), axis=0)
    return [(tuple(s.tolist()), np.flatnonzero(np.all(states == s, axis=1))) for s in distinct]


def _is_bent(geometry: Geometry, side: OrientedCells) -> np.ndarray:
    if geometry.dim == 2:
        return np.zeros(len(side.cells), dtype=bool)
    cells = geometry.curved(side)
    offsets = cells.offsets(np.pad(collapsed_rule(1, geometry.degree)[0], ((0, 0), (0, 2))))
    return np.abs(offsets).max(axis=(1, 2)) > 4 * rounding_distance(cells.corners)
