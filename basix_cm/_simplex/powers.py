"""How derivatives of one order change with the directions they are taken in."""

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
    cells, p, q = directions.shape
    # With cells on the last axis, NumPy's inner loops are long.
    factors = np.ascontiguousarray(directions.transpose(1, 2, 0))
    powers = [np.ones((1, 1, cells))]
    for order in range(1, highest + 1):
        first, rest = _peel(p, order)
        lower = powers[-1][rest]
        power = np.zeros((len(first), count(q, order), cells))
        for j, columns in enumerate(raised(q, order - 1)):
            power[:, columns] += factors[first, j, None] * lower
        powers.append(power)
    return [np.ascontiguousarray(power.transpose(2, 0, 1)) for power in powers]


@cached
def raised(length: int, total: int) -> np.ndarray:
    """The position (j, α) of α + e_j, for each multi-index α of the given sum."""
    return position(multiindices(length, total) + np.eye(length, dtype=int)[:, None])


@cached
def _peel(length: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    """For each β, the first i with β_i > 0 and the position of β - e_i."""
    indices = multiindices(length, total)
    first = np.argmax(indices > 0, axis=1)
    return first, position(indices - np.eye(length, dtype=int)[first])
