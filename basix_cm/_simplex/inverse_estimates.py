"""The sharp constants of inverse trace inequalities on curved cells.

C_r is the least constant with ‖div^r A‖² on a facet ≤ C_r ‖A‖² on the cell, for all tensors A of
polynomials. It is the largest eigenvalue of Σ_I T_I T_Iᵀ, where T_I tabulates the derivative I of
an orthonormal basis at the facet's quadrature points.
"""

import numpy as np
import scipy.linalg

from .._combinatorics.multiindex import multinomials
from . import bernstein
from .combinations import Combinations
from .curved import CurvedCells
from .geometry import barycentric_gradients, volumes
from .powers import symmetric_powers
from .projection import collapsed_rule


def orthonormal_bases(cells: CurvedCells, degree: int) -> np.ndarray:
    """Bernstein coefficients (cell, coefficient, polynomial), orthonormal to a few per cent."""
    points, weights = collapsed_rule(cells.dim, degree + 2)
    weights = weights * cells.stretch(points, cells.dim) * volumes(cells.corners)[:, None]
    table = bernstein.tabulate(degree, cells.straight_coordinates(points))
    table *= np.sqrt(weights)[:, :, None]
    try:
        triangles = np.linalg.cholesky(table.mT @ table, upper=True)
    except np.linalg.LinAlgError:
        triangles = np.linalg.qr(table, mode="r")
    inverses = [scipy.linalg.lapack.dtrtri(triangle.T, lower=True)[0].T for triangle in triangles]
    return np.reshape(inverses, triangles.shape)


def trace_constants(cells: CurvedCells, bases: np.ndarray, degree: int, orders: int) -> np.ndarray:
    """C_r (cell, r) on each cell's last facet, from its `orthonormal_bases`."""
    dim, constants = cells.dim, np.zeros((len(bases), orders))
    points, weights = collapsed_rule(dim - 1, degree + 1)
    points = np.pad(points, ((0, 0), (0, 1)))
    weights = weights * cells.stretch(points, dim - 1) * volumes(cells.corners[:, :-1])[:, None]
    combinations = Combinations(degree, cells.straight_coordinates(points), orders - 1)
    to_physical = symmetric_powers(barycentric_gradients(cells.corners)[:, :, 1:], orders - 1)
    for order in range(min(orders, degree + 1)):
        mixing = to_physical[order] * np.sqrt(multinomials(dim, order))[:, None]
        scaled = mixing[:, None] * np.sqrt(weights)[:, :, None, None]
        table = combinations({order: scaled})
        table = (table.reshape(len(bases), -1, bases.shape[1]) @ bases).reshape(*weights.shape, -1)
        constants[:, order] = [_largest_eigenvalue(gram) for gram in table @ table.mT]
    return constants


def _largest_eigenvalue(matrix: np.ndarray) -> float:
    size = len(matrix)
    values, *_, failed = scipy.linalg.lapack.dsyevx(matrix.T, 0, "I", il=size, iu=size)
    return np.nan if failed else values[0]
