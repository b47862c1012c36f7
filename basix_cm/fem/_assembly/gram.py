"""The means over cells of products of two Bernstein polynomials, by the rule of a batch."""

import numpy as np

from ..._simplex.gram import gram_matrices, power_sums
from .._forms.batch import Batch
from .._forms.curved_batch import CurvedBatch
from .._forms.rules import Rule
from .._spaces.fields import Field, SmoothField

#: The arrays of so many points, and the Gram matrices of so many entries, stay in cache.
_CACHED_POINTS, _CACHED_ENTRIES = 2000, 100_000

#: The polynomials of some degree, in the coordinates that a field has them in.
Polynomials = tuple[Field, int]


def curved_gram(
    batch: CurvedBatch, first: Polynomials, second: Polynomials, cells: slice
) -> np.ndarray:
    """(cell, first polynomial, second polynomial)."""
    if isinstance(first[0], SmoothField) and isinstance(second[0], SmoothField):
        degree = first[1] + second[1]
        sums = batch.keep(("power sums", degree), lambda: _power_sums(batch, degree))
        return gram_matrices(sums[cells], batch.rule.dim, first[1], second[1])
    left, right = (batch.table(field, 0, degree, cells) for field, degree in (first, second))
    return (left * batch.weights(cells)[:, :, None]).mT @ right


def times_gram(
    batch: Batch, rows: np.ndarray, first: Polynomials, second: Polynomials
) -> np.ndarray:
    """The means (cell, row, polynomial) of polynomials (cell, row, coefficient) times others."""
    if not isinstance(batch, CurvedBatch):
        gram = batch.rule.table(_straight_gram, first[1], second[1])
        return (rows.reshape(-1, len(gram)) @ gram).reshape(*rows.shape[:2], -1)
    step = 1 + _CACHED_ENTRIES // rows.shape[2] ** 2
    pieces = (slice(start, start + step) for start in range(0, batch.size, step))
    return np.concatenate([rows[c] @ curved_gram(batch, first, second, c) for c in pieces])


def _straight_gram(rule: Rule, first: int, second: int) -> np.ndarray:
    return (rule.values(first).T * rule.weights) @ rule.values(second)


def _power_sums(batch: CurvedBatch, degree: int) -> np.ndarray:
    rule, parts = batch.rule, []
    step = 1 + _CACHED_POINTS // len(rule.points)
    for start in range(0, batch.size, step):
        shapes = batch.shapes[0].select(slice(start, start + step))
        weights = rule.weights * shapes.stretch(rule.points, rule.dim)
        parts.append(power_sums(degree, shapes.straight_coordinates(rule.points), weights))
    return np.concatenate(parts)
