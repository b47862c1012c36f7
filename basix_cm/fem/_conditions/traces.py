"""The conditions on the boundary entities of one dimension, worked out by their owners.

The owner of a vertex or an edge may hold none of its boundary facets, so each facet sends
its plane, and later its data, to the owners of its sub-entities.
"""

import numpy as np

from ..._combinatorics.family import entities
from ..._combinatorics.multiindex import multiindices, position
from ..._simplex.bernstein import derivatives_on_entity
from ..._simplex.functionals import Block
from ..._simplex.geometry import normal_frames
from .._base.parallel import Route, collective_errors, owners
from .boundary import Boundary
from .jets import Facets, Jet, merge_planes


class Traces:
    """Collective.

    Attributes:
        entities: The owned entities that lie on a constrained facet.
        free: (entity, component, dof).
        extension: (entity, component, dof, dof): all DOFs in terms of the free ones.
    """

    def __init__(self, boundary: Boundary, entity_dim: int) -> None:
        field, self._boundary = boundary.field, boundary
        self._parts = entities(field.dim - 1, entity_dim)
        self._blocks = field.layout.blocks_of_dim(entity_dim)
        self._count = field.layout.counts[entity_dim]
        index_map, side = field.geometry.topology.index_map(entity_dim), boundary.side
        local = field.geometry.entities_at(side.cells, side.order[:, self._parts]).T.ravel()
        self._route = Route(field.comm, owners(index_map)[local])
        owned = self._route.send(index_map.local_to_global(local)) - index_map.local_range[0]
        self.entities, receivers = np.unique(owned, return_inverse=True)

        self._tangents, bases = zip(*map(self._directions, self._parts), strict=True)
        of_facets = (boundary.prescribed, boundary.tolerances, boundary.doubts)
        narrowness = [np.linalg.norm(tangents, axis=(1, 2)) for tangents in self._tangents]
        by_part = (bases, *([array] * len(self._parts) for array in of_facets), narrowness)
        received = [self._route.send(np.concatenate(arrays)) for arrays in by_part]
        shape = (len(self.entities), field.components, self._count)
        self.free, self.extension = np.ones(shape, dtype=bool), np.zeros((*shape, self._count))
        self._jets: list[tuple[np.ndarray, np.ndarray, int, Block, Jet]] = []
        with collective_errors(field.geometry.comm):
            # Entities with equally many facets are treated together.
            by_entity, facets = np.argsort(receivers, kind="stable"), np.bincount(receivers)
            for number in np.unique(facets):
                group = np.flatnonzero(facets == number)
                messages = by_entity[(np.cumsum(facets) - facets)[group, None] + np.arange(number)]
                self._constrain(group, messages, Facets(*(array[messages] for array in received)))

    def _directions(self, part: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The facets' tangents across one sub-entity, in barycentric terms, and the bases.

        A basis is those tangents and the normal, in the coordinates of the entity's frame.
        """
        corners, normals = self._boundary.corners[:, part], self._boundary.normals[:, None]
        tangents = normal_frames(np.concatenate([corners - corners[:, :1], normals], axis=1))
        bases = np.concatenate([tangents, normals], axis=1) @ normal_frames(corners).mT
        return tangents @ self._boundary.gradients, bases

    def _constrain(self, group: np.ndarray, messages: np.ndarray, facets: Facets) -> None:
        merged = merge_planes(facets)
        for component in range(self.free.shape[1]):
            for block in self._blocks:
                jet = Jet(block.order, facets, merged, component)
                dofs, points = block.entity_dofs, len(block.points)
                self.free[group, component, dofs] = np.tile(jet.free, points)
                self.extension[group, component, dofs, dofs] = np.kron(
                    np.eye(points), jet.extension
                )
                self._jets.append((group, messages, component, block, jet))

    def lift(self, data: np.ndarray, degree: int) -> np.ndarray:
        """DOFs (entity, component, dof) that meet the fitted data and are zero where free."""
        pairs = zip(self._parts, self._tangents, strict=True)
        entries = self._route.send(
            np.concatenate([self._entries(data, degree, *pair) for pair in pairs])
        )
        dofs = np.zeros(self.free.shape)
        for group, messages, component, block, jet in self._jets:
            given = entries[messages, block.entity_dofs, component]
            lifted = jet.lift(given.reshape(*messages.shape, *block.coefficients.shape))
            dofs[group, component, block.entity_dofs] = lifted.reshape(len(group), -1)
        return dofs

    def _entries(
        self, data: np.ndarray, degree: int, part: tuple[int, ...], tangents: np.ndarray
    ) -> np.ndarray:
        """The sub-entity's DOFs (facet, dof, component) in each facet's basis, as far as known."""
        entries = np.zeros((data.shape[1], self._count, data.shape[3]))
        for block in self._blocks:
            dofs = np.arange(self._count)[block.entity_dofs].reshape(block.coefficients.shape)
            for normal_order, polynomials in enumerate(data[: block.order + 1]):
                order = block.order - normal_order
                across = multiindices(tangents.shape[1], order)
                if len(across) and order <= degree:
                    columns = position(
                        np.pad(across, ((0, 0), (0, 1)), constant_values=normal_order)
                    )
                    entries[:, dofs[:, columns]] = derivatives_on_entity(
                        polynomials, degree, part, block.points, tangents, order
                    )
        return entries
