from math import perm, prod

import basix
import flint
import numpy as np
import pytest
import sympy
from known import all_orders, random_simplex, slow

import basix_cm

SMALL = [(1, 3, 1), (1, 8, 2), (2, 5, 1), (2, 7, 1), (2, 9, 2), (3, 9, 1), (3, 10, 1), (3, 2, 0)]


def cartesian_weights(directions, dim):
    """A product of directional derivatives as {multi-order: weight}."""
    terms = {(0,) * dim: 1}
    for direction in directions:
        earlier, terms = terms, {}
        for order, weight in earlier.items():
            for axis, component in enumerate(direction):
                raised = tuple(o + (j == axis) for j, o in enumerate(order))
                terms[raised] = terms.get(raised, 0) + weight * component
    return terms


@pytest.mark.parametrize(("dim", "degree", "smoothness"), [*SMALL, slow(3, 17, 2)])
def test_functionals_of_the_basis_are_the_identity(dim, degree, smoothness):
    basis = basix_cm.NodalBasis(random_simplex(dim, 1), degree, smoothness)
    rows = []
    for functional in basis.functionals:
        table = basis.tabulate(functional.order, functional.point)[:, 0]
        weights = cartesian_weights(functional.directions, dim).items()
        rows.append(sum(weight * table[basix.index(*order)] for order, weight in weights))
    # A derivative of order s is about degree^s times the function.
    sizes = float(degree) ** np.array([functional.order for functional in basis.functionals])
    assert np.abs((np.array(rows) - np.eye(basis.dim)) * sizes / sizes[:, None]).max() < 1e-8


@pytest.mark.parametrize(
    ("dim", "degree", "smoothness", "tolerance"),
    [(*numbers, 1e-11) for numbers in SMALL]
    + [(3, 17, 2, 1e-10), (4, 17, 1, 1e-10), (3, 27, 3, 1e-8), (3, 33, 4, 1e-6)],
)
def test_polynomials_are_reproduced_with_derivatives(dim, degree, smoothness, tolerance):
    random, vertices = np.random.default_rng(2), random_simplex(dim, 2)
    basis = basix_cm.NodalBasis(vertices, degree, smoothness)
    slope = random.uniform(-0.3, 0.3, dim)

    def derivative(x, directions):
        """Of (1 + slope · (x - centre))^degree."""
        linear, s = 1 + (x - vertices.mean(axis=0)) @ slope, len(directions)
        return perm(degree, s) * linear ** (degree - s) * np.prod(directions @ slope)

    dofs = np.array([derivative(f.point, f.directions) for f in basis.functionals])
    points = random.dirichlet(np.ones(dim + 1), 10) @ vertices
    for order, values in zip(all_orders(dim, 2), basis.tabulate(2, points) @ dofs, strict=True):
        expected = derivative(points, np.repeat(np.eye(dim), order, axis=0))
        bound = tolerance * degree ** sum(order) * derivative(vertices, np.empty((0, dim))).max()
        assert np.abs(values - expected).max() < bound


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_functionals_sit_on_their_entity_and_point_across_it(dim):
    vertices = random_simplex(dim, 3)
    basis, sets = basix_cm.NodalBasis(vertices), basix_cm.index_sets(dim)
    for dofs in filter(None, (dofs for of_dim in basis.entity_dofs for dofs in of_dim)):
        entity = list(basis.functionals[dofs[0]].entity)
        for dof, index in zip(dofs, sets.indices(entity), strict=True):
            functional, on_entity = basis.functionals[dof], index[entity]
            assert functional.order == basis.degree - on_entity.sum()
            assert np.allclose(functional.point, on_entity @ vertices[entity] / on_entity.sum())
            assert np.allclose(np.linalg.norm(functional.directions, axis=1), 1)
            assert np.allclose(functional.directions @ (vertices[entity] - functional.point).T, 0)


def test_cubic_hermite_basis():
    x = np.linspace(0, 1, 7)
    table = basix_cm.NodalBasis([[0], [1]]).tabulate(0, x[:, None])[0].T
    textbook = [(1 + 2 * x) * (1 - x) ** 2, x * (1 - x) ** 2, x**2 * (3 - 2 * x), x**2 * (x - 1)]
    assert np.allclose(table, textbook, rtol=0, atol=1e-15)


def test_argyris_basis_equals_sympy():
    """Built from the textbook's functionals, on a triangle whose normals are rational."""
    x, y = sympy.symbols("x y")
    vertices = sympy.Matrix([[0, 0], [4, 0], [0, 3]])
    monomials = sympy.Matrix([[x**i * y**j for i, j in all_orders(2, 5)]])

    def at(row, point):
        return row.subs({x: point[0], y: point[1]})

    rows = [
        at(monomials.diff((x, i), (y, j)), vertices[v, :])
        for v in range(3)
        for i, j in all_orders(2, 2)
    ]
    normals = {(1, 2): (sympy.Rational(3, 5), sympy.Rational(4, 5)), (0, 2): (1, 0), (0, 1): (0, 1)}
    for (a, b), (nx, ny) in normals.items():
        slope = nx * monomials.diff(x) + ny * monomials.diff(y)
        rows.append(at(slope, (vertices[a, :] + vertices[b, :]) / 2))
    exact = monomials * sympy.Matrix.vstack(*rows).inv()
    point = [sympy.Rational(6, 5), sympy.Rational(3, 4)]
    table = basix_cm.NodalBasis(np.array(vertices, float)).tabulate(3, np.array([point], float))
    expected = [at(exact.diff((x, i), (y, j)), point) for i, j in all_orders(2, 3)]
    assert np.allclose(table, np.array(expected, float), rtol=0, atol=1e-13)


def test_tetrahedral_basis_equals_rational_arithmetic():
    vertices = np.array([[0, 0, 0], [8, 1, 0], [2, 7, 1], [1, 2, 6]]) / 8
    basis, exponents = basix_cm.NodalBasis(vertices), all_orders(3, 9)

    def rational(array):
        # Rounding to 2^-52 moves a functional by less than the tolerance, and keeps numbers short.
        return [flint.fmpq(round(value * 2**52), 2**52) for value in array]

    def row(point, directions):
        point, weights = rational(point), cartesian_weights(map(rational, directions), 3).items()
        return [
            sum(
                weight
                * prod(
                    perm(e, o) * x ** (e - o) for e, o, x in zip(power, order, point, strict=True)
                )
                for order, weight in weights
                if min(np.subtract(power, order)) >= 0
            )
            for power in exponents
        ]

    dual = flint.fmpq_mat([row(f.point, f.directions) for f in basis.functionals])
    point, wanted = np.array([0.375, 0.25, 0.125]), [(0, 0, 0), (0, 1, 0), (1, 0, 1)]
    values = flint.fmpq_mat([row(point, np.repeat(np.eye(3), order, axis=0)) for order in wanted])
    exact = np.array(
        [[float(v) for v in r] for r in dual.transpose().solve(values.transpose()).tolist()]
    ).T
    table = basis.tabulate(2, point)[[basix.index(*order) for order in wanted], 0]
    assert np.allclose(table, exact, rtol=1e-9, atol=1e-16)


def test_derivatives_above_the_degree_are_zero():
    table = basix_cm.NodalBasis(random_simplex(1, 0)).tabulate(5, [[0.3]])
    assert table[3].all()
    assert not table[4:].any()
