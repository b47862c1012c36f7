"""All conditions on one block, as u = g + Z y.

The unknowns y are those DOFs of u that stay free. Z is block diagonal by entity, and g holds
the data.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import dolfinx.fem
import numpy as np
import scipy.sparse

from ..._simplex.block_matrix import BlockMatrix
from .._base.compat import condition_belongs_to
from .._base.parallel import anywhere, largest_magnitude, local_size, share
from .._base.warn import UnresolvedCorner, warn
from .._forms.blocks import Space
from .._spaces.fields import Field, SmoothField
from .._spaces.space import FunctionSpace
from . import rounding
from .boundary import Boundary
from .conditions import Condition, DirichletBC, PointSupport
from .data import oblique_facets
from .interior import check_both_sides
from .oblique import ObliqueConditions
from .on_interfaces import InterfaceConditions
from .on_nodes import NodeConditions
from .refit import Refit
from .supports import check_facets, check_rollers, support_values, supported_dofs
from .weak_boundary import Directions, WeakBoundary


class Constraint:
    """Stock conditions, or none: Z only selects. Arrays hold owned and ghost DOFs."""

    #: The conditions that must be imposed weakly, if there are any.
    weak: WeakBoundary | None = None
    #: The part of Z that mixes the copies or the components of nodes, if there is one.
    coupling: scipy.sparse.csr_array | None = None
    #: The most unknowns that one component on a cell then depends on.
    widest_cell = 0
    #: Why the conditions will lock the solution, if they will.
    complaint: str | Warning | None = None

    def __init__(self, field: Field, bcs: Sequence[dolfinx.fem.DirichletBC] = ()) -> None:
        self.field, self.stock_bcs = field, bcs
        fixed = np.zeros(field.size, dtype=np.int64)
        for bc in bcs:
            fixed[bc.dof_indices()[0]] = 1
        self.free = self.share(fixed, add_ghosts=True) == 0

    def share(self, array: np.ndarray, add_ghosts: bool = False) -> np.ndarray:
        if self.field.comm.size == 1:
            return array
        blocks = array.reshape(-1, self.field.dofmap.index_map_bs)
        return share(self.field.dofmap.index_map, blocks, add_ghosts).ravel()

    def lift(self) -> np.ndarray:
        """g, from the present data."""
        values = np.zeros(self.field.size)
        for bc in self.stock_bcs:
            bc.set(values)
        if anywhere(self.field.comm, not np.isfinite(values).all()):
            raise ValueError(
                "The data of a condition must be finite, but NaN or infinity was found."
            )
        return self.share(values)

    def extend(self, array: np.ndarray, transpose: bool = False) -> None:
        """Apply the part of Z that does more than select, in place."""

    def restrict_basis(self, basis: BlockMatrix, cells: np.ndarray, component: int) -> BlockMatrix:
        """Multiply `Field.basis` by that part of Z, but for `coupling`."""
        return basis

    def only_drops_dofs(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, true only if Z makes none of its DOFs depend on others."""
        return np.full(len(cells), self.coupling is None)


class _Mixing(NamedTuple):
    """The entities of one dimension on which constrained DOFs depend on free ones."""

    entity_dim: int
    #: For each entity its row in the arrays below, or -1.
    rows: np.ndarray
    indices: np.ndarray
    extension: np.ndarray


