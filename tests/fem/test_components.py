"""The preconditioner of a solid, whose components share one scalar operator."""

import numpy as np
import parts
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, locate_entities_boundary
from meshes import box, norm, slanted, wall
from ufl import div, dot, dx, grad, inner, sym

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._problems.system import ReducedSystem
from basix_cm.fem._solvers import components, plan
from basix_cm.fem._solvers.contrast import contrast


def solid(V, lame=1.5):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress, strain = 2 * sym(grad(u)) + lame * div(u) * ufl.Identity(3), sym(grad(v))
    return (inner(stress, strain) + 0.01 * inner(grad(stress), grad(strain))) * dx, v[2] * dx


def vectors(mesh, **options):
    return cm.functionspace(mesh, basix_cm.ufl.element("tetrahedron", shape=(3,)), **options)


def smoothers(problem):
    """How the components are preconditioned, and whether the matrix is stored."""
    schwarz, found = problem._solver._schwarz, set()
    if shared := schwarz.shared:
        found = {"whole" if shared.is_whole else "patches"}
        found |= {tuple(group.members) for group in shared.groups if len(shared.groups) > 1}
    found |= {"exact patches"} if schwarz._exact else set()
    return found if problem._solver.operator.is_matrix_free else found | {"stored"}


def solved(a, L, bcs):
    problem = cm.LinearProblem(a, L, bcs, method="iterative")
    expected = cm.LinearProblem(a, L, bcs, method="direct").solve()
    assert norm(grad(problem.solve() - expected)) < 1e-8 * norm(grad(expected))
    return smoothers(problem), problem.solver.getIterationNumber()


@pytest.fixture(params=["whole", "patches"])
def route(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(components, "_MAX_FACTORISED", 0)
    return request.param


def test_a_solid_with_a_term_that_is_not_symmetric(route):
    V = vectors(slanted(3, 2))
    (a, L), u, v = solid(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [cm.clamped(V)]
    kinds, iterations = solved(a + (u[0].dx(1) * v[2] + dot(u.dx(0), v)) * dx, L, bcs)
    assert kinds == {route, "stored"}
    assert iterations < (50 if route == "whole" else 200)


@pytest.mark.slow
def test_a_cantilever_with_an_interface_and_a_period(route):
    mesh = box(3, 2)
    middle = locate_entities(mesh, 2, lambda x: np.isclose(x[0], 0.5))
    V = vectors(mesh, interfaces=middle, periodic=[(0, 1, 0)])
    kinds, iterations = solved(*solid(V), [cm.clamped(V, wall(mesh, 0, 0))])
    assert kinds == {route}
    assert iterations < (50 if route == "whole" else 300)


def test_a_mirror_plane_gives_its_normal_component_an_operator_of_its_own(route):
    V = vectors(box(3, 1))
    bcs = [cm.clamped(V, wall(V.mesh, 0, 0)), cm.symmetry(V, wall(V.mesh, 1, 0))]
    kinds, iterations = solved(*solid(V), bcs)
    assert kinds == {route, (0, 2), (1,)}
    assert iterations < (60 if route == "whole" else 250)


def test_patches_on_an_inclined_mirror_plane_keep_their_components_together():
    V = vectors(box(3, 2, 0.15, move=lambda x: x + 0.3 * x[:, [2, 0, 1]] * [0, 1, 0]))
    plane = locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[1], 0.3 * x[0]))
    kinds, iterations = solved(
        *solid(V), [cm.clamped(V, wall(V.mesh, 0, 0)), cm.symmetry(V, plane)]
    )
    assert kinds >= {"patches", "exact patches", "stored"}
    assert iterations < 250


def test_a_stiff_spring_on_one_component_is_not_spread_to_the_others():
    V = vectors(box(3, 1))
    (a, L), u, v = solid(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    kinds, iterations = solved(
        a + 1e7 * u[0] * v[0] * ufl.ds, L, [cm.clamped(V, wall(V.mesh, 0, 0))]
    )
    assert kinds == {"exact patches", "stored"}
    assert iterations < 500


def test_a_curved_roller_is_seen_beside_the_larger_penalties_of_inner_facets():
    V = vectors(parts.cylinder(1.5).curved(3))
    side = locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(np.hypot(*x[:2]), 1))
    side = np.setdiff1d(side, np.union1d(wall(V.mesh, 2, 0), wall(V.mesh, 2, 1)))
    found = []
    for direction in (None, ufl.FacetNormal(V.mesh)):
        system = ReducedSystem(V, [cm.dirichletbc(V, 0, side, direction=direction)])
        (completed := system._bilinear(solid(V)[0])).update()
        found.append(contrast(completed.form, [[0, 1, 2]]))
    # (λ + 2μ) / μ
    assert found[0] == pytest.approx(3.5, rel=0.02)
    assert found[1] > 1e4


