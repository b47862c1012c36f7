"""Assembly of bilinear forms, straight into the free unknowns."""

from collections import defaultdict

import numpy as np
from petsc4py import PETSc

from ..._combinatorics.multiindex import count, position
from .._base.parallel import anywhere
from .._base.progress import progress
from .._forms.batch import Batch, batches
from .._forms.form import Form, Integral
from .contraction import Derivatives, contract
from .unknowns import Unknowns
from .vectors import not_finite

#: About how many numbers the cell matrices of a batch hold.
_BATCH_ENTRIES = 500_000

#: A block, a component and a side: the scalar functions that span rows or columns.
Slot = tuple[int, int, int]


@np.errstate(invalid="ignore", over="ignore")
def fill(matrix: PETSc.Mat, form: Form, rows: Unknowns, columns: Unknowns) -> None:
    """Add Zᵀ A Z to a matrix from `create_matrix`."""
    form.prepare()
    largest = max(count(f.dim + 1, f.degree) for row in form.fields for f in row)
    finite = True
    with progress("Assembling", form.entities) as bar:
        for integral in form.integrals:
            groups = _groups(integral)
            size = 1 + _BATCH_ENTRIES // max(largest**2, 4 * len(integral.rule.points))
            for batch in batches(form.inputs, integral.sides, integral.rule, size):
                outputs = batch.evaluate(integral.program)
                finite = finite and all(np.isfinite(output).all() for output in outputs)
                for (test, trial), terms in groups.items():
                    i, left = _basis(batch, rows, test)
                    j, right = _basis(batch, columns, trial)
                    first, *rest = (_bernstein_matrices(form, batch, test, trial, *item, outputs) for item in terms.items())
                    values = left.mT @ (sum(rest, first) @ right)
                    matrix.setValuesRCV(i, j, values.reshape(batch.size, -1), PETSc.InsertMode.ADD)
                bar.update(batch.size)
    matrix.assemble()
    if anywhere(form.comm, not finite):
        raise not_finite()


def _groups(integral: Integral) -> dict[tuple[Slot, Slot], dict[tuple[int, int], list[tuple]]]:
    """By slots and then derivative orders: each term's output and its two derivatives."""
    groups: dict = defaultdict(lambda: defaultdict(list))
    for output, (test, trial) in enumerate(integral.pairs):
        a, b = (int(position(np.array(factor.derivative))) for factor in (test, trial))
        orders = sum(test.derivative), sum(trial.derivative)
        groups[test[:3], trial[:3]][orders].append((output, a, b))
    return groups


def _basis(batch: Batch, unknowns: Unknowns, slot: Slot) -> tuple[np.ndarray, np.ndarray]:
    """A slot's unknowns (cell, dof) and the coefficients (cell, coefficient, dof) of their functions."""
    block, component, side = slot
    constraint, cells = unknowns.constraints[block], batch.sides[side]
    field = constraint.field

    def constrained() -> tuple[np.ndarray, np.ndarray]:
        basis = batch.once((field, side), lambda: field.basis(cells))
        numbers = unknowns.numbers[block][field.indices(cells.cells)[:, :, component]]
        return numbers, constraint.restrict_basis(basis, cells.cells, component)

    return batch.once((unknowns, slot), constrained)


def _bernstein_matrices(
    form: Form,
    batch: Batch,
    test: Slot,
    trial: Slot,
    orders: tuple[int, int],
    terms: list[tuple],
    outputs: list[np.ndarray],
) -> np.ndarray:
    left, right = (
        Derivatives(batch.rule.dim, fields[slot[0]].degree, order)
        for fields, slot, order in zip(form.fields, (test, trial), orders, strict=True)
    )
    points = max(outputs[output].shape[1] for output, _, _ in terms)
    c = np.zeros((batch.size, left.number, points, right.number))
    for output, a, b in terms:
        c[:, a, :, b] = outputs[output]
    to_left = batch.to_physical(test[2], left.order) * batch.measures[:, None, None]
    c = to_left.mT @ c.reshape(batch.size, left.number, -1)
    c = c.reshape(batch.size, -1, right.number) @ batch.to_physical(trial[2], right.order)
    by_point = c.reshape(batch.size, left.number, points, right.number).transpose(0, 2, 1, 3)
    return contract(batch.rule, left, right, by_point)
