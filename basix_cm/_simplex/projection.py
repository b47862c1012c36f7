"""L2 projection onto polynomials, from samples strictly inside a simplex."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from .._combinatorics.cache import cached
from . import bernstein


class Projection(NamedTuple):
    #: Where to sample: barycentric coordinates (point, dim + 1).
    points: np.ndarray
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


@cached
def projection(dim: int, degree: int, resolved: int) -> Projection:
    """The projection onto P_degree, by a collapsed Gauss-Jacobi rule that serves P_resolved."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for d in range(dim):
        roots, factors = scipy.special.roots_jacobi(resolved + 1, d, 0)
        heights = (1 + roots[:, None, None]) / 2
        apex = np.broadcast_to(heights, (resolved + 1, len(points), 1))
        points = np.concatenate([(1 - heights) * points, apex], axis=2).reshape(-1, d + 2)
        weights = np.outer(factors, weights).ravel()
    scale = np.sqrt(weights)[:, None]
    q, r = np.linalg.qr(scale * bernstein.tabulate(degree, points))
    return Projection(points, scale * q, r)
