"""Periodic spaces, against Fourier's eigenvalues."""

from itertools import product

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.mesh import GhostMode
from known import kuhn_grid
from meshes import (
    box,
    derivatives,
    energy,
    from_arrays,
    norm,
    plate,
    random_function,
    rotation,
    space,
    wall,
)
from ufl import dS, ds, dx, grad, jump

import basix_cm
from basix_cm import fem as cm


def periodic(mesh, translations, smoothness=1, degree=None, shape=None, **keywords):
    element = basix_cm.ufl.element(mesh.basix_cell(), degree, smoothness, shape)
    return cm.functionspace(mesh, element, periodic=translations, **keywords)


def cell(dim, n, decimals=16, **options):
    """A sheared and turned lattice cell, whose sides are crumpled alike."""
    points, cells = kuhn_grid(dim, n)
    phases = 2 * np.pi * points
    points = points + 0.15 / n * np.sin(phases[:, ::-1] + 1) * np.cos(phases + 0.3)
    lattice = (np.eye(dim) + np.triu(np.full((dim, dim), 0.2), 1)) @ rotation(dim)
    return from_arrays(np.round(points @ lattice, decimals), cells, **options), lattice


def fourier_eigenvalues(lattice, count):
    waves = np.array(list(product(range(-3, 4), repeat=len(lattice)))) @ np.linalg.inv(lattice).T
    return np.sort(np.sum((2 * np.pi * waves) ** 2, axis=1) ** 2)[:count]


@pytest.mark.parametrize(
    ("dim", "n", "smoothness", "decimals"),
    [(1, 2, 2, 16), (2, 2, 1, 16), (2, 3, 2, 8), (3, 2, 1, 16), (3, 2, 1, 8)],
)
def test_any_function_is_smooth_across_the_seams(dim, n, smoothness, decimals):
    mesh, lattice = cell(dim, n, decimals)
    u = random_function(periodic(mesh, lattice, smoothness))
    for order in range(smoothness + 1):
        assert norm(jump(derivatives(u, order)), dS) < 1e-11 * norm(derivatives(u, order))
    # The same by points, which knows nothing of seams.
    corner = 0.15 / n * np.sin(1) * np.cos(0.3) * lattice.sum(axis=0)
    slopes = u.eval([corner, *(corner + lattice)], derivative=np.eye(dim, dtype=int)[0])
    assert np.ptp(slopes) < 10.0 ** (4 - min(decimals, 14)) * norm(grad(u))


def test_ties_between_frames_do_not_tip_on_a_uniform_box():
    mesh = box(3, 2, move=lambda x: 0.1 + 0.7 * x / 3)
    u = random_function(periodic(mesh, 0.7 / 3 * np.eye(3)))
    assert norm(jump(grad(u)), dS) < 1e-11 * norm(grad(u))


@pytest.mark.parametrize(
    ("dim", "n", "degree", "count"), [(1, 6, 9, 5), (2, 4, 8, 9), (3, 2, 9, 7)]
)
def test_eigenvalues_and_their_multiplicities(dim, n, degree, count):
    mesh, lattice = cell(dim, n, ghost=GhostMode.none)
    V = periodic(mesh, lattice, degree=degree)
    values, _ = cm.EigenProblem(energy(V), energy(V, 0)).solve(count)
    assert values == pytest.approx(fourier_eigenvalues(lattice, count), rel=1e-7, abs=1e-8)


def test_a_hexagon():
    angles = np.pi / 3 * np.arange(6)
    corners = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    mesh = from_arrays(corners, [[i, (i + 1) % 6, 6] for i in range(6)])
    mesh.topology.create_entities(1)
    sides = corners[:3] + corners[1:4]
    V = periodic(dolfinx.mesh.refine(mesh)[0], sides, degree=9)
    values, _ = cm.EigenProblem(energy(V), energy(V, 0)).solve(7)
    assert values == pytest.approx(fourier_eigenvalues(sides[:2], 7), rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_a_channel_has_conditions_on_its_walls_only(method):
    mesh = box(
        2, 6, move=lambda x: x + 0.03 * np.sin(2 * np.pi * x[:, :1]) * np.sin(np.pi * x[:, 1:])
    )
    V, (x, y) = periodic(mesh, [(1, 0)], degree=8, shape=(2,)), ufl.SpatialCoordinate(mesh)
    wave = ufl.sin(2 * np.pi * x + 1) * ufl.sin(np.pi * y)
    exact = ufl.as_vector([wave, 2 * wave])
    L = (5 * np.pi**2) ** 2 * ufl.dot(exact, ufl.TestFunction(V)) * dx
    uh = cm.LinearProblem(energy(V), L, [cm.simply_supported(V)], method=method).solve()
    assert norm(uh - exact) < 1e-8


def test_ds_leaves_the_seam_out_and_dS_takes_it_in():
    mesh = box(2, 2)
    one, x = cm.Function(periodic(mesh, [(1, 0)])), ufl.SpatialCoordinate(mesh)
    one.interpolate(1)
    right = dolfinx.mesh.meshtags(mesh, 1, np.sort(wall(mesh, 0, 1)), 1)
    inside = cm.integrate(1 * dS(mesh))
    found = [
        one * ds,
        one * dS,
        one * ds(1, subdomain_data=right),
        one * dS(1, subdomain_data=right),
    ]
    assert [cm.integrate(form) for form in found] == pytest.approx([2, inside + 1, 1, 1])
    assert cm.integrate(one * jump(x[0]) * dS) == pytest.approx(-1)


def test_a_continuous_beam_over_supports_that_repeat():
    """The seam is an interface, with a step in stiffness and a support."""
    mesh = box(2, 4)
    steps = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] == 0.5)
    seam, x = wall(mesh, 0, 0), ufl.SpatialCoordinate(mesh)[0]
    V = periodic(mesh, np.eye(2), interfaces=np.r_[steps, seam])
    stiffness = ufl.conditional(x < 0.5, 1, 3)
    a = stiffness * energy(V).integrals()[0].integrand() * dx
    uh = cm.LinearProblem(a, ufl.TestFunction(V) * dx, [cm.simply_supported(V, seam)]).solve()
    # The moment is continuous, and the curvature has the mean zero.
    assert norm(stiffness * uh.dx(0, 0) - (x * (x - 1) / 2 + 1 / 12)) < 1e-11


def test_bad_periods():
    mesh, element = box(2, 2), basix_cm.ufl.element("triangle")
    V, Q = periodic(mesh, np.eye(2)), dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    across = periodic(mesh, [(1, 0)])
    (u, p), (v, q) = (
        f(ufl.MixedFunctionSpace(V, Q)) for f in (ufl.TrialFunctions, ufl.TestFunctions)
    )
    for message, call in {
        "no partner": lambda: periodic(box(2, 3, 0.2, walls=True), [(1, 0)]),
        "two cells across": lambda: cm.functionspace(box(2, 1), element, periodic=[(1, 0)]),
        "no boundary": lambda: cm.clamped(V),
        "periodic seam": lambda: cm.clamped(across, wall(mesh, 0, 0)),
        "different periods": lambda: cm.integrate(cm.Function(V) * cm.Function(across) * dx),
        "not periodic": lambda: cm.assemble_matrix((u * v + p * q) * dx),
        "singular": lambda: plate(V, []).solve(),
    }.items():
        with pytest.raises((ValueError, RuntimeError), match=message):
            call()
    assert periodic(mesh, []).dim == space(mesh).dim
