"""Refining coarse curved solids, whose cells must stay close to their straight simplices."""

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import numpy as np
import parts
import pytest
import shapes
import ufl
from dolfinx.mesh import GhostMode
from known import slow
from meshes import COMM, energy, norm, space, wall

from basix_cm import fem as cm
from basix_cm.fem._meshes.seams import match_seams, remember

#: The solvers slow down from about 2.1.
HARMLESS = 1.95


def block(occ):
    hole = occ.addCylinder(0, 0, -1, 0, 0, 3, 0.4)
    return occ.cut([(3, occ.addBox(-1, -1, 0, 2, 2, 1))], [(3, hole)])[0]


def meshed(draw, size, points, **arguments):
    """With so many `points` around the hole."""
    options = {"MeshSizeMin": 0, "MinimumCirclePoints": points, "OptimizeNetgen": 1}
    options |= {"MeshSizeFromPoints": 0, "MeshSizeExtendFromBoundary": 0}
    options = {f"Mesh.{name}": value for name, value in options.items()}
    return parts.part(3, draw, [parts.onto_cylinder(0.4)], size, options=options, **arguments)


def indicators(mesh, function=lambda x: np.hypot(x[0], x[1]) ** -4):
    eta = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    eta.interpolate(function)
    return eta


def scattered(x):
    return np.sin(1e3 * (x[0] + 2.3 * x[1] + 3.7 * x[2]) + 1) ** 4


def points_of(mesh, samples=8):
    """(owned cell, point, coordinate), with the vertices first."""
    cell = mesh.basix_cell()
    lattice = basix.create_lattice(cell, samples, basix.LatticeType.equispaced, True)
    return shapes.cell_maps(mesh, np.vstack([basix.geometry(cell), lattice]))[0]


