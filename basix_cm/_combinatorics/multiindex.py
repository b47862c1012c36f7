"""Multi-indices of a fixed sum, in descending lexicographic order.

This is the order in which Basix lists the derivatives of one total order.
"""

from functools import cache
from itertools import accumulate
from math import comb, factorial, prod

import numpy as np

from .cache import cached


@cache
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
    tails = list(accumulate(indices[..., -width] for width in range(1, indices.shape[-1])))
    rows = np.zeros(indices.shape[:-1], dtype=np.int64)
    if tails:
        for tail, earlier in zip(
            tails, _below(len(tails), int(tails[-1].max(initial=0))), strict=True
        ):
            rows += earlier[tail]
    return rows


@cached
def _below(length: int, highest: int) -> np.ndarray:
    """(width - 1, total): the number of multi-indices of each width with a smaller sum."""
    totals = range(highest + 1)
    return np.array([[comb(t + w - 1, w) for t in totals] for w in range(1, length + 1)])


@cache
def rank_of(index: tuple[int, ...]) -> int:
    """`position` for a single multi-index."""
    return sum(comb(t + w - 1, w) for w, t in enumerate(accumulate(index[:0:-1]), start=1))


@cached
def multinomials(length: int, total: int) -> np.ndarray:
    """total! / α! for each multi-index α, correctly rounded."""
    rows = multiindices(length, total).tolist()
    return np.array([float(factorial(total) // prod(map(factorial, row))) for row in rows])


def ragged_arange(lengths: np.ndarray) -> np.ndarray:
    """`arange(n)` for each n in `lengths`, concatenated."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
