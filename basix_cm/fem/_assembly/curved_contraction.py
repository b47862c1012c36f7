"""Cell matrices in the Bernstein basis, where each cell has quadrature points of its own."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._simplex import bernstein
from ..._simplex.combinations import Combinations
from .._forms.batch import ALL
from .._forms.curved_batch import CurvedBatch
from .._spaces.fields import Field, SmoothField
from .contraction import Derivatives, ReferenceCoefficients, from_moments, reordered
from .gram import curved_gram

#: About how many numbers the tables of a few cells hold, to stay in cache, and at most.
_CACHED_ENTRIES = 300_000
_MAX_ENTRIES = 10**6


class Basis(NamedTuple):
    field: Field
    side: int


def contract_curved(
    batch: CurvedBatch,
    test: Basis,
    trial: Basis,
    coefficients: ReferenceCoefficients,
    moments: ReferenceCoefficients,
    rows: np.ndarray,
    columns: np.ndarray,
    symmetric: bool,
) -> np.ndarray:
    """Cell matrices (cell, i, j), summed over all orders; the rest is as in `contract`."""
    # The Gram matrices of low derivatives come first, since they give the others.
    constant = {pair: c for pair, c in sorted(coefficients.items()) if c.shape[1] == 1}
    if batch.rule.entity_dim < batch.rule.dim:
        constant = {}
    varying = {pair: c for pair, c in coefficients.items() if pair not in constant}
    shape = (batch.size, test.field.polynomials_per_cell, trial.field.polynomials_per_cell)
    rank = sum({min(pair, key=lambda each: each.order).number for pair in varying})
    entries = max(shape[1:]) * max(len(batch.rule.points) * rank, *shape[1:])
    step, matrices = 1 + _CACHED_ENTRIES // entries, np.empty(shape)
    for start in range(0, batch.size, step):
        cells = slice(start, start + step)
        parts = [
            _by_gram(batch, test, trial, *pair, c[cells, 0], cells) for pair, c in constant.items()
        ]
        parts += [from_moments(*pair, c[cells]) for pair, c in moments.items()]
        size = max(len(batch.rule.points) * _MAX_ENTRIES // entries, 64)
        for first in range(0, len(batch.rule.points), size) if varying else ():
            points = slice(first, first + size)
            parts.append(_by_points(batch, test, trial, varying, cells, points, symmetric))
        i, j = (order if len(order) == 1 else order[cells] for order in (rows, columns))
        matrices[cells] = reordered(sum(parts[1:], parts[0]), i, j)
    return matrices


def _by_gram(
    batch: CurvedBatch,
    test: Basis,
    trial: Basis,
    left: Derivatives,
    right: Derivatives,
    c: np.ndarray,
    cells: slice,
) -> np.ndarray:
    """For constant c (cell, a, b), one Gram matrix of the lower degrees serves all derivatives."""
    matrix = curved_gram(batch, (test.field, left.lower), (trial.field, right.lower), cells)
    half = np.moveaxis(bernstein.differentiated(matrix, *right), 1, 3)
    half = (c @ half.reshape(len(c), right.number, -1)).reshape(len(c), -1, *half.shape[2:])
    return _raised(left, half.mT)


def _raised(derivatives: Derivatives, half: np.ndarray) -> np.ndarray:
    """From (cell, derivative, polynomial of the lower degree, column) to (cell, polynomial, ·)."""
    if not derivatives.order:
        return half[:, 0]
    rows = half.transpose(1, 2, 0, 3).reshape(half.shape[1] * half.shape[2], -1)
    matrices = bernstein.transposed_differences(*derivatives) @ rows
    return matrices.reshape(derivatives.polynomials, len(half), -1).transpose(1, 0, 2)


def _by_points(
    batch: CurvedBatch,
    test: Basis,
    trial: Basis,
    coefficients: ReferenceCoefficients,
    cells: slice,
    points: slice,
    symmetric: bool,
) -> np.ndarray:
    """Each pair of orders is summed on its higher side first, which leaves few rows per point."""
    on_facets = batch.rule.entity_dim < batch.rule.dim
    weights = batch.once("weights", batch.weights)[cells] if on_facets else batch.weights(cells)
    weights = weights[:, points, None, None]
    # By the lower side and its derivatives: for each order of the other side, c (·, ·, lower, ·).
    sums: dict[tuple[int, Derivatives], dict[int, np.ndarray]] = defaultdict(dict)
    for (left, right), c in coefficients.items():
        weighted = weights * (c[cells, points] if c.shape[1] > 1 else c[cells])
        if left.order <= right.order:
            sums[0, left][right.order] = weighted / 2 if symmetric and left == right else weighted
        elif not symmetric:
            sums[1, right][left.order] = weighted.mT
    shape = (*weights.shape[:2], sum(derivatives.number for _, derivatives in sums))
    # For the test and the trial function, by order: the weights (cell, point, row, derivative).
    factors: tuple[dict[int, np.ndarray], ...] = {}, {}
    start = 0
    for (lower, derivatives), others in sums.items():
        rows, unit = slice(start, start + derivatives.number), np.eye(derivatives.number)
        for which, by_order in ((lower, {derivatives.order: unit}), (1 - lower, others)):
            for order, c in by_order.items():
                if order not in factors[which]:
                    factors[which][order] = np.zeros((*shape, c.shape[-1]))
                factors[which][order][:, :, rows] = c
        start = rows.stop

    def table(basis: Basis, by_order: dict[int, np.ndarray]) -> np.ndarray:
        """(cell, point and row, polynomial)."""
        smooth, degree = isinstance(basis.field, SmoothField), basis.field.degree
        highest = max(each.order for pair in coefficients for each in pair)

        def combinations(cells: slice) -> Combinations:
            return Combinations(degree, batch.arguments(*basis, cells)[:, points], highest)

        if batch.size * len(batch.rule.points) * basis.field.polynomials_per_cell > _MAX_ENTRIES:
            values = combinations(cells)(by_order)
        else:
            key = ("combinations", smooth, basis.side, degree, highest, points.start, points.stop)
            values = batch.once(key, lambda: combinations(ALL))(by_order, cells)
        return values.reshape(len(values), -1, values.shape[3])

    total = table(test, factors[0]).mT @ table(trial, factors[1])
    return total + total.mT if symmetric else total
