"""Combinations of the derivatives of all Bernstein polynomials, from a table of their values alone.

With falling factorials (α)_γ, a barycentric derivative is ∂^γ B_α = (α)_γ B_α / λ^γ. So

    Σ_γ c_γ ∂^γ B_α = B_α Σ_γ (c_γ / λ^γ) (α)_γ,

which is one matrix product, whatever the orders. Each term keeps its relative accuracy however
small λ is; only a λ of nearly zero must be moved, by less than rounding.
"""

import numpy as np
import scipy.special

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import multiindices, multinomials
from . import bernstein
from .powers import symmetric_powers


class Combinations:
    """For polynomials of one degree at barycentric points (cell, point, vertex).

    The points have one cell if all agree. `highest` is the highest order of derivatives.
    """

    def __init__(self, degree: int, points: np.ndarray, highest: int) -> None:
        self._dim, self._degree = points.shape[2] - 1, degree
        # The highest power of the floor must not underflow.
        floor = 10.0 ** -min(20, 280 / max(1, highest))
        points = np.where(np.abs(points) < floor, floor, points)
        self._values = np.ascontiguousarray(bernstein.tabulate(degree, points))[:, :, None]
        self._reciprocals = [
            (multinomials(self._dim + 1, order) / bernstein.tabulate(order, points))[:, :, None]
            for order in range(highest + 1)
        ]

    def __call__(self, weights: dict[int, np.ndarray], cells: slice = slice(None)) -> np.ndarray:
        """Σ_b c_ab ∂^b B_j as (cell, point, a, j), for reference derivatives b of several orders.

        Args:
            weights: By order, c (cell, point, a, b).
            cells: Those that the weights are for.
        """
        cells, quotients = cells if len(self._values) > 1 else slice(None), []
        for order, c in weights.items():
            barycentric = c.reshape(-1, c.shape[3]) @ _along_edges(self._dim, order)
            quotients.append(
                barycentric.reshape(*c.shape[:3], -1) * self._reciprocals[order][cells]
            )
        rows = np.concatenate(quotients, axis=3)
        falling = _falling(self._dim, self._degree, *weights)
        result = (rows.reshape(-1, len(falling)) @ falling).reshape(*rows.shape[:3], -1)
        result *= self._values[cells]
        return result


@cached
def _along_edges(dim: int, order: int) -> np.ndarray:
    """Reference derivatives in terms of barycentric ones."""
    return symmetric_powers(np.hstack([-np.ones((dim, 1)), np.eye(dim)])[None], order)[order][0]


@cached
def _falling(dim: int, degree: int, *orders: int) -> np.ndarray:
    """(α)_γ as (γ, α), for the γ of one order after another."""
    gammas = np.concatenate([multiindices(dim + 1, order) for order in orders])
    single = np.rint(scipy.special.perm(*np.ogrid[: degree + 1, : max(orders) + 1]))
    return single[multiindices(dim + 1, degree), gammas[:, None]].prod(axis=2)
