"""Cell matrices in the Bernstein basis: Σ_ab ∫ c_ab ∂^a B_i ∂^b B_j, for reference derivatives."""

from typing import NamedTuple

import numpy as np

from ..._combinatorics.multiindex import count
from ..._simplex import bernstein
from .._forms.rules import Rule

#: Up to this size, reading one matrix per pair of derivatives beats computing with factors.
_MAX_TENSOR_BYTES = 64 * 2**20
_CHUNK_ENTRIES = 2 * 10**6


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


def contract(
    rule: Rule,
    test: Derivatives,
    trial: Derivatives,
    c: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    symmetric: bool,
) -> np.ndarray:
    """Cell matrices (cell, i, j).

    Args:
        rule: The quadrature rule.
        test: The derivatives a.
        trial: The derivatives b.
        c: (cell, point, a, b), with one point if it is constant on each cell.
        rows: The polynomial (cell, i) in each row, with one cell if all agree.
        columns: The same for the columns.
        symmetric: Whether c is symmetric, for the same derivatives on both sides.
    """
    shape = (len(c), test.polynomials, trial.polynomials)
    if c.shape[1] > 1:
        matrices = _by_quadrature(rule, test, trial, c)
    elif 8 * c[0].size * shape[1] * shape[2] > _MAX_TENSOR_BYTES:
        half = rule.table(_half_tensors, test, trial).reshape(trial.number, -1)
        matrices = np.array([_finish(test, (one @ half).reshape(-1, shape[2])) for one in c[:, 0]])
    elif len(rows) == len(columns) == 1 < len(c):
        orderings = tuple(rows[0].tolist()), tuple(columns[0].tolist())
        tensors = rule.table(_flat_tensors, test, trial, *orderings, symmetric)
        flat = c[:, 0, *np.triu_indices(test.number)] if symmetric else c.reshape(len(c), -1)
        return (flat @ tensors).reshape(shape)
    else:
        matrices = np.tensordot(c[:, 0], rule.table(_reference_tensors, test, trial))
    return matrices[np.arange(len(c))[:, None, None], rows[:, :, None], columns[:, None]]


def _finish(test: Derivatives, half: np.ndarray) -> np.ndarray:
    """From rows (a, coefficient of lower degree) to the test polynomials."""
    return bernstein.differences(*test).T @ half


def _half_tensors(rule: Rule, test: Derivatives, trial: Derivatives) -> np.ndarray:
    """(b, i, j): the mean of ∂^b B_j times polynomial i of the test derivatives' degree."""
    weighted = rule.values(test.degree - test.order).T * rule.weights
    return bernstein.reference_derivatives(
        weighted @ rule.values(trial.degree - trial.order), *trial
    )


def _reference_tensors(rule: Rule, test: Derivatives, trial: Derivatives) -> np.ndarray:
    """(a, b, i, j): the mean of ∂^a B_i ∂^b B_j."""
    half = _half_tensors(rule, test, trial)
    tensors = np.array([bernstein.reference_derivatives(matrix.T, *test) for matrix in half])
    return np.ascontiguousarray(tensors.transpose(1, 0, 3, 2))


def _flat_tensors(
    rule: Rule, test: Derivatives, trial: Derivatives, rows: tuple, columns: tuple, symmetric: bool
) -> np.ndarray:
    """(a and b, i and j), with rows and columns reordered; only a <= b if symmetric."""
    tensors = _reference_tensors(rule, test, trial)
    if symmetric:
        a, b = np.triu_indices(test.number)
        tensors = tensors[a, b] + (a != b)[:, None, None] * tensors[b, a]
    return tensors.take(rows, axis=-2).take(columns, axis=-1).reshape(-1, len(rows) * len(columns))


def _trial_table(rule: Rule, trial: Derivatives) -> np.ndarray:
    """(point, b, j)."""
    table = bernstein.reference_derivatives(rule.values(trial.degree - trial.order), *trial)
    return np.ascontiguousarray(table.transpose(1, 0, 2))


def _by_quadrature(rule: Rule, test: Derivatives, trial: Derivatives, c: np.ndarray) -> np.ndarray:
    cells, points = c.shape[:2]
    table, values = rule.table(_trial_table, trial), rule.values(test.degree - test.order)
    weighted = (
        (c * rule.weights[:, None, None]).transpose(1, 2, 0, 3).reshape(points, -1, trial.number)
    )
    width = weighted.shape[1] * trial.polynomials
    step, half = max(32, _CHUNK_ENTRIES // width), np.zeros((values.shape[1], width))
    for start in range(0, points, step):
        chunk = slice(start, start + step)
        combine = np.multiply if trial.number == 1 else np.matmul
        half += values[chunk].T @ combine(weighted[chunk], table[chunk]).reshape(-1, width)
    by_derivative = half.reshape(len(half), test.number, -1).transpose(1, 0, 2)
    matrices = _finish(test, by_derivative.reshape(-1, cells * trial.polynomials))
    return matrices.reshape(test.polynomials, cells, trial.polynomials).transpose(1, 0, 2)
