"""Gram matrices of Bernstein polynomials, for cells that each have their own quadrature points.

B_α B_β = C_α C_β λ^(α+β), with the multinomials C. So the weighted sums of the powers λ^γ hold all
entries, and these are far fewer: 969 in place of 27,225 for two polynomials of degree 8 in 3D.
"""

import numpy as np

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import count, multiindices, multinomials, position


def power_sums(degree: int, barycentric: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w λ^γ as (cell, γ), for points (cell, point, vertex) with weights (cell, point).

    Each power is one in the first coordinates times one in the others, so no table holds them all.
    """
    coordinates = np.ascontiguousarray(barycentric.mT)
    half = (coordinates.shape[1] + 1) // 2
    firsts = _powers(weights, coordinates[:, :half], degree)
    others = _powers(np.ones_like(weights), coordinates[:, half:], degree)
    parts = [
        (first @ other.mT).reshape(len(weights), -1)
        for first, other in zip(reversed(firsts), others, strict=True)
    ]
    return np.concatenate(parts, axis=1)[:, _places(coordinates.shape[1], half, degree)]


def gram_matrices(sums: np.ndarray, dim: int, first: int, second: int) -> np.ndarray:
    """(cell, α, β) for two degrees, from the `power_sums` of their sum."""
    matrices = sums.take(sum_positions(dim, first, second), axis=1, mode="clip")
    matrices *= np.outer(multinomials(dim + 1, first), multinomials(dim + 1, second))
    return matrices


@cached
def sum_positions(dim: int, first: int, second: int) -> np.ndarray:
    """The position (α, β) of α + β, for multi-indices of two degrees."""
    return position(multiindices(dim + 1, first)[:, None] + multiindices(dim + 1, second))


def _powers(factor: np.ndarray, coordinates: np.ndarray, highest: int) -> list[np.ndarray]:
    """For each degree, the factor times all powers (cell, γ, point) of a few coordinates."""
    found, length = [factor[:, None]], coordinates.shape[1]
    for degree in range(highest):
        higher, end = np.empty((len(factor), count(length, degree + 1), factor.shape[1])), 0
        for axis in range(length):
            size = count(length - axis, degree)
            np.multiply(
                found[-1][:, -size:], coordinates[:, axis, None], higher[:, end : end + size]
            )
            end += size
        found.append(higher)
    return found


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
