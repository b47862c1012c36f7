"""The factorisation of dense blocks, against the product with the same matrix in PETSc."""

import numpy as np
import pytest
import ufl
from meshes import box, wall
from ufl import dS, dx, grad, inner, jump

import basix_cm
from basix_cm import fem as cm
from basix_cm.fem._solvers import cholesky
from basix_cm.fem._solvers.failures import NotDefinite


def matrices(mesh, mass=1.0, jumps=False):
    """The same scaled matrix, in dense blocks and in compressed rows."""
    V = cm.functionspace(mesh, basix_cm.ufl.element(mesh.topology.cell_name()))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(grad(u)), grad(grad(v))) + mass * u * v) * dx
    if jumps:
        a += inner(jump(grad(grad(u))), jump(grad(grad(v)))) * dS
    found = []
    for method in ("iterative", "direct"):
        problem = cm.LinearProblem(a, v * dx, [cm.clamped(V, wall(mesh, 0, 0))], method=method)
        problem._solver.operator.assemble()
        found.append(problem._solver.operator.matrix)
    return found


@pytest.mark.parametrize(
    ("width", "shift", "options"),
    [(192, 0.0, {}), (20, 0.5, {"jumps": True}), (1000, 0.0, {"mass": 0.0})],
)
def test_the_residual_is_rounding(width, shift, options, monkeypatch):
    monkeypatch.setattr(cholesky, "_WIDTH", width)
    blocks, rows = matrices(box(3, 2, 0.15), **options)
    unknowns = rows.rows
    right = np.array([rows.multiply(x) + shift * x for x in map(unknowns.random, range(3))])
    for b, x in zip(right, cholesky.Cholesky(blocks, shift).solve(right), strict=True):
        assert unknowns.norm(rows.multiply(x.copy()) + shift * x - b) < 1e-13 * unknowns.norm(b)


def test_an_indefinite_matrix_is_refused_on_every_rank():
    blocks, _ = matrices(box(3, 1), mass=-1e3)
    with pytest.raises(NotDefinite):
        cholesky.Cholesky(blocks)
