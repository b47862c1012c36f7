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
from .._forms.graph import Graph, Scalar
from .._forms.leaves import Table, TableLeaf
from .._forms.rules import Rule, quadrature
from .held import HeldJets
from .jets import Bilinear
from .ridges import by_state, weak_ridges

#: A facet has three ridges, which together take a third as much of the energy as it does.
_MARGIN = 9.0
_EXTRA_DEGREE = 4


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
        self._prescribed = prescribed_traces(field, constraint.on_facets)
        self.ridges, self.at_ridges = weak_ridges(field, self._prescribed)
        self._held: dict[int, HeldJets] = {}

    def held(self, entity_dim: int) -> HeldJets:
        """What the conditions ask on ridges or vertices. Collective."""
        assert self.boundary
        if entity_dim not in self._held:
            rule = self.rule(entity_dim)
            self._held[entity_dim] = HeldJets(self.field, self._prescribed, self.boundary, rule)
        return self._held[entity_dim]

    def rule(self, entity_dim: int, degree: int = 0) -> Rule:
        """For terms on ridges or vertices, of at least the degree of a product of two functions."""
        degree = max(degree, 2 * self.field.degree) + _EXTRA_DEGREE
        return quadrature(self.field.dim, entity_dim, {}, degree, self.field.degree)

    def ridge_constant(self, graph: Graph) -> Scalar:
        """C with ‖p‖² on a ridge ≤ C ‖p‖² on its facet, for the top derivatives, with a margin."""
        return graph.leaf(TableLeaf(self._ridge_constants, 0))

    def ridge_penalty(self, graph: Graph, terms: Bilinear, order: int) -> Scalar:
        """The penalty on derivatives of an order that a facet's terms c D^α v D^β u need."""
        total: Scalar = 0.0
        for (v, u), c in terms.items():
            if (power := sum(v.derivative) + sum(u.derivative) - 1 - 2 * order) >= 0:
                constant = graph.apply(np.power, self.ridge_constant(graph), float(power))
                total = graph.add(total, graph.multiply(graph.apply(np.abs, c), constant))
        return total

    @cached_property
    def _ridge_constants(self) -> Table:
        geometry, degree = self.field.geometry, self.field.degree - self.field.smoothness - 1
        constants = np.zeros(geometry.keys.shape)
        side = geometry.sides(constants == 0, ghosts=True)
        slopes = np.linalg.norm(barycentric_gradients(geometry.corners(side)[:, :-1]), axis=1)
        constants[side.facets] = (degree + 1) * (degree + geometry.dim - 1) * slopes.max(axis=1)
        return Table(_MARGIN * constants)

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
