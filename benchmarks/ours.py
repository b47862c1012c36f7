"""Benchmark cases for basix-cm. Each starts from a mesh, and compiles its forms on the clock."""

import runpy
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import ufl
from problems import Clock, box, derivatives, energy, errors, polyharmonic

import basix_cm
from basix_cm import fem as cm


def _space(mesh: Any, smoothness: int) -> Any:
    return cm.functionspace(mesh, basix_cm.ufl.element(mesh.basix_cell(), smoothness=smoothness))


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
    return clock | {"cells": mesh.topology.index_map(dim).size_global, "check": check}


def _problem(mesh: Any, smoothness: int, **options: Any) -> tuple[Any, Any]:
    space = _space(mesh, smoothness)
    exact, load = polyharmonic(mesh, smoothness + 1)
    rhs = load * ufl.TestFunction(space) * ufl.dx(degree=2 * space.ufl_element().degree + 8)
    bcs = [cm.clamped(space)]
    return cm.LinearProblem(energy(space, smoothness + 1), rhs, bcs=bcs, **options), exact


def system(n: int) -> dict[str, float]:
    """Space, matrix, load and conditions: all that comes before the linear solve."""
    mesh, clock = box(3, n), Clock()
    with clock.timing("seconds"):
        problem, _ = _problem(mesh, 1)
        problem._operator.assemble()
        load = problem._operator.load(problem._load)
    return clock | {"unknowns": len(load)}


def solve(
    dim: int, n: int, smoothness: int = 1, kind: str = "uniform", **options: Any
) -> dict[str, float]:
    """The whole problem. "solver" is all that follows the assembly of matrix and load."""
    mesh, clock = box(dim, n, kind), Clock()
    with clock.timing("seconds"):
        problem, exact = _problem(mesh, smoothness, **options)
        problem._operator.assemble()
        with clock.timing("solver"):
            uh = problem.solve()
    with clock.timing("load"):
        problem._operator.load(problem._load)
    clock["solver"] -= clock.pop("load")
    counts = {"dofs": uh.function_space.dim, "iterations": problem.solver.getIterationNumber()}
    return clock | counts | errors(uh, exact, smoothness + 1)


def demo() -> dict[str, float]:
    demos, clock = Path(__file__).resolve().parent.parent / "demos", Clock()
    sys.path.insert(0, str(demos))
    with TemporaryDirectory() as folder, chdir(folder), clock.timing("seconds"):
        runpy.run_path(str(demos / "demo_biharmonic.py"))
    return clock