def test_the_route_follows_a_material_that_becomes_incompressible():
    V = vectors(box(3, 1))
    lame = fem.Constant(V.mesh, 1.0)
    problem = cm.LinearProblem(
        *solid(V, lame), [cm.clamped(V, wall(V.mesh, 0, 0))], method="iterative"
    )
    found = []
    for lame.value in (1.0, 1e4, 1.0):
        problem.solve()
        found.append(smoothers(problem))
    assert found == [{"whole"}, {"exact patches", "stored"}, {"whole"}]


def test_auto_iterates_on_a_small_solid_until_a_factorisation_would_have_paid(monkeypatch):
    monkeypatch.setattr(plan, "_ITERATE_SOLID_FROM", 1)
    V = vectors(box(3, 1))
    problem = cm.LinearProblem(*solid(V), [cm.clamped(V, wall(V.mesh, 0, 0))])
    compliances, methods = [], []
    for _ in range(5):
        compliances.append(cm.integrate(problem.solve()[2] * dx))
        methods.append(problem.solver.getType())
    assert (methods[0], methods[-1]) == ("cg", "preonly")
    assert compliances[0] == pytest.approx(compliances[-1], rel=1e-9)


def test_a_solid_gets_a_matrix_for_a_preconditioner_that_is_set_later():
    V = vectors(box(3, 1))
    problem = cm.LinearProblem(*solid(V), [cm.clamped(V, wall(V.mesh, 0, 0))], method="iterative")
    expected = cm.integrate(problem.solve()[2] * dx)
    problem.solver.getPC().setType("lu")
    problem.solver.getPC().setFactorSolverType("mumps")
    assert cm.integrate(problem.solve()[2] * dx) == pytest.approx(expected, rel=1e-9)
    assert problem.solver.getIterationNumber() < 5


def test_a_solid_that_can_turn_is_singular_though_each_component_is_held(route):
    V = vectors(box(3, 1))
    problem = cm.LinearProblem(*solid(V), [cm.point_support(V, [(0, 0, 0)])], method="iterative")
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()


@pytest.mark.slow
def test_the_modes_of_a_free_solid(route):
    V = vectors(slanted(3, 1))
    forms = solid(V)[0], dot(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    # It stalls if its rigid modes are asked for more digits than the matrix has.
    options = {"eps_max_it": 40 if route == "whole" else 300}
    found = cm.EigenProblem(*forms, method="iterative", petsc_options=options).solve(8)[0]
    expected = cm.EigenProblem(*forms, method="direct").solve(8)[0]
    assert found == pytest.approx(expected, abs=1e-7 * expected[-1])


def drilled_block(size, points, degree=6):
    def draw(occ):
        hole = occ.addCylinder(0, 0, -1, 0, 0, 3, 0.4)
        occ.cut([(3, occ.addBox(-1, -1, 0, 2, 2, 1))], [(3, hole)])

    options = {"MeshSizeMin": 0, "MinimumCirclePoints": points, "OptimizeNetgen": 1}
    options |= {"MeshSizeFromPoints": 0, "MeshSizeExtendFromBoundary": 0}
    options = {f"Mesh.{name}": value for name, value in options.items()}
    return parts.part(3, draw, [parts.onto_cylinder(0.4)], size, options=options).curved(degree)


def cantilever(mesh, **options):
    V = vectors(mesh)
    return cm.LinearProblem(*solid(V), [cm.clamped(V, wall(mesh, 0, -1))], **options)


@pytest.mark.slow
def test_badly_shaped_curved_cells_cost_few_iterations():
    """The compliance is 13.9572 on 8,475 cells."""
    problem = cantilever(drilled_block(1.2, 6), method="iterative")
    assert cm.integrate(problem.solve()[2] * dx) == pytest.approx(13.9572, rel=2e-3)
    assert problem.solver.getIterationNumber() < 100


@pytest.mark.slow
def test_a_rough_solve_is_right_without_a_matrix_and_refused_with_a_spoilt_one(monkeypatch):
    mesh = drilled_block(2, 6, degree=3)
    rough = {"ksp_rtol": 1e-3, "ksp_norm_type": "natural"}
    options = {"method": "iterative", "refine": False, "petsc_options": rough}
    uh = cantilever(mesh, **options).solve()
    assert cm.integrate(uh[2] * dx) == pytest.approx(13.9572, rel=0.01)
    monkeypatch.setattr(plan, "suits_matrix_free", lambda form: False)
    # Rounding decides whether CG or the check of its result notices first.
    with pytest.raises(RuntimeError, match=r"ill-conditioned|INDEFINITE_MAT"):
        cantilever(mesh, **options).solve()


@pytest.mark.slow
def test_the_direct_method_solves_a_block_whose_matrix_keeps_one_digit():
    uh = cantilever(drilled_block(2, 6), method="direct").solve()
    assert cm.integrate(uh[2] * dx) == pytest.approx(13.9572, rel=0.03)
