"""The ridges on which a smooth space is not continuous, or meets a condition only weakly.

A ridge is a vertex in 2D and an edge in 3D. Around it, each sector of the domain is bounded by two
facets, of the boundary or of the user's interfaces. Their cells' polynomials differ on a curved
edge. The interfaces at junctions bound no sector, since the fluxes are continuous across them.
"""

from typing import NamedTuple

import numpy as np

from ..._simplex.projection import collapsed_rule
from .._base.geometry import Geometry
from .._base.halo import facet_pairs, introduce
from .._base.parallel import anywhere
from .._base.shapes import OrientedCells, at_entities, is_bent
from .._conditions.weak_boundary import Directions
from .._spaces.fields import SmoothField
from .._spaces.skeleton import Skeleton


class Face(NamedTuple):
    """What holds on one of the two facets at a ridge."""

    is_weak: bool
    is_interface: bool
    #: For each component, bit j is set where the j-th normal derivative is given.
    prescribed: tuple[int, ...]
    #: Π, if the facet is oblique.
    directions: Directions | None


class Ridges(NamedTuple):
    """Pairs of cells whose vertices begin with the ridge's, and end with the one off the facet."""

    faces: tuple[Face, Face]
    sides: list[OrientedCells]
    #: Whether they are the two sides of one curved interface, and not the bounds of a sector.
    across: bool
    #: Whether a facet with weak conditions ends there, in this sector or another.
    held: bool


def weak_ridges(
    field: SmoothField, prescribed: np.ndarray, is_weak: np.ndarray, directions: Directions | None
) -> tuple[list[Ridges], np.ndarray]:
    """The ridges, and their facets (cell, opposite vertex) among the owned cells. Collective."""
    geometry, found = field.geometry, list[Ridges]()
    bounds = geometry.exterior | field.declared
    # Only traces below the highest leave terms on a ridge.
    oblique = directions.is_oblique if directions else np.zeros_like(bounds)
    below_highest = 2**field.smoothness - 1
    natural = bounds & (~(prescribed * ~oblique[:, :, None]) & below_highest).any(axis=2)
    used = np.zeros(bounds.shape, dtype=bool)
    if geometry.dim == 1 or not anywhere(field.comm, natural.any()):
        return found, used
    flags = np.stack([is_weak, field.declared, oblique], axis=2)
    states = np.concatenate([flags, prescribed], axis=2)

    def add(
        sides: list[OrientedCells], both: list[np.ndarray], held: np.ndarray, across: bool
    ) -> None:
        for state, chosen in by_state(field, np.column_stack([*both, held])):
            halves = state[: states.shape[2]], state[states.shape[2] : -1]
            first, second = (
                Face(bool(s[0]), bool(s[1]), s[3:], directions if s[2] else None) for s in halves
            )
            pairs = [side.select(chosen) for side in sides]
            found.append(Ridges((first, second), pairs, across, bool(state[-1])))

    side = at_entities(geometry.sides(bounds), geometry.dim - 2)
    sectors = field.skeleton
    if anywhere(field.comm, np.any(field.interfaces != field.declared)):
        sectors = Skeleton(geometry, field.declared)
    own = natural[side.facets], _has_curved_ridge(geometry, side), _numbers(field.skeleton, side)
    keys = np.column_stack([_numbers(sectors, side), geometry.keys[side.facets]])
    beyond, leading, notes = introduce(
        field.comm, keys, side, np.column_stack([*own, states[side.facets]])
    )
    parted = own[1] | (notes[:, 1] > 0) | ((own[2] != notes[:, 2]) & (geometry.dim == 3))
    held, mixed = _conditions_around(field, side, prescribed, is_weak)
    # With directions, or if m > 1, even equal conditions constrain more at a ridge than on a facet.
    mixed |= bool(directions) or field.smoothness > 1
    needed = (own[0] | (notes[:, 0] > 0)) & (parted | (held & mixed))
    used[side.select(needed).facets] = True
    is_local = beyond.ranks == field.comm.rank
    for local in (True, False):
        rows = needed & leading & (is_local == local)
        second = beyond.select(rows)._replace(ranks=None) if local else beyond.select(rows)
        both = [states[side.facets][rows], notes[rows, 3:]]
        add([side.select(rows), second], both, held[rows], across=False)
    # In 2D the two sides of an interface share what these terms would compare.
    cut = natural & field.declared & geometry.curved_facets & (geometry.dim == 3)
    for pair in facet_pairs(geometry, cut) if geometry.dim == 3 else ():
        sides = [at_entities(each, 1) for each in pair]
        state = states[sides[0].facets]
        add(sides, [state, state], np.zeros(len(state), dtype=bool), across=True)
    return found, used | cut


def _numbers(skeleton: Skeleton, side: OrientedCells) -> np.ndarray:
    """The global number of the node on each cell's first ridge."""
    ridge_dim = side.order.shape[1] - 3
    nodes = skeleton.first(side, ridge_dim).astype(np.int32)
    return skeleton.index_maps[ridge_dim].local_to_global(nodes)


def _conditions_around(
    field: SmoothField, side: OrientedCells, prescribed: np.ndarray, is_weak: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Among all facets at each ridge: whether one has weak conditions, and if they differ."""
    masks, families = prescribed[side.facets], field.skeleton.family(side, field.dim - 2)
    weak = is_weak[side.facets] & masks.any(axis=1)
    columns = np.column_stack([weak, np.ones(len(masks)), masks, masks**2])
    sums = field.skeleton.summed(field.dim - 2, families, columns)[families]
    total, squares = np.split(sums[:, 2:], 2, axis=1)
    return sums[:, 0] > 0, np.any(sums[:, 1:2] * squares > total**2, axis=1)


def by_state(field: SmoothField, states: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Each state that a facet has on any rank, with this rank's facets. Collective."""
    own = {tuple(row) for row in states.tolist()}
    distinct = sorted(set().union(*field.comm.allgather(own)))
    return [(state, np.flatnonzero(np.all(states == state, axis=1))) for state in distinct]


def _has_curved_ridge(geometry: Geometry, side: OrientedCells) -> np.ndarray:
    if geometry.dim == 2:
        return np.zeros(len(side.cells), dtype=bool)
    cells = geometry.curved(side)
    offsets = cells.offsets(np.pad(collapsed_rule(1, geometry.degree)[0], ((0, 0), (0, 2))))
    return is_bent(np.abs(offsets).max(axis=(1, 2)), cells.corners)
