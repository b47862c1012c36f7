"""The product of a bilinear form with a function, without a matrix.

Most terms go through quadrature points, as a linear form does. Those whose coefficients are
constant on each cell need no points: they combine the Bernstein coefficients of the function's
derivatives, and a Gram matrix turns the sums into moments. All components share it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import copy
from functools import partial
from itertools import compress

import numpy as np

from ..._combinatorics.multiindex import count, rank_of
from ..._simplex import bernstein
from .._forms.batch import Batch
from .._forms.degrees import polynomial_degrees
from .._forms.form import Form
from .._forms.graph import Scalar
from .._forms.integrals import Integral
from .._forms.kept import Store
from .._spaces.broken import BrokenField
from .._spaces.fields import CellMap, Field, SmoothField
from . import vectors
from .gram import times_gram

#: About how many coefficients the function has on a batch.
_BATCH_ENTRIES = 90_000

#: A block and the order of its derivatives.
_Order = tuple[int, int]


def is_piecewise_constant(kind: str, coefficients: Iterable[Scalar]) -> bool:
    """Whether some terms lie in cells, and have coefficients that are constant on each."""
    return kind == "cell" and not any(polynomial_degrees(list(coefficients)))


class Action:
    """a(u, ·), with the data that the form has at each call. Collective."""

    def __init__(self, form: Form) -> None:
        self._fields, self._store, broken = form.fields, Store(), copy(form)
        broken.fields = [[_broken(field) for field in row] for row in form.fields]
        is_plain = [
            is_piecewise_constant(i.kind, i.terms.values()) and not i.action
            for i in form.integrands
        ]
        self._constant = broken.with_integrands(list(compress(form.integrands, is_plain)))
        broken.integrands = [
            i for i, plain in zip(form.integrands, is_plain, strict=True) if not plain
        ]
        self._trial = [np.zeros(field.size) for field in broken.fields[1]]
        self._others = broken.action(self._trial)

    @np.errstate(invalid="ignore", over="ignore")
    def __call__(self, dofs: list[np.ndarray]) -> list[np.ndarray]:
        """As `vectors.contributions`, for the DOFs of each block of u."""
        self._store.begin_sweep()
        for field, array, trial in zip(self._fields[1], dofs, self._trial, strict=True):
            self._break(field, array, trial)
        sums, (tests, trials) = vectors.contributions(self._others), self._constant.fields
        largest = max(field.polynomials_per_cell for field in (*tests, *trials))
        for integral in self._constant.integrals:
            for batch in integral.batches(min(map(_batch_size, trials)), largest):
                coefficients = _coefficients(integral, batch, tests, trials)
                for block, moments in _moments(batch, coefficients, tests, trials, self._trial):
                    cells = batch.cell_map(tests[block], 0)
                    np.add.at(sums[block], cells.indices.ravel(), cells.test(moments).ravel())
        return list(map(self._join, self._fields[0], sums))

    def _break(self, field: Field, dofs: np.ndarray, broken: np.ndarray) -> None:
        if not isinstance(field, SmoothField):
            broken[:] = dofs
            return
        for entries, cells in self._maps(field):
            broken[entries] = cells.polynomials(dofs).ravel()

    def _join(self, field: Field, moments: np.ndarray) -> np.ndarray:
        """The transpose of `_break`."""
        if not isinstance(field, SmoothField):
            return moments
        sums = np.zeros(field.size)
        for entries, cells in self._maps(field):
            own = cells.test(moments[entries].reshape(cells.indices.shape))
            np.add.at(sums, cells.indices.ravel(), own.ravel())
        return sums

    def _maps(self, field: SmoothField) -> Iterator[tuple[slice, CellMap]]:
        """Batches of cells, and their entries in the broken field's array."""
        step, entries = _batch_size(field), field.polynomials_per_cell * field.components
        for start in range(0, len(field.sorted_cells.cells), step):
            side = field.sorted_cells.select(slice(start, start + step))
            cells = self._store.get((field, start), partial(CellMap, field, side))
            yield slice(start * entries, (start + step) * entries), cells


def _broken(field: Field) -> Field:
    return BrokenField(field) if isinstance(field, SmoothField) else field


def _batch_size(field: Field) -> int:
    return 1 + _BATCH_ENTRIES // (field.polynomials_per_cell * field.components)


def _coefficients(
    integral: Integral, batch: Batch, tests: list[Field], trials: list[Field]
) -> dict[tuple[_Order, _Order], np.ndarray]:
    """Matrices (cell, row, column) between the (component, derivative) of test and trial."""
    dim, matrices = batch.rule.dim, {}
    outputs = batch.evaluate(integral.program)
    cells = max(map(len, outputs))
    for (v, u), c in zip(integral.pairs, outputs, strict=True):
        key = (v.block, sum(v.derivative)), (u.block, sum(u.derivative))
        down, across = count(dim, key[0][1]), count(dim, key[1][1])
        if key not in matrices:
            shape = tests[v.block].components * down, trials[u.block].components * across
            matrices[key] = np.zeros((cells, *shape))
        row, column = rank_of(v.derivative), rank_of(u.derivative)
        matrices[key][:, v.component * down + row, u.component * across + column] = c[:, 0]
    return matrices


def _moments(
    batch: Batch,
    coefficients: dict[tuple[_Order, _Order], np.ndarray],
    tests: list[Field],
    trials: list[Field],
    dofs: list[np.ndarray],
) -> list[tuple[int, np.ndarray]]:
    """Each block with its moments (cell, coefficient, component) against Bernstein's basis."""
    dim, cells = batch.rule.dim, batch.size

    def derivatives(block: int, order: int) -> np.ndarray:
        """(cell, component and derivative, coefficient)."""
        field = trials[block]
        polynomials = batch.once(
            ("trial", block), lambda: batch.cell_map(field, 0).polynomials(dofs[block])
        )
        rows = polynomials.mT.reshape(cells * field.components, -1)
        # Differences come first, so that a large value does not drown a small derivative.
        reference = np.ascontiguousarray(bernstein.differentiate(rows, dim, field.degree, order))
        reference = reference.reshape(cells, field.components, *reference.shape[1:])
        physical = batch.to_physical(0, order)[:, None] @ reference
        return physical.reshape(cells, -1, physical.shape[3])

    totals: dict[int, np.ndarray | float] = defaultdict(float)
    for ((block, order), trial), c in coefficients.items():
        test, field = tests[block], trials[trial[0]]
        sums = c @ batch.once(("derivatives", trial), partial(derivatives, *trial))
        means = times_gram(
            batch, sums, (field, field.degree - trial[1]), (test, test.degree - order)
        )
        to_reference = batch.to_physical(0, order).mT * batch.measures[:, None, None]
        means = to_reference[:, None] @ means.reshape(cells, test.components, -1, means.shape[2])
        rows = means.reshape(cells * test.components, -1)
        totals[block] += bernstein.differentiate_transpose(rows, dim, test.degree, order)
    return [
        (block, np.reshape(total, (cells, tests[block].components, -1)).mT)
        for block, total in totals.items()
    ]
