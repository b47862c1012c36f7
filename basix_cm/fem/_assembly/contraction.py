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


def contract(rule: Rule, test: Derivatives, trial: Derivatives, c: np.ndarray) -> np.ndarray:
    """Matrices (cell, i, j) from c (cell, point, a, b); one point if it is constant on cells."""
    if c.shape[1] > 1:
        return _by_quadrature(rule, test, trial, c)
    if 8 * c[0].size * test.polynomials * trial.polynomials <= _MAX_TENSOR_BYTES:
        tensors = rule.table(_reference_tensors, test, trial)
        return (c.reshape(len(c), -1) @ tensors).reshape(len(c), test.polynomials, trial.polynomials)
    half = rule.table(_half_tensors, test, trial)
    flat = half.reshape(len(half), -1)
    return np.array([_finish(test, (one @ flat).reshape(-1, trial.polynomials)) for one in c[:, 0]])


def _finish(test: Derivatives, half: np.ndarray) -> np.ndarray:
    """From rows (a, coefficient of lower degree) to the test polynomials."""
    return bernstein.differences(*test).T @ half


def _half_tensors(rule: Rule, test: Derivatives, trial: Derivatives) -> np.ndarray:
    """(b, i, j): the mean of ∂^b B_j times polynomial i of the test derivatives' degree."""
    weighted = rule.values(test.degree - test.order).T * rule.weights
    return bernstein.reference_derivatives(weighted @ rule.values(trial.degree - trial.order), *trial)


def _reference_tensors(rule: Rule, test: Derivatives, trial: Derivatives) -> np.ndarray:
    """(a and b, i and j): the mean of ∂^a B_i ∂^b B_j."""
    half = _half_tensors(rule, test, trial)
    tensors = np.array([bernstein.reference_derivatives(matrix.T, *test) for matrix in half])
    return tensors.transpose(1, 0, 3, 2).reshape(test.number * trial.number, -1)


def _trial_table(rule: Rule, trial: Derivatives) -> np.ndarray:
    """(point, b, j)."""
    table = bernstein.reference_derivatives(rule.values(trial.degree - trial.order), *trial)
    return np.ascontiguousarray(table.transpose(1, 0, 2))


def _by_quadrature(rule: Rule, test: Derivatives, trial: Derivatives, c: np.ndarray) -> np.ndarray:
    cells, points = c.shape[:2]
    table, values = rule.table(_trial_table, trial), rule.values(test.degree - test.order)
    weighted = (c * rule.weights[:, None, None]).transpose(1, 2, 0, 3).reshape(points, -1, trial.number)
    width = weighted.shape[1] * trial.polynomials
    step, half = max(32, _CHUNK_ENTRIES // width), np.zeros((values.shape[1], width))
    for start in range(0, points, step):
        chunk = slice(start, start + step)
        combine = np.multiply if trial.number == 1 else np.matmul
        half += values[chunk].T @ combine(weighted[chunk], table[chunk]).reshape(-1, width)
    by_derivative = half.reshape(len(half), test.number, -1).transpose(1, 0, 2)
    matrices = _finish(test, by_derivative.reshape(-1, cells * trial.polynomials))
    return matrices.reshape(test.polynomials, cells, trial.polynomials).transpose(1, 0, 2)
