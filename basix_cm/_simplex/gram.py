"""Gram matrices of Bernstein polynomials, for cells that each have their own quadrature points.

B_α B_β = C_α C_β λ^(α+β), with the multinomials C. So the weighted sums of the powers λ^γ hold all
entries, and these are far fewer: 969 in place of 27,225 for two polynomials of degree 8 in 3D.
"""

import numpy as np

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import multiindices, multinomials, position

#: The powers at so many points stay in cache.
_CACHED_POINTS = 2000


def power_sums(degree: int, barycentric: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w λ^γ as (cell, row, γ), for points (cell, point, vertex) and w (cell, row, point).

    Each power is one in the first coordinates times one in the others, so no table holds them all.
    It is for up to three dimensions.
    """
    step = 1 + _CACHED_POINTS // barycentric.shape[1]
    pieces = (slice(start, start + step) for start in range(0, len(barycentric), step))
    return np.concatenate([_in_cache(degree, barycentric[c], weights[c]) for c in pieces])


def _in_cache(degree: int, barycentric: np.ndarray, weights: np.ndarray) -> np.ndarray:
    coordinates = np.ascontiguousarray(barycentric.transpose(2, 0, 1))
    powers = np.ones((degree + 1, *coordinates.shape))
    for lower in range(degree):
        np.multiply(powers[lower], coordinates, out=powers[lower + 1])
    half, parts = (len(coordinates) + 1) // 2, []
    for lower in range(degree + 1):
        first = _products(powers[:, :half], degree - lower)
        weighted = (weights[:, :, None] * first[:, None]).reshape(len(first), -1, first.shape[2])
        sums = weighted @ _products(powers[:, half:], lower).mT
        parts.append(sums.reshape(*weights.shape[:2], -1))
    return np.concatenate(parts, axis=2)[:, :, _places(len(coordinates), half, degree)]


def _products(powers: np.ndarray, degree: int) -> np.ndarray:
    """λ^γ (cell, γ, point) for one or two coordinates, from (power, coordinate, cell, point)."""
    if powers.shape[1] == 1:
        return powers[degree, 0, :, None]
    return (powers[degree::-1, 0] * powers[: degree + 1, 1]).swapaxes(0, 1)


def lowered(sums: np.ndarray, dim: int, degree: int, lower: int) -> np.ndarray:
    """The power sums (cell, γ) of a lower degree, since the coordinates add up to one."""
    steps = degree - lower
    return sums[:, sum_positions(dim, lower, steps)] @ multinomials(dim + 1, steps)


def gram_matrices(sums: np.ndarray, dim: int, first: int, second: int) -> np.ndarray:
    """(cell, α, β) for two degrees, from the `power_sums` of their sum."""
    matrices = sums.take(sum_positions(dim, first, second), axis=1, mode="clip")
    matrices *= np.outer(multinomials(dim + 1, first), multinomials(dim + 1, second))
    return matrices


@cached
def sum_positions(dim: int, first: int, second: int) -> np.ndarray:
    """The position (α, β) of α + β, for multi-indices of two degrees."""
    return position(multiindices(dim + 1, first)[:, None] + multiindices(dim + 1, second))


@cached
def _places(length: int, half: int, degree: int) -> np.ndarray:
    """Where each γ is among the pairs of powers, which come by the degree of the second."""
    pairs = [
        (*first, *other)
        for lower in range(degree + 1)
        for first in multiindices(half, degree - lower).tolist()
        for other in multiindices(length - half, lower).tolist()
    ]
    return np.argsort(position(np.array(pairs)))
