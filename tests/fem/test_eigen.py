"""Eigenvalues by both methods: multiple, zero, small and negative ones."""

import numpy as np
import parts
import pytest
import ufl
from dolfinx.fem import Constant, functionspace
from dolfinx.mesh import locate_entities
from known import slow
from meshes import box, energy, norm, slanted, space
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._solvers import plan

BOTH = pytest.mark.parametrize("method", ["direct", "iterative"])


@BOTH
def test_eigenvalues_come_with_their_multiplicity(method):
    V = space(box(2, 6), degree=8)
    values, modes = cm.EigenProblem(
        energy(V), energy(V, 0), [cm.simply_supported(V)], method=method
    ).solve(count=8)
    assert values == pytest.approx(np.pi**4 * np.array([2, 5, 5, 8, 10, 10, 13, 13]) ** 2, rel=1e-8)
    products = [[cm.integrate(a * b * dx) for a in modes[:3]] for b in modes[:3]]
    assert np.allclose(products, np.eye(3), atol=1e-10)


@pytest.mark.parametrize(("dim", "n"), [(1, 3), (1, 30), (2, 4), slow(3, 2)])
def test_rigid_modes_of_a_free_body(dim, n):
    V = space(box(dim, n, 0.1), degree=9)
    problem = cm.EigenProblem(energy(V), energy(V, 0))
    values, _ = problem.solve(count=dim + 7 if dim > 1 else 5)
    assert np.abs(values[: dim + 1]).max() < 1e-9
    assert abs(problem.solve(count=1)[0][0]) < 1e-9
    # The first mode of a free beam, constant along the other axes.
    assert np.abs(values / 4.730040744862704**4 - 1).min() < 1e-7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_rigid_modes_do_not_spoil_the_elastic_ones(seed):
    V = space(box(3, 2, 0.1, seed=seed))
    values, modes = cm.EigenProblem(energy(V), energy(V, 0)).solve(count=10)
    stiffness, mass = cm.assemble_matrix(energy(V)), cm.assemble_matrix(energy(V, 0))
    for value, mode in zip(values[4:], modes[4:], strict=True):
        inertia = float(value) * (mass @ mode.x.petsc_vec)
        assert (stiffness @ mode.x.petsc_vec - inertia).norm() < 1e-7 * inertia.norm()


@BOTH
def test_negative_eigenvalues_come_first(method):
    V = space(box(1, 20), degree=7)
    values, _ = cm.EigenProblem(
        energy(V) - 2000 * energy(V, 0), energy(V, 0), [cm.simply_supported(V)], method=method
    ).solve(3)
    assert values == pytest.approx((np.pi * np.arange(1, 4)) ** 4 - 2000, rel=1e-9)


@BOTH
def test_buckling_under_shear_has_an_indefinite_b(method):
    V = space(box(2, 8))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b = (u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)) * dx
    a = div(grad(u)) * div(grad(v)) * dx
    (value,), _ = cm.EigenProblem(a, b, [cm.simply_supported(V)], method=method).solve(1)
    # Galerkin's method on sin(iπx) sin(jπy), where ∫ sin(iπx) d/dx sin(jπx) is `slopes`.
    i, j = np.ogrid[1:31, 1:31]
    slopes = np.divide(2.0 * i * j, i * i - j * j, where=(i + j) % 2 == 1, out=np.zeros((30, 30)))
    scale = 2 / (np.pi**2 * (i * i + j * j)).ravel()
    largest = np.linalg.eigvalsh(2 * np.kron(slopes, slopes) * np.outer(scale, scale))[-1]
    assert value == pytest.approx(1 / largest, rel=1e-4)


@pytest.mark.parametrize("supported", [True, False])
def test_eigenvalues_factorise_only_when_the_matrix_changes(supported):
    V = space(box(1, 20, 0.2), degree=7)
    stiffness, bcs = Constant(V.mesh, 1.0), [cm.simply_supported(V)] * supported
    problem = cm.EigenProblem(stiffness * energy(V), energy(V, 0), bcs)
    PETSc.Log.begin()
    event, counts = PETSc.Log.Event("MatCholFctrNum"), []
    for stiffness.value in (1.0, 1.0, 2.0):
        before = event.getPerfInfo()["count"]
        value = problem.solve(3)[0][2] / float(stiffness)
        assert value == pytest.approx((3 * np.pi if supported else 4.730040744862704) ** 4)
        counts.append(event.getPerfInfo()["count"] - before)
    assert counts[1] == 0 < counts[2]
    assert not supported or counts == [1, 0, 1]


@BOTH
@pytest.mark.parametrize("k", [1e-8, 1e-7, 3e-6])
def test_a_soft_bed_gives_its_stiffness_three_times(method, k):
    V = space(box(2, 4, 0.1))
    problem = cm.EigenProblem(energy(V) + k * energy(V, 0), energy(V, 0), method=method)
    for count in (1, 3, 6):
        values, _ = problem.solve(count)
        assert values[:3] == pytest.approx([k] * min(count, 3), rel=1e-7, abs=0)
    # The first mode of a free beam.
    assert values[4:] == pytest.approx([4.730040744862704**4] * 2, rel=1e-5)


