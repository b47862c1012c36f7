import basix.ufl
import dolfinx
import numpy as np
import pytest
import sympy
import ufl
from meshes import (
    COMM,
    box,
    derivatives,
    energy,
    norm,
    plate,
    polynomial,
    random_function,
    slanted,
    space,
)

import basix_cm
from basix_cm import fem as cm


@pytest.mark.parametrize(
    ("dim", "n", "smoothness", "degree"),
    [
        (1, 4, 2, 6),
        (2, 3, 0, 3),
        (2, 3, 1, 5),
        (2, 3, 1, 7),
        (2, 3, 2, 9),
        (2, 2, 3, 14),
        (3, 2, 1, 9),
        (3, 1, 1, 11),
        (3, 1, 2, 17),
    ],
)
def test_jumps_vanish_to_order_m_and_no_higher(dim, n, smoothness, degree):
    u = random_function(space(slanted(dim, n, walls=True), smoothness, degree))
    for order in range(smoothness + 2):
        tensor = derivatives(u, order)
        jump = norm(ufl.jump(tensor), ufl.dS) / norm(tensor("+"), ufl.dS)
        assert jump < 1e-11 if order <= smoothness else jump > 0.1


def test_every_kind_of_element_gives_the_same_space():
    mesh, raw = slanted(2, 2), basix_cm.create_element("triangle", 6)
    wrapped, ours = basix.ufl.wrap_element(raw), basix_cm.ufl.element("triangle", 6)
    for element in (
        raw,
        wrapped,
        basix.create_custom_element(**basix_cm.custom_element_args("triangle", 6)),
    ):
        assert cm.functionspace(mesh, element).ufl_element() == ours
    assert (
        cm.functionspace(mesh, basix.ufl.blocked_element(wrapped, (2,))).dim
        == 2 * space(mesh, 1, 6).dim
    )


def test_one_element_serves_two_meshes():
    element = basix_cm.ufl.element("triangle")
    small, large = (
        cm.functionspace(box(2, 3, 0.2, move=lambda x, s=s: s * x), element) for s in (1, 2)
    )
    problems = plate(small), plate(large)
    assert problems[1].solve().eval([1, 1]) == pytest.approx(
        16 * problems[0].solve().eval([0.5, 0.5]), rel=1e-11
    )


def test_a_moved_mesh_never_meets_a_stale_basis():
    V = space(box(2, 3))
    problem = plate(V)
    u = problem.solve()
    before = cm.integrate(u * ufl.dx)
    V.mesh.geometry.x[:] *= 2
    for stale in (
        problem.solve,
        u.to_lagrange,
        lambda: u.eval([0.5, 0.5]),
        lambda: u.interpolate(1.0),
        lambda: cm.clamped(V),
        lambda: cm.integrate(u * ufl.dx),
        lambda: cm.assemble_matrix(energy(V)),
    ):
        with pytest.raises(RuntimeError, match="has changed"):
            stale()
    assert cm.integrate(plate(space(V.mesh)).solve() * ufl.dx) == pytest.approx(
        64 * before, rel=1e-11
    )


@pytest.mark.parametrize(
    ("kind", "dim", "sizes"),
    [(kind, 2, (4, 8)) for kind in ("callable", "ufl", "sympy", "stock", "other mesh")]
    + [(kind, 3, (2, 4)) for kind in ("callable", "sympy")],
)
def test_interpolation_has_optimal_order(kind, dim, sizes):
    errors = []
    for n in sizes:
        u = cm.Function(space(slanted(dim, n)))
        mesh, degree = u.function_space.mesh, u.ufl_element().degree
        x = ufl.SpatialCoordinate(mesh)
        exact = source = ufl.sin(2 * x[0] + x[dim - 1])
        if kind in ("callable", "stock"):
            source = lambda x: np.sin(2 * x[0] + x[dim - 1])  # noqa: E731
        if kind == "sympy":
            source = sympy.sin(2 * sympy.Symbol("x") + sympy.Symbol("xyz"[dim - 1]))
        if kind == "stock":
            stock = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
            stock.interpolate(source)
            source = stock
        if kind == "other mesh":
            source = cm.Function(space(slanted(dim, n + 1), degree=degree + 1))
            y = ufl.SpatialCoordinate(source.function_space.mesh)
            source.interpolate(ufl.sin(2 * y[0] + y[dim - 1]))
        u.interpolate(source)
        errors.append(norm(u - exact, ufl.dx(degree=2 * degree + 4)))
    assert np.log2(errors[0] / errors[1]) > 0.9 * (degree + 1)


@pytest.mark.parametrize(
    ("dim", "smoothness", "shape"), [(1, 1, None), (2, 1, (2, 2)), (2, 2, None), (3, 1, (2,))]
)
def test_to_lagrange_and_back_is_exact(dim, smoothness, shape):
    u = random_function(space(slanted(dim, 2), smoothness, shape=shape))
    stored, back = u.to_lagrange(), cm.Function(u.function_space)
    back.interpolate(stored)
    assert norm(stored - u) < 1e-12 * norm(u)
    assert norm(back - u) < 1e-11 * norm(u)


def test_results_survive_a_file(tmp_path):
    u = plate(space(slanted(2, 3))).solve()
    u.name, stored = "deflection", tmp_path / "values.npy"
    lagrange = u.to_lagrange()
    np.save(stored, lagrange.x.array)
    fresh = dolfinx.fem.Function(dolfinx.fem.functionspace(u.function_space.mesh, ("Lagrange", 5)))
    fresh.x.array[:] = np.load(stored)
    restarted = cm.Function(space(u.function_space.mesh))
    restarted.interpolate(fresh)
    assert norm(restarted - u) < 1e-13 * norm(u)
    assert lagrange.name == "deflection"


def test_eval_gives_any_derivative_at_each_ranks_own_points():
    u = cm.Function(space(box(2, 3, 0.2), shape=(2,)))
    u.interpolate(lambda x: [x[0] ** 3 * x[1] ** 2, x[1]])
    x, y = np.random.default_rng(COMM.rank).uniform(size=(2, 5 * (COMM.rank != 1)))
    points = np.column_stack([x, y])
    assert u.eval(points) == pytest.approx(np.column_stack([x**3 * y**2, y]), abs=1e-13)
    slopes = u.eval(np.column_stack([x, y, 0 * x]), derivative=(0, 1, 0))
    assert slopes == pytest.approx(np.column_stack([2 * x**3 * y, y**0]), abs=1e-12)
    assert u.eval([[1, 1], [0, 0]], derivative=(3, 2))[:, 0] == pytest.approx(12, rel=1e-7)


def test_eval_in_given_cells_equals_stock():
    u = random_function(space(slanted(3, 2)))
    mesh = u.function_space.mesh
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    points = np.array([0.1, 0.2, 0.3, 0.4]) @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    assert u.eval(points, cells) == pytest.approx(
        u.to_lagrange().eval(points, cells)[:, 0], abs=1e-11
    )


def test_vector_sympy_and_copy():
    (s, t), u = sympy.symbols("s t"), cm.Function(space(slanted(2, 2), shape=(2,)))
    u.interpolate(sympy.Matrix([s * t**3, 2]), symbols=(s, t))
    x, twin = ufl.SpatialCoordinate(u.function_space.mesh), u.copy()
    u.interpolate([polynomial(u.function_space.mesh, 5), u[0]])
    assert norm(twin - ufl.as_vector([x[0] * x[1] ** 3, 2])) < 1e-13
    assert norm(u[1] - twin[0]) < 1e-13
