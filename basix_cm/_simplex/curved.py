"""Curved simplices: x(λ) = Σ λ_i v_i + Σ b_α B_α(λ), a straight simplex plus a bend b.

λ are the barycentric coordinates of the reference cell. The smooth bases are polynomials in x,
so they are evaluated at the barycentric coordinates of x(λ) in the straight simplex.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import count, multiindices
from . import bernstein
from .geometry import barycentric_coordinates, barycentric_gradients, edge_vectors, volumes
from .projection import collapsed_rule

#: For the inverse of the map: the most steps, and the length of the last in barycentric terms.
_NEWTON_STEPS, _CONVERGED = 20, 1e-10
#: Larger tables would crowd others out of the cache.
_CACHED_ENTRIES = 500_000
#: The map means nothing far outside its cell, so Newton's iterates stay this near.
_REACH = 0.25
#: One that this limit holds to such a share of its step will not get there.
_STUCK = 1e-2
#: Below this relative Jacobian, a step takes the straight cell's instead.
_SINGULAR = 1e-12


class CurvedCells(NamedTuple):
    #: (cell, vertex, coordinate)
    corners: np.ndarray
    #: Bernstein coefficients (cell, coefficient, coordinate).
    bends: np.ndarray
    degree: int

    @property
    def dim(self) -> int:
        return self.corners.shape[2]

    def select(self, cells: np.ndarray | slice) -> "CurvedCells":
        return CurvedCells(self.corners[cells], self.bends[cells], self.degree)

    def control_points(self) -> np.ndarray:
        """The Bernstein coefficients (cell, coefficient, coordinate) of the whole map."""
        return multiindices(self.dim + 1, self.degree) / self.degree @ self.corners + self.bends

    def offsets(self, points: np.ndarray) -> np.ndarray:
        """How far the reference points (point, vertex) are moved, (cell, point, coordinate)."""
        return _at(points, self.degree, self.bends)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Where they are moved to."""
        return points @ self.corners + self.offsets(points)

    def straight_coordinates(self, points: np.ndarray) -> np.ndarray:
        """The points' barycentric coordinates (cell, point, vertex) in the straight simplex."""
        return points + _at(points, self.degree, self.bends @ barycentric_gradients(self.corners))

    def derivative_coefficients(self, order: int) -> np.ndarray:
        """Reference derivatives of the map, (cell, derivative, coefficient, coordinate)."""
        cells, polynomials, dim = self.bends.shape
        rows = self.bends.mT.reshape(cells * dim, polynomials)
        derivatives = bernstein.differentiate(rows, dim, self.degree, order)
        derivatives = np.moveaxis(derivatives.reshape(cells, dim, *derivatives.shape[1:]), 1, 3)
        return derivatives + edge_vectors(self.corners)[:, :, None] if order == 1 else derivatives

    def derivatives(self, points: np.ndarray, order: int) -> np.ndarray:
        """Reference derivatives of order 1 or more, (cell, derivative, point, coordinate)."""
        if order > self.degree:
            return np.zeros((len(self.corners), count(self.dim, order), len(points), self.dim))
        return _at(points, self.degree - order, self.derivative_coefficients(order))

    def stretch(self, points: np.ndarray, entity_dim: int) -> np.ndarray:
        """The measure (cell, point) of the entity on the first vertices, over its straight one."""
        if entity_dim == 0:
            return np.ones((len(self.corners), len(points)))
        tangents = self.derivatives(points, 1)
        if entity_dim == self.dim:
            density = np.abs(np.einsum("cpi,cpi->cp", cross(tangents[:, :-1]), tangents[:, -1]))
        elif entity_dim == 1:
            density = np.linalg.norm(tangents[:, 0], axis=2)
        else:
            density = np.linalg.norm(cross(tangents[:, :-1]), axis=2)
        straight = volumes(self.corners[:, : entity_dim + 1]) * factorial(entity_dim)
        return density / straight[:, None]

    def volumes(self, entity_dim: int) -> np.ndarray:
        """The volume of each cell, or of the facet opposite its last vertex."""
        points, weights = collapsed_rule(entity_dim, 3 * self.degree // 2 + 6)
        on_cell = np.pad(points, ((0, 0), (0, self.dim - entity_dim)))
        straight = volumes(self.corners[:, : entity_dim + 1])
        return self.stretch(on_cell, entity_dim) @ weights * straight

    def orientations(self) -> np.ndarray:
        """±1: what makes `cross` of the last facet's tangents point outwards."""
        return -np.sign(np.linalg.det(edge_vectors(self.corners)))

    def normals(self, points: np.ndarray) -> np.ndarray:
        """Outward unit normals (cell, point, coordinate) of the facet opposite the last vertex."""
        normals = cross(self.derivatives(points, 1)[:, :-1]) * self.orientations()[:, None, None]
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def conormals(self, points: np.ndarray) -> np.ndarray:
        """The same for the ridge on that facet's first vertices, within the facet."""
        tangents = self.derivatives(points, 1)
        inward = tangents[:, -2]
        if self.dim == 3:
            inward = np.cross(np.cross(tangents[:, 0], inward), tangents[:, 0])
        return -inward / np.linalg.norm(inward, axis=2, keepdims=True)

    def reference_coordinates(self, points: np.ndarray) -> np.ndarray:
        """λ (cell, vertex) of one point (cell, coordinate) for each cell, by Newton's method.

        Where it does not converge, far from the cell, they are -inf.
        """
        gradients = barycentric_gradients(self.corners)
        target = barycentric_coordinates(self.corners, points[:, None])[:, 0]
        bends = self.bends @ gradients
        result, found = np.clip(target, 0, 1), np.zeros(len(points), dtype=bool)
        result /= result.sum(axis=1, keepdims=True)
        rest = np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            if not len(rest):
                break
            at = result[rest]
            lower = bernstein.tabulate(self.degree - 1, at)
            slopes = bernstein.reference_derivatives(lower, self.dim, self.degree, 1)
            tables = np.stack([bernstein.tabulate(self.degree, at), *slopes], axis=1)
            moved, jacobians = np.split(tables @ bends[rest], [1], axis=1)
            jacobians = jacobians[:, :, 1:].mT + np.eye(self.dim)
            jacobians[np.abs(np.linalg.det(jacobians)) < _SINGULAR] = np.eye(self.dim)
            misses = target[rest] - at - moved[:, 0]
            steps = np.linalg.solve(jacobians, misses[:, 1:, None])[:, :, 0]
            result[rest, 1:] = np.clip(at[:, 1:] + steps, -_REACH, 1 + _REACH)
            result[rest, 0] = 1 - result[rest, 1:].sum(axis=1)
            lengths = np.abs(steps).max(axis=1)
            found[rest] = lengths < _CONVERGED
            is_stuck = np.abs(result[rest] - at).max(axis=1) < _STUCK * lengths
            rest = rest[~found[rest] & ~is_stuck]
        return np.where(found[:, None], result, -np.inf)


def _at(points: np.ndarray, degree: int, coefficients: np.ndarray) -> np.ndarray:
    """Values (..., point, column) of polynomials (..., coefficient, column)."""
    # The same points come again for each few cells, and their table costs more than the product.
    if len(points) * coefficients.shape[-2] <= _CACHED_ENTRIES:
        table = _table(degree, points.astype(float).tobytes(), points.shape)
    else:
        table = bernstein.tabulate(degree, points)
    values = coefficients.mT.reshape(-1, table.shape[1]) @ table.T
    return values.reshape(*coefficients.mT.shape[:-1], len(points)).mT


@cached
def _table(degree: int, points: bytes, shape: tuple[int, ...]) -> np.ndarray:
    return bernstein.tabulate(degree, np.frombuffer(points).reshape(shape))


def cross(tangents: np.ndarray) -> np.ndarray:
    """n (cell, point, coordinate) with n · w = det(tangents, w), from (cell, tangent, point, ·)."""
    if tangents.shape[1] == 0:
        return np.ones((len(tangents), *tangents.shape[2:]))
    if tangents.shape[1] == 1:
        return tangents[:, 0, :, ::-1] * [-1, 1]
    a, b = tangents.transpose(1, 3, 0, 2)
    turns = (1, 2), (2, 0), (0, 1)
    return np.stack([a[i] * b[j] - a[j] * b[i] for i, j in turns], axis=1).mT
