"""Meshes that break things: each gives the right answer or an error."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType, GhostMode
from known import kuhn_grid, slow
from meshes import (
    COMM,
    box,
    energy,
    facets,
    from_arrays,
    norm,
    normal_derivatives,
    plate,
    polylaplacian,
    polynomial,
    rotation,
    slanted,
    space,
)

import basix_cm
from basix_cm import fem as cm


def recovery_error(mesh, method="auto"):
    V = space(mesh)
    exact = polynomial(mesh, V.ufl_element().degree)
    bc = cm.dirichletbc(V, normal_derivatives(exact, mesh, 1))
    return norm(plate(V, [bc], polylaplacian(exact, 2), method=method).solve() - exact) / norm(
        exact
    )


@pytest.mark.parametrize(("dim", "method"), [(2, "direct"), (3, "direct"), (3, "iterative")])
@pytest.mark.parametrize(("size", "origin"), [(1e-9, 0), (1e6, 0), (1, 1e6)])
def test_size_and_position_do_not_matter(dim, method, size, origin):
    def centre(size, origin):
        def move(x):
            return size * x @ rotation(dim) + origin

        V = space(box(dim, 2, 0.1, move=move))
        uh = plate(V, [cm.simply_supported(V)], method=method).solve()
        return uh.eval(move(np.full(dim, 0.4)))[0] / size**4

    assert centre(size, origin) == pytest.approx(centre(1, 0), rel=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_aspect_ratio_1000_along_an_axis(dim):
    stretch = np.array([1e-3, 1, 1][:dim])
    assert recovery_error(box(dim, 2, move=lambda x: x * stretch)) < 1e-9


@pytest.mark.filterwarnings("ignore:In double precision")
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("ratio", [30, 1000])
@pytest.mark.parametrize("kind", ["turned", "layer", "sliver"])
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_thin_cells_give_the_answer_or_an_error(dim, ratio, kind, method):
    def move(x):
        if kind == "turned":
            x[:, 0] /= ratio
        elif kind == "layer":
            x[x[:, 0] == 0.5, 0] = 0.5 / ratio
        else:
            x[np.all(x == 0.5, axis=1), 0] = 0.5 / ratio
        return x @ rotation(dim)

    try:
        error, refusal = recovery_error(box(dim, 2, move=move), method), None
    except (ValueError, RuntimeError) as failure:
        refusal = str(failure)
    if refusal is None:
        assert error < 1e-6
    else:
        assert "double precision" in refusal or "did not converge" in refusal
        assert dim == 3 and (ratio == 1000 or method == "iterative")


@pytest.mark.parametrize(("dim", "n", "power"), [(2, 12, 4), (3, 3, 4)])
def test_strong_grading(dim, n, power):
    assert (
        recovery_error(box(dim, n, move=lambda x: x * x.max(axis=1, keepdims=True) ** power)) < 1e-7
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_refined_meshes_and_submeshes(dim):
    coarse = slanted(dim, 4 - dim)
    coarse.topology.create_entities(1)
    fine = dolfinx.mesh.refine(coarse)[0]
    cells = np.arange(fine.topology.index_map(dim).size_local, dtype=np.int32)
    for mesh in (
        fine,
        dolfinx.mesh.uniform_refine(coarse),
        dolfinx.mesh.create_submesh(fine, dim, cells)[0],
    ):
        assert recovery_error(mesh) < 1e-11


@pytest.mark.skipif(COMM.size == 1, reason="needs shared vertices")
def test_ranks_may_differ_in_the_last_bit_but_no_more():
    mesh = box(3, 2)
    noise = np.random.default_rng(COMM.rank).normal(size=mesh.geometry.x.shape)
    mesh.geometry.x[:] += 1e-16 * noise
    assert recovery_error(mesh) < 1e-11
    mesh.geometry.x[:] += 1e-2 * noise
    with pytest.raises(ValueError, match="ranks disagree"):
        space(mesh)


def test_meshes_that_share_a_ufl_domain_are_told_apart():
    points, cells = kuhn_grid(2, 2)
    domain, mine = (
        ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))),
        slice(None if COMM.rank == 0 else 0),
    )
    small, large = (
        dolfinx.mesh.create_mesh(COMM, cells[mine], domain, size * points[mine]) for size in (1, 2)
    )
    u, w = cm.Function(space(small)), cm.Function(space(large))
    stock = dolfinx.fem.Function(dolfinx.fem.functionspace(small, ("P", 2)))
    for function in (u, w, stock):
        function.interpolate(lambda x: x[0] ** 2)
    assert [cm.integrate(f * ufl.dx) for f in (u, w, stock)] == pytest.approx(
        [1 / 3, 16 / 3, 1 / 3]
    )
    V, x = u.function_space, ufl.SpatialCoordinate(small)
    projected = cm.LinearProblem(energy(V, 0), x[0] ** 2 * ufl.TestFunction(V) * ufl.dx).solve()
    u.interpolate(w)
    assert [*u.eval([0.5, 0.5]), *projected.eval([0.5, 0.5])] == pytest.approx([0.25, 0.25])
    for call in (
        lambda: cm.integrate(u * w * ufl.dx),
        lambda: w.interpolate(2 * u),
        lambda: w.interpolate(stock),
    ):
        with pytest.raises(ValueError, match="another mesh"):
            call()


def test_a_slit_is_two_free_edges():
    """Cut halfway along its length, a cantilever's two strips bend on their own."""
    points, cells = kuhn_grid(2, 8)
    on_slit = np.flatnonzero((points[:, 1] == 0.5) & (points[:, 0] > 0.5))
    twins = np.arange(len(points))
    twins[on_slit] = len(points) + np.arange(len(on_slit))
    upper = points[cells].mean(axis=1)[:, 1] > 0.5
    cells[upper] = twins[cells[upper]]
    mesh = from_arrays(np.vstack([points, points[on_slit]]), cells)
    V, x = space(mesh), ufl.SpatialCoordinate(mesh)
    bcs = [cm.clamped(V, facets(mesh, lambda x: x[0] < 1e-9))]
    assert plate(V, bcs).solve().eval([1, 0.3]) == pytest.approx(1 / 8, rel=1e-10)
    above, below = (
        plate(V, bcs, ufl.sign(x[1] - 0.5)).solve().eval([[1, 0.5 + 1e-6], [1, 0.5 - 1e-6]])
    )
    assert above > 0.005 > -0.005 > below
    assert recovery_error(mesh) < 1e-11


