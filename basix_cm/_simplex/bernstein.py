"""Bernstein polynomials, whose derivatives are sparse differences of coefficients.

Reference derivative j is taken along the edge from vertex 0 to vertex j + 1.
"""

from math import perm

import numpy as np
import scipy.sparse

from .._combinatorics.cache import cached
from .._combinatorics.family import Entity
from .._combinatorics.multiindex import count, multiindices, multinomials, position
from .powers import symmetric_powers


def tabulate(degree: int, barycentric: np.ndarray) -> np.ndarray:
    """Values (point, polynomial) at barycentric coordinates (point, dim + 1)."""
    length = barycentric.shape[1]
    indices = multiindices(length, degree)
    powers = barycentric.T[:, None, :] ** np.arange(degree + 1)[:, None]
    values = multinomials(length, degree)[:, None] * powers[0][indices[:, 0]]
    for j in range(1, length):
        values *= powers[j][indices[:, j]]
    return values.T


@cached
def stencil(dim: int, degree: int, order: int, entity: Entity) -> np.ndarray:
    """The position (γ, δ) of γ + δ, for |γ| = order and |δ| = degree - order on `entity`.

    These are the coefficients that a derivative of that order reads on the entity.
    """
    on_entity = multiindices(len(entity), degree - order)
    embedded = np.zeros((len(on_entity), dim + 1), dtype=np.int64)
    embedded[:, list(entity)] = on_entity
    return position(multiindices(dim + 1, order)[:, None] + embedded)


@cached
def differences(dim: int, degree: int, order: int) -> scipy.sparse.csr_array:
    """The map from coefficients to those of all reference derivatives of one order.

    Its rows are (derivative, coefficient of degree `degree - order`), flattened.
    """
    edges = np.hstack([-np.ones((dim, 1)), np.eye(dim)])
    weights = symmetric_powers(edges[None], order)[order][0] * float(perm(degree, order))
    columns = stencil(dim, degree, order, tuple(range(dim + 1)))
    derivative, gamma = np.nonzero(weights)
    size = columns.shape[1]
    rows = derivative[:, None] * size + np.arange(size)
    return scipy.sparse.csr_array(
        (np.repeat(weights[derivative, gamma], size), (rows.ravel(), columns[gamma].ravel())),
        shape=(len(weights) * size, count(dim + 1, degree)),
    )


def differentiate(coefficients: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """The reference derivatives (row, derivative, lower coefficient) of each row."""
    result = (differences(dim, degree, order) @ coefficients.T).T
    return result.reshape(len(coefficients), count(dim, order), count(dim + 1, degree - order))


def reference_derivatives(values: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """The table (derivative, point, polynomial), from values of degree `degree - order`."""
    matrix, size = differences(dim, degree, order), values.shape[1]
    return np.array([values @ matrix[row : row + size] for row in range(0, matrix.shape[0], size)])


def derivatives_on_entity(
    coefficients: np.ndarray,
    degree: int,
    entity: Entity,
    points: np.ndarray,
    directions: np.ndarray,
    order: int,
) -> np.ndarray:
    """Directional derivatives of one order, at points of a sub-simplex.

    Args:
        coefficients: (cell, coefficient, column).
        degree: Their degree.
        entity: The sub-simplex.
        points: Barycentric coordinates (point, vertex of the entity).
        directions: Changes of the barycentric coordinates, (cell, direction, dim + 1).
        order: The total order.

    Returns:
        (cell, point, multi-order, column).
    """
    nearby = coefficients[:, stencil(directions.shape[2] - 1, degree, order, entity)]
    weights = symmetric_powers(directions, order)[order] * float(perm(degree, order))
    at_points = tabulate(degree - order, points) @ nearby
    return weights[:, None] @ at_points.transpose(0, 2, 1, 3)
