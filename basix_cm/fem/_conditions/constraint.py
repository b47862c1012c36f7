"""All conditions on one block, as u = g + Z y.

The unknowns y are those DOFs of u that stay free. Z is block diagonal by entity, and g holds
the data.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dolfinx.fem
import numpy as np

from ..._simplex.block_matrix import BlockMatrix
from .._base.compat import condition_belongs_to
from .._base.parallel import anywhere, largest_magnitude, local_size, share
from .._forms.rules import Rule
from .._spaces.fields import Field, SmoothField
from .._spaces.space import FunctionSpace
from . import rounding
from .boundary import Boundary
from .conditions import Condition, DirichletBC, PointSupport
from .traces import Traces


class Constraint:
    """Stock conditions, or none: Z only selects. Arrays hold owned and ghost DOFs."""

    def __init__(self, field: Field, bcs: Sequence[Any] = ()) -> None:
        self.field, self._bcs = field, bcs
        fixed = np.zeros(field.size, dtype=np.int64)
        for bc in bcs:
            fixed[bc.dof_indices()[0]] = 1
        self.free = self.share(fixed, add_ghosts=True) == 0

    def share(self, array: np.ndarray, add_ghosts: bool = False) -> np.ndarray:
        blocks = array.reshape(-1, self.field.dofmap.index_map_bs)
        return share(self.field.dofmap.index_map, blocks, add_ghosts).ravel()

    def lift(self) -> np.ndarray:
        """g, from the present data."""
        values = np.zeros(self.field.size)
        for bc in self._bcs:
            bc.set(values)
        if anywhere(self.field.comm, not np.isfinite(values).all()):
            raise ValueError(
                "The data of a condition must be finite, but NaN or infinity was found."
            )
        return self.share(values)

    def extend(self, array: np.ndarray, transpose: bool = False) -> None:
        """Apply the part of Z that does more than select, in place."""

    def restrict_basis(self, basis: BlockMatrix, cells: np.ndarray, component: int) -> BlockMatrix:
        """Multiply `Field.basis` by that part of Z."""
        return basis


class _Mixing(NamedTuple):
    """The entities of one dimension on which constrained DOFs depend on free ones."""

    entity_dim: int
    #: For each entity its row in the arrays below, or -1.
    rows: np.ndarray
    indices: np.ndarray
    extension: np.ndarray


class SmoothConstraint(Constraint):
    field: SmoothField

    def __init__(self, field: SmoothField, bcs: Sequence[Condition]) -> None:
        super().__init__(field)
        on_facets = [bc for bc in bcs if isinstance(bc, DirichletBC)]
        self._supports = [bc for bc in bcs if isinstance(bc, PointSupport)]
        self._boundary = Boundary(field, on_facets) if on_facets else None
        self._traces: dict[int, Traces] = {}
        self._mixings: list[_Mixing] = []
        self._checked_degree = 0
        for d in range(field.dim):
            if self._boundary and field.layout.counts[d]:
                self._traces[d] = traces = Traces(self._boundary, d)
                self.free[field.entity_indices(d, traces.entities)] = traces.free
                self._add_mixing(d, traces)
        self._free_of_facets = self.free.copy()
        for support in self._supports:
            self.free[self._supported(support)] = False
        self.free = self.share(self.free)

    def _add_mixing(self, entity_dim: int, traces: Traces) -> None:
        index_map = self.field.geometry.topology.index_map(entity_dim)
        mixes = np.any(traces.extension.any(axis=3) & ~traces.free, axis=(1, 2))
        if not anywhere(index_map.comm, mixes.any()):
            return
        extension = np.zeros((local_size(index_map), *traces.extension.shape[1:]))
        extension[traces.entities[mixes]] = traces.extension[mixes]
        extension = share(index_map, extension)
        entities = np.flatnonzero(extension.any(axis=(1, 2, 3)))
        rows = np.full(len(extension), -1)
        rows[entities] = np.arange(len(entities))
        indices = self.field.entity_indices(entity_dim, entities)
        self._mixings.append(_Mixing(entity_dim, rows, indices, extension[entities]))

    def _supported(self, support: PointSupport) -> np.ndarray:
        """The positions (component, vertex) of the values that a support fixes."""
        return self.field.entity_indices(0, support._vertices)[:, support._components, 0].T

    def lift(self) -> np.ndarray:
        values = np.zeros(self.field.size)
        if self._boundary and not self._boundary.is_homogeneous():
            samples = self._boundary.samples()
            degree = self._boundary.degree_of(samples)
            values = self._lift_facets(self._boundary, samples, degree)
            worst = max(self.field.comm.allgather(degree))
            if worst > self._checked_degree:
                noise = self._lift_facets(self._boundary, rounding.noise(samples), degree)
                rounding.check(self.field, values, noise)
                self._checked_degree = worst
        for support in self._supports:
            self._lift_support(support, values)
        return self.share(values)

    def _lift_facets(self, boundary: Boundary, samples: np.ndarray, degree: int) -> np.ndarray:
        values, data = np.zeros(self.field.size), boundary.polynomials(samples, degree)
        for d, traces in self._traces.items():
            values[self.field.entity_indices(d, traces.entities)] = traces.lift(data, degree)
        return self.share(values)

    def _lift_support(self, support: PointSupport, values: np.ndarray) -> None:
        geometry, at = self.field.geometry, self._supported(support)
        side = geometry.side_of(support._vertices, 0, sort=False)
        given = support._data(side, Rule(geometry.dim, np.ones((1, 1))))[:, :, 0]
        vertex_values = values[self.field.entity_indices(0, slice(None))[:, :, 0]]
        largest = largest_magnitude(geometry.comm, vertex_values)
        on_facets = ~self._free_of_facets[at]
        if anywhere(geometry.comm, np.any(np.abs(given - values[at])[on_facets] > 1e-6 * largest)):
            raise ValueError("A point support contradicts the value on its facet; drop one.")
        values[at] = np.where(on_facets, values[at], given)

    def extend(self, array: np.ndarray, transpose: bool = False) -> None:
        for _, _, indices, extension in self._mixings:
            matrix = extension.mT if transpose else extension
            array[indices] = (matrix @ array[indices][..., None])[..., 0]

    def restrict_basis(self, basis: BlockMatrix, cells: np.ndarray, component: int) -> BlockMatrix:
        result = basis
        for d, rows, _, extension in self._mixings:
            of_cells = rows[self.field.cell_entities[d][cells]]
            for entity, of_entity in zip(self.field.layout.entities[d], of_cells.T, strict=True):
                if len(hit := np.flatnonzero(of_entity >= 0)):
                    result = BlockMatrix(*map(np.copy, basis)) if result is basis else result
                    dofs, factor = (
                        self.field.layout.dofs[entity],
                        extension[of_entity[hit], component],
                    )
                    result.rest[hit, :, dofs] = basis.rest[hit, :, dofs] @ factor
                    if d == 0:
                        result.vertices[hit, entity[0]] = basis.vertices[hit, entity[0]] @ factor
        return result


def constraints(spaces: list[Any], fields: list[Field], bcs: Any) -> list[Constraint]:
    """Sort conditions by block. Collective."""
    if bcs is not None and not isinstance(bcs, Sequence):
        raise TypeError("bcs must be a list of conditions, such as [clamped(V)].")
    by_block: list[list[Any]] = [[] for _ in spaces]
    for bc in bcs or ():
        if not isinstance(bc, Condition | dolfinx.fem.DirichletBC):
            raise TypeError(f"bcs holds a {type(bc).__name__}, which is not a condition.")
        blocks = [block for block, space in enumerate(spaces) if _applies(bc, space)]
        if len(blocks) > 1:
            raise ValueError("A condition fits several blocks. Give each its own space: V.clone().")
        if not blocks:
            raise ValueError(
                "A condition is on a space that is not in the problem, perhaps of another mesh. "
                "Create it on the space object of the test function."
            )
        by_block[blocks[0]].append(bc)
    return [
        SmoothConstraint(field, own) if isinstance(field, SmoothField) else Constraint(field, own)
        for field, own in zip(fields, by_block, strict=True)
    ]


def _applies(bc: Any, space: Any) -> bool:
    if isinstance(bc, Condition):
        return bc.function_space is space
    return not isinstance(space, FunctionSpace) and condition_belongs_to(bc, space)
