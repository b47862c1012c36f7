"""Benchmark cases for basix-cm. Each starts from a mesh, and compiles its forms on the clock."""

import runpy
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from domains import ball, box, notched, sheet
from problems import Clock, derivatives, energy, errors, polyharmonic
from ufl.core.expr import Expr

import basix_cm
from basix_cm import fem as cm


def _space(mesh: Mesh, smoothness: int = 1, degree: int | None = None) -> ufl.FunctionSpace:
    return cm.functionspace(mesh, basix_cm.ufl.element(mesh.basix_cell(), degree, smoothness))


def _cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def assembly(dim: int, n: int, smoothness: int) -> dict[str, float]:
    mesh, clock = box(dim, n, "perturbed"), Clock()
    with clock.timing("seconds"):
        space = _space(mesh, smoothness)
        matrix = cm.assemble_matrix(energy(space, smoothness + 1))
    # The matrix must give the energy of a polynomial, which quadrature of the formula knows.
    exact, uh = sum(ufl.SpatialCoordinate(mesh)) ** 5, cm.Function(space)
    uh.interpolate(exact)
    top = derivatives(exact, smoothness + 1)
    found = (matrix @ uh.x.petsc_vec).dot(uh.x.petsc_vec)
    check = abs(found / cm.integrate(ufl.inner(top, top) * ufl.dx) - 1)
    return clock | {"cells": _cells(mesh), "check": check}


def jacobian(n: int) -> dict[str, float]:
    """The matrix of ∇(c³)·∇v and, as "hessian", the constant one; each the best of three."""
    times: dict[str, float] = {}
    for name in ("seconds", "hessian") * 3:
        space, clock = _space(box(3, n, "perturbed")), Clock()
        c, v = cm.Function(space), ufl.TestFunction(space)
        if name == "seconds":
            c.interpolate(lambda x: np.cos(x).prod(axis=0))
        cubic = ufl.derivative(ufl.dot(ufl.grad(c**3), ufl.grad(v)) * ufl.dx, c)
        with clock.timing(name):
            cm.assemble_matrix(cubic if name == "seconds" else energy(space, 2))
        times[name] = min(times.get(name, np.inf), clock[name])
    return times | {"cells": _cells(space.mesh)}


def _problem(
    mesh: Mesh, smoothness: int, degree: int | None = None, **options: object
) -> tuple[cm.LinearProblem, Expr]:
    space = _space(mesh, smoothness, degree)
    exact, load = polyharmonic(mesh, smoothness + 1)
    rhs = load * ufl.TestFunction(space) * ufl.dx(degree=2 * space.ufl_element().degree + 8)
    bcs = [cm.clamped(space)]
    return cm.LinearProblem(energy(space, smoothness + 1), rhs, bcs=bcs, **options), exact


def _counts(problem: cm.LinearProblem) -> dict[str, float]:
    space = problem.u.function_space
    iterations = problem.solver.getIterationNumber()
    return {"dofs": space.dim, "cells": _cells(space.mesh), "iterations": iterations}


def system(n: int) -> dict[str, float]:
    """Space, matrix, load and conditions: all that comes before the linear solve."""
    mesh, clock = box(3, n), Clock()
    with clock.timing("seconds"):
        problem, _ = _problem(mesh, 1, method="direct")
        problem._solver.operator.assemble()
        load = problem._system._assemble(problem._load.form)
    return clock | {"unknowns": len(load)}


def solve(
    dim: int, n: int, smoothness: int = 1, kind: str = "uniform", **options: object
) -> dict[str, float]:
    """The whole clamped problem with a known solution."""
    mesh, clock = box(dim, n, kind), Clock()
    with clock.timing("seconds"):
        problem, exact = _problem(mesh, smoothness, **options)
        uh = problem.solve()
    return clock | _counts(problem) | errors(uh, exact, smoothness + 1)


def _unit_load(
    space: ufl.FunctionSpace, supported: bool = False, method: str = "auto"
) -> cm.LinearProblem:
    a, L = energy(space, space.ufl_element().smoothness + 1), ufl.TestFunction(space) * ufl.dx
    bc = cm.simply_supported(space) if supported else cm.clamped(space)
    problem = cm.LinearProblem(a, L, bcs=[bc], method=method)
    problem.solve()
    return problem


def hard_mesh(name: str) -> dict[str, float]:
    """CG on the supported "sheet", or for C^2-P17 on the clamped "sheared" cube."""
    mesh, clock = sheet() if name == "sheet" else box(3, 2, "sheared"), Clock()
    with clock.timing("seconds"):
        problem = _unit_load(_space(mesh, 1 + (name != "sheet")), name == "sheet", "iterative")
    return clock | _counts(problem) | {"value": cm.integrate(problem.u * ufl.dx)}


def _onto_sphere(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=0)


def clamped_ball(size: float, curved: bool) -> dict[str, float]:
    """CG under a unit load, for which the centre moves by 1/120. Curving is on the clock."""
    mesh, clock = ball(3, size), Clock()
    with clock.timing("seconds"):
        mesh = cm.curve(mesh, _onto_sphere) if curved else mesh
        problem = _unit_load(_space(mesh), method="iterative")
    return clock | _counts(problem) | {"error": abs(120 * problem.u.eval([[0, 0, 0]])[0] - 1)}


def disc(size: float) -> dict[str, float]:
    """The supported unit disc under a unit load; "again" is a second one in the same process."""
    clock, nu = Clock(), 0.3
    for name in ("seconds", "again"):
        mesh = ball(2, size)
        with clock.timing(name):
            space = _space(cm.curve(mesh, _onto_sphere))
            u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
            a = (1 - nu) * energy(space, 2)
            a += nu * ufl.div(ufl.grad(u)) * ufl.div(ufl.grad(v)) * ufl.dx
            problem = cm.LinearProblem(a, v * ufl.dx, bcs=[cm.simply_supported(space)])
            centre = problem.solve().eval([[0, 0]])[0]
    return clock | _counts(problem) | {"error": abs(centre * 64 * (1 + nu) / (5 + nu) - 1)}


def adaptive(dim: int, dofs: int) -> dict[str, float]:
    """Solve, estimate and refine on the clamped notched box, until the space has `dofs`."""
    mesh, clock, estimates = notched(dim, 4 if dim == 2 else 2), Clock(), []
    while True:
        with clock.timing("seconds"):
            problem = _unit_load(_space(mesh))
        with clock.timing("estimate"):
            indicators = problem.error_indicators()
        with clock.timing("refine"):
            mesh, _ = cm.refine(mesh, indicators)
        estimates.append(float(np.linalg.norm(indicators.x.array)))
        if problem.u.function_space.dim >= dofs:
            gain = estimates[0] / estimates[-1]
            return clock | _counts(problem) | {"rounds": len(estimates), "gain": gain}


def demo() -> dict[str, float]:
    demos, clock = Path(__file__).resolve().parent.parent / "demos", Clock()
    sys.path.insert(0, str(demos))
    with TemporaryDirectory() as folder, chdir(folder), clock.timing("seconds"):
        runpy.run_path(str(demos / "demo_biharmonic.py"))
    return clock
