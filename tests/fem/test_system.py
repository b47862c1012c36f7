"""The reduced system in other people's solvers."""

import numpy as np
import parts
import pytest
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem
from meshes import box, energy, facets, norm, plate, slanted, space, traces
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import dx, grad, inner

from basix_cm import fem as cm


def factorise(ksp):
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def solved(A, b):
    ksp, x = factorise(PETSc.KSP().create(A.comm)), A.createVecRight()
    ksp.setOperators(A)
    ksp.solve(b, x)
    return x


def eigenvalues(A, B, count):
    eps = SLEPc.EPS().create(A.comm)
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    eps.setDimensions(count)
    eps.setTarget(0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    factorise(eps.getST().getKSP())
    eps.solve()
    return np.array([eps.getEigenvalue(i) for i in range(count)])


def clamped_disc_root(n, low):
    def determinant(k):
        jv, iv = scipy.special.jv, scipy.special.iv
        return jv(n, k) * iv(n + 1, k) + iv(n, k) * jv(n + 1, k)

    return scipy.optimize.brentq(determinant, low, low + 1)


@pytest.mark.parametrize("create", [lambda: slanted(2, 3), lambda: parts.annulus().curved()])
def test_a_solve_with_data_finds_a_quintic(create):
    V = space(create())
    (x, y), v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    exact, a, L = x**5 + x * y, energy(V), 120 * x * v * dx
    system = cm.ReducedSystem(V, [cm.dirichletbc(V, traces(exact, V.mesh, (0, 1)))])
    uh = system.to_function(found := solved(system.matrix(a), system.vector(L, a)))
    assert norm(uh - exact) < 1e-9
    assert (system.from_function(uh) - found).norm() < 1e-13 * found.norm()
    residual = system.vector(ufl.action(a, uh) - L, u=uh)
    assert residual.norm() < 1e-10 * system.vector(L, a).norm()


def test_blocks():
    mesh = box(2, 4, 0.1)
    V, Q = space(mesh), fem.functionspace(mesh, ("Lagrange", 2))
    W, x = ufl.MixedFunctionSpace(V, Q), ufl.SpatialCoordinate(mesh)
    (w, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(grad(w)), grad(grad(v))) - p * v + inner(grad(p), grad(q))) * dx
    edge = fem.locate_dofs_topological(Q, 1, facets(mesh, lambda x: x[0] < 2))
    system = cm.ReducedSystem(W, [cm.clamped(V), fem.dirichletbc(2.0, edge, Q)])
    wh, ph = system.to_function(solved(system.matrix(a), system.vector(x[0] * v * dx, a)))
    assert norm(ph - 2) < 1e-12
    assert norm(wh - plate(V, load=2 + x[0]).solve()) < 1e-10 * norm(wh)


def test_a_time_stepper_lets_a_mode_of_the_clamped_disc_decay():
    V, k = space(parts.disc().curved(), degree=7), clamped_disc_root(0, 3)
    system, u = cm.ReducedSystem(V, [cm.clamped(V)]), cm.Function(V)
    j0, i0 = scipy.special.j0, scipy.special.i0
    u.interpolate(lambda x: j0(k * np.hypot(*x[:2])) - j0(k) / i0(k) * i0(k * np.hypot(*x[:2])))
    M, A = system.matrix(energy(V, 0)), system.matrix(energy(V))

    def residual(ts, t, x, rate, result):
        M.mult(rate, result)
        A.multAdd(x, result, result)

    def jacobian(ts, t, x, rate, shift, J, P):
        A.copy(P)
        P.axpy(shift, M)

    ts, x = PETSc.TS().create(A.comm), system.from_function(u)
    ts.setType("bdf")
    ts.setIFunction(residual, x.duplicate())
    ts.setIJacobian(jacobian, A.copy())
    factorise(ts.getSNES().getKSP())
    ts.setTimeStep(1e-5)
    ts.setTolerances(1e-7, 1e-7)
    ts.setMaxTime(0.01)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.solve(x)
    assert norm(system.to_function(x) - np.exp(-0.01 * k**4) * u) < 1e-4 * norm(u)
    # The mass matrix has no penalty that would bring spurious modes down.
    roots = [k, *[clamped_disc_root(1, 4)] * 2, *[clamped_disc_root(2, 5)] * 2]
    assert eigenvalues(A, M, 5) == pytest.approx(np.array(roots) ** 4, rel=1e-6)


def test_a_square_panel_flutters_where_two_modes_meet():
    """Piston theory gives the critical dynamic pressure 512.6 for supported edges."""
    V = space(box(2, 4, 0.1), degree=7)
    system, pressure = cm.ReducedSystem(V, [cm.simply_supported(V)]), fem.Constant(V.mesh, 0.0)
    a, growth = energy(V) + pressure * ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * dx, []
    for pressure.value in (512.5, 512.8):
        values = eigenvalues(system.matrix(a), system.matrix(energy(V, 0)), 2)
        growth.append(np.abs(values.imag).max())
    assert growth[0] == 0 < 1 < growth[1]


def test_a_projection_must_ask_to_hold_curved_conditions():
    V = space(parts.disc().curved())
    system, mass, L = (
        cm.ReducedSystem(V, [cm.dirichletbc(V, (2,))]),
        energy(V, 0),
        ufl.TestFunction(V) * dx,
    )
    with pytest.raises(ValueError, match="hold=True"):
        system.to_function(solved(system.matrix(mass), system.vector(L, mass)))
    uh = system.to_function(solved(system.matrix(mass, hold=True), system.vector(L, mass)))
    assert norm(uh - 2, ufl.ds) < 1e-3


def test_bad_input():
    V, other = space(box(2, 2)), space(box(2, 3))
    system, v = cm.ReducedSystem(V, [cm.clamped(V)]), ufl.TestFunction(V)
    for message, call in {
        "free unknowns": lambda: system.to_function(cm.Function(V).x.array),
        "disagree on the space": lambda: system.matrix(energy(other)),
        "one Function for each block": lambda: system.from_function(cm.Function(other)),
        "not both": lambda: system.vector(v * dx, energy(V), u=cm.Function(V)),
        "same mesh": lambda: cm.ReducedSystem([V, other]),
        "Create spaces": lambda: cm.ReducedSystem(energy(V)),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_newton_by_hand_on_a_curved_mesh_with_a_stiffening_plate():
    V = space(parts.disc(comm=parts.MPI.COMM_SELF).curved())
    w, v, (x, y) = cm.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    F = ((1 + w**2) * inner(grad(grad(w)), grad(grad(v))) - 10 * v) * dx
    bcs = [cm.dirichletbc(V, (0.5 + 0.1 * x * y, 0))]
    system, J = cm.ReducedSystem(V, bcs), ufl.derivative(F, w)
    free = system.from_function(w).array.copy()
    for _ in range(6):
        free -= np.linalg.solve(system.matrix(J)[:, :], system.vector(F, u=w).array)
        w.x.array[:] = system.to_function(free).x.array
    by_hand = w.copy()
    assert norm(cm.NonlinearProblem(F, w, bcs).solve() - by_hand) < 1e-6
