"""The terms of a bilinear form, in groups that share their basis functions."""

from collections import defaultdict

import numpy as np

from ..._combinatorics.multiindex import count, rank_of
from .._forms.batch import Batch
from .._forms.integrals import Integral

#: A block, a component and a side: the scalar functions that span rows or columns.
Slot = tuple[int, int, int]
#: By the orders of the derivatives: each term's output and its two derivatives.
ByOrders = dict[tuple[int, int], list[tuple[int, int, int]]]


def grouped(integral: Integral) -> dict[tuple[Slot, Slot], ByOrders]:
    """By the slots of the test and the trial function."""
    groups: dict = defaultdict(lambda: defaultdict(list))
    for output, (test, trial) in enumerate(integral.pairs):
        a, b = (rank_of(factor.derivative) for factor in (test, trial))
        orders = sum(test.derivative), sum(trial.derivative)
        groups[test[:3], trial[:3]][orders].append((output, a, b))
    return groups


def reference_coefficients(
    batch: Batch, slots: tuple[Slot, Slot], orders: tuple[int, int], terms: list[tuple]
) -> np.ndarray:
    """The coefficients (cell, point, a, b) of reference derivatives, times the volumes.

    Each term has its values (cell, point) and its two derivatives.
    """
    down, across = (count(batch.rule.dim, order) for order in orders)
    shape = (batch.size, down, max(values.shape[1] for values, _, _ in terms), across)
    c = np.zeros(shape)
    for values, a, b in terms:
        c[:, a, :, b] = values
    if not any(orders):
        return (c * batch.measures[:, None, None, None]).transpose(0, 2, 1, 3)
    to_left = batch.to_physical(slots[0][2], orders[0]) * batch.measures[:, None, None]
    c = to_left.mT @ c.reshape(batch.size, down, -1)
    c = c.reshape(batch.size, -1, across) @ batch.to_physical(slots[1][2], orders[1])
    return c.reshape(shape).transpose(0, 2, 1, 3)
