"""Natural conditions beside curved facets, where twisting moments leave forces on ridges.

Tangential derivatives of v make many ways to write one load, and all must give one solution.
"""

import numpy as np
import parts
import pytest
import scipy.linalg
import sympy
import ufl
from dolfinx.mesh import GhostMode, meshtags
from known import slow
from meshes import derivatives, energy, finely, manufactured, norm, space, traces, wall
from ufl import div, dot, ds, dx, grad, inner

import basix_cm
from basix_cm import fem as cm


def arch(size=0.4, **options):
    """The part of an annulus above y = 0.1, whose feet meet its arcs at a slant."""

    def draw(occ):
        ring, _ = occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
        occ.intersect(ring, [(2, occ.addRectangle(-2, 0.1, 0, 4, 2))])

    part = parts.part(2, draw, [parts.onto_sphere(1), parts.onto_sphere(0.5)], size, **options)
    mesh = part.curved(8)
    return mesh, np.concatenate([facets for _, facets in part.surfaces]), wall(mesh, 1, 0.1)


def over(mesh, facets):
    tags = meshtags(mesh, mesh.topology.dim - 1, np.sort(facets), 1)
    return ds(1, domain=mesh, subdomain_data=tags)


def surface_divergence(vector, n):
    """Of the vector's tangential part."""
    tangential = ufl.Identity(len(n)) - ufl.outer(n, n)
    return ufl.tr(tangential * grad(tangential * vector))


def errors_with_and_without(V, exact, given, facets, no_work):
    """In the energy. `no_work` is a load that vanishes on every v that meets the conditions."""
    a, L = manufactured(V, exact)
    a, L = a + energy(V, 0), L + exact * ufl.TestFunction(V) * dx
    bcs = [cm.dirichletbc(V, traces(exact, V.mesh, given), facets)] if given else []
    solutions = [cm.LinearProblem(a, finely(each, V), bcs).solve() for each in (L + no_work, L)]
    return [norm(derivatives(uh - exact, V.ufl_element().smoothness + 1)) for uh in solutions]


@pytest.mark.parametrize(
    ("smoothness", "given", "bound"),
    [(1, (0,), 1e-3), (1, (0, 1), 1e-3), (2, (0,), 1e-6), slow(2, (0, 1, 2), 1e-6)],
)
def test_a_free_edge_meets_a_curved_support(smoothness, given, bound):
    mesh, arcs, feet = arch(ghost=GhostMode.none)
    V, (x, y) = space(mesh, smoothness), ufl.SpatialCoordinate(mesh)
    v = ufl.TestFunction(V)
    zero_at_ends = (3 + x) * v + (smoothness - 1) * x * (x * v.dx(1) - y * v.dx(0))
    no_work = zero_at_ends.dx(0) * over(mesh, feet)
    found = errors_with_and_without(V, ufl.sin(2 * x + y) * ufl.exp(y), given, arcs, no_work)
    assert found[0] == pytest.approx(found[1], rel=1e-3)
    assert found[0] < bound


def test_the_terms_at_such_a_corner_are_symmetric_and_definite():
    mesh, arcs, _ = arch(comm=parts.MPI.COMM_SELF)
    V = space(mesh)
    matrix = cm.ReducedSystem(V, [cm.simply_supported(V, arcs)]).matrix(energy(V))[:, :]
    matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert np.abs(matrix - matrix.T).max() < 1e-12 < scipy.linalg.eigvalsh(matrix)[0]


@pytest.mark.slow
@pytest.mark.parametrize("given", [(), (1,)], ids=["free", "sliding"])
def test_a_ball_takes_its_shear_in_either_form(given):
    mesh = parts.ball(ghost=GhostMode.none).curved(8)
    V, x = space(mesh), ufl.SpatialCoordinate(mesh)
    twist = ufl.as_vector([x[1], 1, x[0] * x[2]]) * ufl.TestFunction(V)
    no_work = surface_divergence(twist, x / ufl.sqrt(dot(x, x))) * ds
    found = errors_with_and_without(V, x[0] ** 2 * x[1] * x[2], given, None, no_work)
    assert max(found) < 2e-7


@pytest.mark.parametrize("held", [slow("side"), "caps"])
def test_a_cylinder_is_held_on_one_side_of_its_rims(held):
    part = parts.cylinder(1.0)
    mesh, side = part.curved(8), part.surfaces[0][1]
    caps = np.concatenate([wall(mesh, 2, 0), wall(mesh, 2, 1)])
    V, (x, y, z) = space(mesh), ufl.SpatialCoordinate(mesh)
    twist = ufl.as_vector([y + 1, x * x, 1 + z]) * ufl.TestFunction(V)
    if held == "side":
        no_work = surface_divergence(twist, ufl.as_vector([0, 0, 1])) * over(mesh, caps)
    else:
        n = ufl.as_vector([x, y, 0]) / ufl.sqrt(x * x + y * y)
        no_work = surface_divergence(twist, n) * over(mesh, side)
    facets = side if held == "side" else caps
    assert max(errors_with_and_without(V, x**2 * y * z, (0,), facets, no_work)) < 1e-7


@pytest.mark.slow
def test_the_twisting_moment_jumps_across_a_sphere():
    """The inner piece is found from the continuity of the bending moment and Kirchhoff's shear."""
    point, (p, q) = sympy.Matrix(sympy.symbols("x y z")), sympy.symbols("p q")
    square = point.dot(point)
    outside = (1 - square) ** 2 * point[0] * point[1]
    inside = outside + (4 * square - 1) ** 2 * (p + q * square) * point[0] * point[1]
    n = point / sympy.sqrt(square)
    tangential, moments = sympy.eye(3) - n * n.T, sympy.hessian(inside - 8 * outside, point)
    shear = (sympy.Matrix([moments.trace()]).jacobian(point) * n)[0]
    shear += (tangential * (tangential * moments * n).jacobian(point)).trace()
    on_sphere = dict(zip(point, sympy.Matrix([1, 2, 2]) / 6, strict=True))
    jumps = [jump.subs(on_sphere) for jump in (n.dot(moments * n), shear)]
    inside = inside.subs(sympy.solve(jumps, [p, q]))

    part = parts.ball(0.5, core=0.5, options={"Mesh.OptimizeNetgen": 1})
    mesh = part.curved(8)
    V = cm.functionspace(mesh, basix_cm.ufl.element("tetrahedron"), interfaces=part.surfaces[1][1])
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    region = ufl.Measure("dx", mesh, subdomain_data=part.cell_tags)
    inside, outside = (sympy.lambdify(point, f, {})(*x) for f in (inside, outside))
    pieces = [(1, inside, region(2)), (8, outside, region(3))]
    a = sum(c * inner(grad(grad(u)), grad(grad(v))) * d for c, _, d in pieces)
    L = sum(c * div(grad(div(grad(f)))) * v * d for c, f, d in pieces)
    uh = cm.LinearProblem(a, L, [cm.clamped(V)]).solve()
    assert np.hypot(*(norm(grad(grad(uh - f)), d) for _, f, d in pieces)) < 2e-6
