"""Products and coarse matrices without a stored matrix are those with one."""

import numpy as np
import parts
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities
from meshes import box, energy, norm, slanted, space, wall
from ufl import avg, div, dot, dS, ds, dx, grad, inner, sym

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._assembly.matrix_free import suits_matrix_free
from basix_cm.fem._problems.system import ReducedSystem
from basix_cm.fem._solvers.operator import Operator
from basix_cm.fem._solvers.prolongation import prolongation


def vectors(mesh, **options):
    element = basix_cm.ufl.element(mesh.basix_cell(), shape=(mesh.topology.dim,))
    return cm.functionspace(mesh, element, **options)


def solid(V, stiffness=1.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress, strain = 2 * sym(grad(u)) + 1.5 * div(u) * ufl.Identity(len(u)), sym(grad(v))
    return stiffness * (inner(stress, strain) + 0.01 * inner(grad(stress), grad(strain))) * dx


def materials_and_springs():
    V = vectors(slanted(3, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    stiffness.interpolate(lambda x: 2 + np.sin(9 * x[0]))
    a = solid(V, stiffness) + (u[0].dx(1) * v[2] + v[0].dx(1) * u[2]) * dx
    a += ufl.exp(ufl.SpatialCoordinate(V.mesh)[0]) * dot(u, v) * ds
    return V, a + dot(avg(u.dx(0)), avg(v.dx(0))) * dS, []


def mirrored_and_periodic():
    mesh = box(2, 3)
    middle = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 1 / 3))
    V = vectors(mesh, interfaces=middle, periodic=[(0, 1)])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = solid(V) + dot(u, v) * cm.point_measure(mesh, [[0.4, 0.45]]) + dot(avg(u), avg(v)) * dS
    return V, a, [cm.clamped(V, wall(mesh, 0, 0)), cm.symmetry(V, wall(mesh, 0, 1))]


def curved_in_2d():
    V = vectors(parts.annulus(0.6).curved())
    return V, solid(V), [cm.simply_supported(V)]


def curved_in_3d():
    V = vectors(parts.cylinder(1.5).curved(3))
    return V, solid(V), [cm.clamped(V)]


@pytest.mark.filterwarnings("ignore:The leading coefficient")
@pytest.mark.parametrize(
    "case",
    [
        materials_and_springs,
        mirrored_and_periodic,
        curved_in_2d,
        pytest.param(curved_in_3d, marks=pytest.mark.slow),
    ],
)
def test_the_product_and_the_coarse_matrix_are_those_of_the_stored_matrix(case):
    V, a, bcs = case()
    system = ReducedSystem(V, bcs)
    unknowns, completed = system._unknowns, system._bilinear(a)
    completed.update()
    assert suits_matrix_free(completed.form)
    free, stored = (Operator(completed.form, unknowns) for _ in range(2))
    stored.allocate(for_petsc=True)
    stored.assemble()
    free.allocate(for_petsc=False, entries=False)
    free.assemble(stored.scale)
    x = unknowns.random()
    found, expected = (each.matrix.multiply(x) for each in (free, stored))
    assert unknowns.norm(found - expected) < 1e-10 * unknowns.norm(expected)

    coarse = prolongation(completed.form, unknowns)
    coarse.diagonalScale(unknowns.vector(1 / stored.scale), None)
    found, expected = (each.matrix.galerkin_product(coarse) for each in (free, stored))
    factors = expected.getDiagonal()
    factors.array[:] = factors.array**-0.5
    for matrix in (found, expected):
        matrix.diagonalScale(factors, factors)
    assert (found - expected).norm() < 1e-7 * expected.norm()


def test_the_product_of_blocks_with_a_stock_space_on_curved_cells():
    mesh = parts.disc(0.8).curved()
    V, Q = space(mesh), fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    (u, p), (v, q) = ([kind(W) for W in (V, Q)] for kind in (ufl.TrialFunction, ufl.TestFunction))
    a = [[energy(V), dot(p, grad(v)) * dx], [u.dx(0, 1) * q[1] * dx, dot(p, q) * dx]]
    system = ReducedSystem([V, Q], [cm.clamped(V)])
    unknowns, completed = system._unknowns, system._bilinear(a)
    completed.update()
    operator, x = Operator(completed.form, unknowns), unknowns.random()
    operator.allocate(for_petsc=True)
    operator.assemble()
    expected = operator.matrix.multiply(x)
    assert unknowns.norm(operator.apply(x) - expected) < 1e-10 * unknowns.norm(expected)


def test_a_solid_follows_its_data_and_gives_reactions_and_gradients():
    V = vectors(box(3, 1))
    stiffness, shift = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, (0.0, 0.0, 0.0))
    v = ufl.TestFunction(V)
    bcs = [cm.clamped(V, wall(V.mesh, 0, 0)), cm.dirichletbc(V, (shift,), wall(V.mesh, 0, 1))]
    iterative, direct = problems = [
        cm.LinearProblem(solid(V, stiffness), v[2] * dx, bcs, method=method)
        for method in ("iterative", "direct")
    ]
    for stiffness.value, shift.value in ((1.0, (0, 0, 0)), (3.0, (0.1, 0, 0.2))):
        assert norm(grad(iterative.solve() - direct.solve())) < 1e-7 * norm(grad(direct.u))
        assert iterative._solver.operator.is_matrix_free
        found, expected = (
            [p.reaction(bcs[0], ufl.as_vector((0, 0, 1))), *p.gradient(p.u[2] * dx, [stiffness])]
            for p in problems
        )
        assert found == pytest.approx(expected, rel=1e-7)


def test_forms_that_vary_in_a_cell_or_are_not_symmetric_keep_their_matrix():
    V = vectors(box(3, 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    system = ReducedSystem(V, [])
    assert not suits_matrix_free(system._bilinear(solid(V, 1 + x[0])).form)
    corner = ufl.And(ufl.And(x[0] > 0.95, x[1] > 0.95), x[2] < 0.05)
    for c in (1, ufl.conditional(corner, 1, 0), ufl.max_value(x[0] - 0.95, 0)):
        assert not suits_matrix_free(system._bilinear(solid(V) + c * u[0] * v[1] * ds).form)
        both = c * (u[0] * v[1] + u[1] * v[0]) * ds
        assert suits_matrix_free(system._bilinear(solid(V) + both).form)
