"""Vertices, edges and faces of a patch, fitted to surfaces in that order.

How well a polynomial follows a surface depends on the parametrisation. The projection of a
chord has complex poles close by, so edges follow geodesics at constant speed instead, which for
circles and helices have none. From degree 3 they take the exact tangents at their ends, so that
all facets at a vertex share one normal. Faces minimise their distance from the surface by
Gauss-Newton steps, in which the parts of degree r may slide along it by about h (κh)^(r-1).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._combinatorics.cache import cached
from ..._simplex.bernstein import reference_derivatives, tabulate
from .arrays import place
from .blending import graded_bubbles, interior, lattice
from .patch import Patch
from .projection import Locus, Projection, normals, project

#: A surface with its facets.
Surface = tuple[Projection, np.ndarray]
_BATCH = 512


def fit(patch: Patch, surfaces: Sequence[Surface], walls: np.ndarray, fresh: np.ndarray) -> None:
    """Put the facets of each surface on it, and keep those of the `walls` flat that are.

    Only entities with a `fresh` vertex move.
    """
    walls = flat_facets(patch, walls)
    for dim, step in enumerate([_fit_vertices, _fit_edges, _fit_faces][: patch.dim]):
        for rows, locus in _loci(patch, dim, surfaces, walls, fresh):
            step(patch, rows, locus)
            if dim > 0:
                _check_fit(patch, dim, rows, locus)
        if dim == 0:
            _check_not_inverted(patch)


def _facet_normals(patch: Patch, facets: np.ndarray) -> np.ndarray:
    edges = np.diff(patch.corners(patch.dim - 1, facets), axis=1)
    across = np.cross(edges[:, 0], edges[:, 1]) if patch.dim == 3 else edges[:, 0, ::-1] * [1, -1]
    return across / np.linalg.norm(across, axis=1, keepdims=True)


def flat_facets(patch: Patch, facets: np.ndarray) -> np.ndarray:
    """Those of the facets that lie in the plane of their vertices."""
    dim = patch.dim - 1
    heights = patch.bulges(dim, facets) @ _facet_normals(patch, facets)[:, :, None]
    allowed = 1e-6 * patch.sizes(dim) + 100 * patch.rounding(dim)
    return facets[np.abs(heights).max(axis=(1, 2)) <= allowed[facets]]


def freedom(patch: Patch, dim: int, walls: np.ndarray) -> np.ndarray:
    """Projectors (entity, coordinate, coordinate) onto the moves that keep flat facets flat."""
    across = _facet_normals(patch, walls)
    squares = np.zeros((len(patch.entities[dim]), patch.dim, patch.dim))
    outer = across[:, :, None] * across[:, None]
    np.add.at(squares, patch.parts(patch.dim - 1, dim, walls), outer[:, None])
    # Facets of one wall differ by the rounding of their coordinates.
    values, vectors = np.linalg.eigh(squares)
    return (vectors * (values < 1e-5)[:, None]) @ vectors.transpose(0, 2, 1)


def _loci(
    patch: Patch, dim: int, surfaces: Sequence[Surface], walls: np.ndarray, fresh: np.ndarray
) -> Iterator[tuple[np.ndarray, Locus]]:
    """Batches of entities that lie on the same surfaces."""
    member = np.column_stack([patch.closure(patch.dim - 1, f, dim) for _, f in surfaces])
    moving = np.flatnonzero(member.any(axis=1) & fresh[patch.entities[dim]].any(axis=1))
    kinds, kind_of = np.unique(member[moving], axis=0, return_inverse=True)
    fields = freedom(patch, dim, walls), patch.sizes(dim), patch.rounding(dim)
    for number, kind in enumerate(kinds):
        locus = Locus([f for (f, _), on in zip(surfaces, kind, strict=True) if on], *fields)
        rows = moving[kind_of.ravel() == number]
        for batch in np.split(rows, range(_BATCH, len(rows), _BATCH)):
            yield batch, locus.select(batch)


def _fit_vertices(patch: Patch, rows: np.ndarray, locus: Locus) -> None:
    start = in_turn = patch.points[rows]
    moved, gaps = locus.nearest(start[:, None])[:, 0], locus.gaps(start)
    for surface in locus.surfaces:
        in_turn = project(surface, in_turn)
    # At a tangent junction, a rounded vertex would slide far to close a tiny gap.
    stuck = locus.gaps(moved) > 1e-9 * locus.sizes + locus.rounding
    stuck |= np.linalg.norm(moved - start, axis=1) > 30 * gaps
    moved = np.where((stuck & (gaps < 1e-2 * locus.sizes))[:, None], in_turn, moved)
    if (missed := locus.gaps(moved) > 1e-4 * locus.sizes + locus.rounding).any():
        raise ValueError(
            f"The vertex at {place(start[missed][0])} cannot lie on all the surfaces and unlisted "
            "flat facets that meet there. Check that each function moves points onto its surface "
            "and then leaves them there, and that it is listed with the right facets."
        )
    patch.points[rows] = np.where((gaps > locus.rounding / 8)[:, None], moved, start)


def _check_not_inverted(patch: Patch) -> None:
    if (inverted := patch.inverted()).any():
        where = patch.corners(patch.dim)[inverted][0].mean(axis=0)
        raise ValueError(
            f"Moving the vertices onto the surfaces turns the cell at {place(where)} inside out. "
            "Check that each surface is listed with the right facets, or start from a mesh whose "
            "vertices are closer to the surfaces."
        )


def edge_samples(degree: int) -> np.ndarray:
    """Barycentric coordinates (point, vertex) at which `set_edges` takes a curve."""
    return lattice(1, max(degree + 2, 10))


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
    patch.bubbles[1][rows] = _edge_tables(patch.degree)[3] @ bulges


def _fit_edges(patch: Patch, rows: np.ndarray, locus: Locus) -> None:
    samples = edge_samples(patch.degree)
    first, second, integral, _ = _edge_tables(patch.degree)
    chords = samples @ patch.corners(1, rows)
    # An edge in a wall starts in that wall exactly.
    curves = locus.nearest(chords + (patch.at(1, rows, samples) - chords) @ locus.freedom)
    active, previous = np.arange(len(rows)), 0.2 * locus.sizes
    for _ in range(30):
        part, offsets = locus.select(active), curves[active] - curves[active, :1]
        tangents, bending = first @ offsets, second @ offsets
        tangents /= np.maximum(np.linalg.norm(tangents, axis=2, keepdims=True), 1e-300)
        along = tangents * (tangents * bending).sum(axis=2, keepdims=True)
        if patch.dim == 3 and (free := part.is_one_surface()).any():
            across = normals(part.surfaces[0], curves[active[free]], part.sizes[free, None])
            along[free] = bending[free] - across * (across * bending[free]).sum(2, keepdims=True)
        shifts = -(integral @ along) @ part.freedom
        lengths = np.abs(shifts).max(axis=(1, 2))
        going = (lengths > 1e-7 * part.sizes + part.rounding) & (lengths < previous[active])
        previous[active] = lengths
        if not going.any():
            break
        active = active[going]
        curves[active] = locus.select(active).nearest(curves[active] + shifts[going])
    missed = locus.gaps(curves).max(axis=1) > 1e-4 * locus.sizes + locus.rounding
    if missed.any():
        raise ValueError(
            f"The edge at {place(chords[missed][0].mean(axis=0))} cannot lie on all the surfaces "
            "and unlisted flat facets that meet there. List every curved surface with its facets."
        )
    set_edges(patch, rows, curves)


def _fit_faces(patch: Patch, rows: np.ndarray, locus: Locus) -> None:
    if patch.degree < 3:
        return
    points = lattice(2, patch.degree + 5)
    points = points[points.min(axis=1) > 1e-9]
    basis, degrees = graded_bubbles(2, patch.degree)
    table = tabulate(patch.degree, points)[:, interior(2, patch.degree)] @ basis
    products = (table[:, :, None] * table[:, None]).reshape(len(points), -1) / len(points)
    # Points close to an edge decide the normal there, so their distances count for more.
    weights = 1 / points.prod(axis=1)
    weights /= weights.mean()

    def misfit(x: np.ndarray, feet: np.ndarray) -> np.ndarray:
        return np.sqrt(((feet - x) ** 2).sum(axis=2) @ weights / len(points))

    patch.bubbles[2][rows] = 0
    x = patch.at(2, rows, points)
    feet = locus.nearest(x)
    errors, change = misfit(x, feet), np.zeros((len(rows), len(degrees), 3))
    depth = np.linalg.norm(feet - points @ patch.corners(2, rows), axis=2).max(axis=1)
    bend = np.clip(2 * depth / locus.sizes, 1e-8, 0.5)
    reach = 0.1 * locus.sizes[:, None] * bend[:, None] ** (degrees - 1)
    active = np.flatnonzero(errors > locus.rounding / 8)
    for attempt in range(8):
        if not len(active):
            break
        across = normals(locus.surfaces[0], feet[active], locus.sizes[active, None])
        outer = weights[:, None, None] * across[..., None] * across[..., None, :]
        size = len(degrees)
        matrix = (products.T @ outer.reshape(len(active), -1, 9)).reshape(-1, size, size, 3, 3)
        # The first step goes straight to the surface; only later ones may slide.
        damping = np.clip(errors[active, None] / reach[active], 1e-6, 1) ** (2 * min(attempt, 1))
        mean = across[:, len(points) // 2]
        sliding = (1 + 1e-6) * np.eye(3) - mean[:, :, None] * mean[:, None]
        matrix += np.einsum("fi,ij,fab->fijab", damping, np.eye(size), sliding)
        pull = table.T @ (outer @ (feet - x)[active, :, :, None])[..., 0] / len(points)
        matrix = matrix.transpose(0, 1, 3, 2, 4).reshape(-1, 3 * size, 3 * size)
        step = np.linalg.solve(matrix, pull.reshape(-1, 3 * size, 1)).reshape(-1, size, 3)
        trial = x[active] + table @ step
        landed = locus.select(active).nearest(trial)
        remaining = misfit(trial, landed)
        better = remaining < errors[active]
        going = (remaining < 0.8 * errors[active]) | (attempt < 2)
        taken = active[better]
        x[taken], feet[taken], errors[taken] = trial[better], landed[better], remaining[better]
        change[taken] += step[better]
        reach[active[~better]] /= 10
        active = active[(going | ~better) & (errors[active] > locus.rounding[active] / 8)]
    patch.bubbles[2][rows] = basis @ change


def _check_fit(patch: Patch, dim: int, rows: np.ndarray, locus: Locus) -> None:
    """Refuse entities that miss their surface by much of their own bulge."""
    if patch.degree < 2:
        return
    points = lattice(dim, 2 * patch.degree + 3)
    x = patch.at(dim, rows, points)
    depth = np.linalg.norm(x - points @ patch.corners(dim, rows), axis=2).max(axis=1)
    # Below degree 4 a smooth surface too can be missed by that much, at an inflection.
    least = (1e-3 if patch.degree > 3 else 5e-2) * locus.sizes + locus.rounding
    if (missed := locus.gaps(x).max(axis=1) > np.maximum(0.05 * depth, least)).any():
        raise ValueError(
            f"The {('edge', 'face')[dim - 1]} at {place(x[missed][0].mean(axis=0))} cannot follow "
            "its surface, which has a crease or too much detail there. List each smooth part as a "
            "surface of its own, with its facets, or use a finer mesh or a higher degree."
        )
