"""Samples of a smooth function on another mesh."""

import numpy as np

from ..._simplex import bernstein
from ..._simplex.evaluation import OUTSIDE_TOLERANCE
from ..._simplex.geometry import barycentric_coordinates
from ..._simplex.projection import projection
from .._base.parallel import Route
from .._base.search import Search
from .._spaces.fields import SmoothField
from .interpolant import Samples

#: Refinement moves most new vertices of a curved cell by less than this share of it.
_ON_CURVED_CELLS = 0.02
#: Those of a straight cell leave it only by rounding.
_ON_STRAIGHT_CELLS = 1e-3 * OUTSIDE_TOLERANCE


def from_parents(
    field: SmoothField, coarse: SmoothField, array: np.ndarray
) -> tuple[Samples, np.ndarray]:
    """Samples of the coarse polynomial at each cell's centre. Collective.

    They take one search for each cell, in place of one for each point. Also returned are the
    *strays*: the cells that reach out of that coarse cell, and whose samples are wrong.
    """
    geometry, other = field.geometry, coarse.geometry
    side = field.sorted_cells.select(slice(geometry.owned_cells))
    corners, centre = geometry.corners(side), np.full((1, field.dim + 1), 1 / (field.dim + 1))
    search = Search(other, corners.mean(axis=1) + geometry.curved(side).offsets(centre)[:, 0])
    found = np.column_stack([search.cells, np.full(len(search.cells), field.comm.rank)])
    parents, which = np.unique(search.answer(found).astype(np.intp), axis=0, return_inverse=True)
    children, route = Route(field.comm, parents[which, 1]), Route(field.comm, parents[:, 1])
    holders = np.repeat(children.send(parents[which, 0]), field.dim + 1)
    depths = other.depth(holders, children.send(corners).reshape(-1, field.dim))
    allowed = np.where(other.is_curved[holders], _ON_CURVED_CELLS, _ON_STRAIGHT_CELLS)
    is_stray = children.answer((depths < -allowed).reshape(-1, field.dim + 1).any(axis=1))
    asked = other.whole_cells(route.send(parents[:, 0]))
    polynomials = np.empty((len(asked.cells), coarse.polynomials_per_cell, coarse.components))
    step = 1 + 10**5 // coarse.polynomials_per_cell
    for rows in (slice(start, start + step) for start in range(0, len(polynomials), step)):
        polynomials[rows] = coarse.polynomials(array, asked.select(rows))
    polynomials = route.answer(polynomials)
    within = barycentric_coordinates(route.answer(other.corners(asked))[which], corners)

    def sample(degree: int) -> np.ndarray:
        points = projection(field.dim, 0, degree).points
        values = np.empty((coarse.components, len(corners), len(points)))
        step = 1 + 10**6 // (len(points) * coarse.polynomials_per_cell)
        for start in range(0, len(corners), step):
            rows = slice(start, start + step)
            table = bernstein.tabulate(coarse.degree, points @ within[rows])
            values[:, rows] = np.moveaxis(table @ polynomials[which[rows]], 2, 0)
        return values

    return sample, np.flatnonzero(is_stray)
