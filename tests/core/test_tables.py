"""The fast ways to Bernstein's values and derivatives, against their definitions."""

from math import factorial, prod

import basix
import numpy as np
import pytest

from basix_cm._combinatorics.multiindex import count, multiindices
from basix_cm._simplex import bernstein
from basix_cm._simplex.combinations import Combinations
from basix_cm._simplex.sum_factorisation import FactorisedTable, collapsed


def by_definition(degree, points):
    indices = multiindices(points.shape[1], degree)
    weights = [factorial(degree) / prod(map(factorial, row)) for row in indices.tolist()]
    return weights * np.prod(points[:, None] ** indices, axis=2)


@pytest.mark.parametrize("dim", range(6))
@pytest.mark.parametrize("degree", [0, 1, 6])
def test_values(dim, degree):
    points = np.random.default_rng(0).uniform(-0.2, 1, (7, dim + 1))
    np.testing.assert_allclose(bernstein.tabulate(degree, points), by_definition(degree, points))


@pytest.mark.parametrize("cell", [basix.CellType.triangle, basix.CellType.tetrahedron])
def test_sum_factorisation(cell):
    random = np.random.default_rng(0)
    reference = basix.make_quadrature(cell, 9, basix.QuadratureType.gauss_jacobi)[0]
    points = np.column_stack([1 - reference.sum(axis=1), reference])
    factors, table = FactorisedTable(collapsed(points), 7), by_definition(7, points)
    coefficients, values = (random.normal(size=(3, size)) for size in table.shape[::-1])
    np.testing.assert_allclose(factors.values(coefficients), coefficients @ table.T, atol=1e-13)
    np.testing.assert_allclose(factors.sums(values), values @ table, atol=1e-13)
    points[-1, :2] += [1e-12, -1e-12]
    assert collapsed(points) is None


@pytest.mark.parametrize(("dim", "degree", "highest"), [(1, 3, 3), (2, 13, 7), (3, 9, 3)])
def test_combined_derivatives_inside_on_facets_at_vertices_and_outside(dim, degree, highest):
    random = np.random.default_rng(0)
    points = random.dirichlet(np.ones(dim + 1), 5)
    points[:3, -1] = 0, 1e-19, -0.05
    points = np.vstack([points / points.sum(axis=1, keepdims=True), np.eye(dim + 1)])
    weights, expected = {}, 0
    for order in (highest, 0, 1):
        weights[order] = random.normal(size=(2, len(points), 3, count(dim, order)))
        lower = by_definition(degree - order, points)
        expected += weights[order] @ bernstein.differentiated(lower, dim, degree, order)
    found = Combinations(degree, points[None], highest)(weights)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max())