@pytest.mark.parametrize(
    ("dim", "apart", "where"), [(2, 2, "vertex"), (3, 3, "vertex"), (3, 2, "edge")]
)
def test_parts_that_only_touch_are_refused(dim, apart, where):
    points, cells = kuhn_grid(dim, 2)
    corner = points[cells].mean(axis=1) > 0.5
    other = np.arange(dim) < apart
    mesh = from_arrays(points, cells[~corner.any(axis=1) | np.all(corner == other, axis=1)])
    with pytest.raises(ValueError, match=f"touch only at the {where}"):
        space(mesh)


def tangled_mesh():
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.1, 0.1], [0, 0.5], [0.5, 0]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mine = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(COMM, np.arange(6)[None][mine], domain, nodes[mine])


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (
            lambda: box(
                2, 2, move=lambda x: np.where(np.all(x == 0.5, axis=1)[:, None], [0, 0.25], x)
            ),
            "flat",
        ),
        (lambda: box(2, 2, move=lambda x: x * [1, 1e-10]), "flat or nearly"),
        (lambda: box(2, 2, move=lambda x: np.column_stack([x, x[:, 0] ** 2])), "surface in 3D"),
        (tangled_mesh, "is tangled"),
        (lambda: dolfinx.mesh.create_unit_square(COMM, 2, 2, dtype=np.float32), "float32"),
        (
            lambda: dolfinx.mesh.create_unit_square(COMM, 2, 2, CellType.quadrilateral),
            "quadrilateral is not",
        ),
        (
            lambda: dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, CellType.hexahedron),
            "hexahedron is not",
        ),
        (lambda: box(3, 1), "element is for a triangle"),
    ],
)
def test_unsupported_meshes_name_their_cause(create, message):
    mesh = create()
    with pytest.raises(ValueError, match=message):
        cm.functionspace(mesh, basix_cm.ufl.element("triangle"))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mesh_without_ghost_cells(dim):
    mesh = slanted(dim, 2, ghost=GhostMode.none)
    assert recovery_error(mesh) < 1e-10
    beam = dolfinx.mesh.create_unit_interval(COMM, 8, ghost_mode=GhostMode.none)
    assert plate(space(beam)).solve().eval([0.5]) == pytest.approx(1 / 384)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="ghost cells"):
            cm.integrate(1 * ufl.dS(mesh))


@pytest.mark.parametrize("share", ["nothing", "the interior"])
@pytest.mark.parametrize("dim", [2, slow(3)])
def test_a_rank_without_cells_or_boundary(share, dim):
    def destinations(comm, parts, cell_types, topology):
        cells = np.asarray(topology[0]).reshape(-1, dim + 1)
        inner = np.all(np.isin(cells, interior), axis=1) & (share != "nothing")
        ranks = np.where(inner, 0, parts - 1).astype(np.int32)
        return dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object

    points, cells = kuhn_grid(dim, 3)
    numbers = np.random.default_rng(0).permutation(len(points))
    interior = numbers[np.all((points > 0) & (points < 1), axis=1)]
    points = points @ rotation(dim)

    def figures(mesh):
        V, x = space(mesh), ufl.SpatialCoordinate(mesh)
        u, v, bcs = cm.Function(V), ufl.TestFunction(V), [cm.dirichletbc(V, (x[0] ** 2,))]
        u.interpolate(lambda x: x[1])
        residual = ufl.replace(energy(V), {ufl.TrialFunction(V): u}) + u**3 * v * ufl.dx(degree=6)
        solutions = [plate(V, bcs, method=method).solve() for method in ("direct", "iterative")]
        solutions.append(cm.NonlinearProblem(residual, u, bcs).solve())
        values, _ = cm.EigenProblem(energy(V), energy(V, 0), [cm.clamped(V)]).solve(1)
        return [
            *values,
            norm(u.to_lagrange()),
            *(w.eval(points.mean(axis=0))[0] for w in solutions),
        ]

    lopsided = figures(from_arrays(points, cells, partitioner=destinations))
    assert lopsided == pytest.approx(
        figures(from_arrays(points, cells, comm=MPI.COMM_SELF)), rel=1e-8
    )
