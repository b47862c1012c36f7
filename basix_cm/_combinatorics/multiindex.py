"""Multi-indices of a fixed sum, in descending lexicographic order.

This is the order in which Basix lists the derivatives of one total order.
"""

from functools import cache
from math import comb, factorial, prod

import numpy as np

from .cache import cached


def count(length: int, total: int) -> int:
    """The number of multi-indices with `length` entries that sum to `total`."""
    if total < 0 or length == 0:
        return int(total == 0)
    return comb(total + length - 1, length - 1)


@cached
def multiindices(length: int, total: int) -> np.ndarray:
    """All of them, as a read-only array (count, length)."""
    if total < 0 or length == 0:
        return np.zeros((count(length, total), length), dtype=np.int64)
    indices = np.full((1, 1), total, dtype=np.int64)
    for _ in range(length - 1):
        # Split the last entry in every possible way.
        ways = indices[:, -1] + 1
        indices = np.repeat(indices, ways, axis=0)
        moved = ragged_arange(ways)
        indices[:, -1] -= moved
        indices = np.column_stack([indices, moved])
    indices.flags.writeable = False
    return indices


def position(indices: np.ndarray) -> np.ndarray:
    """The row of each multi-index (..., length) in `multiindices(length, its sum)`."""
    indices = np.asarray(indices, dtype=np.int64)
    rows = np.zeros(indices.shape[:-1], dtype=np.int64)
    tail = np.zeros_like(rows)
    for width in range(1, indices.shape[-1]):
        tail = tail + indices[..., -width]
        earlier = [count(width + 1, t - 1) for t in range(int(tail.max(initial=0)) + 1)]
        rows += np.array(earlier)[tail]
    return rows


@cache
def rank_of(index: tuple[int, ...]) -> int:
    """`position` for a single multi-index."""
    return int(position(np.array(index)))


@cached
def multinomials(length: int, total: int) -> np.ndarray:
    """total! / α! for each multi-index α, correctly rounded."""
    rows = multiindices(length, total).tolist()
    return np.array([float(factorial(total) // prod(map(factorial, row))) for row in rows])


def ragged_arange(lengths: np.ndarray) -> np.ndarray:
    """`arange(n)` for each n in `lengths`, concatenated."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
