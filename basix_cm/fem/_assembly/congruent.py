"""Cells that are translates of each other, as on a box, and so have the same matrix."""

import numpy as np

from ..._simplex.geometry import edge_vectors, normal_frames
from .._forms.integrals import Integral
from .._forms.leaves import ConstantLeaf
from .._spaces.fields import Field, SmoothField
from .unknowns import Unknowns

#: With fewer polynomials, a cell's matrix costs little more than adding it.
_WORTHWHILE = 200
#: Edges agree to so many bits of the longest. The rest changes a matrix as its rounding does.
_EDGE_BITS = 46
#: Two frames of the same entity are either equal but for rounding, or far apart.
_FRAME_BITS = 10

#: For some cells, the others that have their matrix.
Twins = dict[int, np.ndarray]


def without_twins(integral: Integral, rows: Unknowns, columns: Unknowns) -> tuple[Integral, Twins]:
    """The integral on one cell of each shape, if that at least halves it, and the other cells."""
    constraints, side = [*rows.constraints, *columns.constraints], integral.sides[0]
    fields = [each.field for each in constraints]
    if not _suits(integral, fields):
        return integral, {}
    is_plain = np.all([each.only_drops_dofs(side.cells) for each in constraints], axis=0)
    keys = np.column_stack([_shapes(fields[0], side.cells), np.where(is_plain, -1, side.cells)])
    rows_as_bytes = keys.view(f"V{keys.strides[0]}").ravel()
    _, firsts, kinds = np.unique(rows_as_bytes, return_index=True, return_inverse=True)
    if 2 * len(firsts) > len(kinds):
        return integral, {}
    groups = np.split(side.cells[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds)))
    fewer = integral._replace(sides=[side.select(np.sort(firsts))], store=None)
    return fewer, {int(group[0]): group[1:] for group in groups if len(group) > 1}


def _suits(integral: Integral, fields: list[Field]) -> bool:
    """Whether the matrices are large, and depend on nothing but the cells' shapes."""
    cells, order = integral.sides[0].cells, integral.sides[0].order
    return (
        all(field.polynomials_per_cell >= _WORTHWHILE for field in fields)
        and (integral.kind, integral.curved, len(cells) > 1) == ("cell", False, True)
        and all(isinstance(leaf, ConstantLeaf) for leaf in integral.program.leaves)
        and all(
            isinstance(field, SmoothField)
            and np.array_equal(field.sorted_cells.order[cells], order)
            for field in fields
        )
    )


def _shapes(field: Field, cells: np.ndarray) -> np.ndarray:
    """Whole numbers (cell, ·) that determine the basis. Rounding breaks the ties of its frames."""
    assert isinstance(field, SmoothField)
    corners = field.geometry.corners(field.sorted_cells.select(cells))
    edges = edge_vectors(corners).reshape(len(cells), -1)
    # The factor keeps lengths of a power of two away from the step between exponents.
    _, exponents = np.frexp(1.1 * np.abs(edges).max(axis=1, keepdims=True))
    parts = [exponents, np.ldexp(edges, _EDGE_BITS - exponents)]
    for entities in field.layout.entities[1:-1]:
        frames = normal_frames(corners[:, entities].reshape(-1, len(entities[0]), field.dim))
        parts.append(np.ldexp(frames.reshape(len(cells), -1), _FRAME_BITS))
    return np.rint(np.hstack(parts)).astype(np.int64)
