"""How far the energy of a vector field is from that of its components one by one.

A short wave a cos(ξ·x) has the energy aᵀ A(ξ) a, where A(ξ) is the form's symbol. In elasticity
that is the acoustic tensor, whose condition number is (λ + 2μ) / μ. Each cell has its own, for
the shortest waves that it can hold. The terms on its facets count too, so a stiff spring or a
penalty on one direction shows as a large contrast.
"""

import numpy as np

from ..._simplex.geometry import edge_lengths
from .._base.parallel import largest_magnitude
from .._forms.form import Form

#: The waves run along the axes, and along the diagonals of a cube.
_DIRECTIONS = np.vstack([np.eye(3), (1 - 2 * np.eye(4, 3)) / 3**0.5])
#: About how many quadrature points a batch has.
_BATCH_POINTS = 20_000


def contrast(form: Form, groups: list[list[int]]) -> float:
    """The largest condition number of S⁻¹A for one space in 3D. Collective.

    S is diagonal, and has the mean of A's diagonal in each group of components.
    """
    symbols = _symbols(form)
    means = np.diagonal(symbols, axis1=2, axis2=3).copy()
    for group in groups:
        means[..., group] = means[..., group].mean(axis=2, keepdims=True)
    ratios = np.full(1, np.inf)
    if np.isfinite(symbols).all() and np.all(means > 0):
        values = np.linalg.eigvalsh(symbols / np.sqrt(means[..., None] * means[..., None, :]))
        if np.all(values > 0):
            ratios = values.max(axis=(1, 2)) / values.min(axis=(1, 2))
    return largest_magnitude(form.comm, ratios)


def _symbols(form: Form) -> np.ndarray:
    """The symmetric part of A(ξ) times the volume, as (owned cell, direction, row, column)."""
    geometry, (field,) = form.geometry, form.fields[0]
    lengths = edge_lengths(geometry.vertices).mean(axis=1)
    symbols = np.zeros((len(lengths), len(_DIRECTIONS), field.components, field.components))
    form.prepare()
    for integral in form.integrals:
        # The most that a polynomial can gather on a facet is so many times its mean in the cell.
        trace = field.degree ** (geometry.dim - integral.rule.entity_dim)
        size = 1 + _BATCH_POINTS // len(integral.rule.points)
        for batch in integral.batches(size, field.polynomials_per_cell):
            for rows, outputs in batch.pieces(integral.program):
                for (v, u), c in zip(integral.pairs, outputs, strict=True):
                    order, (_, side, fetched) = sum(v.derivative), batch.cells[v.side]
                    if (order, v.side) == (sum(u.derivative), u.side) and fetched is None:
                        cells = side.cells[rows]
                        energy = trace * batch.measures[rows] * c.mean(axis=1)
                        energy *= (field.degree / lengths[cells]) ** (2 * order)
                        powers = np.prod(_DIRECTIONS ** np.add(v.derivative, u.derivative), axis=1)
                        entry = symbols[:, :, v.component, u.component]
                        np.add.at(entry, cells, energy[:, None] * powers)
    return (symbols + symbols.mT)[: geometry.owned_cells] / 2
