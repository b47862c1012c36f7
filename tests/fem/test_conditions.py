import dolfinx
import numpy as np
import pytest
import ufl
from meshes import (
    CREASED,
    box,
    derivatives,
    energy,
    facets,
    norm,
    normal_derivatives,
    plate,
    polylaplacian,
    polynomial,
    random_function,
    rotation,
    slanted,
    space,
    turn,
    unknowns,
    wall,
)
from ufl import div, dot, grad

from basix_cm import fem as cm

NOISE_IS_EXPECTED = pytest.mark.filterwarnings("ignore:In double precision, the boundary data")


@CREASED
@pytest.mark.parametrize("walls", [False, True], ids=["flat", "crumpled"])
@pytest.mark.parametrize(
    ("dim", "n", "smoothness", "degree", "tolerance"),
    [
        (1, 3, 2, 6, 1e-12),
        (2, 4, 1, 5, 1e-12),
        (2, 3, 1, 7, 1e-12),
        (2, 3, 2, 9, 1e-11),
        (3, 2, 1, 9, 1e-11),
        pytest.param(3, 1, 2, 17, 1e-7, marks=[pytest.mark.slow, NOISE_IS_EXPECTED]),
    ],
)
def test_clamped_data_recovers_a_polynomial(dim, n, smoothness, degree, tolerance, walls):
    V = space(slanted(dim, n, walls=walls), smoothness, degree)
    exact = polynomial(V.mesh, degree)
    bc = cm.dirichletbc(V, normal_derivatives(exact, V.mesh, smoothness))
    uh = plate(V, [bc], polylaplacian(exact, smoothness + 1)).solve()
    # Nearly flat creases amplify the rounding of the data.
    assert norm(uh - exact) < tolerance * (100 if walls else 1) * norm(exact)


@pytest.mark.parametrize("dim", [2, 3])
def test_xy_is_recovered(dim):
    V = space(slanted(dim, 2))
    x = ufl.SpatialCoordinate(V.mesh)
    bc = cm.dirichletbc(V, (lambda x: x[0] * x[1], dot(grad(x[0] * x[1]), ufl.FacetNormal(V.mesh))))
    assert norm(plate(V, [bc], dolfinx.fem.Constant(V.mesh, 0.0)).solve() - x[0] * x[1]) < 1e-12


@CREASED
@pytest.mark.parametrize(
    ("dim", "smoothness", "given"),
    [
        (2, 1, (0,)),
        (2, 1, (1,)),
        (2, 2, (0, 2)),
        (2, 2, (1,)),
        (2, 2, (0, 1)),
        (3, 1, (0,)),
        (3, 1, (1,)),
        (3, 1, (0, 1)),
    ],
)
@pytest.mark.parametrize("walls", [False, True], ids=["flat", "crumpled"])
def test_free_space_is_exactly_the_kernel_of_the_traces(dim, smoothness, given, walls):
    """A projection onto the constrained space has zero traces, and loses nothing else."""
    V = space(slanted(dim, 4 - dim, walls=walls), smoothness)
    u, v, target = ufl.TrialFunction(V), ufl.TestFunction(V), random_function(V)
    bc = cm.dirichletbc(V, [0 if j in given else None for j in range(smoothness + 1)])
    problem = cm.LinearProblem(u * v * ufl.dx, target * v * ufl.dx, bcs=[bc])
    found, before, trial, test = (
        normal_derivatives(w, V.mesh, smoothness) for w in (problem.solve(), target, u, v)
    )
    for j in range(smoothness + 1):
        ratio = norm(found[j], ufl.ds) / norm(before[j], ufl.ds)
        assert ratio < 1e-9 if j in given else ratio > 1e-2
    if V.mesh.comm.size == 1 and not walls:
        traces = cm.assemble_matrix(sum(trial[j] * test[j] / 100**j for j in given) * ufl.ds)[:, :]
        scale = cm.assemble_matrix(u * v * ufl.dx).getDiagonal().array ** -0.5
        values = np.linalg.eigvalsh(traces * np.outer(scale, scale))
        assert unknowns(problem) == np.sum(values < 1e-12 * values[-1])


def test_value_alone_with_the_natural_term_converges_at_full_order():
    errors = []
    for n in (16, 32):
        V = space(box(2, n, 0.15))
        x, normal = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
        exact = ufl.cos(4 * ufl.pi * x[0]) * ufl.cos(4 * ufl.pi * x[1])
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        L = polylaplacian(exact, 2) * v * ufl.dx + div(grad(exact)) * dot(grad(v), normal) * ufl.ds
        a = div(grad(u)) * div(grad(v)) * ufl.dx
        uh = cm.LinearProblem(a, L, bcs=[cm.dirichletbc(V, (exact, None))]).solve()
        errors.append([norm(derivatives(uh - exact, j)) for j in range(3)])
    assert np.all(np.log2(np.divide(*errors)) > [5.8, 4.8, 3.8])


def test_smooth_data_converges_at_full_order_in_3d():
    errors = []
    for n in (1, 2):
        V = space(slanted(3, n))
        x = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.sin(2 * x[0] + x[1] - x[2])
        bc = cm.dirichletbc(V, normal_derivatives(exact, V.mesh, 1))
        errors.append(norm(plate(V, [bc], 36 * exact).solve() - exact))
    assert np.log2(errors[0] / errors[1]) > 9


def test_sliding_edges_are_planes_of_symmetry():
    V = space(box(2, 4, 0.1, move=lambda x: x @ turn(20) / 2), degree=8)

    def edges(at):
        return np.concatenate(
            [facets(V.mesh, lambda x, i=i: np.isclose(turn(20)[i] @ x[:2], at)) for i in (0, 1)]
        )

    uh = plate(
        V, [cm.simply_supported(V, edges(0)), cm.dirichletbc(V, (None, 0), edges(0.5))]
    ).solve()
    assert uh.eval([0.5, 0.5] @ turn(20)) == pytest.approx(0.004062352661, rel=1e-7)


