"""The DOFs of data that is not in the space."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._progress import progress
from .._simplex.functionals import apply_functionals
from .._simplex.geometry import thickness
from .._simplex.projection import projection
from ._base.geometry import require_unmoved
from ._base.parallel import collective_errors, share
from ._forms.sampling import Sampler
from ._spaces.fields import SmoothField


def interpolant(
    field: SmoothField, shape: tuple[int, ...], data: Any, symbols: Sequence[Any] | None
) -> np.ndarray:
    """The local array of the interpolant, with ghosts."""
    require_unmoved([field.geometry])
    if _is_symbolic(data):
        return _nodal(field, shape, data, symbols)
    if symbols is not None:
        raise ValueError("symbols= is for SymPy expressions only.")
    return _averaged(field, Sampler(field.geometry, "cell", data, shape))


def _is_symbolic(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(map(_is_symbolic, data))
    # Whoever has a SymPy expression has imported SymPy; nobody else should wait for it.
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(data, sympy.Basic | sympy.MatrixBase | sympy.NDimArray)


def _averaged(field: SmoothField, sampler: Sampler) -> np.ndarray:
    """Project onto P_k on each cell, and average the DOFs of those polynomials.

    This needs no derivative of the data, and keeps every function of the space as it is.
    """
    geometry, project = field.geometry, projection(field.dim, field.degree, field.degree)
    owned = field.sorted_cells.select(slice(geometry.owned_cells))
    samples = sampler.on_straight(owned, field.dim, field.degree)
    sums = np.zeros((field.size // field.components, field.components + 1))
    with progress("Interpolating", len(owned.cells)) as bar:
        for cells in field.cell_batches(len(owned.cells)):
            corners = geometry.corners(owned.select(cells))
            polynomials = project(samples[:, cells]).transpose(1, 2, 0)
            dofs = apply_functionals(field.element, corners, polynomials)
            # Across a thin cell, derivatives are mostly rounding; its neighbours know better.
            weights = thickness(corners)[:, None, None] ** (2 * field.element.radius(0))
            weighted = np.pad(dofs, ((0, 0), (0, 0), (0, 1)), constant_values=1) * weights
            np.add.at(sums, field.dofmap.list[cells], weighted)
            bar.update(len(cells))
    sums = share(field.dofmap.index_map, sums, add_ghosts=True)
    values = sums[:, :-1] / sums[:, -1:]
    return (field.ties.nearest(values) if field.ties else values).ravel()


def _nodal(field: SmoothField, shape: tuple[int, ...], data: Any, symbols: Any) -> np.ndarray:
    """The paper's interpolant, from exact derivatives."""
    import sympy

    from .._simplex import taylor

    entries = np.array(data, dtype=object)
    if entries.shape not in (shape, (*shape, 1)):
        raise ValueError(f"The data has shape {entries.shape}, but the space needs {shape}.")
    if symbols is None:
        named = {s.name: s for entry in entries.flat for s in getattr(entry, "free_symbols", ())}
        symbols = [named.get(name, sympy.Symbol(name)) for name in "xyz"[: field.dim]]
    expressions = [taylor.checked_expression(entry, symbols, field.dim) for entry in entries.flat]
    values = np.zeros(field.size)
    with collective_errors(field.comm):
        for d in range(field.dim + 1):
            spanned, indices = field.entity_corners(d), field.entity_indices(d, slice(None))
            for component, expression in enumerate(expressions):
                dofs = taylor.nodal_values(field.element, spanned, expression, symbols)
                values[indices[:, component]] = dofs
    return share(field.dofmap.index_map, values.reshape(-1, field.components)).ravel()
