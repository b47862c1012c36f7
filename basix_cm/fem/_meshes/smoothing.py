"""Moving the vertices and inner edges of strained tetrahedra (see `reach`).

Children inherit the bends that untangled their parent, and new vertices on those lie close to the
wall. So around a strained cell, the free vertices move, the bent edges become parabolas, and the
faces lose their bubbles. L-BFGS then minimises the `_costs` of the cells, plus a price for each
move and bend.
"""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import scipy.optimize

from ..._combinatorics.multiindex import multiindices
from ..._simplex.bernstein import reference_derivatives, tabulate
from ..._simplex.curved import CurvedCells
from ..._simplex.geometry import edge_vectors
from .blending import extension, interior
from .patch import Patch
from .reach import is_strained
from .untangling import POOR, cofactors_of
from .walls import flat_facets, freedom

_POINTS = multiindices(4, 4) / 4
#: A point costs nothing up to this reach, and down to this relative Jacobian.
_FREE_REACH, _FREE_JACOBIAN = 1.4, 0.45
#: The weights of a small Jacobian and of a thin straight cell, where that of the reach is 1.
_PINCH, _THINNESS = 2.0, 5e-3
#: The prices of a move and of a bend as long as the edges. Bent inner facets cost iterations.
_MOVE, _BEND = 0.1, 15.0
#: |λ| is rounded off within this distance of zero.
_SOFTNESS = 1e-2
#: The unit of the unknowns, and so the length of the first step, as a share of the edges.
_STEP = 0.1
#: The logarithm of the cost when a straight cell is inside out, from which a line search retreats.
_FORBIDDEN = 50.0
#: Cells that need more than parabolas are left out of the next try.
_TRIES = 3
_OPTIONS = {"maxiter": 150, "ftol": 1e-5}
#: From the edges at a vertex of a regular tetrahedron to orthonormal ones.
_REGULAR = np.linalg.inv(np.linalg.cholesky((np.eye(3) + 1) / 2))


def smooth(
    patch: Patch,
    movable: np.ndarray,
    fixed: np.ndarray,
    walls: np.ndarray,
    landmarks: Sequence[np.ndarray],
) -> None:
    """Improve the strained cells. No valid cell becomes tangled.

    Args:
        patch: Tetrahedra.
        movable: Whether all cells around each vertex are in the patch.
        fixed: Facets that keep their shape.
        walls: The other facets of the boundary.
        landmarks: Vertices, edges and facets. Like the walls they keep their place, or their line
            or plane if they have one, and otherwise their shape.
    """
    strained = is_strained(CurvedCells(patch.corners(3), patch.bulges(3), patch.degree))
    loose = movable & patch.closure(3, np.flatnonzero(strained), 0)
    pins, lines, planes = landmarks[0], landmarks[1], np.union1d(landmarks[2], walls)
    flat, is_bent = flat_facets(patch, planes), patch.bubbles[1].any(axis=(1, 2))
    fixed = np.union1d(fixed, np.setdiff1d(planes, flat))
    held = [patch.closure(2, fixed, dim) for dim in range(3)]
    held[0][pins] = held[0][patch.entities[1][lines[is_bent[lines]]]] = True
    held[1][lines] = held[1][~is_bent] = True
    allowed = freedom(patch, 0, flat, lines), freedom(patch, 1, flat)
    for _ in range(_TRIES):
        vertices, edges, faces = (
            np.flatnonzero(loose[patch.entities[dim]].any(axis=1) & ~held[dim]) for dim in range(3)
        )
        if not len(vertices) + len(edges):
            return
        trial, cells = deepcopy(patch), np.flatnonzero(loose[patch.entities[3]].any(axis=1))
        trial.bubbles[2][faces] = trial.bubbles[3][cells] = 0
        _optimise(
            trial, cells, vertices, edges, np.vstack([allowed[0][vertices], allowed[1][edges]])
        )
        least = trial.least_jacobians(cells)
        poor, least = cells[least < POOR], least[least < POOR]
        spoilt = poor[least < patch.least_jacobians(poor) / 2]
        if not len(spoilt):
            patch.points, patch.bubbles = trial.points, trial.bubbles
            return
        loose &= ~patch.closure(3, spoilt, 0)


