"""Assembly of bilinear forms, straight into the free unknowns."""

import heapq
from collections.abc import Hashable, Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._progress import progress
from ..._simplex.block_matrix import sandwich, symmetric_sandwich
from .._forms.batch import ALL, Batch
from .._forms.curved_batch import CurvedBatch
from .._forms.form import Form
from .._forms.integrals import Integral
from .._spaces.fields import SmoothField
from .congruent import Twins, without_twins
from .contraction import Derivatives, ReferenceCoefficients, contract
from .coupled_dofs import add_coupled
from .curved_contraction import Basis, contract_curved
from .deferred import Deferred
from .slots import Functions, fetch_functions, functions_of, numbers_of
from .storage import CellUnknowns, Insertion, StoredMatrix
from .terms import Slot, grouped, reference_coefficients
from .two_sided import SAME_COEFFICIENT, add_two_sided, suits_two_sided
from .vectors import require_finite

#: About how many numbers the cell matrices of a batch hold, and of the part that is in cache.
_BATCH_ENTRIES = 1_000_000
_CACHED_ENTRIES = 40_000
#: So many cells with one matrix look up their places in the whole together.
_TWINS_AT_ONCE = 40


class _Pair(NamedTuple):
    """The rows and the columns of some terms."""

    slots: tuple[Slot, Slot]
    test: Functions
    trial: Functions
    #: Whether the form has the same terms with the two swapped, which are then added as well.
    mirrored: bool

    @property
    def is_symmetric(self) -> bool:
        return self.mirrored and self.test is self.trial

    @property
    def is_added_twice(self) -> bool:
        return self.mirrored and self.test is not self.trial


@np.errstate(invalid="ignore", over="ignore")
def fill(matrix: StoredMatrix, form: Form) -> None:
    """Set a matrix to Zᵀ A Z."""
    form.prepare()
    steady, rest = matrix.history.split(form)
    with progress("Assembling", form.entities) as bar:
        if not matrix.restore() and matrix.history.has_steady:
            _sweep(matrix, form, steady, bar)
            matrix.save()
        _sweep(matrix, form, rest, bar)


class _Part(NamedTuple):
    """An integral, without the cells that take their matrices from twins."""

    #: Tells it from the others, in every assembly.
    name: Hashable
    integral: Integral
    twins: Twins


