"""Assembly of functionals and linear forms."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..._combinatorics.multiindex import count, rank_of
from ..._progress import progress
from ..._simplex import bernstein
from .._base.parallel import anywhere
from .._forms.batch import Batch
from .._forms.form import Form
from .._forms.integrals import Integral, SubIntegral
from .._spaces.fields import CellMap

#: About how many numbers the largest array of a batch holds.
_BATCH_ENTRIES = 400_000


class NotFinite(ValueError):
    """A form has no finite value with its present data."""


def require_finite(form: Form, finite: bool | np.bool_) -> None:
    """Raise on every rank unless what each has assembled is finite."""
    if anywhere(form.comm, not finite):
        raise NotFinite(
            "The form evaluates to NaN or infinity. Check its functions and constants, and any "
            "division, root or logarithm in it."
        )


def _batches(form: Form, integral: Integral) -> Iterator[Batch]:
    fields = form.all_fields
    largest = max((field.polynomials_per_cell * field.components for field in fields), default=1)
    size = 1 + min(_BATCH_ENTRIES // (4 * largest), 10**7 // len(integral.rule.points))
    if integral.curved and integral.kind != "cell":
        # The geometry of curved facets takes many numbers at each point.
        size = min(size, 1 + 20_000 // len(integral.rule.points))
    return integral.batches(size, max((field.polynomials_per_cell for field in fields), default=1))


@np.errstate(invalid="ignore", over="ignore")
def scalar(form: Form) -> float:
    """The value, summed over all ranks."""
    form.prepare()
    total = 0.0
    with progress("Integrating", form.entities) as bar:
        for integral in form.integrals:
            for batch in _batches(form, integral):
                for rows, (values,) in batch.pieces(integral.program):
                    total += np.sum(batch.means(values, rows) * batch.measures[rows])
                bar.update(batch.size)
    return float(form.comm.allreduce(total))


@np.errstate(invalid="ignore", over="ignore")
def contributions(form: Form) -> list[np.ndarray]:
    """For each block, what this rank's cells add to its owned and ghost entries."""
    form.prepare()
    fields = form.fields[0]
    arrays = [np.zeros(field.size) for field in fields]

    def add(block: int, cells: CellMap, moments: np.ndarray) -> None:
        np.add.at(arrays[block], cells.indices.ravel(), cells.test(moments).ravel())

    with progress("Integrating", form.entities) as bar:
        for integral in form.integrals:
            # By block, the moments that belong to other ranks.
            remote = {
                v.block: [np.empty((0, (f := fields[v.block]).polynomials_per_cell, f.components))]
                for v, _ in integral.pairs
                if v.side and integral.halo
            }
            for batch in _batches(form, integral):
                for (block, side), moments in _moments(form, integral, batch).items():
                    moments *= batch.measures[:, None, None]
                    if side and integral.halo:
                        remote[block].append(moments)
                    else:
                        add(block, batch.cell_map(fields[block], side), moments)
                bar.update(batch.size)
            if halo := integral.halo:
                for block, parts in remote.items():
                    if len(received := halo.hand_back(np.concatenate(parts))):
                        add(block, CellMap(fields[block], halo.asked), received)
    return arrays


def _moments(form: Form, integral: Integral, batch: Batch) -> dict[tuple[int, int], np.ndarray]:
    """By block and side, means against Bernstein's basis, (cell, coefficient, component)."""
    fields = form.fields[0]
    whole = SubIntegral(batch.rule, list(range(len(integral.pairs))), integral.program)
    # By block, side, component and order: means (cell, derivative, coefficient) of lower degree.
    dim, lower = batch.rule.dim, dict[tuple[int, int, int, int], np.ndarray]()
    for rule, numbers, program in integral.stages or [whole]:
        # By block, side and order: the outputs, and the means that each gives.
        groups: dict[tuple[int, int, int], dict[int, np.ndarray]] = defaultdict(dict)
        for output, number in enumerate(numbers):
            block, component, side, derivative = integral.pairs[number][0]
            if (key := (block, side, component, order := sum(derivative))) not in lower:
                degree = fields[block].degree - order
                lower[key] = np.zeros((batch.size, count(dim, order), count(dim + 1, degree)))
            groups[block, side, order][output] = lower[key][:, rank_of(derivative)]
        staged = batch.with_rule(rule)
        for rows, outputs in staged.pieces(program):
            for (block, side, order), group in groups.items():
                field, own = fields[block], [outputs[i] for i in group]
                found = staged.moments(own, field, side, field.degree - order, rows)
                for means, values in zip(group.values(), found, strict=True):
                    means[rows] = values
    moments: dict[tuple[int, int], np.ndarray] = {}
    for (block, side, component, order), means in lower.items():
        field = fields[block]
        reference = (batch.to_physical(side, order).mT @ means if order else means).reshape(
            batch.size, -1
        )
        if (block, side) not in moments:
            shape = (batch.size, field.polynomials_per_cell, field.components)
            moments[block, side] = np.zeros(shape)
        moments[block, side][:, :, component] += bernstein.differentiate_transpose(
            reference, dim, field.degree, order
        )
    return moments
