"""Flat facets of a patch, and the moves that keep them flat."""

import numpy as np

from .patch import VISIBLE, Patch

#: Relative to its size, a facet that departs less from its plane is flat.
_FLAT = 1e-6
#: Normals of one wall differ by the rounding of its coordinates, and the square of that is less.
_SAME_WALL = 1e-5


def _facet_normals(patch: Patch, facets: np.ndarray) -> np.ndarray:
    edges = np.diff(patch.corners(patch.dim - 1, facets), axis=1)
    across = np.cross(edges[:, 0], edges[:, 1]) if patch.dim == 3 else edges[:, 0, ::-1] * [1, -1]
    return across / np.linalg.norm(across, axis=1, keepdims=True)


def flat_facets(patch: Patch, facets: np.ndarray) -> np.ndarray:
    """Those of the facets that lie in the plane of their vertices."""
    dim = patch.dim - 1
    heights = patch.bulges(dim, facets) @ _facet_normals(patch, facets)[:, :, None]
    allowed = _FLAT * patch.sizes(dim) + VISIBLE * patch.rounding(dim)
    return facets[np.abs(heights).max(axis=(1, 2)) <= allowed[facets]]


def freedom(
    patch: Patch, dim: int, walls: np.ndarray, lines: np.ndarray | None = None
) -> np.ndarray:
    """Projectors (entity, coordinate, coordinate) onto the moves that keep flat facets flat.

    They also keep the edges given as `lines` on their lines.
    """
    across = _facet_normals(patch, walls)
    squares = np.zeros((len(patch.entities[dim]), patch.dim, patch.dim))
    outer = across[:, :, None] * across[:, None]
    np.add.at(squares, patch.parts(patch.dim - 1, dim, walls), outer[:, None])
    if lines is not None:
        along = np.diff(patch.corners(1, lines), axis=1)
        along /= np.linalg.norm(along, axis=2, keepdims=True)
        np.add.at(
            squares, patch.parts(1, dim, lines), (np.eye(patch.dim) - along.mT @ along)[:, None]
        )
    values, vectors = np.linalg.eigh(squares)
    return (vectors * (values < _SAME_WALL)[:, None]) @ vectors.transpose(0, 2, 1)