def _optimise(
    patch: Patch, cells: np.ndarray, vertices: np.ndarray, edges: np.ndarray, allowed: np.ndarray
) -> None:
    """Move the vertices and then the middles of the edges, each within its `allowed` projector."""
    degree, count = patch.degree, len(patch.points)
    free = np.concatenate([vertices, count + edges])
    # One row of unknowns for each of these; the last stands for fixed ones.
    numbers = np.full(count + len(patch.entities[1]), len(free))
    numbers[free] = np.arange(len(free))
    slots = numbers[np.hstack([patch.entities[3][cells], count + patch.parts(3, 1, cells)])]
    units = _STEP * np.concatenate([patch.sizes(0), patch.sizes(1)])[free, None]
    scales, prices = units[:, None] * allowed, _STEP**2 * np.where(free < count, _MOVE, _BEND)

    # The bubble 4 λ₁ λ₂.
    arch = 4 * multiindices(2, degree)[interior(1, degree)].prod(axis=1) / degree / (degree - 1)
    lifts = arch @ patch.bubbles[1][edges] / (arch @ arch)
    start = np.vstack([np.zeros((len(vertices), 3)), lifts]) / units
    patch.bubbles[1][edges] = 0
    slopes = reference_derivatives(tabulate(degree - 1, _POINTS), 3, degree, 1)
    table = np.vstack([tabulate(degree, _POINTS), *slopes])
    arches = table @ np.column_stack([extension(3, degree, e) @ arch for e in patch.local(3, 1)])
    bends, sides = (table @ patch.bulges(3, cells)).mT, edge_vectors(patch.corners(3, cells))
    signs = np.sign(np.linalg.det(sides))

    def moves(unknowns: np.ndarray) -> np.ndarray:
        return np.vstack([(scales @ unknowns.reshape(-1, 3, 1))[:, :, 0], np.zeros(3)])

    def objective(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        own = moves(unknowns)[slots]
        moved = sides + edge_vectors(own[:, :4])
        if (signs * np.linalg.det(moved)).min() <= 0:
            return _FORBIDDEN, np.zeros_like(unknowns)
        cost, by_sides, by_bends = _costs(moved, bends + own[:, 4:].mT @ arches.T)
        pulls = [-by_sides.sum(axis=1, keepdims=True), by_sides, (by_bends @ arches).mT]
        forces = np.zeros((len(free) + 1, 3))
        np.add.at(forces, slots, np.concatenate(pulls, axis=1))
        priced = np.repeat(prices, 3) * unknowns
        cost += priced @ unknowns
        # The cost falls by orders of magnitude, and its logarithm evens out the steps.
        return np.log(cost), (2 * priced + (scales @ forces[:-1, :, None]).ravel()) / cost

    found = scipy.optimize.minimize(
        objective, start.ravel(), jac=True, method="L-BFGS-B", options=_OPTIONS
    )
    shifts, lifts = np.split(moves(found.x)[:-1], [len(vertices)])
    patch.points[vertices] += shifts
    patch.bubbles[1][edges] = arch[:, None] * lifts[:, None]


def _costs(sides: np.ndarray, bends: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost of some cells, and its derivatives by both arguments.

    Args:
        sides: (cell, edge from the first vertex, coordinate).
        bends: (cell, coordinate, row): what curving adds at the points to the map, and then to
            each of its derivatives.
    """
    inverse = np.linalg.inv(sides)
    local = inverse.mT @ bends
    offsets, slopes = np.split(local.reshape(len(sides), 3, 4, -1), [1], axis=2)

    offsets = np.concatenate([-offsets.sum(axis=1, keepdims=True), offsets], axis=1)
    coordinates = _POINTS.T[:, None] + offsets
    sizes = np.sqrt(coordinates**2 + _SOFTNESS**2)
    excess = np.maximum(sizes.sum(axis=1, keepdims=True) - _FREE_REACH, 0)
    by_coordinates = 3 * excess**2 * coordinates / sizes

    jacobians = slopes + np.eye(3)[:, :, None]
    cofactors = cofactors_of(jacobians)
    lack = np.maximum(_FREE_JACOBIAN - (jacobians[:, 0] * cofactors[:, 0]).sum(axis=1), 0)
    by_slopes = -2 * _PINCH * lack[:, None, None] * cofactors

    # The square of a regular cell's volume, with the same mean square edge, over this one's.
    regular = _REGULAR @ sides
    squares = (regular**2).sum(axis=(1, 2), keepdims=True)
    thinness = _THINNESS * (squares / 3) ** 3 / np.linalg.det(regular)[:, None, None] ** 2
    by_sides = thinness * (6 * _REGULAR.T @ regular / squares - 2 * inverse.mT)

    by_offsets = by_coordinates[:, 1:] - by_coordinates[:, :1]
    by_bends = inverse @ np.concatenate([by_offsets, by_slopes], axis=2).reshape(local.shape)
    cost = (excess**3).sum() + _PINCH * (lack**2).sum() + thinness.sum()
    return cost, by_sides - local @ by_bends.mT, by_bends
