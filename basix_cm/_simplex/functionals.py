"""The nodal functionals: the one definition from which every element and space derives.

An index that an entity owns at distance s splits into α on the entity and β off it. Its
functional is the derivative of multi-order β along the entity's normal frame, at the point
with barycentric coordinates α / (k - s). DOFs are ordered by entity, then s, α and β.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import perm

import numpy as np

from .._combinatorics.family import ElementParameters, Entity, entities
from .._combinatorics.index_sets import lattice_points, owned_indices
from .._combinatorics.multiindex import multiindices, position
from . import bernstein
from .geometry import barycentric_gradients, normal_frames
from .powers import symmetric_powers


@dataclass(frozen=True, eq=False)
class Block:
    """The functionals of one derivative order on one entity."""

    entity: Entity
    order: int
    dofs: slice
    #: The same DOFs, counted from the entity's first.
    entity_dofs: slice
    #: Barycentric coordinates (point, vertex of the entity).
    points: np.ndarray
    #: Multi-orders (β, direction of the normal frame).
    normal_orders: np.ndarray
    #: The Bernstein coefficient (point, β) that each functional determines.
    coefficients: np.ndarray


class Layout:
    """The functionals of one element, as far as they do not depend on the cell's shape."""

    def __init__(self, element: ElementParameters) -> None:
        self.element = element
        self.entities = [entities(element.dim, d) for d in range(element.dim + 1)]
        self.blocks: dict[Entity, list[Block]] = {}
        self.dofs: dict[Entity, slice] = {}
        self.size = 0
        for peers in self.entities:
            self._append(peers)
        #: The number of DOFs on one entity of each dimension.
        self.counts = tuple(self.dofs[e[0]].stop - self.dofs[e[0]].start for e in self.entities)
        #: The dimensions of the entities that have any.
        self.occupied = [d for d, count in enumerate(self.counts) if count]
        #: The Bernstein coefficient that each DOF determines.
        self.coefficients = np.concatenate(
            [block.coefficients for blocks in self.blocks.values() for block in blocks], axis=None
        )

    def _append(self, peers: list[Entity]) -> None:
        """Number the DOFs of all entities of one dimension."""
        element, entity_dim, count = self.element, len(peers[0]) - 1, 0
        alike = []
        for order in range(element.radius(entity_dim) + 1):
            if len(points := lattice_points(element, entity_dim, order)):
                owned = position(np.array([owned_indices(element, e, order) for e in peers]))
                own, count = slice(count, count + owned[0].size), count + owned[0].size
                normal_orders = multiindices(element.dim - entity_dim, order)
                alike.append((order, own, points / (element.degree - order), normal_orders, owned))
        for number, entity in enumerate(peers):
            first, self.size = self.size, self.size + count
            self.dofs[entity] = slice(first, self.size)
            self.blocks[entity] = [
                Block(
                    entity,
                    s,
                    slice(first + own.start, first + own.stop),
                    own,
                    at,
                    normal,
                    owned[number],
                )
                for s, own, at, normal, owned in alike
            ]

    def blocks_of_dim(self, entity_dim: int) -> list[Block]:
        """The blocks of the first entity of a dimension; the others have the same points."""
        return self.blocks[self.entities[entity_dim][0]]

    def on_peers(self, block: Block) -> np.ndarray:
        """The DOFs (entity, point, β) of a block and its like on all entities of its dimension."""
        starts = [self.dofs[entity].start for entity in self.entities[len(block.entity) - 1]]
        own = np.arange(block.entity_dofs.start, block.entity_dofs.stop)
        return np.add.outer(starts, own.reshape(block.coefficients.shape))


@lru_cache(maxsize=32)
def layout(element: ElementParameters) -> Layout:
    return Layout(element)


def apply_functionals(
    element: ElementParameters, vertices: np.ndarray, polynomials: np.ndarray
) -> np.ndarray:
    """The DOFs (cell, dof, column) of polynomials (cell, Bernstein coefficient, column)."""
    functionals, (dim, degree, _) = layout(element), element
    gradients, dofs = barycentric_gradients(vertices), np.empty(polynomials.shape)
    for entity_dim in functionals.occupied:
        peers, blocks = functionals.entities[entity_dim], functionals.blocks_of_dim(entity_dim)
        frames = normal_frames(vertices[:, peers].reshape(-1, entity_dim + 1, dim))
        directions = frames @ gradients.repeat(len(peers), axis=0)
        powers = symmetric_powers(directions, blocks[-1].order)
        for block in blocks:
            order, rows = block.order, functionals.on_peers(block)
            nearby = polynomials[:, bernstein.stencil(dim, degree, order, tuple(peers))]
            at_points = bernstein.tabulate(degree - order, block.points) @ nearby
            weights = powers[order].reshape(len(vertices), len(peers), 1, *powers[order].shape[1:])
            dofs[:, rows] = weights * float(perm(degree, order)) @ at_points.swapaxes(2, 3)
    return dofs
