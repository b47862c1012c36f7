"""Meshes and model problems for the DOLFINx tests. All of them work on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.mesh import GhostMode
from known import kuhn_grid

import basix_cm
from basix_cm import fem as cm

COMM = MPI.COMM_WORLD
#: For tests whose crumpled walls are meant as they are.
CREASED = pytest.mark.filterwarnings("ignore:Facets with conditions")
CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def from_arrays(points, cells, seed=0, ghost=GhostMode.shared_facet, comm=COMM, partitioner=None):
    """A mesh with its vertices renumbered, and each cell's listed in a random order."""
    random, points = np.random.default_rng(seed), np.array(points, dtype=float)
    used, cells = np.unique(cells, return_inverse=True)
    numbers = random.permutation(len(used))
    points, cells = points[used][np.argsort(numbers)], random.permuted(numbers[cells], axis=1)
    element = basix.ufl.element("Lagrange", CELLS[cells.shape[1] - 1], 1, shape=points.shape[1:])
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = partitioner or dolfinx.mesh.create_cell_partitioner(ghost, 2)
    arrays = np.ascontiguousarray(cells[mine]), ufl.Mesh(element), points[mine]
    return dolfinx.mesh.create_mesh(comm, *arrays, partitioner=partitioner)


def box(dim, n, shake=0.0, walls=False, move=lambda x: x, seed=0, **options):
    """The unit box, its inner vertices (or with `walls` all) shaken, and then moved."""
    points, cells = kuhn_grid(dim, n)
    shifts = np.random.default_rng(seed).uniform(-shake / n, shake / n, points.shape)
    points = points + shifts * (walls | ((points > 0) & (points < 1)))
    return from_arrays(move(points), cells, seed, **options)


def rotation(dim, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]


def turn(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[c, s], [-s, c]])


def slanted(dim, n, seed=0, walls=False, **options):
    """Shaken, sheared, rotated and renumbered."""
    matrix = (np.eye(dim) + np.triu(np.full((dim, dim), 0.3), 1)) @ rotation(dim, seed)
    return box(dim, n, 0.15, walls, lambda x: x @ matrix, seed, **options)


def space(mesh, smoothness=1, degree=None, shape=None):
    return cm.functionspace(
        mesh, basix_cm.ufl.element(mesh.basix_cell(), degree, smoothness, shape)
    )


def facets(mesh, marker):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, marker)


def wall(mesh, axis, at):
    return facets(mesh, lambda x: np.isclose(x[axis], at))


def derivatives(u, order):
    return derivatives(ufl.grad(u), order - 1) if order else u


def energy(V, order=None):
    order = V.ufl_element().smoothness + 1 if order is None else order
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(derivatives(u, order), derivatives(v, order)) * ufl.dx


def polylaplacian(u, order):
    return polylaplacian(-ufl.div(ufl.grad(u)), order - 1) if order else u


def normal_derivatives(u, mesh, highest):
    values, n = [], ufl.FacetNormal(mesh)
    for _ in range(highest + 1):
        values.append(u)
        u = ufl.dot(ufl.grad(u), n)
    return tuple(values)


def norm(expression, measure=ufl.dx):
    return cm.integrate(ufl.inner(expression, expression) * measure) ** 0.5


def polynomial(mesh, degree):
    x = ufl.SpatialCoordinate(mesh)
    first = 1 + sum(c * xi for c, xi in zip((0.4, -0.3, 0.2), x, strict=False))
    second = 0.8 + sum(c * xi for c, xi in zip((0.1, 0.5, -0.4), x, strict=False))
    return first**degree + second ** (degree - 1) * x[0]


def random_function(V, seed=0):
    """A function in which every DOF, whatever its order, matters equally."""
    function, mass = cm.Function(V), cm.assemble_matrix(energy(V, 0)).getDiagonal().array
    noise = np.random.default_rng([seed, V.mesh.comm.rank]).normal(size=len(mass))
    function.x.array[: len(mass)] = noise / np.sqrt(mass * V.dim)
    function.x.scatter_forward()
    return function


def plate(V, bcs=None, load=1.0, **options):
    """The problem (D^(m+1) u, D^(m+1) v) = (load, v), clamped by default."""
    bcs = [cm.clamped(V)] if bcs is None else bcs
    return cm.LinearProblem(energy(V), load * ufl.TestFunction(V) * ufl.dx, bcs=bcs, **options)


def sine_problem(V, quadrature=None, **options):
    """The clamped problem whose solution is Π sin(π x_i)^(m+1), and that solution."""
    order, exact = V.ufl_element().smoothness + 1, 1
    for coordinate in ufl.SpatialCoordinate(V.mesh):
        exact *= ufl.sin(ufl.pi * coordinate) ** order
    dx = ufl.dx(degree=quadrature or 2 * V.ufl_element().degree + 8)
    rhs = polylaplacian(exact, order) * ufl.TestFunction(V) * dx
    return cm.LinearProblem(energy(V), rhs, bcs=[cm.clamped(V)], **options), exact


def unknowns(problem):
    return problem.solver.getOperators()[0].getSize()[0]


def kirchhoff(V, poisson=0.3):
    """The bending energy of a plate of unit stiffness, without its measure."""
    u, v = (ufl.grad(ufl.grad(w(V))) for w in (ufl.TrialFunction, ufl.TestFunction))
    return (1 - poisson) * ufl.inner(u, v) + poisson * ufl.tr(u) * ufl.tr(v)


def manufactured(V, exact, stiffness=1):
    """The forms of (c D^(m+1) u, D^(m+1) v), with the loads and fluxes that `exact` needs."""
    order, n = V.ufl_element().smoothness + 1, ufl.FacetNormal(V.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux, L = stiffness * derivatives(exact, order), 0
    for j in reversed(range(order)):
        L += ufl.inner(ufl.dot(flux, n), derivatives(v, j)) * ufl.ds
        flux = -ufl.div(flux)
    a = stiffness * ufl.inner(derivatives(u, order), derivatives(v, order)) * ufl.dx
    return a, L + flux * v * ufl.dx


def finely(form, V):
    """With quadrature that resolves waves, which UFL takes for cubics."""
    degree = (2 if V.mesh.topology.dim == 3 else 3) * V.ufl_element().degree + 5
    return ufl.Form(
        [i.reconstruct(metadata={"quadrature_degree": degree}) for i in form.integrals()]
    )


def traces(exact, mesh, given):
    """The values for `dirichletbc` that prescribe some normal derivatives of `exact`."""
    values = []
    for j in range(max(given) + 1):
        value = derivatives(exact, j)
        for _ in range(j):
            value = ufl.dot(value, ufl.FacetNormal(mesh))
        values.append(value if j in given else None)
    return values


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def l_shape(n=1):
    """(-1, 1)² less a quadrant, in 6 n² cells."""
    points, cells = kuhn_grid(2, 2 * n)
    centres = points[cells].mean(axis=1)
    return from_arrays(2 * points - 1, cells[(centres[:, 0] < 0.5) | (centres[:, 1] > 0.5)])
