"""The facets on which a smooth space needs weak terms."""

from typing import NamedTuple

import numpy as np

from .._base.halo import facet_pairs
from .._base.parallel import anywhere
from .._base.shapes import OrientedCells
from .._conditions.constraint import Constraint
from .._conditions.curved import CurvedBoundary
from .._spaces.fields import SmoothField


class Traces(NamedTuple):
    """What holds on a facet. In each component's mask, bit j is the j-th normal derivative."""

    prescribed: tuple[int, ...]
    #: The traces that must agree with the other side's.
    coupled: tuple[int, ...]
    #: Whether they must do so even if the form has no flux for them.
    held: bool


class WeakFacets:
    """The curved facets of one smooth space that have conditions or are interior. Collective.

    Attributes:
        boundary: The conditions, if there are any.
        states: (cell, opposite vertex, entry): the entries of `Traces`, one after another.
    """

    def __init__(self, field: SmoothField, boundary: CurvedBoundary | None) -> None:
        geometry, self.field, self.boundary = field.geometry, field, boundary
        self._interior = geometry.curved_facets & ~geometry.exterior
        shape = (*self._interior.shape, field.components)
        prescribed = boundary.prescribed if boundary else np.zeros(shape, dtype=np.int64)
        coupled = self._interior[:, :, None] * (2 ** (field.smoothness + 1) - 1 - prescribed)
        held = (self._interior & field.interfaces) | prescribed.any(axis=2)
        self.states = np.concatenate([prescribed, coupled, held[:, :, None]], axis=2)

    def traces(self, state: tuple[int, ...]) -> Traces:
        size = self.field.components
        return Traces(state[:size], state[size:-1], bool(state[-1]))

    def groups(self) -> list[tuple[Traces, list[OrientedCells]]]:
        """The single sides with prescribed traces, and the pairs with coupled ones."""
        geometry, size = self.field.geometry, self.field.components
        domains = [[geometry.sides(self.states[:, :, :size].any(axis=2))]]
        domains += facet_pairs(geometry, self.states[:, :, size:-1].any(axis=2))
        return [
            (self.traces(state), [side.select(rows) for side in sides])
            for sides in domains
            for state, rows in by_state(self.field, self.states[sides[0].facets])
        ]


def by_state(field: SmoothField, states: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Each state that a facet has on any rank, with this rank's facets. Collective."""
    distinct = np.unique(np.concatenate(field.comm.allgather(np.unique(states, axis=0))), axis=0)
    return [(tuple(s.tolist()), np.flatnonzero(np.all(states == s, axis=1))) for s in distinct]


def weak_facets(constraint: Constraint) -> WeakFacets | None:
    """Those of one block; None if it has none on any rank. Collective."""
    field = constraint.field
    if not isinstance(field, SmoothField) or not field.geometry.has_curves:
        return None
    facets = WeakFacets(field, constraint.curved)
    return facets if anywhere(field.comm, facets.states.any()) else None