def _sweep(matrix: StoredMatrix, form: Form, integrals: list[Integral], bar: tqdm) -> None:
    """Go through all integrals together, so that a cell comes soon after its facets."""
    largest = max(f.polynomials_per_cell for row in form.fields for f in row)

    def batches(part: _Part) -> Iterator[tuple[int, _Part, dict, Batch]]:
        groups = grouped(integral := part.integral)
        size = 1 + min(_BATCH_ENTRIES // max(largest**2, 10 * len(integral.rule.points)), 1000)
        for batch in integral.batches(size, largest, fetch_functions(matrix, integral, groups)):
            cells = np.concatenate([side.cells for side in batch.sides])
            yield cells.max() + 1 if integral.kind == "cell" else cells.min(), part, groups, batch
            bar.update(batch.size)
        bar.update(sum(map(len, part.twins.values())))

    parts = [_Part(i.store, *without_twins(i, matrix.rows, matrix.columns)) for i in integrals]
    deferred, finite = Deferred([part.integral for part in parts if not part.twins]), True
    # The merge starts the integrals in turn, and only their start is collective.
    for _, part, groups, batch in heapq.merge(*map(batches, parts), key=itemgetter(0)):
        outputs = batch.evaluate((integral := part.integral).program)
        distinct = {id(output): output for output in outputs}.values()
        finite &= all(np.isfinite(output).all() for output in distinct)
        pairs = list(_pairs(matrix, batch, groups, outputs))
        if not (symmetric := all(pair.mirrored for pair in pairs)):
            matrix.break_symmetry()
        if isinstance(batch, CurvedBatch) and suits_two_sided(form, integral):
            add_two_sided(matrix, batch, dict(zip(integral.pairs, outputs, strict=True)), symmetric)
        else:
            for pair in pairs:
                matrices = _in_bernstein_basis(integral, batch, pair, groups[pair.slots], outputs)
                _insert(matrix, part, batch, pair, matrices, deferred)
    matrix.finish()
    require_finite(form, finite)


def _pairs(
    matrix: StoredMatrix, batch: Batch, groups: dict, outputs: list[np.ndarray]
) -> Iterator[_Pair]:
    """Those of all groups of terms, but only one of two that mirror each other."""
    done = set()
    for slots, by_orders in groups.items():
        if slots not in done:
            mirror = groups.get(slots[::-1], {}) if matrix.rows is matrix.columns else {}
            if mirrored := _are_mirrored(by_orders, mirror, outputs):
                done.add(slots[::-1])
            test, trial = map(partial(functions_of, batch), (matrix.rows, matrix.columns), slots)
            yield _Pair(slots, test, trial, mirrored)


def _in_bernstein_basis(
    integral: Integral, batch: Batch, pair: _Pair, by_orders: dict, outputs: list[np.ndarray]
) -> np.ndarray:
    """The cell matrices of a pair's terms."""
    slots, test, trial, _ = pair
    at_points: ReferenceCoefficients = {}
    moments: ReferenceCoefficients = {}
    are_smooth = all(isinstance(each.field, SmoothField) for each in (test, trial))
    in_smooth_cells = are_smooth and integral.kind == "cell"
    for orders, group in by_orders.items():
        left, right = (
            Derivatives(batch.rule.dim, f.field.degree, order)
            for f, order in zip((test, trial), orders, strict=True)
        )
        numbers, a, b = zip(*group, strict=True)
        parts, kind = [outputs[i] for i in numbers], at_points
        degree, varies = left.lower + right.lower, any(each.shape[1] > 1 for each in parts)
        if varies and (in_smooth_cells or not isinstance(batch, CurvedBatch)):
            parts, kind = batch.moments(parts, test.field, slots[0][2], degree, ALL), moments
        terms = list(zip(parts, a, b, strict=True))
        kind[left, right] = reference_coefficients(batch, slots, orders, terms)
    orderings = test.coefficient_order, trial.coefficient_order
    if isinstance(batch, CurvedBatch):
        bases = Basis(test.field, slots[0][2]), Basis(trial.field, slots[1][2])
        return contract_curved(batch, *bases, at_points, moments, *orderings, pair.is_symmetric)
    return contract(batch.rule, at_points, moments, *orderings, pair.is_symmetric)


def _insert(
    matrix: StoredMatrix,
    part: _Part,
    batch: Batch,
    pair: _Pair,
    matrices: np.ndarray,
    deferred: Deferred,
) -> None:
    """Take cell matrices from Bernstein's basis to the unknowns, and add them."""
    (slots, test, trial, _), symmetric = pair, pair.is_symmetric
    is_coupled = np.any(
        [np.zeros(batch.size), *(f.coupled.is_coupled for f in (test, trial) if f.coupled)], axis=0
    )
    numbers = [np.where(is_coupled[:, None], -1, f.numbers) for f in (test, trial)]
    insertion = _insertion(matrix, (part.name, batch.name), pair, numbers)
    step, in_cells = 1 + _CACHED_ENTRIES // matrices[0].size, part.integral.kind == "cell"
    _, side, fetched = batch.cells[slots[0][2]]
    if in_cells and test is trial and not part.twins:
        deferred.release(slots[0][:2], side.cells, matrices)
    may_wait = not in_cells and symmetric and step == 1 and fetched is None
    for start in range(0, batch.size, step):
        if may_wait and deferred.hold(slots[0][:2], int(side.cells[start]), matrices[start]):
            continue
        cells = slice(start, start + step)
        if symmetric:
            values = symmetric_sandwich(test.basis.select(cells), matrices[cells])
        else:
            values = sandwich(test.basis.select(cells), matrices[cells], trial.basis.select(cells))
        insertion(cells, values)
        for cell in (start + np.flatnonzero(is_coupled[cells])).tolist():
            ends = [(f.numbers[cell], f.coupled and f.coupled.of_cell(cell)) for f in (test, trial)]
            add_coupled(matrix, values[cell - start], ends, pair.is_added_twice)
        for row, cell in enumerate(side.cells[cells].tolist()) if part.twins else ():
            _insert_twins(matrix, part, pair, cell, values[row, None])


def _insert_twins(
    matrix: StoredMatrix, part: _Part, pair: _Pair, cell: int, values: np.ndarray
) -> None:
    twins = part.twins.get(cell, np.zeros(0, dtype=int))
    for start in range(0, len(twins), _TWINS_AT_ONCE):
        cells = twins[start : start + _TWINS_AT_ONCE]
        numbers = list(
            map(partial(numbers_of, cells=cells), (matrix.rows, matrix.columns), pair.slots)
        )
        insertion = _insertion(matrix, (part.name, cell, start), pair, numbers)
        for row in range(len(cells)):
            insertion(slice(row, row + 1), values)


def _insertion(
    matrix: StoredMatrix, name: Hashable, pair: _Pair, numbers: list[np.ndarray]
) -> Insertion:
    """For the unknowns (cell, dof) of the rows and the columns. It adds a mirror image too."""
    rows, columns = (
        CellUnknowns(slot[0], own, f.field.runs)
        for slot, own, f in zip(pair.slots, numbers, (pair.test, pair.trial), strict=True)
    )
    insertion = matrix.insertion((name, pair.slots), rows, columns)
    if not pair.is_added_twice:
        return insertion
    transposed = matrix.insertion((name, pair.slots[::-1]), columns, rows)

    def both(cells: slice, values: np.ndarray) -> None:
        insertion(cells, values)
        transposed(cells, values.mT)

    return both


def _are_mirrored(by_orders: dict, mirror: dict, outputs: list[np.ndarray]) -> bool:
    """Whether one group of terms is another with test and trial function swapped."""
    terms = {(s, a, t, b): outputs[i] for (s, t), group in by_orders.items() for i, a, b in group}
    others = {(t, b, s, a): outputs[i] for (s, t), group in mirror.items() for i, a, b in group}
    if terms.keys() != others.keys():
        return False
    # Equal coefficients are mostly one node of the graph, and so one array.
    for (s, t), group in by_orders.items():
        pairs = [(terms[s, a, t, b], others[s, a, t, b]) for _, a, b in group]
        if pairs := [(c, other) for c, other in pairs if c is not other]:
            arrays = np.array(np.broadcast_arrays(*(c for pair in pairs for c in pair)))
            difference = np.abs(arrays[::2] - arrays[1::2]).max(axis=0)
            if not np.all(difference <= SAME_COEFFICIENT * np.abs(arrays).max(axis=0)):
                return False
    return True
