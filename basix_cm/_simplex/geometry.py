"""Frames and barycentric coordinates of batches of simplices (cell, vertex, coordinate)."""

from functools import cache
from math import factorial

import numpy as np

#: Coordinates and samples are trusted to this share of their size, after a few operations on them.
ROUNDING = 32 * np.finfo(float).eps


def normal_frames(vertices: np.ndarray) -> np.ndarray:
    """Orthonormal directions (entity, direction, coordinate) normal to each sub-simplex.

    Each is what is left of the Cartesian axis that is farthest from the entity and the
    earlier directions. Only elementwise operations are used, so every cell and rank that
    lists the entity's vertices in the same order breaks ties in the same way.
    """
    size, corners, dim = vertices.shape
    axes = np.eye(dim)
    if corners in (1, dim + 1):
        return np.tile(axes[corners - 1 :], (size, 1, 1))
    coordinates = np.ascontiguousarray(vertices.transpose(1, 2, 0))
    basis: list[np.ndarray] = []
    for step in range(dim):
        if step < corners - 1:
            vector = coordinates[step + 1] - coordinates[0]
        else:
            covered = sum((known * known for known in basis), np.zeros((dim, size)))
            vector = axes[:, np.argmin(covered, axis=0)]
        # The second pass restores the orthogonality that thin entities lose in the first.
        for known in 2 * basis:
            vector = vector - sum(vector * known) * known
        basis.append(vector / np.sqrt(sum(vector * vector)))
    return np.array(basis)[corners - 1 :].transpose(2, 0, 1)


def edge_vectors(vertices: np.ndarray) -> np.ndarray:
    """The edges (cell, edge, coordinate) that leave the first vertex."""
    return vertices[:, 1:] - vertices[:, :1]


@cache
def _edges(corners: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(corners, 1)


def edge_lengths(vertices: np.ndarray) -> np.ndarray:
    """The lengths (cell, edge) of all edges."""
    first, second = _edges(vertices.shape[1])
    edges = vertices[:, first] - vertices[:, second]
    return np.sqrt(np.einsum("cei,cei->ce", edges, edges))


def barycentric_gradients(vertices: np.ndarray) -> np.ndarray:
    """The gradients (cell, coordinate, vertex) of the barycentric coordinates.

    For a sub-simplex they are the gradients within it.
    """
    edges = edge_vectors(vertices)
    if edges.shape[1] == edges.shape[2]:
        inverse = np.linalg.inv(edges)
    elif edges.shape[1] <= 1:
        inverse = edges.mT / np.einsum("cei,cei->ce", edges, edges)[:, None]
    else:
        q, r = np.linalg.qr(edges.mT)
        inverse = q @ np.linalg.inv(r).mT
    return np.concatenate([-np.einsum("cij->ci", inverse)[:, :, None], inverse], axis=2)


def barycentric_coordinates(vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Coordinates (cell, point, vertex) of points (cell, point, coordinate), or of their feet."""
    coordinates = (points - vertices[:, :1]) @ barycentric_gradients(vertices)
    coordinates[:, :, 0] += 1
    return coordinates


def volumes(vertices: np.ndarray) -> np.ndarray:
    """The volume of each simplex or sub-simplex; 1 for a point."""
    edges = edge_vectors(vertices)
    dim = edges.shape[1]
    if dim == 0:
        return np.ones(len(edges))
    if dim == 1:
        return edge_lengths(vertices)[:, 0]
    square = edges if dim == edges.shape[2] else np.linalg.qr(edges.mT, mode="r")
    return np.abs(np.linalg.det(square)) / factorial(dim)


def thickness(vertices: np.ndarray) -> np.ndarray:
    """The least height of each simplex over its longest edge; 0 for a flat one."""
    result, solid = np.zeros(len(vertices)), volumes(vertices) > 0
    gradients = barycentric_gradients(vertices[solid])
    steepest = np.sqrt(np.einsum("civ,civ->vc", gradients, gradients).max(axis=0))
    result[solid] = 1 / (steepest * edge_lengths(vertices[solid]).max(axis=1))
    return result
