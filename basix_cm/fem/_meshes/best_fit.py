"""The polynomial edges and faces that follow a surface best.

How well a polynomial follows a surface depends on the parametrisation. The projection of a
chord has complex poles close by, so edges follow geodesics at constant speed instead, which for
circles and helices have none. From degree 3 they take the exact tangents at their ends, so that
all facets at a vertex share one normal. Edges and faces then minimise their distance from the
surface by damped Gauss-Newton steps, in which the parts of degree r may slide along it by about
h (κh)^(r-1), with κ the curvature. That gains one to three digits and keeps the maps smooth.
"""

import basix
import numpy as np

from ..._combinatorics.cache import cached
from ..._simplex.bernstein import reference_derivatives, tabulate
from .._base.shapes import barycentric
from .arrays import place
from .blending import graded_bubbles, interior, lattice
from .patch import Patch
from .projection import Locus, normals

#: Relative to its size, an entity that stays farther from its surfaces cannot lie on them all.
ON_LOCUS = 1e-4
#: Curves are sampled at least at this degree, so that their own error is far below the fit's.
_LEAST_SAMPLED_DEGREE = 10
#: The most steps towards a geodesic, and the longest and shortest of them relative to the edge.
_GEODESIC_STEPS, _LONGEST_SHIFT, _CONVERGED = 30, 0.2, 1e-10
#: The factor on h (κh)^(r-1) at first, and the range of κh in it, so that the powers fall.
_SLIDE, _BENDS = 0.1, (1e-8, 0.5)
#: For edges and for faces: the Gauss-Newton steps, and what divides the reach after a failed one.
_EDGE_STEPS, _EDGE_RETREAT = 4, 3
_FACE_STEPS, _FACE_RETREAT = 6, 10
#: A step that changes the error by less than this share is not worth it.
_GAIN = 0.1
#: On a flat face sliding changes nothing, and the matrix would be singular.
_LEAST_DAMPING = 1e-6


def edge_samples(degree: int) -> np.ndarray:
    """Barycentric coordinates (point, vertex) at which `set_edges` takes a curve."""
    return lattice(1, max(degree + 2, _LEAST_SAMPLED_DEGREE))


