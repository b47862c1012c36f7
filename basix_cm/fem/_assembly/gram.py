"""The means over cells of products of two Bernstein polynomials, by the rule of a batch."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from ..._simplex.gram import gram_matrices, lowered, power_sums
from .._forms.batch import Batch
from .._forms.curved_batch import CurvedBatch
from .._forms.rules import Rule
from .._spaces.fields import Field, SmoothField

#: Gram matrices of so many entries stay in cache.
_CACHED_ENTRIES = 100_000
#: Power sums of up to so many degrees more give those of a degree faster than the points do.
_MAX_LOWERING = 4

#: The polynomials of some degree, in the coordinates that a field has them in.
Polynomials = tuple[Field, int]


def curved_gram(
    batch: CurvedBatch, first: Polynomials, second: Polynomials, cells: slice
) -> np.ndarray:
    """(cell, first polynomial, second polynomial)."""
    if isinstance(first[0], SmoothField) and isinstance(second[0], SmoothField):
        degree = first[1] + second[1]
        sums = batch.once(("power sums", degree), lambda: _known_power_sums(batch, degree))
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


def _known_power_sums(batch: CurvedBatch, degree: int) -> np.ndarray:
    """(cell, γ). All forms that are derived from one integrand share them."""
    rule, (geometry, side, _) = batch.rule, batch.cells[0]
    by_degree, cells = rule.table(_none_yet, geometry), side.cells.tolist()
    known = by_degree[degree]
    for higher in range(degree + 1, degree + _MAX_LOWERING + 1):
        if found := [cell for cell in cells if cell not in known and cell in by_degree[higher]]:
            sums = np.array([by_degree[higher][cell] for cell in found])
            known.update(zip(found, lowered(sums, rule.dim, higher, degree), strict=True))
    if new := [row for row, cell in enumerate(cells) if cell not in known]:
        shapes = batch.shapes[0].select(np.array(new))
        weights = rule.weights * shapes.stretch(rule.points, rule.dim)
        sums = power_sums(degree, shapes.straight_coordinates(rule.points), weights[:, None])
        known.update(zip((cells[row] for row in new), sums[:, 0], strict=True))
    return np.array([known[cell] for cell in cells])


def _none_yet(rule: Rule, geometry: Hashable) -> dict[int, dict[int, np.ndarray]]:
    return defaultdict(dict)
