"""Seeded properties over random meshes, elements and forms."""

import numpy as np
import pytest
import ufl
from meshes import (
    CREASED,
    derivatives,
    energy,
    facets,
    norm,
    normal_derivatives,
    polynomial,
    random_function,
    slanted,
    space,
)

from basix_cm import fem as cm


def random_space(random):
    dim = random.choice([1, 2, 2, 3])
    smoothness = random.integers(1, 3) if dim < 3 else 1
    degree = 2**dim * smoothness + 1 + random.integers(0, 3 if dim < 3 else 2)
    mesh = slanted(
        dim, random.integers(2, 5) if dim < 3 else 1, random.integers(1000), random.random() < 0.5
    )
    return space(mesh, smoothness, degree)


def random_derivative(random, V, highest):
    axes = random.integers(V.mesh.topology.dim, size=random.integers(highest + 1)).tolist()
    return lambda u: u.dx(*axes) if axes else u


def random_form(random, V):
    """A bilinear form with constant and variable terms on cells and on the boundary."""
    x, order, terms = ufl.SpatialCoordinate(V.mesh), V.ufl_element().smoothness + 1, []
    for _ in range(4):
        c = random.uniform(0.5, 1) * (ufl.cos(x[0]) if random.random() < 0.5 else 1)
        measure = ufl.dx if random.random() < 0.7 else ufl.ds
        terms.append((c, *(random_derivative(random, V, order) for _ in "uv"), measure(degree=12)))
    return lambda u, v: sum(c * of_u(u) * of_v(v) * measure for c, of_u, of_v, measure in terms)


@pytest.mark.parametrize("seed", range(12))
def test_matrix_of_any_form_gives_the_integral_of_polynomials(seed):
    random = np.random.default_rng(seed)
    V = random_space(random)
    form, degree = random_form(random, V), V.ufl_element().degree
    exact, (u, v) = (
        (polynomial(V.mesh, degree), polynomial(V.mesh, degree - 1)),
        (cm.Function(V), cm.Function(V)),
    )
    u.interpolate(exact[0])
    v.interpolate(exact[1])
    matrix = cm.assemble_matrix(form(ufl.TrialFunction(V), ufl.TestFunction(V)))
    assert (matrix @ u.x.petsc_vec).dot(v.x.petsc_vec) == pytest.approx(
        cm.integrate(form(*exact)), rel=1e-6, abs=1e-7
    )


@CREASED
@pytest.mark.parametrize("seed", range(12))
def test_any_function_of_the_space_solves_its_own_problem(seed):
    """Whatever the form, and whichever derivatives are given on whichever facets."""
    random = np.random.default_rng(100 + seed)
    V = random_space(random)
    m, exact = V.ufl_element().smoothness, random_function(V, seed)
    traces, v, bcs = normal_derivatives(exact, V.mesh, m), ufl.TestFunction(V), []
    for part in (None, facets(V.mesh, lambda x: x[0] > -0.3)):
        given = random.permutation(m + 1)[: random.integers(1, m + 2)]
        if part is None or V.mesh.comm.allreduce(len(part)):
            bcs.append(
                cm.dirichletbc(V, [t if j in given else None for j, t in enumerate(traces)], part)
            )
    u = ufl.TrialFunction(V)
    a = energy(V) + 1e3 * energy(V, 0) + 1e-3 * random_form(random, V)(u, v)
    uh = cm.LinearProblem(a, ufl.replace(a, {u: exact}), bcs=bcs).solve()
    assert norm(derivatives(uh - exact, m)) < 1e-7 * norm(derivatives(exact, m))
