"""The L2 projection of boundary data that the local fit does not resolve.

The local fit reads high derivatives off the data, which overshoots at a kink or a jump. Then the
traces are projected one after another, lowest first, each among the functions whose lower traces
vanish. So where data disagree, the value still wins.
"""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import product
from math import perm
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._combinatorics.multiindex import count
from ..._simplex import bernstein
from ..._simplex.geometry import barycentric_gradients, edge_lengths, volumes
from ..._simplex.powers import symmetric_power
from ..._simplex.projection import RESOLVED, projection
from .._base.parallel import anywhere, largest_magnitude
from .._spaces.dof_units import component_units, dof_sizes
from .boundary import Boundary
from .least_squares import LeastSquares

#: A fit that is within this factor of the best is kept.
_NEARLY_BEST = 1.9
#: The weight of higher traces in a joint fit, and of their change in a fit without them, where
#: a shallow crease would otherwise blow them up.
_TOGETHER = 1e3
_DAMPING = 1e-2
#: Each step of iterated Tikhonov regularisation takes out part of the bias of the last.
_STEPS = 6
#: Facets barely see some DOFs at a shallow crease, or at any corner if m > 1. The best fit makes
#: those huge, which spoils the solution inside. So the strongest of these that will do is taken.
_REGULARISATIONS, _LEAST_REGULARISATION = (1e-2, 1e-4, 1e-7, 1e-10), 1e-14
#: A trace below this share of the others is zero, and is measured by them.
_ZERO_TRACE = 1e-9
#: A wild local fit may be more than the steps can undo. It is dropped if that gains this factor.
_AFRESH = 1.1
#: By dimension, rough data is sampled at this many times the degree, to locate its jumps.
_OVERSAMPLING = {1: 2, 2: 3, 3: 2}

#: For the conditions on traces below some order: the free DOFs, and Z.
Lower = Callable[[int], tuple[np.ndarray, scipy.sparse.csr_array]]


class _Solver(NamedTuple):
    """From the misfits of a trace and the higher ones to a correction of the DOFs."""

    least_squares: LeastSquares
    weights: np.ndarray
    columns: scipy.sparse.sparray

    def __call__(self, misfits: np.ndarray) -> np.ndarray:
        return self.columns @ self.least_squares(self.weights * misfits)

    def transposed(self, forces: np.ndarray) -> np.ndarray:
        return self.weights * self.least_squares.transposed(self.columns.T @ forces)


class _Fit(NamedTuple):
    """The projection of one trace, and how it was made."""

    dofs: np.ndarray
    trace: int
    together: bool
    solver: _Solver
    #: Whether it started without the DOFs that it may change.
    afresh: bool


