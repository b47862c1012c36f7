"""The fast ways to Bernstein's values and derivatives, against their definitions."""

from math import factorial, prod
from types import SimpleNamespace

import basix
import numpy as np
import pytest

from basix_cm._combinatorics.cache import cached
from basix_cm._combinatorics.multiindex import count, multiindices
from basix_cm._simplex import bernstein
from basix_cm._simplex.combinations import Combinations
from basix_cm._simplex.projection import collapsed_rule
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


@pytest.mark.parametrize(("dim", "per_axis"), [(1, 1), (1, 40), (2, 12), (3, 7), (4, 3)])
def test_the_collapsed_rule_gives_all_polynomials_their_equal_means(dim, per_axis):
    points, weights = collapsed_rule(dim, per_axis)
    means = weights @ by_definition(2 * per_axis - 1, points)
    assert means * len(means) == pytest.approx(1, rel=1e-12)


def test_the_cache_drops_the_table_used_least_lately_and_never_takes_a_huge_one():
    computed = []

    @cached
    def table(megabytes):
        computed.append(megabytes)
        return SimpleNamespace(nbytes=megabytes * 2**20)

    for megabytes in (150, 151, 150, 152, 500, 500, 150, 152, 151):
        table(megabytes)
    assert computed == [150, 151, 152, 500, 500, 151]
