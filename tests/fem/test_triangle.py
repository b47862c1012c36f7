"""One triangle in blocks acts as PETSc's whole matrix does, and gives way where it cannot."""

import dolfinx
import numpy as np
import pytest
import ufl
from meshes import box, energy, norm, plate, slanted, space, wall
from ufl import avg, div, dS, dx, grad, inner

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._problems.system import ReducedSystem
from basix_cm.fem._solvers import entries
from basix_cm.fem._solvers.coarse import prolongation
from basix_cm.fem._solvers.operator import Operator


def supported():
    V = space(slanted(3, 2))
    return V, energy(V) + energy(V, 0), [cm.simply_supported(V)]


def coupled():
    mesh = box(2, 3, 0.1)
    V = space(mesh, 3, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(u), grad(v)) + ufl.exp(ufl.SpatialCoordinate(mesh)[0]) * div(u) * div(v)) * dx
    return V, a + inner(avg(u), avg(v)) * dS, [cm.clamped(V, wall(mesh, 0, 0))]


def periodic():
    # Across the seam, cells disagree on the order of their nodes.
    element = basix_cm.ufl.element("triangle", smoothness=3)
    V = cm.functionspace(box(2, 3), element, periodic=[(1, 0), (0, 1)])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, energy(V, 1) + avg(u) * avg(v) * dS, []


@pytest.mark.parametrize("case", [supported, coupled, periodic])
def test_the_triangle_gives_what_the_whole_matrix_gives(case):
    V, a, bcs = case()
    system = ReducedSystem(V, bcs)
    unknowns, comm = system._unknowns, V.mesh.comm
    half, whole = (Operator(system._bilinear(a).form, unknowns) for _ in range(2))
    assert half.store_triangle()
    for operator in (half, half, whole):
        operator.assemble()
    assert half.triangle
    assert not whole.triangle
    np.testing.assert_allclose(half.scale, whole.scale, rtol=1e-9)
    x = whole.random()
    assert unknowns.norm(half.multiply(x) - whole.multiply(x)) < 1e-9 * unknowns.norm(x)

    # Each rank asks for the unknowns of a few cells, and for those of all.
    numbers = unknowns.numbers[0][V._field.indices(np.arange(len(V._field.dofmap.list)))]
    blocks = [np.unique(part[part >= 0]) for part in (*numbers[:3], numbers)]
    wanted = np.concatenate(blocks), np.array([len(block) for block in blocks])
    found, expected = (list(entries.diagonal_blocks(each, *wanted)) for each in (half, whole))
    errors = [np.abs(np.tril(f - e)).max(initial=0) for f, e in zip(found, expected, strict=True)]
    assert max(comm.allgather(max(errors))) < 1e-9

    coarse = prolongation(V._field, unknowns)
    found, expected = (entries.galerkin_product(each, coarse) for each in (half, whole))
    assert (found - expected).norm() < 1e-9 * expected.norm()


def test_the_whole_matrix_takes_over_when_it_is_needed():
    V = space(box(3, 1))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cm.clamped(V, wall(V.mesh, 0, 0))]
    drift = dolfinx.fem.Constant(V.mesh, 0.0)
    a = energy(V) + drift * u.dx(0) * v * dx
    iterative, direct = (
        cm.LinearProblem(a, v * dx, bcs, method=m) for m in ("iterative", "direct")
    )
    assert norm(iterative.solve() - direct.solve()) < 1e-7 * norm(direct.u)
    drift.value = 0.01
    with pytest.raises(RuntimeError, match="symmetric"):
        iterative.solve()
    iterative.solver.setType("gmres")
    assert norm(iterative.solve() - direct.solve()) < 1e-7 * norm(direct.u)

    problem = plate(V, bcs, method="iterative")
    expected = problem.solve().copy()
    assert problem._operator.triangle
    problem.solver.getPC().setType("lu")
    problem.solver.getPC().setFactorSolverType("mumps")
    assert norm(problem.solve() - expected) < 1e-7 * norm(expected)
    assert problem.solver.getIterationNumber() <= 3
