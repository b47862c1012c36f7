"""Assembly of functionals and linear forms."""

from collections.abc import Iterator

import numpy as np

from ..._combinatorics.multiindex import count, position
from ..._progress import progress
from ..._simplex import bernstein
from .._base.parallel import anywhere
from .._forms.batch import Batch, batches
from .._forms.form import Form, Integral

#: About how many numbers the largest array of a batch holds.
_BATCH_ENTRIES = 400_000


def require_finite(form: Form, finite: bool | np.bool_) -> None:
    """Raise on every rank unless what each has assembled is finite."""
    if anywhere(form.comm, not finite):
        raise ValueError(
            "The form evaluates to NaN or infinity. Check its functions and constants, and any "
            "division, root or logarithm in it."
        )


def _all_batches(form: Form) -> Iterator[tuple[Integral, Batch]]:
    form.prepare()
    largest = max((f.polynomials_per_cell * f.components for f in form.all_fields), default=1)
    with progress("Integrating", form.entities) as bar:
        for integral in form.integrals:
            size = 1 + min(_BATCH_ENTRIES // (4 * largest), 10**7 // len(integral.rule.points))
            for batch in batches(form.inputs, integral.sides, integral.rule, size):
                yield integral, batch
                bar.update(batch.size)


@np.errstate(invalid="ignore", over="ignore")
def scalar(form: Form) -> float:
    """The value, summed over all ranks."""
    total = 0.0
    for integral, batch in _all_batches(form):
        weights = batch.rule.weights
        for rows, (values,) in batch.pieces(integral.program):
            means = values @ weights if values.shape[1] > 1 else values[:, 0] * weights.sum()
            total += np.sum(means * batch.measures[rows])
    return float(form.comm.allreduce(total))


@np.errstate(invalid="ignore", over="ignore")
def contributions(form: Form) -> list[np.ndarray]:
    """For each block, what this rank's cells add to its owned and ghost entries."""
    fields = form.fields[0]
    arrays = [np.zeros(field.size) for field in fields]
    for integral, batch in _all_batches(form):
        for (block, side), moments in _moments(form, integral, batch).items():
            field, cells = fields[block], batch.sides[side]
            values = field.test(moments * batch.measures[:, None, None], cells)
            np.add.at(arrays[block], field.indices(cells.cells).ravel(), values.ravel())
    return arrays


def _moments(form: Form, integral: Integral, batch: Batch) -> dict[tuple[int, int], np.ndarray]:
    """By block and side, means against Bernstein's basis, (cell, coefficient, component)."""
    fields, rule = form.fields[0], batch.rule
    # By block, side, component and order: means (cell, derivative, coefficient) at lower degree.
    lower: dict[tuple[int, int, int, int], np.ndarray] = {}
    targets = []
    for test, _ in integral.pairs:
        field, order = fields[test.block], sum(test.derivative)
        key, degree = (test.block, test.side, test.component, order), field.degree - order
        if key not in lower:
            lower[key] = np.zeros(
                (batch.size, count(field.dim, order), count(field.dim + 1, degree))
            )
        targets.append((lower[key][:, int(position(np.array(test.derivative)))], degree))
    for rows, outputs in batch.pieces(integral.program):
        for (means, degree), values in zip(targets, outputs, strict=True):
            if values.shape[1] > 1:
                means[rows] = (values * rule.weights) @ rule.values(degree)
            else:
                means[rows] = values * rule.means(degree)
    moments: dict[tuple[int, int], np.ndarray] = {}
    for (block, side, component, order), means in lower.items():
        field = fields[block]
        reference = (batch.to_physical(side, order).mT @ means if order else means).reshape(
            batch.size, -1
        )
        if (block, side) not in moments:
            shape = (batch.size, field.polynomials_per_cell, field.components)
            moments[block, side] = np.zeros(shape)
        differences = bernstein.differences(field.dim, field.degree, order)
        moments[block, side][:, :, component] += reference @ differences
    return moments
