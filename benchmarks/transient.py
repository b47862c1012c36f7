"""Nonlinear time steps: the primal form in basix-cm, and the split form in stock DOLFINx.

Both take the same steps to the same tolerance. "seconds" is the mean of all steps, the first
included, and "value" is the integral that their errors are measured in.
"""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from domains import box
from problems import COMPILER, Clock
from ufl import div, dot, dx, grad
from ufl.core.expr import Expr

import basix_cm
from basix_cm import fem as cm

#: Cahn-Hilliard in 2D and 3D, as in the demo.
EPSILON, STEP = 0.1, 2e-3
#: Kuramoto-Sivashinsky in 1D, u_t + u u_x + u_xx + u_xxxx = 0 with u = u_xx = 0 at the ends.
LENGTH, LONG_STEP = 32.0, 0.05


def _mesh(dim: int, n: int) -> dolfinx.mesh.Mesh:
    mesh = box(dim, n)
    mesh.geometry.x[:] *= LENGTH if dim == 1 else 1
    return mesh


def _start(x: np.ndarray, dim: int) -> np.ndarray:
    if dim == 1:
        return np.sin(6 * np.pi * x[0] / LENGTH) + 0.5 * np.sin(7 * np.pi * x[0] / LENGTH)
    return 0.1 + 0.4 * np.cos(np.pi * x).prod(axis=0) + 0.2 * np.cos(2 * np.pi * x[0])


def _value(c: Expr, dim: int) -> ufl.Form:
    density = c**2 if dim == 1 else (c**2 - 1) ** 2 / 4 + EPSILON**2 / 2 * dot(grad(c), grad(c))
    return density * dx


def _march(
    problem: cm.NonlinearProblem | dolfinx.fem.petsc.NonlinearProblem,
    state: fem.Function,
    before: fem.Function,
    steps: int,
) -> dict[str, float]:
    clock, iterations = Clock(), 0
    with clock.timing("seconds"):
        for _ in range(steps):
            before.x.array[:] = state.x.array
            problem.solve()
            iterations += problem.solver.getIterationNumber()
    return {"seconds": clock["seconds"] / steps, "iterations": iterations / steps}


def primal(dim: int, n: int, steps: int) -> dict[str, float]:
    mesh = _mesh(dim, n)
    space = cm.functionspace(mesh, basix_cm.ufl.element(mesh.basix_cell()))
    c, before, v = cm.Function(space), cm.Function(space), ufl.TestFunction(space)
    c.interpolate(lambda x: _start(x, dim))
    bending = div(grad(c)) * div(grad(v))
    if dim == 1:
        F = ((c - before) / LONG_STEP + c * c.dx(0)) * v - c.dx(0) * v.dx(0) + bending
    else:
        F = (c - before) / STEP * v + dot(grad(c**3 - before), grad(v)) + EPSILON**2 * bending
    bc = cm.simply_supported(space) if dim == 1 else cm.dirichletbc(space, (None, 0))
    figures = _march(cm.NonlinearProblem(F * dx, c, [bc]), c, before, steps)
    return figures | {"dofs": space.dim, "value": cm.integrate(_value(c, dim))}


def split(dim: int, n: int, steps: int, degree: int, lag: int) -> dict[str, float]:
    """Newton's method with MUMPS, and a new Jacobian in every `lag`-th iteration of the run."""
    mesh = _mesh(dim, n)
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree)
    space = fem.functionspace(mesh, basix.ufl.mixed_element([element] * 2))
    state, old, bcs = fem.Function(space), fem.Function(space), []
    state.sub(0).interpolate(lambda x: _start(x, dim))
    (c, mu), (before, _), (v, q) = ufl.split(state), ufl.split(old), ufl.TestFunctions(space)
    if dim == 1:
        F = ((c - before) / LONG_STEP + c * c.dx(0) - mu) * v + mu.dx(0) * v.dx(0)
        F += mu * q - c.dx(0) * q.dx(0)
        mesh.topology.create_connectivity(0, 1)
        ends = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        bcs = [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 0, ends))]
    else:
        F = (c - before) / STEP * v + dot(grad(mu), grad(v))
        F += (mu - c**3 + before) * q - EPSILON**2 * dot(grad(c), grad(q))
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "snes_linesearch_type": "none",
        "snes_rtol": 0,
        "snes_stol": 1e-9,
        "snes_lag_jacobian": lag,
        "snes_lag_jacobian_persists": True,
        "snes_error_if_not_converged": True,
    }
    problem = dolfinx.fem.petsc.NonlinearProblem(
        F * dx, state, bcs=bcs, petsc_options_prefix="split_", petsc_options=options, **COMPILER
    )
    figures = _march(problem, state, old, steps)
    value = fem.assemble_scalar(fem.form(_value(c, dim)))
    return figures | {"dofs": space.dofmap.index_map.size_global, "value": value}
