"""Matrices that congruent cells share, against the product that uses no cell matrices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_box, locate_entities_boundary
from meshes import COMM, box, energy, space, wall
from ufl import avg, dS, ds, dx

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._assembly.congruent import without_twins
from basix_cm.fem._problems.system import ReducedSystem
from basix_cm.fem._solvers.operator import Operator


def bricks(move=lambda x: x):
    """Thirds are not exact in binary, so congruent cells differ by rounding."""
    mesh = create_box(COMM, [[0.1, 0, 0], [1.1, 1, 0.7]], [6, 3, 1])
    mesh.geometry.x[:] = move(mesh.geometry.x.copy())
    return mesh


def springs_and_two_integrals():
    V = space(bricks())
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = fem.Constant(V.mesh, 3.0) * energy(V) + 1e5 * x[0] * u * v * dx(degree=19)
    return V, a + 1e4 * u * v * ds + 1e4 * avg(u) * avg(v) * dS, []


def slanted_wall_and_one_vertex_slightly_off():
    def move(x):
        x[np.isclose(x, [0.1, 0, 0]).all(axis=1)] += 1e-7
        return x + 0.3 * x[:, [1]] * [1, 0, 0]

    V = space(bricks(move))
    facets = locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[0], 1.1 + 0.3 * x[1]))
    return V, energy(V), [cm.simply_supported(V, facets)]


def periodic_vectors_without_symmetry():
    element = basix_cm.ufl.element("tetrahedron", shape=(2,))
    V = cm.functionspace(bricks(), element, periodic=[(0, 1, 0)])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + 9 * u[0].dx(2) * v[1]
    return V, a * dx, [cm.clamped(V.sub(1), wall(V.mesh, 2, 0))]


@pytest.mark.parametrize("for_petsc", [True, False])
@pytest.mark.parametrize(
    "case",
    [
        springs_and_two_integrals,
        slanted_wall_and_one_vertex_slightly_off,
        periodic_vectors_without_symmetry,
    ],
)
def test_the_matrix_is_that_of_the_form(case, for_petsc):
    V, a, bcs = case()
    system = ReducedSystem(V, bcs)
    unknowns, form = system._unknowns, system._bilinear(a).form
    if COMM.size == 1:
        assert any(without_twins(each, unknowns, unknowns)[1] for each in form.integrals)
    operator, x = Operator(form, unknowns), unknowns.random()
    operator.allocate(for_petsc)
    operator.assemble()
    expected = operator.apply(x)
    assert unknowns.norm(operator.matrix.multiply(x) - expected) < 1e-11 * unknowns.norm(expected)


def test_a_box_has_few_shapes_and_a_perturbed_one_no_twins():
    counts = []
    for mesh in (bricks(), box(3, 2, 0.2)):
        system = ReducedSystem(V := space(mesh), [])
        (integral,) = system._bilinear(energy(V)).form.integrals
        fewer, twins = without_twins(integral, system._unknowns, system._unknowns)
        assert len(fewer.sides[0].cells) + sum(map(len, twins.values())) == len(
            integral.sides[0].cells
        )
        counts.append((len(fewer.sides[0].cells), len(twins)))
    assert counts[0][0] <= 18
    assert counts[1][1] == 0


def test_a_constant_that_changes_reaches_the_twins():
    V = space(bricks())
    stiffness = fem.Constant(V.mesh, 1.0)
    a, L = stiffness * energy(V), ufl.TestFunction(V) * dx
    problem = cm.LinearProblem(a, L, [cm.clamped(V)], method="direct", refine=False)
    found = [cm.integrate(problem.solve() * dx) * stiffness.value for stiffness.value in (1, 2, 3)]
    assert found == pytest.approx([found[0]] * 3, rel=1e-9)