class Refit:
    """Replaces the local fit of boundary data by its projection, where needed. Collective.

    Attributes:
        degree: That of the `projection` at whose points it reads the data.
        fits: Those that led to the last result of `improved`, in turn.
    """

    def __init__(self, boundary: Boundary, lower: Lower) -> None:
        self._boundary, self._field, self._lower = boundary, boundary.field, cache(lower)
        self._side, self._areas = boundary.planes.side, volumes(boundary.planes.corners)
        self._traces = range(self._field.smoothness + 1)
        self._lengths = edge_lengths(self._field.geometry.corners(self._side)).min(axis=1)
        #: (trace, facet, component)
        self._given = boundary.prescribed >> np.array(self._traces)[:, None, None] & 1
        self._solvers: dict[tuple[int, bool, float], _Solver] = {}
        self.degree = _OVERSAMPLING[self._field.dim] * self._field.degree
        self.fits: list[_Fit] = []

    def improved(self, lift: np.ndarray, samples: np.ndarray) -> np.ndarray | None:
        """Better DOFs than `lift` for the data, or None if it is good enough."""
        field, self.fits = self._field, []
        fit = projection(field.dim - 1, 0, self._boundary.sampled_degree)
        if field.dim == 1 or not anywhere(field.comm, len(self._areas) > 0):
            return None
        units = largest_magnitude(field.comm, self._lengths) ** np.array(self._traces)
        of_components = component_units(field.comm, samples.swapaxes(0, 1) * units[:, None, None])
        of_dofs = np.tile(of_components, len(lift) // field.components)
        lift, samples = lift / of_dofs, samples / of_components[:, None, None]
        polynomials = field.polynomials(lift, self._side)
        found = np.array([self._trace(polynomials, j, fit.points) for j in self._traces])
        errors, sizes = (
            self._norms(v, fit.weights) for v in (found.transpose(0, 3, 1, 2) - samples, samples)
        )
        scale = (sizes * units).max() / units
        negligible = RESOLVED * np.where(sizes > _ZERO_TRACE * scale, sizes, scale)
        if np.all(errors <= negligible):
            return None
        samples = self._boundary.samples(self.degree) / of_components[:, None, None]
        targets = [self._target(j, data) for j, data in enumerate(samples)]
        for trace in self._traces:
            needed = self.fits or errors[trace] > negligible[trace]
            if needed and (better := self._project(lift, trace, targets, always=bool(self.fits))):
                lift = better.dofs
                self.fits.append(better)
        return lift * of_dofs if self.fits else None

    def transposed(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Forces on the result of the `fits`, as forces on the lift and on the samples.

        Those on DOFs are this rank's contributions to the owned and ghost ones.
        """
        rows, on_targets = self._rows, [np.zeros(each.shape[0]) for each in self._rows]
        for _, trace, together, solver, afresh in reversed(self.fits):
            ends = np.cumsum([each.shape[0] for each in rows[trace:-1]], dtype=int)
            for _ in range(_STEPS):
                on_misfits = np.split(solver.transposed(forces), ends)
                for j in self._traces[trace:] if together else [trace]:
                    on_targets[j] += on_misfits[j - trace]
                    forces = forces - rows[j].T @ on_misfits[j - trace]
            if afresh:
                forces = forces - self._lower(trace)[1].T @ forces
        on_samples = []
        for trace, own in enumerate(on_targets):
            table, scale = self._coordinates(trace)
            on_samples.append(
                own.reshape(*scale.shape, table.shape[1]) * scale[:, :, None] @ table.T
            )
        return forces, np.array(on_samples)

    def _trace(self, polynomials: np.ndarray, order: int, points: np.ndarray) -> np.ndarray:
        """(facet, point, column): a normal derivative of polynomials on the facets' cells."""
        field, normals = self._field, self._boundary.planes.normals[:, None]
        directions = normals @ barycentric_gradients(field.geometry.corners(self._side))
        arguments = (field.degree, tuple(range(field.dim)), points, directions, order)
        return bernstein.derivatives_on_entity(polynomials, *arguments)[:, :, 0]

    def _norms(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each trace, the L2 norm of (trace, component, facet, point) where it is given."""
        squares = np.einsum("jcf,jfc,f->j", values**2 @ weights, self._given, self._areas)
        return np.sqrt(self._field.comm.allreduce(squares))

    def _coordinates(self, trace: int) -> tuple[np.ndarray, np.ndarray]:
        """The table (point, coordinate) and factors (component, facet) that give a target."""
        fit = projection(self._field.dim - 1, self._field.degree - trace, self.degree)
        scale = self._given[trace].T * np.sqrt(self._areas)
        return fit.moments * np.sign(fit.triangle.diagonal()), scale

    def _target(self, trace: int, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """The data in the coordinates of `_rows`, and the square of what those cannot hold."""
        table, scale = self._coordinates(trace)
        moments, weights = samples @ table, projection(self._field.dim - 1, 0, self.degree).weights
        outside = np.sum((samples**2 @ weights - np.sum(moments**2, axis=2)) * scale**2)
        return (moments * scale[:, :, None]).ravel(), max(outside, 0)

    def _project(
        self, lift: np.ndarray, trace: int, targets: list[tuple[np.ndarray, float]], always: bool
    ) -> _Fit | None:
        """The first of these that is nearly the best for one trace: `lift`, for which it gives
        None, a fit of it and all higher traces, and a fit of it alone."""
        comm, rows, (target, outside) = self._field.comm, self._rows, targets[trace]

        def error(dofs: np.ndarray) -> float:
            return np.sqrt(comm.allreduce(np.sum((target - rows[trace] @ dofs) ** 2) + outside))

        def fitted(together: bool, regularisation: float) -> _Fit:
            if (key := (trace, together, regularisation)) not in self._solvers:
                self._solvers[key] = self._solver(*key)
            starts = lift, lift - self._lower(trace)[1] @ lift
            fits = [steps(start, together, self._solvers[key]) for start in starts]
            afresh = bool(error(fits[0]) > _AFRESH * error(fits[1]))
            return _Fit(fits[afresh], trace, together, self._solvers[key], afresh)

        def steps(dofs: np.ndarray, together: bool, solver: _Solver) -> np.ndarray:
            for _ in range(_STEPS):
                misfits = [targets[j][0] - rows[j] @ dofs for j in self._traces[trace:]]
                misfits[1:] = [together * misfit for misfit in misfits[1:]]
                dofs = dofs + solver(np.concatenate(misfits))
            return dofs

        best = fitted(False, _LEAST_REGULARISATION)
        least = error(best.dofs)
        if not always and error(lift) <= _NEARLY_BEST * least:
            return None
        ways = (True, False) if anywhere(comm, self._given[trace + 1 :].any()) else (False,)
        wild = self._boundary.has_shallow_creases or self._field.smoothness > 1
        *trials, _ = product((*_REGULARISATIONS * wild, _LEAST_REGULARISATION), ways)
        fits = (fitted(together, regularisation) for regularisation, together in trials)
        allowed = _NEARLY_BEST * least
        if self._field.smoothness > 1:
            # Rounding keeps `best` well above the best, but `outside` is known exactly.
            allowed = np.sqrt(allowed**2 - (_NEARLY_BEST**2 - 1) * comm.allreduce(outside))
        return next((fit for fit in fits if error(fit.dofs) <= allowed), best)

    @cached_property
    def _rows(self) -> list[scipy.sparse.csr_array]:
        """By trace, the map from DOFs to its coordinates in an orthonormal basis on each facet."""
        field, side, matrices = self._field, self._side, []
        size, facets = field.polynomials_per_cell, len(side.cells)
        for trace in self._traces:
            lower = field.degree - trace
            fit = projection(field.dim - 1, lower, lower)
            triangle = fit.triangle * np.sign(fit.triangle.diagonal())[:, None]
            entries = [np.empty((3, 0))]
            for part in (
                np.array_split(np.arange(facets), 1 + facets * size**2 // 10**7) if facets else ()
            ):
                cells = side.select(part)
                moments = self._lowering(part, trace).mT @ triangle.T
                values = field.test(moments, cells) * np.sqrt(self._areas[part])[:, None, None]
                facet, dof = np.nonzero(self._on_facet(part))
                for component in range(field.components):
                    row = (component * facets + part[facet, None]) * len(triangle) + np.arange(
                        len(triangle)
                    )
                    column = field.indices(cells.cells)[facet, dof, component, None]
                    given = self._given[trace, part[facet], component, None]
                    entries.append(
                        np.reshape(
                            np.broadcast_arrays(values[facet, dof] * given, row, column), (3, -1)
                        )
                    )
            value, *at = np.hstack(entries)
            shape = (field.components * facets * len(triangle), field.size)
            matrices.append(scipy.sparse.csr_array((value, np.array(at, dtype=np.intp)), shape))
        return matrices

    def _lowering(self, part: np.ndarray, trace: int) -> np.ndarray:
        """(facet, coefficient on it, coefficient on the cell) of a normal derivative."""
        field, planes = self._field, self._boundary.planes.select(part)
        directions = planes.normals[:, None] @ barycentric_gradients(
            field.geometry.corners(planes.side)
        )
        weights = symmetric_power(directions, trace)[:, 0] * perm(field.degree, trace)
        stencil = bernstein.stencil(field.dim, field.degree, trace, tuple(range(field.dim)))
        result = np.zeros(
            (len(part), count(field.dim, field.degree - trace), field.polynomials_per_cell)
        )
        result[:, np.arange(stencil.shape[1]), stencil] = weights[:, :, None]
        return result

    def _on_facet(self, part: np.ndarray) -> np.ndarray:
        """(facet, dof of its cell): whether the DOF belongs to the facet or its sub-entities."""
        field, side = self._field, self._side.select(part)
        opposite = np.argmax(field.sorted_cells.order[side.cells] == side.order[:, -1:], axis=1)
        table = np.ones((field.dim + 1, field.layout.size), dtype=bool)
        for entity, dofs in field.layout.dofs.items():
            table[list(entity), dofs] = False
        return table[opposite]

    def _solver(self, trace: int, together: bool, regularisation: float) -> _Solver:
        field, (free, extension) = self._field, self._lower(trace)
        weight = _TOGETHER if together else _DAMPING
        weights = [
            np.tile(
                np.repeat((self._lengths / field.degree) ** (j - trace), per_facet),
                field.components,
            )
            * (weight**0.5 if j > trace else 1)
            for j in self._traces[trace:]
            for per_facet in [count(field.dim, field.degree - j)]
        ]
        rows = (
            scipy.sparse.vstack(self._rows[trace:], format="csr") * np.concatenate(weights)[:, None]
        )
        columns = extension * dof_sizes(field)
        solver = LeastSquares(field, rows @ columns, free, regularisation)
        return _Solver(solver, np.concatenate(weights), columns)