@BOTH
@pytest.mark.parametrize(
    ("smoothness", "degree", "periodic"),
    [(2, 9, None), (2, 11, [(1, 0), (0, 1)]), slow(1, 15, None)],
)
def test_an_eigenvalue_far_below_the_rounding_of_the_matrix(method, smoothness, degree, periodic):
    element = basix_cm.ufl.element("triangle", degree, smoothness)
    V = cm.functionspace(box(2, 5), element, periodic=periodic)
    (value,), _ = cm.EigenProblem(energy(V) + energy(V, 0), energy(V, 0), method=method).solve(1)
    assert value == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize(("degree", "n", "shake"), [(9, 6, 0.1), (9, 7, 0.1), (11, 6, 0)])
def test_one_of_six_nearly_rigid_modes_is_found_promptly(degree, n, shake):
    V = cm.functionspace(box(2, n, shake, seed=2), basix_cm.ufl.element("triangle", degree, 2))
    forms, options = (energy(V) + energy(V, 0), energy(V, 0)), {"eps_max_it": 150}
    (value,), _ = cm.EigenProblem(*forms, method="iterative", petsc_options=options).solve(1)
    assert value == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("kind", ["arnoldi", "lanczos", "gd", "jd", "lapack"])
def test_each_documented_solver_takes_a_free_plate(kind):
    V = space(box(2, 4, 0.1))
    default, chosen = (
        cm.EigenProblem(energy(V), energy(V, 0), petsc_options=options).solve()[0]
        for options in (None, {"eps_type": kind})
    )
    assert chosen == pytest.approx(default, rel=1e-10, abs=1e-12)


def disc():
    part = parts.disc(0.5)
    V = space(cm.curve(part.mesh, part.surfaces))
    return energy(V), energy(V, 0), [cm.clamped(V)]


def layers():
    mesh = box(2, 4)
    middle = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    V = cm.functionspace(mesh, basix_cm.ufl.element("triangle", shape=(2,)), interfaces=middle)
    return energy(V), energy(V, 0), [cm.simply_supported(V)]


def blocks():
    V = space(slanted(2, 4))
    W = ufl.MixedFunctionSpace(V, functionspace(V.mesh, ("P", 2)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(grad(grad(u)), grad(grad(v))) + 50 * inner(grad(p - u), grad(q - v)) + 900 * p * q
    return a * dx, (u * v + p * q) * dx, [cm.clamped(V)]


def cube():
    V = space(box(3, 2))
    return energy(V), energy(V, 0), [cm.clamped(V)]


def few_unknowns():
    V = space(box(2, 2))
    return energy(V) - 5000 * energy(V, 0), energy(V, 0), [cm.clamped(V)]


@pytest.mark.parametrize("forms", [disc, layers, blocks, cube, few_unknowns])
def test_the_methods_agree(forms):
    forms = forms()
    direct, iterative = (
        cm.EigenProblem(*forms, method=m).solve(5) for m in ("direct", "iterative")
    )
    assert iterative[0] == pytest.approx(direct[0], rel=1e-9)
    if direct[0][1] - direct[0][0] > 0.1 * abs(direct[0][0]):
        first, other = (
            modes[0][0] if isinstance(modes[0], list) else modes[0]
            for _, modes in (direct, iterative)
        )
        assert min(norm(first - other), norm(first + other)) < 1e-6


def test_a_guess_of_the_wrong_mode_does_not_hide_the_first():
    V = space(box(2, 6, 0.1))
    problem = cm.EigenProblem(energy(V), energy(V, 0), [cm.clamped(V)], method="iterative")
    values, modes = problem.solve(4)
    (value,), (mode,) = problem._solve(1e-2, modes[3:], count=1)
    assert 1e-11 < value / values[0] - 1 < 1e-4
    assert problem._energy() == pytest.approx(value) == norm(grad(grad(mode))) ** 2


def test_auto_falls_back_where_the_iterative_method_raises(monkeypatch):
    monkeypatch.setitem(plan._ITERATE_FROM, "eigen", 1)
    forms, options = cube(), {"petsc_options": {"eps_max_it": 3}}
    with pytest.raises(RuntimeError, match="of 1 eigenvalues in 3 iterations"):
        cm.EigenProblem(*forms, method="iterative", **options).solve(1)
    problem = cm.EigenProblem(*forms, **options)
    assert problem._solver.plan.iterative
    assert problem.solve(1)[0] == cm.EigenProblem(*forms, method="direct").solve(1)[0]
    with pytest.raises(ValueError, match=r"eps_type.*direct"):
        cm.EigenProblem(*forms, method="iterative", petsc_options={"eps_type": "gd"})


@BOTH
def test_a_saddle_point_is_refused(method):
    V = space(box(2, 3))
    Q = functionspace(V.mesh, ("DG", 0))
    (u, p), (v, q) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
    a, b = [[energy(V), p * v * dx], [u * q * dx, None]], [[u * v * dx, None], [None, None]]
    with pytest.raises(ValueError, match="saddle point"):
        cm.EigenProblem(a, b, [cm.clamped(V)], method=method).solve(2)
