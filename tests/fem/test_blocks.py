"""Single and empty blocks of a mixed space, and conditions that UFL does not check."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import energy, norm, plate, slanted, space
from ufl import dx, grad, inner

from basix_cm import fem as cm


@pytest.fixture(scope="module")
def mixed():
    mesh = slanted(2, 2)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(mesh, ("Lagrange", k)) for k in (1, 2, 3)))
    return mesh, ufl.TrialFunctions(W), ufl.TestFunctions(W)


def test_one_block_assembles_as_in_stock_dolfinx(mixed):
    _, (u, p, _), (v, q, _) = mixed
    a = ufl.extract_blocks((u * v + p.dx(0) * v + p * q) * dx)[0][1]
    ours, stock = cm.assemble_matrix(a), dolfinx.fem.petsc.assemble_matrix(fem.form(a))
    stock.assemble()
    assert ours.getSizes() == stock.getSizes()
    assert (ours - stock).norm() < 1e-13 * stock.norm()
    L = ufl.extract_blocks((v + q.dx(1)) * dx)[1]
    expected = fem.assemble_vector(fem.form(L))
    expected.scatter_reverse(dolfinx.la.InsertMode.add)
    found = cm.assemble_vector(L).array
    assert found == pytest.approx(expected.array[: expected.index_map.size_local], abs=1e-13)


def test_one_block_is_a_problem_of_its_own():
    V = space(slanted(2, 2))
    W = ufl.MixedFunctionSpace(V.clone(), V)
    w, z, bcs = ufl.TrialFunctions(W)[1], ufl.TestFunctions(W)[1], [cm.clamped(V)]
    a, expected, u = inner(grad(grad(w)), grad(grad(z))) * dx, plate(V).solve(), cm.Function(V)
    linear = cm.LinearProblem(a, z * dx, bcs)
    nonlinear = cm.NonlinearProblem(ufl.replace(a, {w: u}) - z * dx, u, bcs)
    for problem in (linear, nonlinear):
        assert norm(problem.solve() - expected) < 1e-12 * norm(expected)
    found, whole = (
        cm.EigenProblem(*forms, bcs).solve(1)[0]
        for forms in ((a, w * z * dx), (energy(V), energy(V, 0)))
    )
    assert found == pytest.approx(whole, rel=1e-12)


def test_an_empty_block_is_refused_and_the_advice_works(mixed):
    mesh, (u, p, r), (v, q, s) = mixed
    for L, block in (([v * dx, None], 1), ([None, q * dx], 0), ((v + s) * dx, 1)):
        with pytest.raises(ValueError, match=f"Block row {block} is empty.*ZeroBaseForm"):
            cm.assemble_vector(L)
    with pytest.raises(ValueError, match="Block column 1 is empty"):
        cm.assemble_matrix([[u * v * dx, None], [u * q * dx, None]])
    ones = cm.assemble_matrix((u * v + p * q + r * s) * dx).createVecLeft()
    ones.set(1)
    listed = [v * dx, ufl.ZeroBaseForm((q,)), ufl.ZeroBaseForm((s,))]
    for L in (listed, (v + fem.Constant(mesh, 0.0) * (q + s)) * dx):
        assert cm.assemble_vector(L).dot(ones) == pytest.approx(cm.integrate(1 * dx(mesh)))


@pytest.mark.parametrize("compare", [ufl.eq, ufl.ne])
def test_nested_comparisons_take_only_scalars(mixed, compare):
    k, i = fem.Constant(mixed[0], np.array([0.0, 2.0])), ufl.Index()

    def mean(condition):
        chosen = ufl.conditional(condition, 1, 5) * k[i] * k[i]
        return cm.integrate(chosen * dx) / cm.integrate(k[1] ** 2 * dx)

    for inner_condition in (compare(k[i], 0), compare(k, 2 * k)):
        for condition in (ufl.Not(inner_condition), ufl.And(inner_condition, k[0] < 1)):
            with pytest.raises(ValueError, match="scalars without free indices"):
                mean(condition)
    assert mean(ufl.Not(compare(k[1], 0))) == pytest.approx(1 if compare is ufl.eq else 5)
