"""Gram matrices of Bernstein polynomials, for cells that each have their own quadrature points.

B_α B_β = C_α C_β λ^(α+β), with the multinomials C. So the weighted sums of the powers λ^γ hold all
entries, and these are far fewer: 969 in place of 27,225 for two polynomials of degree 8 in 3D.
"""

import numpy as np

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import multiindices, multinomials, position
from .monomials import monomials


def power_sums(degree: int, barycentric: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w λ^γ as (cell, row, γ), for points (cell, point, vertex) and w (cell, row, point).

    Each power is one in the first coordinates times one in the others, so no table holds them all.
    """
    half = (barycentric.shape[2] + 1) // 2
    firsts = monomials(barycentric[:, :, :half], degree)
    others, parts = monomials(barycentric[:, :, half:], degree), []
    for first, other in zip(reversed(firsts), others, strict=True):
        weighted = (weights[:, :, None] * first[:, None]).reshape(len(first), -1, first.shape[2])
        parts.append((weighted @ other.mT).reshape(*weights.shape[:2], -1))
    return np.concatenate(parts, axis=2)[:, :, _places(barycentric.shape[2], half, degree)]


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
