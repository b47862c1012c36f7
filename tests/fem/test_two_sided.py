"""The matrix of terms on curved interior facets acts as the same terms do without a matrix."""

import dolfinx
import numpy as np
import pytest
import ufl
from meshes import box, energy, space, wall
from ufl import avg, div, dot, dS, dx, grad, inner, jump, sym

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._assembly import two_sided
from basix_cm.fem._assembly.csr import CSRMatrix
from basix_cm.fem._assembly.dense_blocks import DenseBlockMatrix
from basix_cm.fem._assembly.matrices import fill
from basix_cm.fem._problems.system import ReducedSystem
from basix_cm.fem._solvers.operator import Operator


def bent(dim, n):
    """Curved inside, and periodic. The wall x = 0 and the plane x = 1/2 stay flat."""
    straight = box(dim, n)
    element = dolfinx.fem.coordinate_element(straight.topology.cell_type, 2)
    mesh = dolfinx.fem.interpolate_geometry(straight, element)
    x = mesh.geometry.x
    x[:, 1] += 0.1 / n * np.sin(np.pi * n * x[:, 0]) ** 2 * np.sin(np.pi * x[:, 1])
    return mesh


def solid():
    V = space(bent(3, 1), shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    slopes = [grad(w[0].dx(0) + w[1].dx(1)) for w in (u, v)]
    return V, energy(V) + inner(*slopes) * dx, [cm.clamped(V, wall(V.mesh, 0, 0))]


def sixth_order():
    V = space(bent(2, 2), 2)
    return V, energy(V) + energy(V, 2) + energy(V, 1), [cm.simply_supported(V, wall(V.mesh, 0, 0))]


def periodic():
    V = cm.functionspace(bent(2, 3), basix_cm.ufl.element("triangle"), periodic=[(1, 0)])
    return V, energy(V), []


def layered():
    mesh = bent(2, 2)
    middle = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    V = cm.functionspace(mesh, basix_cm.ufl.element("triangle", shape=(2,)), interfaces=middle)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, energy(V) + inner(sym(grad(u)), grad(v)) * dx, [cm.clamped(V, wall(mesh, 0, 0))]


def layered_and_convected():
    V, a, bcs = layered()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, a + inner(grad(div(u)), v.dx(0)) * dx + avg(u[0].dx(1)) * jump(v[1].dx(0)) * dS, bcs


def convected_in_one_component():
    """Only one component has terms on both sides, and another has one on the first."""
    V = space(bent(2, 3), shape=(3,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    inside = inner(u, v) + inner(grad(grad(u[2])), grad(grad(v[2])))
    return V, inside * dx + (jump(u[2].dx(0)) + u[0]("+")) * jump(v[2].dx(0)) * dS, []


def blocks():
    mesh = bent(2, 2)
    W = ufl.MixedFunctionSpace(dolfinx.fem.functionspace(mesh, ("DG", 2, (2,))), space(mesh))
    (p, u), (q, v), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(mesh)
    inside = inner(p, q) + inner(grad(grad(u)), grad(grad(v)))
    between = dot(jump(p), jump(q)) + jump(p, n) * avg(v.dx(0)) + jump(q, n) * avg(u.dx(0))
    return W, inside * dx + between * dS, []


@pytest.mark.parametrize(
    "case",
    [
        solid,
        sixth_order,
        periodic,
        layered,
        layered_and_convected,
        convected_in_one_component,
        blocks,
    ],
)
def test_the_matrix_acts_as_its_terms_do(case, monkeypatch):
    V, a, bcs = case()
    if case is not solid:
        monkeypatch.setattr(two_sided, "_WORTHWHILE", 0)
        monkeypatch.setattr(two_sided, "_MAX_ENTRIES", 300)
    system = ReducedSystem(V, bcs)
    unknowns, bilinear = system._unknowns, system._bilinear(a)
    bilinear.update()
    form, operator = bilinear.form, Operator(bilinear.form, unknowns)
    assert any(two_sided.suits_two_sided(form, i) for i in form.integrals)
    for matrix in CSRMatrix(form, unknowns, unknowns), DenseBlockMatrix(form, unknowns):
        fill(matrix, form)
        operator.scale = np.abs(matrix.diagonal()) ** -0.5
        matrix.scale(operator.scale)
        expected = operator.apply(x := unknowns.random())
        assert unknowns.norm(matrix.multiply(x) - expected) < 1e-11 * unknowns.norm(expected)
    assert len(matrix.values) == 1 + ("convected" in case.__name__)