class SmoothConstraint(Constraint):
    """The conditions on a smooth space: strong on flat facets and at points, else `weak`."""

    field: SmoothField

    def __init__(self, field: SmoothField, bcs: Sequence[Condition], oblique: bool = True) -> None:
        """Without `oblique`, the flat facets whose conditions mix the components are left free."""
        super().__init__(field)
        self.on_facets = on_facets = [bc for bc in bcs if isinstance(bc, DirichletBC)]
        self.supports = [bc for bc in bcs if isinstance(bc, PointSupport)]
        #: (cell, opposite vertex): where conditions, if there are any, cannot be a subspace.
        self.is_weak = field.geometry.curved_facets.copy()
        for bc in on_facets:
            self.is_weak |= bc._chosen & bool(bc._implicit)
            self.is_weak |= bc._direction.turns if bc._direction else False
        self.is_oblique = oblique_facets(field, on_facets)
        self.boundary = Boundary(field, on_facets, self.is_weak) if on_facets else None
        self.complaint = self.boundary.complaint if self.boundary else None
        if anywhere(field.comm, any(np.any(bc._chosen & self.is_weak) for bc in on_facets)):
            self.weak = WeakBoundary(field, on_facets, self.is_weak, self.directions)
        self._traces: dict[int, NodeConditions] = {}
        self._mixings: list[_Mixing] = []
        self._checked_degree = 0
        for d in range(field.dim):
            if self.boundary and field.layout.counts[d]:
                self._traces[d] = traces = NodeConditions(self.boundary, d)
                self.free[field.entity_indices(d, traces.entities)] = traces.free
                self._add_mixing(d, traces.entities, traces.free, traces.extension)
        self._free_of_facets = self.share(self.free).copy()
        for support in self.supports:
            self.free[supported_dofs(field, support)] = False
        self.free = self.share(self.free)
        self.refit = Refit(self.boundary, partial(_lower, field, bcs)) if self.boundary else None
        self._on_interfaces: list[InterfaceConditions] = []
        if field.continuity:
            self._join_sectors()
        self.oblique: ObliqueConditions | None = None
        if oblique and self.boundary and anywhere(field.comm, self.boundary.is_oblique.any()):
            self.oblique = ObliqueConditions(self.boundary, self.matrix(), self.free)
            self.free, last = self.oblique.free, self.oblique.extension
            self.coupling = last if self.coupling is None else self.coupling @ last
            self.widest_cell = field.components * max(self.widest_cell, field.layout.size)

    @cached_property
    def directions(self) -> Directions | None:
        """Π, if any facets are oblique. Collective at first."""
        is_needed = anywhere(self.field.comm, self.is_oblique.any())
        return Directions(self.field, self.on_facets) if is_needed else None

    def _add_mixing(
        self, entity_dim: int, owned: np.ndarray, free: np.ndarray, blocks: np.ndarray
    ) -> None:
        index_map = self.field.skeleton.index_maps[entity_dim]
        mixes = np.any(blocks.any(axis=3) & ~free, axis=(1, 2))
        if not anywhere(self.field.comm, mixes.any()):
            return
        extension = np.zeros((local_size(index_map), *blocks.shape[1:]))
        extension[owned[mixes]] = blocks[mixes]
        extension = share(index_map, extension)
        entities = np.flatnonzero(extension.any(axis=(1, 2, 3)))
        self._mixings.append(_mixing(self.field, entity_dim, entities, extension[entities]))

    def _join_sectors(self) -> None:
        """On nodes with copies, replace the sectors' own conditions by their family's."""
        field, own, step = self.field, self.matrix(), self.field.components
        assert field.continuity
        self._on_interfaces = [
            InterfaceConditions(field.continuity, own[i::step, i::step]) for i in range(step)
        ]
        units = np.eye(step)[:, :, None] * np.eye(step)
        parts = map(scipy.sparse.kron, (joined.extension for joined in self._on_interfaces), units)
        self.coupling = scipy.sparse.csr_array(sum(parts))
        self.coupling.eliminate_zeros()
        widths = sum(
            count * copies[nodes].sum(axis=1)
            for count, copies, nodes in zip(
                field.layout.counts, field.skeleton.copies, field.cell_entities, strict=True
            )
        )
        self.widest_cell = int(largest_magnitude(field.comm, widths))
        for d, copies in enumerate(field.skeleton.copies):
            indices = field.entity_indices(d, copies > 1)
            for i, joined in enumerate(self._on_interfaces):
                self.free[indices[:, i]] = joined.free[indices[:, i] // step]
        for number, (d, rows, _, extension) in enumerate(self._mixings):
            single = np.flatnonzero((rows >= 0) & (field.skeleton.copies[d] == 1))
            self._mixings[number] = _mixing(field, d, single, extension[rows[single]])

    def matrix(self) -> scipy.sparse.csr_array:
        """Z, with a zero column for each DOF that is not free."""
        size = self.field.size
        plain, parts = np.ones(size, dtype=bool), []
        for _, _, indices, extension in self._mixings:
            plain[indices], at = False, np.nonzero(extension)
            parts.append((extension[at], indices[at[:3]], indices[*at[:2], at[3]]))
        parts.append((np.ones(plain.sum()), np.flatnonzero(plain), np.flatnonzero(plain)))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = scipy.sparse.csr_array((values, (rows, columns)), (size, size))
        if self.coupling is not None:
            matrix = matrix @ self.coupling
        return scipy.sparse.csr_array(matrix @ scipy.sparse.diags_array(1.0 * self.free))

    def lift(self) -> np.ndarray:
        """g, from the present data, which is also read for the weak facets."""
        values = np.zeros(self.field.size)
        given = any(not sampler.is_zero for bc in self.on_facets for sampler in bc._data.values())
        given = anywhere(self.field.comm, given)
        for direction in (bc._direction for bc in self.on_facets if bc._direction):
            direction.require_unchanged()
        if given and self.field.continuity:
            check_both_sides(self.field, self.on_facets)
        if self.weak:
            self.weak.update()
        if self.boundary and given:
            samples = self.boundary.samples(self.boundary.sampled_degree)
            degree = self.boundary.degree_of(samples)
            values = self.lift_facets(self.boundary, samples, degree)
            worst = max(self.field.comm.allgather(degree))
            if worst > self._checked_degree:
                noise = self.lift_facets(self.boundary, rounding.noise(samples), degree)
                rounding.check(self.field, values, noise)
                self._checked_degree = worst
        for support in self.supports:
            self._lift_support(support, values)
        self.lift_interfaces(values)
        values = self.share(values)
        better = self.refit.improved(values, samples) if self.refit and given else None
        if better is None and not (self.oblique and (given or self.supports)):
            return values
        return self.completed(values if better is None else better, samples if given else None)

    def completed(self, values: np.ndarray, samples: np.ndarray | None) -> np.ndarray:
        """DOFs that meet all but the oblique conditions, made to meet all, and zero where free."""
        if self.oblique and (boundary := self.boundary):
            samples = boundary.samples(boundary.sampled_degree) if samples is None else samples
            degree = boundary.degree_of(samples)
            self.oblique.meet(values, boundary.polynomials(samples, degree), degree)
            values = self.share(values)
        free_part = values * self.free
        self.extend(free_part)
        return values - free_part

    def lift_facets(self, boundary: Boundary, samples: np.ndarray, degree: int) -> np.ndarray:
        values, data = np.zeros(self.field.size), boundary.polynomials(samples, degree)
        for d, traces in self._traces.items():
            values[self.field.entity_indices(d, traces.entities)] = traces.lift(data, degree)
        return self.share(values)

    def _lift_support(self, support: PointSupport, values: np.ndarray) -> None:
        given = support_values(self.field, support, support._data)
        strong = np.where(self._free_of_facets, np.nan, values)
        check_facets(self.field, support, given, strong, self.weak)
        if self.directions:
            check_rollers(support, given, self.directions, self.on_facets)
        at = supported_dofs(self.field, support)
        values[at] = np.where(np.isnan(strong[at]), given, strong[at])

    def lift_interfaces(self, values: np.ndarray) -> None:
        """Make the sectors' own data continuous across interfaces, in place."""
        for component, conditions in enumerate(self._on_interfaces):
            conditions.lift(values[component :: self.field.components])

    def extend(self, array: np.ndarray, transpose: bool = False) -> None:
        if self.coupling is not None and not transpose:
            array[:] = self.coupling @ array
        for _, _, indices, extension in self._mixings:
            matrix = extension.mT if transpose else extension
            array[indices] = (matrix @ array[indices][..., None])[..., 0]
        if self.coupling is not None and transpose:
            array[:] = array @ self.coupling

    def restrict_basis(self, basis: BlockMatrix, cells: np.ndarray, component: int) -> BlockMatrix:
        result = basis
        for d, rows, _, extension in self._mixings:
            of_cells = rows[self.field.cell_entities[d][cells]]
            for entity, of_entity in zip(self.field.layout.entities[d], of_cells.T, strict=True):
                if len(hit := np.flatnonzero(of_entity >= 0)):
                    result = BlockMatrix(*map(np.copy, basis)) if result is basis else result
                    dofs = self.field.layout.dofs[entity]
                    factor = extension[of_entity[hit], component]
                    result.rest[hit, :, dofs] = basis.rest[hit, :, dofs] @ factor
                    if d == 0:
                        result.vertices[hit, entity[0]] = basis.vertices[hit, entity[0]] @ factor
        return result

    def only_drops_dofs(self, cells: np.ndarray) -> np.ndarray:
        result = super().only_drops_dofs(cells)
        for d, rows, _, _ in self._mixings:
            result &= np.all(rows[self.field.cell_entities[d][cells]] < 0, axis=1)
        return result


def _lower(
    field: SmoothField, bcs: Sequence[Condition], order: int
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The free DOFs and Z, for the supports and the traces below an order."""
    kept = [bc._below(order) if isinstance(bc, DirichletBC) else bc for bc in bcs]
    constraint = SmoothConstraint(field, [bc for bc in kept if bc], oblique=False)
    return constraint.free, constraint.matrix()


def _mixing(
    field: SmoothField, entity_dim: int, entities: np.ndarray, extension: np.ndarray
) -> _Mixing:
    rows = np.full(len(field.first_dofs[entity_dim]), -1)
    rows[entities] = np.arange(len(entities))
    return _Mixing(entity_dim, rows, field.entity_indices(entity_dim, entities), extension)


def constraints(spaces: list[Space], fields: list[Field], bcs: object) -> list[Constraint]:
    """Sort conditions by block. Collective."""
    if bcs is not None and not isinstance(bcs, Sequence):
        raise TypeError("bcs must be a list of conditions, such as [clamped(V)].")
    by_block: list[list] = [[] for _ in spaces]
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
    result = [
        SmoothConstraint(field, own) if isinstance(field, SmoothField) else Constraint(field, own)
        for field, own in zip(fields, by_block, strict=True)
    ]
    if complaints := [constraint.complaint for constraint in result if constraint.complaint]:
        # An adaptive loop silences the warning of a corner, which must not hide another.
        warn(min(complaints, key=lambda each: isinstance(each, UnresolvedCorner)))
    return result


def _applies(bc: Condition | dolfinx.fem.DirichletBC, space: Space) -> bool:
    if isinstance(bc, Condition):
        return bc.function_space is space
    return not isinstance(space, FunctionSpace) and condition_belongs_to(bc, space)
