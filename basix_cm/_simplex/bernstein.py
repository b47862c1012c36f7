"""Bernstein polynomials, whose derivatives are sparse differences of coefficients.

Reference derivative j is taken along the edge from vertex 0 to vertex j + 1.
"""

from itertools import permutations
from math import comb, perm

import numpy as np
import scipy.sparse
import scipy.special

from .._combinatorics.cache import cached
from .._combinatorics.family import Entity
from .._combinatorics.multiindex import count, multiindices, multinomials, position
from .powers import symmetric_power

#: Up to so many polynomials, dense products with their differences are faster than sparse ones.
_DENSE_UP_TO = 36


def tabulate(degree: int, barycentric: np.ndarray) -> np.ndarray:
    """Values (..., polynomial) at barycentric coordinates (..., dim + 1)."""
    length = barycentric.shape[-1]
    coordinates = np.ascontiguousarray(barycentric.reshape(-1, length).T)
    values = np.empty((count(length, degree), coordinates.shape[1]))
    # Without the first coordinate, the monomials come by ascending degree. Each is a coordinate
    # times one of the degree before, whose last ones have only that coordinate and later ones.
    values[0], ends = 1, [0, 1]
    for lower in range(degree):
        end = ends[-1]
        for axis in range(1, length):
            size = count(length - axis, lower)
            np.multiply(
                values[ends[-1] - size : ends[-1]], coordinates[axis], values[end : end + size]
            )
            end += size
        ends.append(end)
    power = coordinates[0]
    for lower in reversed(range(degree)):
        values[ends[lower] : ends[lower + 1]] *= power
        power = power * coordinates[0]
    values *= multinomials(length, degree)[:, None]
    return values.T.reshape(*barycentric.shape[:-1], len(values))


@cached
def elevation(dim: int, degree: int, higher: int) -> np.ndarray:
    """The matrix (new, old) that writes coefficients at a higher degree."""
    new, old = multiindices(dim + 1, higher), multiindices(dim + 1, degree)
    pascal = np.rint(scipy.special.comb(*np.ogrid[: higher + 1, : degree + 1]))
    return pascal[new[:, None], old].prod(axis=2) / comb(higher, degree)


@cached
def permutations_table(dim: int, degree: int) -> np.ndarray:
    """For each order of the vertices, by `permutation_codes`, where each coefficient comes from."""
    indices = multiindices(dim + 1, degree)
    table = np.zeros(((dim + 1) ** (dim + 1), len(indices)), dtype=np.intp)
    orders = np.array(list(permutations(range(dim + 1))))
    table[permutation_codes(orders)] = position(indices[:, np.argsort(orders)]).T
    return table


def permutation_codes(orders: np.ndarray) -> np.ndarray:
    """A number for each order (..., position) of the vertices."""
    return orders @ orders.shape[-1] ** np.arange(orders.shape[-1])


def reordered(coefficients: np.ndarray, degree: int, orders: np.ndarray) -> np.ndarray:
    """Coefficients (cell, coefficient, ...) for the vertices in other orders (cell, position)."""
    sources = permutations_table(orders.shape[1] - 1, degree)[permutation_codes(orders)]
    return coefficients[np.arange(len(orders))[:, None], sources]


@cached
def stencil(dim: int, degree: int, order: int, entity: Entity | tuple[Entity, ...]) -> np.ndarray:
    """The position (γ, δ) of γ + δ, for |γ| = order and |δ| = degree - order on `entity`.

    These are the coefficients that a derivative of that order reads on the entity. Several
    entities of one dimension add a first axis.
    """
    units = np.eye(dim + 1, dtype=np.int64)[np.array(entity)]
    embedded = multiindices(units.shape[-2], degree - order) @ units
    return position(multiindices(dim + 1, order)[:, None] + embedded[..., None, :, :])


@cached
def _differences(dim: int, degree: int, order: int) -> tuple[np.ndarray, ...]:
    """The map from coefficients to those of all reference derivatives of one order.

    For each entry: its value, the derivative, its coefficient, and the coefficient that is read.
    """
    weights = along_edges(dim, order) * float(perm(degree, order))
    columns = stencil(dim, degree, order, tuple(range(dim + 1)))
    (derivative, gamma), size = np.nonzero(weights), columns.shape[1]
    values, lower = weights[derivative, gamma].repeat(size), np.tile(np.arange(size), len(gamma))
    return values, derivative.repeat(size), lower, columns[gamma].ravel()


@cached
def along_edges(dim: int, order: int) -> np.ndarray:
    """Reference derivatives in terms of barycentric ones."""
    return symmetric_power(np.hstack([-np.ones((dim, 1)), np.eye(dim)])[None], order)[0]


def _matrix(
    values: np.ndarray, at: tuple[np.ndarray, np.ndarray], shape: tuple[int, int], dense: bool
) -> np.ndarray | scipy.sparse.csr_array:
    if not dense:
        return scipy.sparse.csr_array((values, at), shape)
    matrix = np.zeros(shape)
    matrix[at] = values
    return matrix


def differentiate(coefficients: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """The reference derivatives (row, derivative, lower coefficient) of each row."""
    if not order:
        return coefficients[:, None]
    result = (_lowering(dim, degree, order) @ coefficients.T).T
    return result.reshape(len(coefficients), count(dim, order), count(dim + 1, degree - order))


def differentiate_transpose(moments: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """Moments (row, polynomial) of derivatives, from (row, derivative and lower polynomial)."""
    return (_lowering_transposed(dim, degree, order) @ moments.T).T if order else moments


@cached
def _lowering(dim: int, degree: int, order: int) -> np.ndarray | scipy.sparse.csr_array:
    """The differences as (derivative and lower polynomial, polynomial)."""
    values, derivative, lower, column = _differences(dim, degree, order)
    size, lower_size = count(dim + 1, degree), count(dim + 1, degree - order)
    at, shape = (derivative * lower_size + lower, column), (count(dim, order) * lower_size, size)
    return _matrix(values, at, shape, size <= _DENSE_UP_TO)


@cached
def _lowering_transposed(dim: int, degree: int, order: int) -> np.ndarray | scipy.sparse.csr_array:
    matrix = _lowering(dim, degree, order).T
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


@cached
def transposed_differences(dim: int, degree: int, order: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(_lowering_transposed(dim, degree, order))


@cached
def _raising(dim: int, degree: int, order: int) -> np.ndarray | scipy.sparse.csr_array:
    """The differences as (derivative and polynomial, lower polynomial)."""
    values, derivative, lower, column = _differences(dim, degree, order)
    size, lower_size = count(dim + 1, degree), count(dim + 1, degree - order)
    at, shape = (derivative * size + column, lower), (count(dim, order) * size, lower_size)
    return _matrix(values, at, shape, size <= _DENSE_UP_TO)


def differentiated(values: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """The table (..., derivative, polynomial), from values of degree `degree - order`."""
    if not order:
        return values[..., None, :]
    table = _raising(dim, degree, order) @ values.reshape(-1, values.shape[-1]).T
    return table.T.reshape(*values.shape[:-1], count(dim, order), count(dim + 1, degree))


def reference_derivatives(values: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """The same for values (point, polynomial), as (derivative, point, polynomial)."""
    return np.ascontiguousarray(differentiated(values, dim, degree, order).swapaxes(0, 1))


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
    weights = symmetric_power(directions, order) * float(perm(degree, order))
    at_points = tabulate(degree - order, points) @ nearby
    return weights[:, None] @ at_points.transpose(0, 2, 1, 3)