def test_data_is_read_on_the_boundary_only_and_at_each_solve():
    V = space(box(2, 3, 0.2))
    level, tilt = dolfinx.fem.Constant(V.mesh, 1.0), [0.0]

    def value(x):
        on_boundary = np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-14
        return np.where(on_boundary, level.value + tilt[0] * x[0], np.nan)

    slope = dolfinx.fem.Constant(V.mesh, 0.0)
    bc = cm.dirichletbc(V, (value, slope * ufl.FacetNormal(V.mesh)[0]))
    problem = plate(V, [bc], dolfinx.fem.Constant(V.mesh, 0.0))
    assert problem.solve().eval([0.3, 0.6]) == pytest.approx(1, abs=1e-13)
    level.value, slope.value, tilt[0] = 2, 3, 3
    assert problem.solve().eval([0.3, 0.6]) == pytest.approx(2.9, abs=1e-12)


def test_the_last_condition_holds_and_the_value_wins_at_corners():
    V = space(box(2, 8, 0.2))
    bcs = [cm.clamped(V), cm.dirichletbc(V, (0, 1), wall(V.mesh, 1, 1))]
    stream = plate(V, bcs, dolfinx.fem.Constant(V.mesh, 0.0)).solve()
    assert norm(stream, ufl.ds) < 1e-14
    assert stream.eval([[0.4, 1], [0.4, 0]], derivative=(0, 1)) == pytest.approx([1, 0], abs=1e-12)
    velocity = ufl.curl(stream)
    assert norm(div(velocity)) < 1e-13
    assert norm(ufl.jump(velocity), ufl.dS) < 1e-12 * norm(velocity)


@pytest.mark.parametrize("dim", [2, 3])
def test_each_component_has_its_own_conditions(dim):
    mesh = slanted(dim, 2)
    V, W = space(mesh), space(mesh, shape=(2,))
    x = ufl.SpatialCoordinate(mesh)
    bcs = [
        cm.dirichletbc(W, ((0, 7), None)),
        cm.clamped(W.sub(0)),
        cm.dirichletbc(W.sub(1), (x[0] ** 2,)),
    ]
    uh = cm.LinearProblem(
        energy(W), dot(ufl.as_vector([1, 2]), ufl.TestFunction(W)) * ufl.dx, bcs=bcs
    ).solve()
    parts = plate(V).solve(), plate(V, [cm.dirichletbc(V, (x[0] ** 2,))], 2.0).solve()
    for component, part in zip(uh, parts, strict=True):
        assert norm(component - part) < 1e-11 * norm(part)


def test_point_supports_and_a_point_load_twist_a_plate():
    """With three corners held, a force P on the fourth gives u = P x y / 2."""
    V = space(box(2, 3, 0.2))
    x, tip = ufl.SpatialCoordinate(V.mesh), cm.point_measure(V.mesh, [[1, 1]])
    bcs = [cm.point_support(V, [[0, 0], [1, 0], [0, 1]], 0.25 * x[0])]
    uh = cm.LinearProblem(energy(V), 3 * ufl.TestFunction(V) * tip, bcs=bcs).solve()
    assert norm(uh - 1.5 * x[0] * x[1] - 0.25 * x[0]) < 1e-12


def test_point_load_inside_a_cell_of_a_beam():
    V = space(box(1, 3))
    load = ufl.TestFunction(V) * cm.point_measure(V.mesh, [[0.5]])
    uh = cm.LinearProblem(energy(V), load, bcs=[cm.clamped(V, wall(V.mesh, 0, 0))]).solve()
    assert uh.eval([1.0]) == pytest.approx(5 / 48, rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("values", [(0,), (0, 0), (None, 0)])
def test_rounded_coordinates_do_not_lock_a_flat_wall(dim, values):
    def solve(digits, **options):
        def move(x):
            return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(x @ rotation(dim) + 0.7)

        V = space(box(dim, 6 if dim == 2 else 2, 0.2, move=move))
        x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
        bcs = [cm.dirichletbc(V, values, **options)]
        problem = cm.LinearProblem(energy(V) + energy(V, 0), x[0] * v * ufl.dx, bcs=bcs)
        return norm(problem.solve()), unknowns(problem)

    exact = solve(17)
    assert solve(7) == (pytest.approx(exact[0], rel=1e-5), exact[1])
    assert solve(4, tolerance=0.02) == (pytest.approx(exact[0], rel=1e-2), exact[1])
    assert solve(5) == (pytest.approx(exact[0], rel=1e-3), exact[1])
    with pytest.warns(UserWarning, match="tolerance="):
        assert solve(7, tolerance=0)[1] < exact[1]


def test_a_crease_that_could_be_rounding_is_not_guessed():
    V = space(box(2, 4, move=lambda x: x + 1e4 + 2e-3 * np.abs(x[:, ::-1] - 0.5)))
    with pytest.raises(ValueError, match="tolerance="):
        plate(V)
    creased, flat = (unknowns(plate(V, [cm.clamped(V, tolerance=t)])) for t in (1e-6, 1e-2))
    assert flat == creased + 4


@pytest.mark.filterwarnings("ignore:In double precision, 3D")
def test_data_that_rounding_spoils_is_refused():
    V = space(box(3, 2, move=lambda x: x * [1e-3, 1, 1] @ rotation(3)))
    bc = cm.dirichletbc(V, normal_derivatives(polynomial(V.mesh, 9), V.mesh, 1))
    with pytest.raises(ValueError, match="boundary data is uncertain"):
        plate(V, [bc]).solve()
