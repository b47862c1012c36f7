"""A strain-gradient block with a hole, clamped on one side, under its weight."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh, locate_entities_boundary
from domains import drilled_block
from problems import Clock
from ufl import div, dx, grad, inner, sym

import basix_cm
from basix_cm import fem as cm


def _curved(mesh: Mesh, degree: int = 6) -> Mesh:
    def onto_hole(x: np.ndarray) -> np.ndarray:
        return np.vstack([0.4 * x[:2] / np.hypot(*x[:2]), x[2:]])

    hole = locate_entities_boundary(mesh, 2, lambda x: np.isclose(np.hypot(*x[:2]), 0.4))
    return cm.curve(mesh, [(onto_hole, hole)], degree)


def _problem(mesh: Mesh, **options: object) -> cm.LinearProblem:
    V = cm.functionspace(mesh, basix_cm.ufl.element("tetrahedron", shape=(3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress, strain = 2 * sym(grad(u)) + 1.5 * div(u) * ufl.Identity(3), sym(grad(v))
    a = (inner(stress, strain) + 0.01 * inner(grad(stress), grad(strain))) * dx
    wall = locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[0], -1))
    return cm.LinearProblem(a, v[2] * dx, [cm.clamped(V, wall)], **options)


def _bisected(mesh: Mesh) -> Mesh:
    eta = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    eta.interpolate(lambda x: np.hypot(*x[:2]) ** -4)
    return cm.refine(mesh, eta)[0]


def block(
    size: float, circle_points: int, geometry: int = 6, bisect: bool = False, **options: object
) -> dict[str, float]:
    """From the curved mesh to the solution. "value" is the compliance."""
    mesh, clock = _curved(drilled_block(size, circle_points), geometry), Clock()
    mesh = _bisected(mesh) if bisect else mesh
    with clock.timing("seconds"):
        problem = _problem(mesh, **options)
        uh = problem.solve()
    counts = {"dofs": uh.function_space.dim, "cells": mesh.topology.index_map(3).size_global}
    counts["iterations"] = problem.solver.getIterationNumber()
    return clock | counts | {"value": cm.integrate(uh[2] * dx)}
