"""L2 projection onto polynomials, from samples strictly inside a simplex."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._combinatorics.cache import cached
from . import bernstein
from .geometry import ROUNDING

#: Data counts as resolved if the L2 error of its fit is below this share of its size.
RESOLVED = 5e-7


class L2Projection(NamedTuple):
    #: Where to sample: barycentric coordinates (point, dim + 1).
    points: np.ndarray
    weights: np.ndarray
    #: The weighted Q and the R of the table; its normal equations are too ill-conditioned.
    moments: np.ndarray
    triangle: np.ndarray

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Bernstein coefficients (..., coefficient) from samples (..., point)."""
        rows = samples.reshape(-1, len(self.points))
        # With the level taken out, constants are exact and have no spurious derivatives.
        level = rows[:, :1]
        moments = (rows - level) @ self.moments
        coefficients = scipy.linalg.solve_triangular(self.triangle, moments.T, check_finite=False).T
        return (coefficients + level).reshape(*samples.shape[:-1], len(self.triangle))


def _gauss_jacobi(size: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and relative weights for (1 - x)^power on (-1, 1), by Golub and Welsch's method."""
    n = np.arange(1, size)
    s = 2 * n + power
    diagonal = np.append(-power / (power + 2), -(power**2) / (s * (s + 2)))
    below = 2 * n * (n + power) / (s * np.sqrt(s * s - 1))
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    return points, vectors[0] ** 2


@cached
def collapsed_rule(dim: int, per_axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jacobi points (point, dim + 1) on a simplex, and weights that sum to one."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for d in range(dim):
        roots, factors = _gauss_jacobi(per_axis, d)
        heights = (1 + roots[:, None, None]) / 2
        apex = np.broadcast_to(heights, (per_axis, len(points), 1))
        points = np.concatenate([(1 - heights) * points, apex], axis=2).reshape(-1, d + 2)
        weights = np.outer(factors, weights).ravel()
    return points, weights / weights.sum()


@cached
def projection(dim: int, degree: int, resolved: int) -> L2Projection:
    """The projection onto P_degree, by a collapsed Gauss-Jacobi rule that serves P_resolved."""
    points, weights = collapsed_rule(dim, resolved + 1)
    scale = np.sqrt(weights)[:, None]
    q, r = np.linalg.qr(scale * bernstein.tabulate(degree, points))
    return L2Projection(points, weights, scale * q, r)


def misfit(dim: int, degree: int, resolved: int, samples: np.ndarray) -> np.ndarray:
    """The largest error (...) of that projection of samples (..., point)."""
    fit = projection(dim, degree, resolved)
    return np.abs(fit(samples) @ bernstein.tabulate(degree, fit.points).T - samples).max(axis=-1)


def chopped(dim: int, degree: int, samples: np.ndarray) -> np.ndarray:
    """The projection of samples (row, point), each at the lowest degree that fits to rounding.

    Higher ones would hold only noise, which derivatives amplify.
    """
    result, sizes = projection(dim, degree, degree)(samples), np.abs(samples).max(axis=1)
    rest = np.flatnonzero(np.ptp(samples, axis=1))
    for lower in range(1, degree):
        if not len(rest):
            break
        fits = misfit(dim, lower, degree, samples[rest]) <= ROUNDING * sizes[rest]
        fitted = projection(dim, lower, degree)(samples[rest[fits]])
        result[rest[fits]], rest = fitted @ bernstein.elevation(dim, lower, degree).T, rest[~fits]
    return result


def least_squares(
    degree: int, points: np.ndarray, weights: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """The projection on cells that each have their own points, as curved cells do.

    Args:
        degree: The degree to project onto.
        points: Barycentric coordinates (cell, point, vertex).
        weights: (cell, point).
        samples: (cell, point, column).

    Returns:
        Bernstein coefficients (cell, coefficient, column).
    """
    table, level = bernstein.tabulate(degree, points), samples[:, :1]
    size = table.shape[2]
    both = np.concatenate([table, samples - level], axis=2) * np.sqrt(weights)[:, :, None]
    triangle = np.linalg.qr(both, mode="r")[:, :size]
    return np.linalg.solve(triangle[:, :, :size], triangle[:, :, size:]) + level
