"""Bending the inner entities of a patch until every cell has a positive Jacobian.

The bubbles c of some entities minimise Σ max(0, target - det J)² + ε |c|² over points of their
cells, with det J relative to the straight cell's. Freedom is given sparingly, since curved inner
facets cost time: first inside the tangled cells, then on their facets and edges, then around them.
Whether a cell is valid is decided by `least_jacobians`, never by the points.
"""

from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ..._simplex.bernstein import reference_derivatives, tabulate
from .arrays import place
from .blending import extension, graded_bubbles, lattice
from .cusps import open_cusps
from .patch import Patch
from .ridges import sharpen_ridges
from .walls import flat_facets, freedom

#: Cells below the first Jacobian are worked on, and below the second refused.
POOR, SINGULAR = 1e-2, 1e-10
#: A higher one bends cells further out of their vertices' simplices, where the basis is large:
#: at 0.2 the matrix of a coarse drilled block loses one more digit, which is its last.
_TARGET = 0.1
#: ε, which keeps the bubbles small.
_EPSILON = 1e-2
#: A rough minimum will do, since the target is far above what is needed.
_OPTIONS = {"maxiter": 300, "ftol": 1e-6}
#: The degrees of the bubbles in the stages. Low ones make fewer unknowns, so they come first.
_LOWEST, _LOW, _HIGH = 3, 4, 6
#: By dimension: det J has a higher degree than the map, so its points are a finer lattice.
_EXTRA_DEGREE = {2: 10, 3: 4}


def straighten(patch: Patch, fixed: np.ndarray, enough: float) -> None:
    """Drop the bubbles of all that is not on a `fixed` facet, except where cells need them.

    They do if their Jacobian would be less than `enough`.
    """
    before, top = patch.bubbles, patch.dim
    kept = {dim: patch.closure(top - 1, fixed, dim) for dim in range(1, top)}
    kept[top] = np.zeros(len(patch.entities[top]), dtype=bool)
    # A cell with several fixed facets may be poor for good; `untangle` sees to those.
    hopeful = np.isin(patch.parts(top, top - 1), fixed).sum(axis=1) < 2
    cells = np.flatnonzero(hopeful)
    while True:
        patch.bubbles = {dim: before[dim] * kept[dim][:, None, None] for dim in before}
        poor = cells[patch.least_jacobians(cells) < enough]
        if not len(poor):
            return
        for dim in kept:
            kept[dim] |= patch.closure(top, poor, dim)
        cells = np.flatnonzero(patch.around(poor) & hopeful & ~kept[top])


class Tangled(ValueError):
    """Some cells cannot be made valid. The patch is left as good as it got."""


def untangle(
    patch: Patch, movable: np.ndarray, fixed: np.ndarray, walls: np.ndarray, slide: bool
) -> None:
    """Make all cells valid, or raise.

    Args:
        patch: The cells.
        movable: Whether all cells around each vertex are in the patch. Only entities with such
            a vertex can bend.
        fixed: Facets that keep their shape.
        walls: The other facets of the boundary.
        slide: Whether flat walls may, as a last resort, bend within their plane.
    """
    ridges = open_cusps(patch, np.union1d(fixed, walls)) | sharpen_ridges(patch, fixed, walls)
    least, enough = patch.least_jacobians(), np.where(ridges.any(axis=1), SINGULAR, POOR)
    if (least >= enough).all():
        return
    flat = flat_facets(patch, walls)
    rigid = np.union1d(fixed, np.setdiff1d(walls, flat))
    for lowest, rings, degree, sliding in _stages(patch, slide and len(flat) > 0):
        cells = np.flatnonzero(least < enough)
        for _ in range(rings):
            cells = np.flatnonzero(patch.around(cells))
        held = rigid if sliding else np.union1d(rigid, flat)
        free = {}
        for dim in range(lowest, min(patch.dim, degree - 1) + 1):
            chosen = patch.closure(patch.dim, cells, dim)
            if dim < patch.dim:
                chosen &= movable[patch.entities[dim]].any(axis=1)
                chosen &= ~patch.closure(patch.dim - 1, held, dim)
            if chosen.any():
                free[dim] = np.flatnonzero(chosen)
        if not free:
            continue
        before = {dim: bubbles.copy() for dim, bubbles in patch.bubbles.items()}
        # Cells that are good enough ask for no more than they have.
        targets = np.where(least < POOR, _TARGET, np.minimum(least, _TARGET))
        touched = _relax(patch, free, degree, flat, targets[:, None] * ~ridges)
        trial = least.copy()
        trial[touched] = patch.least_jacobians(touched)
        if _badness(trial, enough) < _badness(least, enough):
            least = trial
        else:
            patch.bubbles = before
        if (least >= enough).all():
            return
    if least.min() < SINGULAR:
        raise Tangled(_complaint(patch, int(np.argmin(least)), fixed))


def _badness(least: np.ndarray, enough: np.ndarray) -> tuple[int, int]:
    return int((least < SINGULAR).sum()), int((least < enough).sum())


