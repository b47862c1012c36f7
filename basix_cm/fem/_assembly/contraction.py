"""Cell matrices in the Bernstein basis: Σ_ab ∫ c_ab ∂^a B_i ∂^b B_j, for reference derivatives.

Derivatives are differences of polynomials of lower degree, and with the multinomials C,
B_α B_β = C_α C_β / C_(α+β) · B_(α+β). So all entries follow from the moments ∫ c_ab B_γ of the
summed degree [Ainsworth et al. 2011]. The identity holds at each point, so the result is that of
the rule, whether or not the rule is exact.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._combinatorics.cache import cached
from ..._combinatorics.multiindex import count, multinomials
from ..._simplex import bernstein
from ..._simplex.gram import sum_positions
from .._forms.rules import Rule

#: Up to this size, reading one matrix per pair of derivatives beats computing with factors.
_MAX_TENSOR_BYTES = 64 * 2**20
#: The same for one matrix per moment, or if only a few cells share the reading.
_MAX_SMALL_TENSOR_BYTES, _FEW_CELLS = 4 * 2**20, 6
#: About how many numbers stay in cache.
_CACHED_ENTRIES = 100_000

#: The polynomial in each row or column; None for their own order.
Ordering = tuple[int, ...] | None


class Derivatives(NamedTuple):
    """The reference derivatives of one order, of the polynomials of one degree."""

    dim: int
    degree: int
    order: int

    @property
    def number(self) -> int:
        return count(self.dim, self.order)

    @property
    def polynomials(self) -> int:
        return count(self.dim + 1, self.degree)

    @property
    def lower(self) -> int:
        """The degree of the derivatives."""
        return self.degree - self.order


#: By the test and trial derivatives, their coefficients (cell, point or moment, a, b).
ReferenceCoefficients = dict[tuple[Derivatives, Derivatives], np.ndarray]


def contract(
    rule: Rule,
    constant: ReferenceCoefficients,
    moments: ReferenceCoefficients,
    rows: np.ndarray,
    columns: np.ndarray,
    symmetric: bool,
) -> np.ndarray:
    """Cell matrices (cell, i, j), summed over all orders.

    Args:
        rule: The quadrature rule.
        constant: The coefficients that are constant on each cell, at one point.
        moments: The moments of the others.
        rows: The polynomial (cell, i) in each row, with one cell if all agree.
        columns: The same for the columns.
        symmetric: Whether the terms are the same with test and trial function swapped.
    """
    cells = len(next(iter((constant | moments).values())))
    shared = len(rows) == len(columns) == 1 < cells
    i, j = (tuple(order[0].tolist()) if shared else None for order in (rows, columns))
    parts = [
        _from_constants(rule, test, trial, c[:, 0], i, j, symmetric and test == trial)
        for (test, trial), c in constant.items()
    ]
    parts += [from_moments(*pair, c, i, j) for pair, c in moments.items()]
    total = parts[0]
    for part in parts[1:]:
        total += part
    return total if shared else reordered(total, rows, columns)


def reordered(matrices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Matrices with their rows and columns as in `contract`."""
    if matrices[0].size < 5000:
        return matrices[np.arange(len(matrices))[:, None, None], rows[:, :, None], columns[:, None]]
    orders = (np.broadcast_to(order, (len(matrices), order.shape[1])) for order in (rows, columns))
    result = np.empty(matrices.shape)
    for one, i, j, out in zip(matrices, *orders, result, strict=True):
        one[i].take(j, axis=1, out=out, mode="clip")
    return result


def _from_constants(
    rule: Rule,
    test: Derivatives,
    trial: Derivatives,
    c: np.ndarray,
    rows: Ordering,
    columns: Ordering,
    symmetric: bool,
) -> np.ndarray:
    shape = (len(c), test.polynomials, trial.polynomials)
    size = 8 * c[0].size * shape[1] * shape[2]
    if size > (_MAX_TENSOR_BYTES if len(c) > _FEW_CELLS else _MAX_SMALL_TENSOR_BYTES):
        half = rule.table(_half_tensors, test, trial, columns).reshape(trial.number, -1)
        raising = _raising(test, rows, False)
        return np.array([raising @ (one @ half).reshape(-1, shape[2]) for one in c])
    tensors = rule.table(_flat_tensors, test, trial, rows, columns, symmetric)
    a, b = _upper(test.number)
    flat = c[:, a, b] if symmetric else c.reshape(len(c), -1)
    return np.dot(flat, tensors).reshape(shape)


