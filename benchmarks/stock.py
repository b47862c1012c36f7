"""Benchmark cases for stock DOLFINx. Forms are compiled off the clock, with full optimisation."""

from mpi4py import MPI  # noqa: F401

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from domains import box
from problems import COMPILER, Clock, energy, errors, polyharmonic


def assembly(dim: int, n: int, family: str, degree: int) -> dict[str, float]:
    mesh, clock = box(dim, n, "perturbed"), Clock()
    with clock.timing("seconds"):
        space = fem.functionspace(mesh, (family, degree))
    form = fem.form(energy(space, 2), **COMPILER)
    with clock.timing("seconds"):
        dolfinx.fem.petsc.assemble_matrix(form).assemble()
    return clock | {"cells": mesh.topology.index_map(dim).size_global}


def _penalty_form(space: fem.FunctionSpace, degree: int, penalty: float) -> ufl.Form:
    """The symmetric C0 interior penalty form of the clamped plate."""
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    n = ufl.FacetNormal(mesh)
    # The constant of the inverse trace inequality for second derivatives.
    trace = (degree**2 - 1) / 3 * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    weight = fem.Constant(mesh, float(penalty)) * trace
    (u_n, u_nn), (v_n, v_nn) = (
        (ufl.dot(ufl.grad(w), n), ufl.dot(ufl.grad(ufl.grad(w)) * n, n)) for w in (u, v)
    )
    u_jump, v_jump = 2 * ufl.avg(u_n), 2 * ufl.avg(v_n)
    inner = ufl.avg(weight) * u_jump * v_jump - ufl.avg(u_nn) * v_jump - u_jump * ufl.avg(v_nn)
    outer = 2 * weight * u_n * v_n - u_nn * v_n - u_n * v_nn
    return energy(space, 2) + inner * ufl.dS + outer * ufl.ds


def interior_penalty(n: int, degree: int, penalty: float) -> dict[str, float]:
    mesh, clock = box(3, n), Clock()
    with clock.timing("seconds"):
        space = fem.functionspace(mesh, ("Lagrange", degree))
        mesh.topology.create_connectivity(2, 3)
        walls = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 2, walls), space)
    exact, load = polyharmonic(mesh, 2)
    rhs = load * ufl.TestFunction(space) * ufl.dx(degree=2 * degree + 2)
    forms = _penalty_form(space, degree, penalty), rhs
    for form in forms:
        fem.form(form, **COMPILER)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    with clock.timing("seconds"):
        uh = dolfinx.fem.petsc.LinearProblem(
            *forms, bcs=[bc], petsc_options_prefix="ip_", petsc_options=options, **COMPILER
        ).solve()
    return clock | {"dofs": space.dofmap.index_map.size_global} | errors(uh, exact, 2)
