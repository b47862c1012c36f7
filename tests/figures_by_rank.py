"""Prints figures of many kinds of problem as JSON; test_mpi.py compares rank counts."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import parts
import ufl
from meshes import box, energy, l_shape, norm, plate, slanted, space, wall

import basix_cm
from basix_cm import fem as cm


def figures(dim):
    V = space(slanted(dim, 4 if dim == 2 else 2, walls=True))
    x, u, v = ufl.SpatialCoordinate(V.mesh), cm.Function(V), ufl.TestFunction(V)
    bcs = [cm.dirichletbc(V, (lambda x: np.sin(x[0] + x[1]), x[1]))]
    options = {"method": "iterative", "petsc_options": {"ksp_rtol": 1e-12}}
    yield "direct", norm(plate(V, bcs, ufl.exp(x[0])).solve())
    yield "iterative", norm(plate(V, bcs, ufl.exp(x[0]), **options).solve())
    u.interpolate(lambda x: np.cos(9 * x[0]))
    yield "interpolation", norm(ufl.jump(ufl.grad(ufl.grad(u))), ufl.dS)
    residual = ufl.action(energy(V), u) + 100 * u**3 * v * ufl.dx(degree=6)
    yield "newton", norm(cm.NonlinearProblem(residual, u, bcs).solve().to_lagrange(), ufl.ds)
    values, _ = cm.EigenProblem(energy(V), energy(V, 0), [cm.simply_supported(V)]).solve(2)
    yield "eigenvalues", values.sum()


def vector_block_figure():
    mesh = box(2, 4, 0.2)
    V, Q = space(mesh, shape=(2,)), dolfinx.fem.functionspace(mesh, ("DG", 1))
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    a = [
        [energy(V), p * ufl.div(v) * ufl.dx],
        [u[0] * q * ufl.dx, p * q * ufl.dx + ufl.jump(p) * ufl.jump(q) * ufl.dS],
    ]
    L = [v[1] * cm.point_measure(mesh, [[0.5, 0.5], [1, 0.3]]), q * ufl.ds]
    bcs = [
        cm.clamped(V.sub(0), wall(mesh, 0, 0)),
        cm.point_support(V.sub(1), [[0, 0], [1, 0], [0, 1]]),
    ]
    uh, ph = cm.LinearProblem(a, L, bcs=bcs).solve()
    return uh.eval([0.7, 0.9]).sum() + norm(ph)


def curved_figures():
    """On a mesh without ghost cells, as Gmsh's reader gives."""
    part = parts.disc(0.5, core=0.5, ghost=dolfinx.mesh.GhostMode.none)
    mesh = part.curved()
    x = ufl.SpatialCoordinate(mesh)[0]
    V = cm.functionspace(mesh, basix_cm.ufl.element("triangle"), interfaces=part.surfaces[1][1])
    problem = plate(V, [cm.dirichletbc(V, (abs(x - 0.1),))])
    yield "curved interface", norm(problem.solve())
    yield "estimate", norm(problem.error_indicators())
    mesh = l_shape()
    for _ in range(8):
        problem = plate(space(mesh))
        compliance = cm.integrate(problem.solve() * ufl.dx)
        mesh, _ = cm.refine(mesh, problem.error_indicators())
    yield "adaptive loop", compliance
    V = space(box(2, 3, 0.1))
    yield "rough data", norm(plate(V, [cm.dirichletbc(V, (lambda x: x[0] > 0.4, 0))]).solve())


if __name__ == "__main__":
    found = {f"{dim}D {name}": value for dim in (2, 3) for name, value in figures(dim)}
    found["vector block"] = vector_block_figure()
    found.update(curved_figures())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
