"""Truncated Taylor series, as arrays (coefficient, ...) with the coefficients by total order."""

import numpy as np
import scipy.sparse
import scipy.special

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import multiindices, position, rank_of


@cached
def graded(variables: int, order: int) -> np.ndarray:
    """The exponents (coefficient, variable) of all terms up to an order."""
    return multiindices(variables + 1, order)[:, 1:]


def place(exponents: np.ndarray | tuple[int, ...]) -> np.ndarray | int:
    """The row of exponents (..., variable) in `graded`, whatever its order."""
    if isinstance(exponents, tuple):
        return rank_of((0, *exponents))
    return position(np.concatenate([np.zeros((*exponents.shape[:-1], 1), int), exponents], -1))


@cached
def factorials(variables: int, order: int) -> np.ndarray:
    """α! for each term: a derivative over its Taylor coefficient."""
    return scipy.special.factorial(graded(variables, order)).prod(axis=1)


@cached
def _pairs(variables: int, order: int) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csc_array]:
    """All pairs of coefficients whose product is kept, and the matrix that adds them up."""
    pairs = graded(2 * variables, order)
    first, second = pairs[:, :variables], pairs[:, variables:]
    entries = np.ones(len(pairs)), np.asarray(place(first + second)), np.arange(len(pairs) + 1)
    return np.asarray(place(first)), np.asarray(place(second)), scipy.sparse.csc_array(entries)


def times(variables: int, order: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product of two series (coefficient, point)."""
    left, right, collect = _pairs(variables, order)
    return collect @ (a[left] * b[right])


def chain_rule(order: int, coordinates: np.ndarray) -> np.ndarray:
    """The matrix C (point, a, α) with ∂^a (v ∘ x) = Σ C[a, α] D^α v, up to an order.

    Args:
        order: The highest order.
        coordinates: The series (coordinate, coefficient, point) of the map x, which has as
            many variables as coordinates.
    """
    dim, offsets = len(coordinates), coordinates.copy()
    offsets[:, 0] = 0
    exponents = graded(dim, order)
    # Row α is the series of offsets^α / α!.
    monomials = np.zeros((len(exponents), *offsets.shape[1:]))
    monomials[0, 0] = 1
    for row, alpha in enumerate(exponents[1:].tolist(), start=1):
        axis = next(axis for axis, power in enumerate(alpha) if power)
        alpha[axis] -= 1
        lower = monomials[place(tuple(alpha))]
        monomials[row] = times(dim, order, lower, offsets[axis]) / (alpha[axis] + 1)
    return monomials.T * factorials(dim, order)[:, None]
