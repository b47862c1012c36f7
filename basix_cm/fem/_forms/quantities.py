"""Geometric quantities of UFL, from the corners (cell, position, coordinate) of cells."""

from collections.abc import Callable

import numpy as np
import ufl.classes as uc

from ..._simplex.geometry import barycentric_gradients, edge_lengths, edge_vectors, volumes


def facet_normals(corners: np.ndarray) -> np.ndarray:
    """Outward unit normals (cell, coordinate) of the facet opposite the last corner."""
    inward = barycentric_gradients(corners)[:, :, -1]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def _circumradius(corners: np.ndarray) -> np.ndarray:
    edges = edge_vectors(corners)
    centre = np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))
    return np.linalg.norm(centre, axis=(1, 2))


def _longest(corners: np.ndarray) -> np.ndarray:
    return edge_lengths(corners).max(axis=1)


def _shortest(corners: np.ndarray) -> np.ndarray:
    return edge_lengths(corners).min(axis=1)


Quantity = Callable[[np.ndarray], np.ndarray]

#: These take the corners in the mesh's own order.
OF_CELL: dict[type, Quantity] = {
    uc.CellDiameter: _longest,
    uc.MaxCellEdgeLength: _longest,
    uc.MinCellEdgeLength: _shortest,
    uc.CellVolume: volumes,
    uc.Circumradius: _circumradius,
    uc.Jacobian: lambda corners: edge_vectors(corners).mT,
    uc.JacobianDeterminant: lambda corners: np.linalg.det(edge_vectors(corners)),
    uc.JacobianInverse: lambda corners: np.linalg.inv(edge_vectors(corners).mT),
}
OF_FACET: dict[type, Quantity] = {
    uc.FacetArea: lambda corners: volumes(corners[:, :-1]),
    uc.MaxFacetEdgeLength: lambda corners: _longest(corners[:, :-1]),
    uc.MinFacetEdgeLength: lambda corners: _shortest(corners[:, :-1]),
}