def reach(mesh):
    """The largest Σ |λ_i| on any cell, in the barycentric coordinates of its vertices."""
    x = np.pad(points_of(mesh), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return max(COMM.allgather(np.abs(x @ np.linalg.inv(x[:, :4])).sum(axis=2).max(initial=1)))


def owned(tags, value):
    found = tags.find(value)
    return found[found < tags.topology.index_map(tags.dim).size_local]


@pytest.mark.parametrize(
    ("size", "points", "degree", "rounds"), [(2, 6, 4, 1), slow(2, 6, 6, 3), slow(0.8, 7, 6, 3)]
)
def test_cells_around_a_hole_stay_near_their_simplices(size, points, degree, rounds):
    mesh = meshed(block, size, points).curved(degree)
    first = points_of(mesh)[:, :4].reshape(-1, 3)
    for _ in range(rounds):
        cells, (mesh, _) = shapes.cell_count(mesh), cm.refine(mesh, indicators(mesh))
        assert reach(mesh) < HARMLESS
        assert shapes.cell_count(mesh) < 3 * cells
        assert shapes.least_jacobian(mesh) > 0
        assert shapes.volume(mesh) == pytest.approx(4 - 0.16 * np.pi, rel=1e-6)
    vertices = np.concatenate(COMM.allgather(points_of(mesh)[:, :4].reshape(-1, 3)))
    assert np.abs(first[:, None] - vertices).max(axis=2).min(axis=1).max(initial=0) < 1e-12


def cavity(occ):
    occ.cut([(3, occ.addBox(-2, -2, -2, 4, 4, 4))], [(3, occ.addSphere(0, 0, 0, 1))])
    return 64 - 4 * np.pi / 3


def rod(occ):
    occ.addCylinder(0, 0, 0, 0, 0, 4, 1)
    return 4 * np.pi


def elbow(occ):
    occ.addTorus(0, 0, 0, 3, 1, angle=np.pi / 2)
    return 1.5 * np.pi**2


@pytest.mark.slow
@pytest.mark.parametrize("draw", [cavity, rod, elbow])
def test_cells_of_a_part_stay_near_their_simplices(draw):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        volume = draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        part = cm.read_cad(gmsh.model)
    finally:
        gmsh.finalize()
    for _ in range(3):
        part = part.refine(indicators(part.mesh, scattered))
        assert reach(part.mesh) < HARMLESS
    assert shapes.volume(part.mesh) == pytest.approx(volume, rel=1e-6)


@pytest.mark.slow
def test_cells_on_both_sides_of_a_curved_interface_stay_near_their_simplices():
    part = parts.ball(0.7, core=0.5)
    mesh, tags = part.curved(), [part.cell_tags]
    for _ in range(2):
        mesh, tags = cm.refine(mesh, indicators(mesh, scattered), tags=tags)
        assert reach(mesh) < HARMLESS
    assert shapes.volume(mesh, owned(tags[0], 2)) == pytest.approx(np.pi / 6, rel=1e-7)


@pytest.mark.slow
def test_a_bisected_block_is_solved_in_few_iterations_and_takes_the_last_solution():
    mesh, before = meshed(block, 0.8, 7).curved(), None
    for _ in range(2):
        V = space(mesh := cm.refine(mesh, indicators(mesh))[0])
        a, L = energy(V, 1) + 0.01 * energy(V), ufl.TestFunction(V) * ufl.dx
        problem = cm.LinearProblem(a, L, [cm.clamped(V, wall(mesh, 0, -1))], method="iterative")
        uh = problem.solve()
        # The mesh before any refinement gives 4.2087944.
        assert cm.integrate(uh * ufl.dx) == pytest.approx(4.2087944, rel=1e-6)
        assert problem.solver.getIterationNumber() < 300
        if before is not None:
            (carried := cm.Function(V)).interpolate(before)
            assert norm(carried - uh) < 1e-5 * norm(uh)
        before = uh


def test_a_flat_interface_and_a_patch_of_a_wall_that_refine_is_not_told_of_are_kept():
    def draw(occ):
        halves = occ.fragment(block(occ), [(3, occ.addBox(0.5, -1, 0, 0.5, 2, 1))])[0]
        occ.fragment(halves, [(2, occ.addRectangle(-1, 0.5, 1, 1.5, 0.5))])

    mesh = meshed(draw, 0.8, 8).curved(3)
    for _ in range(2):
        mesh, _ = cm.refine(mesh, indicators(mesh))
    assert reach(mesh) < HARMLESS
    x = points_of(mesh, 1)[..., 0] - 0.5
    assert COMM.allreduce(np.sum((x.min(axis=1) < -1e-12) & (x.max(axis=1) > 1e-12))) == 0
    x = shapes.on_entities(mesh, 2, wall(mesh, 2, 1), 1)[0]
    y = x[x[..., 0].mean(axis=1) < 0.5, :, 1] - 0.5
    assert not ((y.min(axis=1) < -1e-12) & (y.max(axis=1) > 1e-12)).any()


def test_tags_of_no_particular_shape_keep_their_volume():
    mesh = meshed(block, 2, 6).curved(3)
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    x = points_of(mesh)
    is_straight = np.abs(x[:, 4:] - points_of(meshed(block, 2, 6).mesh)[:, 4:]).max((1, 2)) < 1e-12
    tags = dolfinx.mesh.meshtags(mesh, 3, cells[is_straight], 1)
    fine, carried = mesh, [tags]
    for _ in range(2):
        fine, carried = cm.refine(fine, indicators(fine, scattered), tags=carried)
    expected = shapes.volume(mesh, cells[is_straight])
    assert shapes.volume(fine, owned(carried[0], 1)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_periodic_sides_beside_a_hole_stay_matched():
    def draw(occ):
        block(occ)
        occ.synchronize()
        low, high = (
            [
                tag
                for _, tag in gmsh.model.getEntitiesInBoundingBox(-2, -2, z - 0.1, 2, 2, z + 0.1, 2)
            ]
            for z in (0, 1)
        )
        shift = np.eye(4)
        shift[2, 3] = 1
        gmsh.model.mesh.setPeriodic(2, high, low, shift.ravel())

    part, period = meshed(draw, 0.8, 7), np.eye(3)[2:]
    remember(part.mesh, period)
    mesh = part.curved(4)
    for _ in range(2):
        mesh, _ = cm.refine(mesh, indicators(mesh))
    assert reach(mesh) < HARMLESS
    assert len(match_seams(mesh, period).facets) > len(match_seams(part.mesh, period).facets)


def test_the_moved_vertices_are_the_same_on_any_partition():
    found = []
    for options in ({"comm": MPI.COMM_SELF}, {"ghost": GhostMode.none}):
        part = meshed(block, 2, 6, **options)
        mesh = part.curved(3)
        fine, _ = cm.refine(mesh, indicators(mesh), tags=[part.cell_tags, part.facet_tags])
        found.append(shapes.by_input_numbers(fine))
    assert np.array_equal(found[0][0], found[1][0])
    assert np.abs(found[0][1] - found[1][1]).max() < 1e-14
