"""How derivatives of one order change with the directions they are taken in."""

from itertools import pairwise

import numpy as np

from .._combinatorics.cache import cached
from .._combinatorics.multiindex import count, multiindices, position


def symmetric_powers(directions: np.ndarray, highest: int) -> list[np.ndarray]:
    """The matrices W_s with D^β = Σ_γ W_s[β, γ] ∂^γ, for s = 0 to `highest`.

    Args:
        directions: (cell, p, q), with D_i = Σ_j directions[i, j] ∂_j.
        highest: The last order.

    Returns:
        One array (cell, β, γ) per order, with β and γ ordered as in `multiindices`.
    """
    return [_cells_first(power) for power in powers_with_cells_last(directions, highest)]


def symmetric_power(directions: np.ndarray, order: int) -> np.ndarray:
    """The last of `symmetric_powers`."""
    return _cells_first(powers_with_cells_last(directions, order)[-1])


def powers_with_cells_last(directions: np.ndarray, highest: int) -> list[np.ndarray]:
    """The same as (β, γ, cell), for which NumPy's inner loops are long."""
    cells, p, q = directions.shape
    factors = np.ascontiguousarray(directions.transpose(1, 2, 0))
    # Each has a last column of zeros, for the γ - e_j that do not exist.
    powers = [np.zeros((count(p, s), count(q, s) + 1, cells)) for s in range(highest + 1)]
    powers[0][0, 0] = 1
    for order, (lower, power) in enumerate(pairwise(powers), start=1):
        first, rest = _peel(p, order)
        terms = lower[rest[:, None, None], _lowered(q, order)]
        np.einsum("bjc,bjgc->bgc", factors[first], terms, out=power[:, :-1])
    return [power[:, :-1] for power in powers]


def _cells_first(power: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(power.transpose(2, 0, 1))


@cached
def raised(length: int, total: int) -> np.ndarray:
    """The position (j, α) of α + e_j, for each multi-index α of the given sum."""
    return position(multiindices(length, total) + np.eye(length, dtype=int)[:, None])


@cached
def _lowered(length: int, total: int) -> np.ndarray:
    """The position (j, α) of α - e_j, or -1 if there is none."""
    higher, lowered = raised(length, total - 1), np.full((length, count(length, total)), -1)
    lowered[np.arange(length)[:, None], higher] = np.arange(higher.shape[1])
    return lowered


@cached
def _peel(length: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    """For each β, the first i with β_i > 0 and the position of β - e_i."""
    lowered = _lowered(length, total)
    first = (lowered >= 0).argmax(axis=0)
    return first, lowered[first, np.arange(len(first))]
