"""Assembly of bilinear forms, straight into the free unknowns."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._combinatorics.multiindex import position
from ..._progress import progress
from ..._simplex.block_matrix import BlockMatrix, sandwich, symmetric_sandwich
from .._forms.batch import Batch, batches
from .._forms.form import Form, Integral
from .._spaces.fields import Field
from .contraction import Derivatives, contract
from .target import Target
from .unknowns import Unknowns
from .vectors import require_finite

#: About how many numbers the cell matrices of a batch hold, and of the part that is in cache.
_BATCH_ENTRIES = 1_000_000
_CACHED_ENTRIES = 40_000

#: A block, a component and a side: the scalar functions that span rows or columns.
Slot = tuple[int, int, int]


class _Functions(NamedTuple):
    """The basis functions of a slot on a batch of cells."""

    field: Field
    #: (cell, dof); -1 where constrained.
    numbers: np.ndarray
    basis: BlockMatrix
    coefficient_order: np.ndarray


@np.errstate(invalid="ignore", over="ignore")
def fill(target: Target, form: Form) -> None:
    """Set a matrix to Zᵀ A Z."""
    form.prepare()
    target.clear()
    largest = max(f.polynomials_per_cell for row in form.fields for f in row)
    finite = True
    with progress("Assembling", form.entities) as bar:
        for integral in form.integrals:
            groups = _groups(integral)
            size = 1 + min(_BATCH_ENTRIES // max(largest**2, 10 * len(integral.rule.points)), 1000)
            for batch in batches(form.inputs, integral.sides, integral.rule, size):
                outputs = batch.evaluate(integral.program)
                finite = finite and all(np.isfinite(output).all() for output in outputs)
                for slots, by_orders in groups.items():
                    _add(target, batch, slots, by_orders, outputs)
                bar.update(batch.size)
    target.matrix.assemble()
    require_finite(form, finite)


def _add(
    target: Target,
    batch: Batch,
    slots: tuple[Slot, Slot],
    by_orders: dict,
    outputs: list[np.ndarray],
) -> None:
    test, trial = (
        _functions(batch, target.rows, slots[0]),
        _functions(batch, target.columns, slots[1]),
    )
    terms = {(s, a, t, b): outputs[i] for (s, t), group in by_orders.items() for i, a, b in group}
    # Equal coefficients are one node of the graph, so they are one array.
    symmetric = test is trial and all(
        terms.get((t, b, s, a)) is c for (s, a, t, b), c in terms.items()
    )
    parts = []
    for orders, group in by_orders.items():
        left, right = (
            Derivatives(batch.rule.dim, f.field.degree, order)
            for f, order in zip((test, trial), orders, strict=True)
        )
        c = _reference_coefficients(
            batch, slots, left, right, [(outputs[i], a, b) for i, a, b in group]
        )
        orderings = test.coefficient_order, trial.coefficient_order
        parts.append(contract(batch.rule, left, right, c, *orderings, symmetric and left == right))
    matrices = sum(parts[1:], parts[0])
    insertion = target.insertion(test.numbers, test.field.runs, trial.numbers, trial.field.runs)
    step = 1 + _CACHED_ENTRIES // matrices[0].size
    for start in range(0, batch.size, step):
        cells = slice(start, start + step)
        if symmetric:
            values = symmetric_sandwich(test.basis.select(cells), matrices[cells])
        else:
            values = sandwich(test.basis.select(cells), matrices[cells], trial.basis.select(cells))
        insertion(cells, values)


def _groups(integral: Integral) -> dict[tuple[Slot, Slot], dict[tuple[int, int], list[tuple]]]:
    """By slots and then derivative orders: each term's output and its two derivatives."""
    groups: dict = defaultdict(lambda: defaultdict(list))
    for output, (test, trial) in enumerate(integral.pairs):
        a, b = (int(position(np.array(factor.derivative))) for factor in (test, trial))
        orders = sum(test.derivative), sum(trial.derivative)
        groups[test[:3], trial[:3]][orders].append((output, a, b))
    return groups


def _functions(batch: Batch, unknowns: Unknowns, slot: Slot) -> _Functions:
    block, component, side = slot
    constraint, cells = unknowns.constraints[block], batch.sides[side].cells
    field = constraint.field

    def constrained() -> _Functions:
        return _Functions(
            field,
            unknowns.numbers[block][field.indices(cells)[:, :, component]],
            constraint.restrict_basis(
                batch.once((field, side), lambda: field.basis(cells)), cells, component
            ),
            field.coefficient_order(batch.sides[side]),
        )

    return batch.once((unknowns, slot), constrained)


def _reference_coefficients(
    batch: Batch,
    slots: tuple[Slot, Slot],
    left: Derivatives,
    right: Derivatives,
    terms: list[tuple],
) -> np.ndarray:
    """The coefficients (cell, point, a, b) of reference derivatives, times the volumes."""
    points = max(values.shape[1] for values, _, _ in terms)
    shape = (batch.size, left.number, points, right.number)
    c = np.zeros(shape)
    for values, a, b in terms:
        c[:, a, :, b] = values
    to_left = batch.to_physical(slots[0][2], left.order) * batch.measures[:, None, None]
    c = to_left.mT @ c.reshape(batch.size, left.number, -1)
    c = c.reshape(batch.size, -1, right.number) @ batch.to_physical(slots[1][2], right.order)
    return c.reshape(shape).transpose(0, 2, 1, 3)