def _stages(patch: Patch, walls: bool) -> Iterator[tuple[int, int, int, bool]]:
    """The lowest dimension that bends, the rings of neighbours, the degree, and whether walls."""
    low, high = min(patch.degree, _LOW), min(patch.degree, _HIGH)
    yield 2, 0, low, False
    yield 1, 0, min(patch.degree, _LOWEST), False
    for sliding in [False, True][: 1 + walls]:
        yield 1, 1, low, sliding
        yield 1, 2, high, sliding


def _relax(
    patch: Patch, free: dict[int, np.ndarray], degree: int, walls: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Optimise the bubbles, up to a degree, of the free entities. Returns the cells around them.

    The `targets` are given at the vertices of each cell.
    """
    top, full = patch.dim, patch.degree
    around = [np.isin(patch.parts(top, dim), rows).any(axis=1) for dim, rows in free.items()]
    cells = np.flatnonzero(np.any(around, axis=0))
    points = lattice(top, full + _EXTRA_DEGREE[top])
    slopes = reference_derivatives(tabulate(full - 1, points), top, full, 1)
    corners = patch.corners(top, cells)
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    # Jacobians are (cell, component, direction, point), in the straight cell's own coordinates.
    start = np.einsum("dpb,cbx->cxdp", slopes, patch.bulges(top, cells) @ inverse, optimize=True)
    start += np.eye(top)[:, :, None]
    target = targets[cells] @ points.T

    # One row of unknowns for each bubble of each free entity; the last stands for fixed ones.
    bases, spans, tables, slots, scales, total = {}, {}, [], [], [], 0
    for dim, rows in free.items():
        basis, degrees = graded_bubbles(dim, full)
        kept = degrees <= degree
        bases[dim] = basis[:, kept] / degrees[kept] ** 2
        numbers = np.full((len(patch.entities[dim]), kept.sum()), -1)
        spans[dim] = total + np.arange(numbers[rows].size).reshape(len(rows), -1)
        numbers[rows], total = spans[dim], total + spans[dim].size
        slots.append(numbers[patch.parts(top, dim, cells)].reshape(len(cells), -1))
        tables += [extension(top, full, e) @ bases[dim] for e in patch.local(top, dim)]
        allowed = freedom(patch, dim, walls)[rows] if dim < top else np.eye(top)
        scales.append(np.repeat(allowed * patch.sizes(dim)[rows, None, None], kept.sum(), axis=0))
    table = (slopes @ np.hstack(tables)).reshape(top * len(points), -1)
    slot, scale = np.hstack(slots), np.concatenate(scales)

    def moves(unknowns: np.ndarray) -> np.ndarray:
        return np.vstack([(scale @ unknowns.reshape(-1, top, 1))[:, :, 0], np.zeros(top)])

    def objective(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        local = (moves(unknowns)[slot] @ inverse).transpose(0, 2, 1).reshape(len(cells) * top, -1)
        jacobians = start + (local @ table.T).reshape(start.shape)
        cofactors = cofactors_of(jacobians)
        lack = np.maximum(target - (jacobians[:, 0] * cofactors[:, 0]).sum(axis=1), 0)
        pull = (cofactors * lack[:, None, None]).reshape(len(local), -1) @ table
        forces = np.zeros((total + 1, top))
        np.add.at(forces, slot, (inverse @ pull.reshape(len(cells), top, -1)).transpose(0, 2, 1))
        gradient = _EPSILON * unknowns - (scale @ forces[:-1, :, None]).ravel()
        return ((lack**2).sum() + _EPSILON * unknowns @ unknowns) / 2, gradient

    found = scipy.optimize.minimize(
        objective, np.zeros(total * top), jac=True, method="L-BFGS-B", options=_OPTIONS
    )
    for dim, rows in free.items():
        patch.bubbles[dim][rows] += bases[dim] @ moves(found.x)[spans[dim]]
    return cells


def cofactors_of(matrices: np.ndarray) -> np.ndarray:
    """Of matrices (cell, row, column, point)."""
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])[:, :, None]
    result = np.empty_like(matrices)
    for i, j in np.ndindex(3, 3):
        result[:, i, j] = matrices[:, i - 2, j - 2] * matrices[:, i - 1, j - 1]
        result[:, i, j] -= matrices[:, i - 2, j - 1] * matrices[:, i - 1, j - 2]
    return result


def _complaint(patch: Patch, cell: int, fixed: np.ndarray) -> str:
    where = place(patch.corners(patch.dim)[cell].mean(axis=0))
    facets = patch.parts(patch.dim, patch.dim - 1)[cell]
    if np.isin(facets, fixed).sum() > 1:
        return (
            f"The cell at {where} has several facets on the surfaces, and curving flattens or "
            "folds it where they meet. Mesh again so that no cell has two facets on one smooth "
            "surface: split this cell at its centre, or let basix_cm.fem.read_cad make the mesh."
        )
    return (
        f"Curving turns the cell at {where} inside out, and bending its inner edges does not "
        "help. Use smaller cells there, with more of them along the surface."
    )
