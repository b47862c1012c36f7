"""The meshes and the model problem that all benchmark cases share."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from basix_cm import fem as cm


class Clock(dict[str, float]):
    """Wall times by name; under MPI, those of the slowest rank."""

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        yield
        MPI.COMM_WORLD.barrier()
        self[name] = self.get(name, 0) + time.perf_counter() - start


def box(dim: int, n: int, kind: str = "uniform") -> dolfinx.mesh.Mesh:
    """The unit square or cube with n cells a side: "uniform", "perturbed" or from "gmsh"."""
    if kind == "gmsh":
        return _gmsh_cube(n)
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_WORLD, *[n] * dim)
    if kind == "perturbed":
        x = mesh.geometry.x[:, :dim]
        shifts = np.random.default_rng(0).uniform(-0.2 / n, 0.2 / n, ((n + 1) ** dim, dim))
        x += shifts[mesh.geometry.input_global_indices] * (np.abs(x - 0.5) < 0.5 - 1e-9)
    return mesh


def _gmsh_cube(n: int) -> dolfinx.mesh.Mesh:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])
    for bound in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{bound}", 1 / n)
    gmsh.model.mesh.generate(3)
    return dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0).mesh


def derivatives(u: Any, order: int) -> Any:
    return derivatives(ufl.grad(u), order - 1) if order else u


def energy(space: Any, order: int) -> ufl.Form:
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return ufl.inner(derivatives(u, order), derivatives(v, order)) * ufl.dx


def polyharmonic(mesh: dolfinx.mesh.Mesh, order: int) -> tuple[Any, Any]:
    """u = Π sin(π x_i)^order and f = (-Δ)^order u."""
    exact = ufl.as_ufl(1)
    for coordinate in ufl.SpatialCoordinate(mesh):
        exact *= ufl.sin(ufl.pi * coordinate) ** order
    load = exact
    for _ in range(order):
        load = -ufl.div(ufl.grad(load))
    return exact, load


def errors(uh: Any, exact: Any, order: int) -> dict[str, float]:
    """The L2 norms of the error and, cell by cell, of its derivatives of one order."""
    dx = ufl.dx(degree=2 * uh.ufl_element().degree + 8)
    differences = {"l2": uh - exact, "energy": derivatives(uh - exact, order)}
    return {name: cm.integrate(ufl.inner(e, e) * dx) ** 0.5 for name, e in differences.items()}
