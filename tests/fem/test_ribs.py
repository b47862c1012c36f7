"""`dS` and `dP` terms that reach a curved facet with conditions."""

import numpy as np
import parts
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from known import slow
from meshes import derivatives, energy, finely, manufactured, norm, space, traces
from ufl import avg, dx

import basix_cm
from basix_cm import fem as cm


def measure(name, mesh, entity_dim, marker):
    entities = locate_entities(mesh, entity_dim, marker)
    return ufl.Measure(name, mesh, 1, subdomain_data=meshtags(mesh, entity_dim, entities, 1))


def ribbed(dim=2, height=0.3, size=0.4, **options):
    """The unit disc or ball, and the measure of its section y = height."""

    def draw(occ):
        body = occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addSphere(0, 0, 0, 1)
        occ.rotate([(dim, body)], 0, 0, 0, *np.eye(3)[2 * (dim == 2)], np.pi / 2)
        corner, sides = (-2, height, -2 * (dim == 3)), [4] * dim
        above = (occ.addRectangle if dim == 2 else occ.addBox)(*corner, *sides)
        cap, _ = occ.intersect(occ.copy([(dim, body)]), [(dim, above)])
        occ.fragment([(dim, body)], cap)

    part = parts.part(dim, draw, [parts.onto_sphere()], size, **options)

    def on_section(x):
        return np.isclose(x[1], height)

    def onto_section(x):
        return x * [[1], [0], [1]] + [[0], [height], [0]]

    flat = [(onto_section, locate_entities(part.mesh, dim - 1, on_section))]
    mesh = cm.curve(part.mesh, part.surfaces + flat, 8)
    return mesh, measure("dS", mesh, dim - 1, on_section)


def beam(u, v, order=2):
    return 10 * avg(u.dx(*[0] * order)) * avg(v.dx(*[0] * order))


def ritz_centre(degree=7):
    """The clamped disc with a beam along y = 0, from (1 - r²)² x^2i |y|^j on its upper half."""
    Polynomial = np.polynomial.polynomial
    r, weights = np.polynomial.legendre.leggauss(60)
    radius, angle = np.meshgrid((r + 1) / 2, np.pi * (r + 1) / 2)
    at = (radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()
    area = (np.outer(weights, weights) * radius * np.pi / 2).ravel()
    bubble = np.zeros((5, 5))
    bubble[::2, ::2] = [[1, -2, 1], [-2, 2, 0], [1, 0, 0]]
    powers = [(i, j) for i in range(0, 2 * degree, 2) for j in range(2 * degree - i) if j != 1]
    basis = [np.pad(bubble, ((i, 0), (j, 0))) for i, j in powers]

    def table(i, j, x, y):
        slopes = (Polynomial.polyder(Polynomial.polyder(c, i), j, axis=1) for c in basis)
        return np.array([Polynomial.polyval2d(x, y, c) for c in slopes])

    rows = [table(2 - j, j, *at) * np.sqrt(area * (1 + j % 2)) for j in range(3)]
    triangle = np.linalg.qr(np.hstack([*rows, table(2, 0, r, 0 * r) * np.sqrt(10 * weights)]).T)[1]
    return scipy.linalg.cho_solve((triangle, False), table(0, 0, *at) @ area)[0]


@pytest.mark.parametrize(("sign", "declared"), [(1, False), (-1, True)])
def test_a_clamped_edge_clamps_a_beam(sign, declared):
    mesh, rib = ribbed(height=0.0)
    interfaces = rib.subdomain_data().indices if declared else None
    V = cm.functionspace(mesh, basix_cm.ufl.element("triangle"), interfaces=interfaces)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = energy(V) + beam(u, v) * rib
    uh = cm.LinearProblem(sign * a, sign * v * dx, [cm.clamped(V)]).solve()
    assert uh.eval([0, 0]) == pytest.approx(ritz_centre(), rel=1e-5)


@pytest.mark.parametrize(
    ("dim", "smoothness", "given", "bound"),
    [
        (2, 1, (0, 1), 2e-3),
        (2, 1, (0,), 2e-3),
        (2, 2, (0, 1, 2), 1e-6),
        slow(2, 2, (0,), 1e-6),
        slow(3, 1, (0, 1), 1e-5),
    ],
)
def test_a_slanted_rib_meets_any_data(dim, smoothness, given, bound):
    mesh, rib = ribbed(dim, size=0.4 * (dim - 1))
    V, x = space(mesh, smoothness), ufl.SpatialCoordinate(mesh)
    u, v, size = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh, 2.0)
    exact = size * ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[dim - 1])
    a, L = manufactured(V, exact)
    zero_at_ends = (3 + x[0]) * v + len(given[1:]) * x[0] * v.dx(0)
    a += beam(u, v, smoothness + 1) * rib + energy(V, 0)
    L += (beam(exact, v, smoothness + 1) + avg(zero_at_ends.dx(0))) * rib + exact * v * dx
    problem = cm.LinearProblem(a, finely(L, V), [cm.dirichletbc(V, traces(exact, mesh, given))])
    size.value = 1.0
    assert norm(derivatives(problem.solve() - exact, smoothness + 1)) < bound


def test_a_rib_keeps_the_matrix_symmetric_and_definite():
    mesh, rib = ribbed(comm=parts.MPI.COMM_SELF)
    V = space(mesh)
    a = 1e-3 * energy(V) + beam(ufl.TrialFunction(V), ufl.TestFunction(V)) * rib
    matrix = cm.ReducedSystem(V, [cm.clamped(V)]).matrix(a)[:, :]
    matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert np.abs(matrix - matrix.T).max() < 1e-12 < scipy.linalg.eigvalsh(matrix)[0]


def test_a_nonlinear_rib():
    mesh, rib = ribbed()
    V, (x, y) = space(mesh), ufl.SpatialCoordinate(mesh)
    uh, v, exact = cm.Function(V), ufl.TestFunction(V), ufl.sin(x + y)

    def moment(u):
        return u.dx(0, 0) + u.dx(0, 0) ** 3

    a, L = manufactured(V, exact)
    F = ufl.action(a, uh) - L + avg(moment(uh) * v.dx(0, 0) - moment(exact).dx(0, 0) * v) * rib
    bcs = [cm.dirichletbc(V, traces(exact, mesh, (0, 1)))]
    cm.NonlinearProblem(finely(F, V), uh, bcs=bcs).solve()
    assert norm(derivatives(uh - exact, 2)) < 1e-4


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_point_loads_on_a_curved_wall_do_nothing(dim):
    mesh = (parts.disc() if dim == 2 else parts.ball()).curved()
    V = space(mesh)
    v = ufl.TestFunction(V)
    on_wall = measure("dP", mesh, 0, lambda x: np.linalg.norm(x, axis=0) > 0.99)
    uh = cm.LinearProblem(energy(V), v * dx + (v + v.dx(0)) * on_wall, [cm.clamped(V)]).solve()
    assert uh.eval([0] * dim) == pytest.approx(1 / (8 * dim * (dim + 2)), rel=1e-8)


def test_a_shell_on_curved_facets_is_refused():
    part = parts.ball(0.5, core=0.5, options={"Mesh.OptimizeNetgen": 1})
    mesh = part.curved(2)
    V, shell = space(mesh), meshtags(mesh, 2, np.sort(part.surfaces[1][1]), 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = energy(V) + beam(u, v) * ufl.dS(1, subdomain_data=shell)
    with pytest.raises(NotImplementedError, match="layer of cells"):
        cm.LinearProblem(a, v * dx)
