"""Derivatives of piecewise polynomials at scattered points."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
import numpy.typing as npt

from .._combinatorics.family import whole_number
from .._combinatorics.multiindex import count
from . import bernstein
from .geometry import barycentric_coordinates, barycentric_gradients
from .powers import raised

#: A point may lie this far outside a cell, in barycentric terms; mesh files round their walls.
OUTSIDE_TOLERANCE = 1e-5
#: A search looks this share of its radius beyond a cell, for the points that lie outside by that.
_MARGIN = 1e-3
#: So many pairs of a cell and a point are tested at a time.
_PAIRS = 20_000


def real_array(name: str, values: object) -> np.ndarray:
    """`values` as finite float64 numbers, or an error that names them."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real: complex numbers are not supported.")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numbers, not {type(values).__name__}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but NaN or infinity was found.")
    return array.astype(np.float64, copy=False)


def checked_points(points: npt.ArrayLike, dim: int) -> np.ndarray:
    """Points as an array (point, dim)."""
    array = real_array("The points", points)
    if array.shape == (0,):
        return np.empty((0, dim))
    if array.shape == (dim,):
        return array[None]
    if array.ndim != 2 or array.shape[1] != dim:
        raise ValueError(f"The points must have shape (point, {dim}), not {array.shape}.")
    return array


def checked_cells(cells: npt.ArrayLike, points: int, available: int) -> np.ndarray:
    """One cell number for each point; a single number serves all."""
    array = np.asarray(cells)
    if (array.size and array.dtype.kind not in "iu") or array.shape not in ((), (points,)):
        raise ValueError(f"cells must hold one integer for each of the {points} points.")
    if np.any((array < 0) | (array >= available)):
        raise ValueError(f"cells must lie between 0 and {available - 1}.")
    return np.broadcast_to(array.astype(np.int64), (points,))


def checked_derivative(derivative: Sequence[int] | None, dim: int) -> tuple[int, ...]:
    """The number of derivatives along each axis."""
    if derivative is None:
        return (0,) * dim
    if np.ndim(derivative) != 1 or len(derivative) != dim:
        raise ValueError(f"derivative needs one order for each of {dim} axes, not {derivative!r}.")
    return tuple(whole_number("A derivative's order", order) for order in derivative)


def depth(vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each point lies inside its simplex, in barycentric terms; negative if outside."""
    inside = barycentric_coordinates(vertices, points[:, None])[:, 0].min(axis=1)
    # Far from the origin the coordinates themselves are uncertain.
    slope = np.abs(barycentric_gradients(vertices)).max(axis=(1, 2))
    return inside + 8 * np.spacing(np.abs(vertices).max(axis=(1, 2))) * slope


def deepest(candidates: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """For each point that lies in a cell, the position of its deepest candidate.

    `candidates` holds the point that each depth belongs to.
    """
    order = np.lexsort((-depths, candidates))
    best = order[np.unique(candidates[order], return_index=True)[1]]
    return best[depths[best] >= -OUTSIDE_TOLERANCE]


def locate(
    vertices: np.ndarray,
    points: np.ndarray,
    depth_in: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    bulges: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that lie in one of the simplices, that simplex, and the depth in it.

    Every tolerance is relative to the cell, so the mesh may have any size. For curved cells,
    `depth_in(cells, points)` replaces `depth`, and `bulges` bounds how far each sticks out.
    """
    cells, candidates = np.hstack([*_close_pairs(vertices, points, bulges)])
    depths = np.empty(len(cells))
    for start in range(0, len(cells), _PAIRS):
        batch = slice(start, start + _PAIRS)
        holders, asked = cells[batch], points[candidates[batch]]
        depths[batch] = depth_in(holders, asked) if depth_in else depth(vertices[holders], asked)
    best = deepest(candidates, depths)
    return candidates[best], cells[best], depths[best]


def _close_pairs(
    vertices: np.ndarray, points: np.ndarray, bulges: np.ndarray | float
) -> Iterator[np.ndarray]:
    """In batches (2, pair), each cell with the points that it may hold."""
    from scipy.spatial import KDTree  # Slow to import.

    centres, tree = vertices.mean(axis=1), KDTree(points)
    radii = np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1)
    margins = _MARGIN * radii + bulges
    counts = tree.query_ball_point(centres, radii + margins, return_length=True)
    near = np.flatnonzero(counts)
    for cells in np.split(near, np.flatnonzero(np.diff(np.cumsum(counts[near]) // _PAIRS)) + 1):
        hits = tree.query_ball_point(centres[cells], radii[cells] + margins[cells])
        hits = np.fromiter(chain.from_iterable(hits), dtype=np.int64)
        rows = np.repeat(np.arange(len(cells)), counts[cells])
        # Most of a ball lies beyond the planes of its cell's facets.
        gradients = barycentric_gradients(vertices[cells])
        lowest = -1 / vertices.shape[1] - margins[cells, None] * np.linalg.norm(gradients, axis=1)
        offsets = np.einsum("px,pxv->pv", points[hits] - centres[cells[rows]], gradients[rows])
        yield np.stack([cells[rows], hits])[:, np.all(offsets >= lowest[rows], axis=1)]


def require_found(points: np.ndarray, found: np.ndarray) -> None:
    if len(missing := np.setdiff1d(np.arange(len(points)), found)):
        raise ValueError(
            f"{len(missing)} of {len(points)} points lie outside the mesh, such as "
            f"{points[missing[0]]}. Give only points in the mesh or on its boundary. To "
            "interpolate between two meshes of one curved part, curve both."
        )


def require_inside(depths: np.ndarray, cells: np.ndarray, points: np.ndarray) -> None:
    if (outside := depths < -OUTSIDE_TOLERANCE).any():
        first = np.argmax(outside)
        raise ValueError(f"The point {points[first]} is not in the cell given, {cells[first]}.")


def evaluate(
    polynomials: Callable[[np.ndarray], np.ndarray],
    degree: int,
    vertices: np.ndarray,
    cells: np.ndarray,
    points: np.ndarray,
    derivative: tuple[int, ...],
    columns: int = 1,
) -> np.ndarray:
    """One derivative (point, column) of a piecewise polynomial.

    Args:
        polynomials: Maps cell numbers to Bernstein coefficients (cell, coefficient, column).
        degree: Their degree.
        vertices: (cell, vertex, coordinate), for all cells.
        cells: The cell of each point.
        points: (point, coordinate).
        derivative: The number of derivatives along each axis.
        columns: The number of columns.
    """
    corners, values = vertices.shape[1], np.zeros((len(points), columns))
    if sum(derivative) > degree:
        return values
    by_cell, step = np.argsort(cells, kind="stable"), 1 + 10**6 // count(corners, degree)
    for start in range(0, len(points), step):
        batch = by_cell[start : start + step]
        distinct, which = np.unique(cells[batch], return_inverse=True)
        coefficients, lower = polynomials(distinct), degree
        gradients = barycentric_gradients(vertices[distinct])
        for axis in np.repeat(range(corners - 1), derivative):
            nearby = coefficients[:, raised(corners, lower - 1)]
            steps = nearby[:, 1:] - nearby[:, :1]
            coefficients = lower * np.einsum("cj,cjbr->cbr", gradients[:, axis, 1:], steps)
            lower -= 1
        barycentric = barycentric_coordinates(vertices[cells[batch]], points[batch, None])[:, 0]
        table = bernstein.tabulate(lower, barycentric)
        values[batch] = np.einsum("pb,pbr->pr", table, coefficients[which])
    return values
