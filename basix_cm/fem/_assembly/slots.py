"""The basis functions that span the rows or the columns of cell matrices."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._simplex.block_matrix import BlockMatrix
from .._base.shapes import OrientedCells
from .._forms.batch import Batch
from .._forms.integrals import Integral
from .._spaces.fields import Field
from .coupled_dofs import CoupledDofs, coupled_dofs
from .storage import StoredMatrix
from .terms import Slot
from .unknowns import Unknowns


class Functions(NamedTuple):
    """The basis functions of a slot on a batch of cells."""

    field: Field
    #: (cell, dof); -1 where constrained.
    numbers: np.ndarray
    basis: BlockMatrix
    coefficient_order: np.ndarray
    #: Where DOFs depend on other copies of their node.
    coupled: CoupledDofs | None


def numbers_of(unknowns: Unknowns, slot: Slot, cells: np.ndarray) -> np.ndarray:
    """(cell, dof); -1 where constrained."""
    block, component, _ = slot
    indices = unknowns.constraints[block].field.indices(cells)
    return unknowns.numbers[block][indices[:, :, component]]


def _constrained(
    unknowns: Unknowns, slot: Slot, side: OrientedCells, basis: BlockMatrix
) -> Functions:
    block, component, _ = slot
    constraint = unknowns.constraints[block]
    field = constraint.field
    numbers = numbers_of(unknowns, slot, side.cells)
    basis = constraint.restrict_basis(basis, side.cells, component)
    coupled = coupled_dofs(unknowns, block, component, side.cells)
    return Functions(field, numbers, basis, field.coefficient_order(side), coupled)


def functions_of(batch: Batch, unknowns: Unknowns, slot: Slot) -> Functions:
    field, (_, side, fetched) = unknowns.constraints[slot[0]].field, batch.cells[slot[2]]

    def compute() -> Functions:
        if fetched is None:
            basis = batch.once((field, slot[2]), lambda: field.basis(side.cells))
            return _constrained(unknowns, slot, side, basis)
        numbers, vertices, rest, order, *coupled = (
            part[side.cells] for part in fetched[unknowns, slot]
        )
        return Functions(
            field,
            numbers,
            BlockMatrix(vertices, rest),
            order,
            CoupledDofs(*coupled) if coupled else None,
        )

    return batch.keep((unknowns, slot), compute)


def fetch_functions(
    matrix: StoredMatrix, integral: Integral, pairs: Iterable[tuple[Slot, Slot]]
) -> dict:
    """The basis functions on the cells of other ranks. Collective."""
    fetched: dict = {}
    for slots in pairs if integral.halo else ():
        for unknowns, slot in zip((matrix.rows, matrix.columns), slots, strict=True):
            if slot[2] and (unknowns, slot) not in fetched and (halo := integral.halo):
                basis = unknowns.constraints[slot[0]].field.basis(halo.asked.cells)
                _, numbers, basis, order, coupled = _constrained(unknowns, slot, halo.asked, basis)
                order = np.broadcast_to(order, (len(numbers), order.shape[1]))
                parts = (numbers, *basis, order, *(coupled or ()))
                fetched[unknowns, slot] = [halo.fetch(part) for part in parts]
    return fetched