@cached
def _upper(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size)


@cached
def _raising(derivatives: Derivatives, ordering: Ordering, scaled: bool) -> scipy.sparse.csr_array:
    """From (derivative, polynomial of the lower degree, times C if scaled) to polynomials."""
    matrix = bernstein.transposed_differences(*derivatives)
    if scaled:
        factors = np.tile(multinomials(derivatives.dim + 1, derivatives.lower), derivatives.number)
        matrix = matrix @ scipy.sparse.diags_array(factors)
    return matrix if ordering is None else matrix[list(ordering)]


def _half_tensors(
    rule: Rule, test: Derivatives, trial: Derivatives, columns: Ordering
) -> np.ndarray:
    """(b, i, j): the mean of ∂^b B_j times polynomial i of the test derivatives' degree."""
    weighted = rule.values(test.lower).T * rule.weights
    half = bernstein.reference_derivatives(weighted @ rule.values(trial.lower), *trial)
    return half if columns is None else half.take(columns, axis=2)


def _flat_tensors(
    rule: Rule,
    test: Derivatives,
    trial: Derivatives,
    rows: Ordering,
    columns: Ordering,
    symmetric: bool,
) -> np.ndarray:
    """(a and b, i and j): the mean of ∂^a B_i ∂^b B_j; only a <= b if symmetric."""
    half, raising = _half_tensors(rule, test, trial, columns), _raising(test, rows, False)
    size = half.shape[1]
    blocks = [raising[:, a * size : (a + 1) * size] for a in range(test.number)]
    every = np.ndindex(len(blocks), len(half))
    pairs = [(a, b) for a, b in every if a <= b or not symmetric]
    tensors = np.empty((len(pairs), test.polynomials, trial.polynomials))
    for (a, b), out in zip(pairs, tensors, strict=True):
        product = blocks[a] @ half[b]
        np.add(product, product.T if symmetric and a != b else 0, out=out)
    return tensors.reshape(len(pairs), -1)


def from_moments(
    test: Derivatives,
    trial: Derivatives,
    moments: np.ndarray,
    rows: Ordering = None,
    columns: Ordering = None,
) -> np.ndarray:
    """Cell matrices from the moments (cell, γ, a, b) of their coefficients."""
    shape = (len(moments), test.polynomials, trial.polynomials)
    if 8 * moments[0].size * shape[1] * shape[2] > _MAX_SMALL_TENSOR_BYTES:
        return _spread(test, trial, moments, rows, columns)
    tensors = _moment_tensors(test, trial, rows, columns)
    return (moments.reshape(len(moments), -1) @ tensors).reshape(shape)


@cached
def _moment_tensors(
    test: Derivatives, trial: Derivatives, rows: Ordering, columns: Ordering
) -> np.ndarray:
    """(γ and a and b, i and j): the matrix of each single moment."""
    size = count(test.dim + 1, test.lower + trial.lower) * test.number * trial.number
    units = np.eye(size).reshape(size, -1, test.number, trial.number)
    return _spread(test, trial, units, rows, columns).reshape(size, -1)


def _spread(
    test: Derivatives, trial: Derivatives, moments: np.ndarray, rows: Ordering, columns: Ordering
) -> np.ndarray:
    sums = sum_positions(test.dim, trial.lower, test.lower)
    left, right = _raising(test, rows, True), _raising(trial, columns, True)
    scaled = moments / multinomials(test.dim + 1, test.lower + trial.lower)[:, None, None]
    matrices = np.empty((len(moments), test.polynomials, trial.polynomials))
    step = _CACHED_ENTRIES // (sums.size * trial.number)
    # NumPy is slow to transpose rows of only a few cells.
    step = step if step >= 8 else 1
    for start in range(0, len(moments), step):
        # With cells last, both the copies and the sparse products run over long rows.
        part = np.ascontiguousarray(scaled[start : start + step].transpose(2, 3, 1, 0))
        cells = part.shape[3]
        half = np.empty((test.number, sums.shape[1], trial.polynomials, cells))
        for of_one, out in zip(part, half, strict=True):
            products = of_one.take(sums, axis=1, mode="clip").reshape(right.shape[1], -1)
            out[:] = (right @ products).reshape(trial.polynomials, -1, cells).swapaxes(0, 1)
        whole = left @ half.reshape(left.shape[1], -1)
        matrices[start : start + step] = whole.reshape(len(whole), -1, cells).transpose(2, 0, 1)
    return matrices
