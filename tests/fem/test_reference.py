"""The known answers of tests/reference.json."""

import dolfinx
import numpy as np
import pytest
import ufl
from known import REFERENCE, kuhn_grid, slow
from meshes import (
    COMM,
    box,
    derivatives,
    energy,
    from_arrays,
    norm,
    plate,
    rotation,
    sine_problem,
    space,
    turn,
    unknowns,
    wall,
)

import basix_cm
from basix_cm import fem as cm

ROWS = [row for row in REFERENCE["polyharmonic"]["rows"] if row["dofs"] < 10**5]
CONTINUOUS = {row["what"]: row["value"] for row in REFERENCE["continuous_problems"]}


def kuhn(dim, n):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    return create(COMM, *[n] * dim)


@pytest.mark.parametrize(
    "row",
    [slow(r) if r["k"] == 17 else r for r in ROWS],
    ids=lambda r: "{dim}D-m{m}-n{n}".format(**r),
)
def test_polyharmonic(row):
    V = space(kuhn(row["dim"], row["n"]), row["m"], row["k"])
    degree = 2 * row["k"] + (22 if row["n"] < 3 else 8)
    problem, exact = sine_problem(V, degree)
    error = problem.solve() - exact
    assert (V.dim, unknowns(problem)) == (row["dofs"], row["free"])
    errors = [norm(derivatives(error, j), ufl.dx(degree=degree)) for j in range(row["m"] + 2)]
    assert errors == pytest.approx(row["errors"], rel=5e-5, abs=0)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "row", REFERENCE["compliance"]["rows"], ids=lambda r: f"{r['dim']}D-{r['bc']}-{'shear' in r}"
)
def test_compliance(row, turned):
    dim = row["dim"]
    matrix = np.array(row.get("shear", np.eye(dim))).T @ (
        rotation(dim, 7) if turned else np.eye(dim)
    )
    if turned:
        mesh = box(dim, row["n"], move=lambda x: x @ matrix, seed=7)
    else:
        mesh = kuhn(dim, row["n"])
        mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ matrix
    V = cm.functionspace(mesh, basix_cm.create_element(mesh.basix_cell()))
    left = dolfinx.mesh.locate_entities_boundary(
        mesh, dim - 1, lambda x: np.isclose(x[:dim].T @ np.linalg.inv(matrix)[:, 0], 0)
    )
    whole = {"clamped": cm.clamped, "simply supported": cm.simply_supported}
    problem = plate(V, [whole[row["bc"]](V) if row["bc"] in whole else cm.clamped(V, left)])
    assert cm.integrate(problem.solve() * ufl.dx) == pytest.approx(row["value"], rel=5e-8, abs=0)
    assert unknowns(problem) == row["free"]


@pytest.mark.parametrize("degrees", [0, 30])
def test_square_to_six_digits(degrees):
    V = space(box(2, 8, move=lambda x: x @ turn(degrees)), degree=8)
    centre, bcs = [0.5, 0.5] @ turn(degrees), [cm.clamped(V)]
    found = {
        "clamped unit square, load 1, centre": plate(V).solve().eval(centre),
        "simply supported unit square, load 1, centre": plate(V, [cm.simply_supported(V)])
        .solve()
        .eval(centre),
        "clamped unit square, first eigenvalue of the biharmonic operator": cm.EigenProblem(
            energy(V), energy(V, 0), bcs
        ).solve(1)[0],
        "clamped unit square, first buckling load": cm.EigenProblem(
            energy(V), energy(V, 1), bcs
        ).solve(1)[0],
    }
    for what, (value,) in found.items():
        assert value == pytest.approx(CONTINUOUS[what], rel=5e-7, abs=0), what


def test_l_shape_eigenvalue_is_approached_from_above():
    errors = []
    for n in (4, 8, 16):
        points, cells = kuhn_grid(2, n)
        points = 2 * points - 1
        # Grading towards the re-entrant corner makes up for its singularity.
        points *= np.abs(points).max(axis=1, keepdims=True) ** 2
        V = space(from_arrays(points, cells[points[cells].mean(axis=1).min(axis=1) < 0]))
        (value,), _ = cm.EigenProblem(energy(V), energy(V, 0), [cm.clamped(V)]).solve(1)
        errors.append(
            value / CONTINUOUS["clamped L-shape (-1,1)^2 less one quadrant, first eigenvalue"] - 1
        )
    assert 0 < errors[2] < errors[1] / 4 < errors[0] / 16
    assert errors[2] < 2e-3


@pytest.mark.slow
def test_cube_is_approached():
    errors = []
    for n in (2, 3):
        V = space(box(3, n))
        (value,), _ = cm.EigenProblem(energy(V), energy(V, 0), [cm.clamped(V)]).solve(1)
        (centre,) = plate(V).solve().eval([0.5, 0.5, 0.5])
        expected = [
            CONTINUOUS[f"clamped unit cube, {what}"]
            for what in ("first eigenvalue", "load 1, centre")
        ]
        errors.append(np.abs(np.array([value, centre]) / expected - 1))
    assert np.all(errors[1] < np.minimum(errors[0] / 2, 2e-4))


def test_beams():
    V, x = space(box(1, 5, 0.3), degree=4), np.linspace(0, 1, 11)
    assert plate(V).solve().eval(x[:, None]) == pytest.approx(x**2 * (1 - x) ** 2 / 24, abs=1e-15)
    V = space(V.mesh)
    assert plate(V, [cm.clamped(V, wall(V.mesh, 0, 0))]).solve().eval([1.0]) == pytest.approx(
        1 / 8, abs=1e-14
    )