@cached
def _edge_tables(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Maps from a curve's samples: to two derivatives, back from the second, and to a bubble."""
    points = edge_samples(degree)
    high = len(points) - 1
    inverse = np.linalg.inv(tabulate(high, points))

    def derivative(of: int, order: int, at: np.ndarray) -> np.ndarray:
        return reference_derivatives(tabulate(of - order, at), 1, of, order)[0]

    first, second = (derivative(high, order, points) @ inverse for order in (1, 2))
    integral = np.zeros_like(second)
    integral[1:-1, 1:-1] = np.linalg.inv(second[1:-1, 1:-1])
    if degree < 3:
        bubble = 2 * tabulate(high, np.full((degree - 1, 2), 0.5)) @ inverse
        return first, second, integral, bubble
    # The best fit of the second derivative in L² has the exact slopes at both ends.
    gauss, weights = np.polynomial.legendre.leggauss(high)
    at, roots = np.column_stack([1 - gauss, 1 + gauss]) / 2, np.sqrt(weights)[:, None]
    wanted = roots * derivative(high, 2, at) @ inverse
    bubble = np.linalg.lstsq(roots * derivative(degree, 2, at)[:, 1:-1], wanted)[0]
    return first, second, integral, bubble


def set_edges(patch: Patch, rows: np.ndarray, curves: np.ndarray) -> None:
    """Shape edges after curves (edge, point, coordinate), given at the `edge_samples`."""
    offsets = curves - curves[:, :1]
    bulges = offsets - edge_samples(patch.degree)[:, 1:] * offsets[:, -1:]
    bulges[np.abs(bulges).max(axis=(1, 2)) <= patch.rounding(1)[rows]] = 0
    if patch.degree > 2:
        bulges = _best_paced(bulges, offsets[:, -1], patch.degree, patch.rounding(1)[rows])
    patch.bubbles[1][rows] = _edge_tables(patch.degree)[3] @ bulges


def _best_paced(
    bulges: np.ndarray, chords: np.ndarray, degree: int, rounding: np.ndarray
) -> np.ndarray:
    """The same curves, sampled at the pace at which the polynomial follows them best."""
    samples, (first, _, _, bubble) = edge_samples(degree), _edge_tables(degree)
    high, (basis, degrees) = len(samples) - 1, graded_bubbles(1, degree)
    table, check = tabulate(degree, samples)[:, 1:-1], lattice(1, 2 * high)
    inverse = np.linalg.inv(tabulate(high, samples))
    onto_check = tabulate(high, check) @ inverse
    # What the polynomial leaves of a curve, and how the pace may change.
    rest, paces = onto_check @ (np.eye(high + 1) - table @ bubble), table @ basis
    by_pace = rest[:, :, None] * paces
    control, lengths = inverse @ bulges, np.linalg.norm(chords, axis=1)
    bend = np.clip(2 * np.linalg.norm(bulges, axis=2).max(axis=1) / lengths, *_BENDS)
    reach = _SLIDE * bend[:, None] ** (degrees - 1)

    def measure(shifts: np.ndarray) -> tuple[np.ndarray, ...]:
        at = (samples + shifts[:, :, None] * [-1, 1]).reshape(-1, 2)
        moved = tabulate(high, at).reshape(-1, high + 1, high + 1) @ control
        moved += shifts[:, :, None] * chords[:, None]
        velocity = chords[:, None] + first @ moved
        along = onto_check @ velocity
        along /= np.linalg.norm(along, axis=2, keepdims=True)
        across = np.eye(along.shape[2]) - along[..., None] * along[..., None, :]
        gaps = (across @ (rest @ moved)[..., None]).reshape(len(moved), -1, 1)
        return moved, velocity, across, gaps

    shifts = np.zeros(bulges.shape[:2])
    moved, velocity, across, gaps = state = measure(shifts)
    for _ in range(_EDGE_STEPS):
        errors = np.linalg.norm(gaps, axis=(1, 2))
        effects = np.tensordot(velocity, by_pace, (1, 1)).swapaxes(1, 2)
        effects = (across @ effects).reshape(len(shifts), -1, len(degrees))
        damping = (np.maximum(errors, rounding)[:, None] / reach) ** 2
        matrix = effects.transpose(0, 2, 1) @ effects + damping[:, None] * np.eye(len(degrees))
        trial = (
            shifts - np.linalg.solve(matrix, effects.transpose(0, 2, 1) @ gaps)[..., 0] @ paces.T
        )
        found = measure(trial)
        better = np.linalg.norm(found[3], axis=(1, 2)) < (1 - _GAIN) * errors - rounding
        for old, new in zip((shifts, *state), (trial, *found), strict=True):
            old[better] = new[better]
        reach[~better] /= _EDGE_RETREAT
    return np.where(shifts.any(axis=1)[:, None, None], moved, bulges)


def fit_edges(patch: Patch, rows: np.ndarray, locus: Locus, geodesic: bool = True) -> None:
    samples = edge_samples(patch.degree)
    first, second, integral, _ = _edge_tables(patch.degree)
    chords = samples @ patch.corners(1, rows)
    # An edge in a wall starts in that wall exactly.
    curves = locus.nearest(chords + (patch.at(1, rows, samples) - chords) @ locus.freedom)
    active, previous = np.arange(len(rows)), _LONGEST_SHIFT * locus.sizes
    for _ in range(_GEODESIC_STEPS):
        part, offsets = locus.select(active), curves[active] - curves[active, :1]
        tangents, bending = first @ offsets, second @ offsets
        tangents /= np.maximum(np.linalg.norm(tangents, axis=2, keepdims=True), 1e-300)
        along = tangents * (tangents * bending).sum(axis=2, keepdims=True)
        if geodesic and patch.dim == 3 and (free := part.is_one_surface()).any():
            across = normals(part.surfaces[0], curves[active[free]], part.sizes[free, None])
            along[free] = bending[free] - across * (across * bending[free]).sum(2, keepdims=True)
        shifts = -(integral @ along) @ part.freedom
        lengths = np.abs(shifts).max(axis=(1, 2))
        going = (lengths > _CONVERGED * part.sizes + part.rounding) & (lengths < previous[active])
        previous[active] = lengths
        if not going.any():
            break
        active = active[going]
        curves[active] = locus.select(active).nearest(curves[active] + shifts[going])
    missed = locus.gaps(curves).max(axis=1) > ON_LOCUS * locus.sizes + locus.rounding
    if missed.any():
        raise ValueError(
            f"The edge at {place(chords[missed][0].mean(axis=0))} cannot lie on all the surfaces "
            "and unlisted flat facets that meet there. List every curved surface with its facets."
        )
    set_edges(patch, rows, curves)


@cached
def _face_tables(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Points, their weights, the graded bubbles there, and the map to their least-squares fit."""
    reference, areas = basix.make_quadrature(basix.CellType.triangle, 2 * degree + 6)
    points = barycentric(reference)
    # Points close to an edge decide the normal there, so their distances count for more. This
    # weight also makes the mean distance vanish, and with it the error of the volume.
    weights = np.asarray(areas) / points.prod(axis=1)
    weights /= weights.sum()
    table = tabulate(degree, points)[:, interior(2, degree)] @ graded_bubbles(2, degree)[0]
    roots = np.sqrt(weights)
    return points, weights, table, np.linalg.pinv(roots[:, None] * table) * roots


def fit_faces(patch: Patch, rows: np.ndarray, locus: Locus, give_up: float = np.inf) -> None:
    """A face that misses by more than `give_up` times its size is left as its edges span it."""
    if patch.degree < 3:
        return
    points, weights, table, nearest_bubble = _face_tables(patch.degree)
    basis, degrees = graded_bubbles(2, patch.degree)
    size = len(degrees)
    products = (table[:, :, None] * table[:, None]).reshape(len(points), -1)
    patch.bubbles[2][rows] = 0
    blend = patch.at(2, rows, points)

    def settle(faces: np.ndarray, bubbles: np.ndarray) -> tuple[np.ndarray, ...]:
        """The bubbles moved straight towards the surface, the gaps left, and their mean size."""
        x = blend[faces] + table @ bubbles
        bubbles = bubbles + nearest_bubble @ (locus.select(faces).nearest(x) - x)
        x = blend[faces] + table @ bubbles
        gaps = locus.select(faces).nearest(x) - x
        return bubbles, gaps, np.sqrt((gaps**2).sum(axis=2) @ weights)

    bubbles, gaps, errors = settle(np.arange(len(rows)), np.zeros((len(rows), size, 3)))
    depth = np.linalg.norm(blend + table @ bubbles - points @ patch.corners(2, rows), axis=2)
    bend = np.clip(2 * depth.max(axis=1) / locus.sizes, *_BENDS)
    reach = _SLIDE * locus.sizes[:, None] * bend[:, None] ** (degrees - 1)
    active = np.arange(len(rows))
    for _ in range(_FACE_STEPS):
        active = active[errors[active] > locus.rounding[active] / 8]
        if not len(active):
            break
        feet = blend[active] + table @ bubbles[active] + gaps[active]
        across = normals(locus.surfaces[0], feet, locus.sizes[active, None])
        outer = weights[:, None, None] * across[..., None] * across[..., None, :]
        matrix = (products.T @ outer.reshape(len(active), -1, 9)).reshape(-1, size, size, 3, 3)
        mean = np.linalg.eigh(outer.sum(axis=1))[1][:, :, -1]
        sliding = (1 + _LEAST_DAMPING) * np.eye(3) - mean[:, :, None] * mean[:, None]
        damping = np.clip(errors[active, None] / reach[active], _LEAST_DAMPING, 1) ** 2
        matrix += np.einsum("fi,ij,fab->fijab", damping, np.eye(size), sliding)
        matrix = matrix.transpose(0, 1, 3, 2, 4).reshape(-1, 3 * size, 3 * size)
        pull = table.T @ (outer @ gaps[active, :, :, None])[..., 0]
        step = np.linalg.solve(matrix, pull.reshape(-1, 3 * size, 1)).reshape(-1, size, 3)
        trial, left, remaining = settle(active, bubbles[active] + step)
        better, stalled = remaining < errors[active], abs(remaining / errors[active] - 1) < _GAIN
        taken = active[better]
        bubbles[taken], gaps[taken], errors[taken] = trial[better], left[better], remaining[better]
        reach[active[~better]] /= _FACE_RETREAT
        active = active[~stalled]
    bubbles[errors > give_up * locus.sizes] = 0
    patch.bubbles[2][rows] = basis @ bubbles
