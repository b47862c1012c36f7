"""The clock and the model problem that the benchmark cases share."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import dolfinx
import ufl
from harness import HERE, machine
from ufl.core.expr import Expr

from basix_cm import fem as cm

#: Stock DOLFINx compiles its forms with full optimisation.
COMPILER = {
    "jit_options": {
        "cffi_extra_compile_args": ["-O3", "-march=native"],
        # FFCx's cache does not know the processor, and another's native code would crash.
        "cache_dir": HERE.parent / "output" / "compiled" / re.sub(r"\W+", "_", machine()),
        "timeout": 1200,
    },
    "form_compiler_options": {"table_atol": 1e-14, "table_rtol": 1e-14},
}


class Clock(dict[str, float]):
    """Wall times by name; under MPI, those of the slowest rank."""

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        yield
        MPI.COMM_WORLD.barrier()
        self[name] = self.get(name, 0) + time.perf_counter() - start


def derivatives(u: Expr, order: int) -> Expr:
    return derivatives(ufl.grad(u), order - 1) if order else u


def energy(space: ufl.FunctionSpace, order: int) -> ufl.Form:
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return ufl.inner(derivatives(u, order), derivatives(v, order)) * ufl.dx


def polyharmonic(mesh: dolfinx.mesh.Mesh, order: int) -> tuple[Expr, Expr]:
    """u = Π sin(π x_i)^order and f = (-Δ)^order u."""
    exact = ufl.as_ufl(1)
    for coordinate in ufl.SpatialCoordinate(mesh):
        exact *= ufl.sin(ufl.pi * coordinate) ** order
    if (mesh.topology.dim, order) == (3, 2):
        # Written out, as NGSolve and FEALPy get it.
        cosines = [ufl.cos(2 * ufl.pi * x) for x in ufl.SpatialCoordinate(mesh)]
        squares = [(1 - cosine) / 2 for cosine in cosines]
        terms = (cosines[i] * (cosines[i - 1] - squares[i - 1]) * squares[i - 2] for i in range(3))
        return exact, 8 * ufl.pi**4 * sum(terms)
    load = exact
    for _ in range(order):
        load = -ufl.div(ufl.grad(load))
    return exact, load


def errors(uh: dolfinx.fem.Function, exact: Expr, order: int) -> dict[str, float]:
    """The L2 norms of the error and, cell by cell, of its derivatives of one order."""
    dx = ufl.dx(degree=2 * uh.ufl_element().degree + 8)
    differences = {"l2": uh - exact, "energy": derivatives(uh - exact, order)}
    return {name: cm.integrate(ufl.inner(e, e) * dx) ** 0.5 for name, e in differences.items()}
