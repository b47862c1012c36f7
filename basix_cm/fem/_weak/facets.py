"""The facets on which a smooth space needs weak terms."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._simplex.geometry import barycentric_gradients
from .._base.halo import facet_pairs
from .._base.parallel import anywhere
from .._base.shapes import OrientedCells
from .._conditions.conditions import prescribed_traces
from .._conditions.constraint import Constraint, SmoothConstraint
from .._forms.leaves import Table
from .ridges import by_state, weak_ridges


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
        ridges: Those that need terms too.
        at_ridges: (cell, opposite vertex): the facets that meet in them.
    """

    def __init__(self, constraint: SmoothConstraint) -> None:
        field, boundary = constraint.field, constraint.curved
        geometry, self.field, self.boundary = field.geometry, field, boundary
        self._interior = geometry.curved_facets & ~geometry.exterior
        shape = (*self._interior.shape, field.components)
        prescribed = boundary.prescribed if boundary else np.zeros(shape, dtype=np.int64)
        coupled = self._interior[:, :, None] * (2 ** (field.smoothness + 1) - 1 - prescribed)
        held = (self._interior & field.interfaces) | prescribed.any(axis=2)
        self.states = np.concatenate([prescribed, coupled, held[:, :, None]], axis=2)
        self.ridges, self.at_ridges = weak_ridges(
            field, prescribed_traces(field, constraint.on_facets)
        )

    @cached_property
    def ridge_constants(self) -> Table:
        """C with ‖p‖² on a ridge ≤ C ‖p‖² on its facet, for the highest derivatives. Collective."""
        geometry, degree = self.field.geometry, self.field.degree - self.field.smoothness - 1
        side, constants = geometry.sides(self.at_ridges), np.zeros(self.at_ridges.shape)
        slopes = np.linalg.norm(barycentric_gradients(geometry.corners(side)[:, :-1]), axis=1)
        constants[side.facets] = (degree + 1) * (degree + geometry.dim - 1) * slopes.max(axis=1)
        return Table(geometry.share_cells(constants))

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


def weak_facets(constraint: Constraint) -> WeakFacets | None:
    """Those of one block; None if it has none on any rank. Collective."""
    if not isinstance(constraint, SmoothConstraint) or not constraint.field.geometry.has_curves:
        return None
    facets = WeakFacets(constraint)
    return facets if anywhere(facets.field.comm, facets.states.any()) else None
