"""How far the energy of a vector field is from that of its components one by one.

A short wave a cos(ξ·x) has the energy aᵀ A(ξ) a, where A(ξ) is the form's symbol. In elasticity
that is the acoustic tensor, whose condition number is (λ + 2μ) / μ. Each cell has its own, for
the shortest waves that it can hold. The terms on its facets count too, so a stiff spring or a
curved roller shows as a large contrast. They count one by one, since a function on which one
penalty vanishes still feels the others.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._simplex.geometry import edge_lengths
from .._base.parallel import largest_magnitude
from .._forms.form import Form
from .._forms.integrals import Integral

#: The waves run along the axes, and along the diagonals of a cube.
_DIRECTIONS = np.vstack([np.eye(3), (1 - 2 * np.eye(4, 3)) / 3**0.5])
#: About how many quadrature points a batch has, and how many of a facet's are tried.
_BATCH_POINTS, _TRIED_POINTS = 20_000, 4


def contrast(form: Form, groups: list[list[int]]) -> float:
    """The largest condition number of S⁻¹A for one space in 3D. Collective.

    S is diagonal, and has the mean of A's diagonal in each group of components.
    """
    form.prepare()
    geometry, (field,) = form.geometry, form.fields[0]
    wavenumbers = field.degree / edge_lengths(geometry.vertices).mean(axis=1)
    inside = np.zeros((len(wavenumbers), 1, len(_DIRECTIONS), field.components, field.components))
    for integral in (each for each in form.integrals if each.kind == "cell"):
        for cells, symbols in _symbols(form, integral, wavenumbers):
            np.add.at(inside, cells, symbols)
    ratios = [_condition(inside[: geometry.owned_cells], groups)]
    for integral in (each for each in form.integrals if each.kind != "cell"):
        for cells, symbols in _symbols(form, integral, wavenumbers):
            owned = cells < geometry.owned_cells
            ratios.append(_condition((inside[cells] + symbols)[owned], groups))
    return largest_magnitude(form.comm, np.array(ratios))


def _condition(symbols: np.ndarray, groups: list[list[int]]) -> float:
    means = np.diagonal(symbols, axis1=3, axis2=4).copy()
    for group in groups:
        means[..., group] = means[..., group].mean(axis=3, keepdims=True)
    if np.isfinite(symbols).all() and np.all(means > 0):
        values = np.linalg.eigvalsh(symbols / np.sqrt(means[..., None] * means[..., None, :]))
        if np.all(values > 0):
            return (values.max(axis=(2, 3)) / values.min(axis=(2, 3))).max(initial=1)
    return np.inf


def _symbols(
    form: Form, integral: Integral, wavenumbers: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For some cells, and the terms of one order: the symmetric part of A(ξ) times the measure.

    It is (cell, point, direction, row, column). Terms in cells have their mean as the one point.
    """
    (field,), points = form.fields[0], len(integral.rule.points)
    tried = slice(None, None, 1 + points // _TRIED_POINTS)
    in_cells, size = integral.kind == "cell", (len(_DIRECTIONS), field.components, field.components)
    # The most that a polynomial can gather on a facet is so many times its mean in the cell.
    trace = field.degree ** (field.dim - integral.rule.entity_dim)
    for batch in integral.batches(1 + _BATCH_POINTS // points, field.polynomials_per_cell):
        for rows, outputs in batch.pieces(integral.program):
            measures = trace * batch.measures[rows]
            shape = (len(measures), 1 if in_cells else len(range(points)[tried]), *size)
            parts: dict[tuple[int, int], np.ndarray] = defaultdict(partial(np.zeros, shape))
            for (v, u), c in zip(integral.pairs, outputs, strict=True):
                if (key := (sum(v.derivative), v.side)) == (sum(u.derivative), u.side):
                    powers = np.prod(_DIRECTIONS ** np.add(v.derivative, u.derivative), axis=1)
                    values = c.mean(axis=1, keepdims=True) if in_cells else c[:, tried]
                    parts[key][..., v.component, u.component] += values[:, :, None] * powers
            for (order, side), symbols in parts.items():
                if batch.cells[side].fetched is None:
                    cells = batch.sides[side].cells[rows]
                    factors = (measures * wavenumbers[cells] ** (2 * order) / 2).reshape(
                        -1, 1, 1, 1, 1
                    )
                    yield cells, factors * (symbols + symbols.mT)
