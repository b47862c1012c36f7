"""Matching periodic sides: what pairs up, and what is refused."""

import gc
import re
import weakref

import dolfinx
import gmsh
import numpy as np
import parts
import pytest
from dolfinx.mesh import GhostMode
from known import kuhn_grid
from meshes import COMM, box, from_arrays, rotation, wall

from basix_cm import fem as cm
from basix_cm.fem._meshes.seams import checked_translations, match_seams, remember, remembered

HEXAGON = np.array([[np.cos(a), np.sin(a)] for a in np.arange(6) * np.pi / 3])


def match(mesh, periodic):
    return match_seams(mesh, checked_translations(mesh, periodic))


def by_global_number(mesh, dim):
    """The midpoints of all entities."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    points = dolfinx.mesh.compute_midpoints(mesh, dim, owned)
    return np.concatenate(COMM.allgather(points))[:, : mesh.topology.dim]


def named_points(error):
    found = re.findall(r"at \(([^)]*)\)", str(error.value))
    return [np.array(point.split(","), dtype=float) for point in found]


@pytest.mark.parametrize("ghost", [GhostMode.none, GhostMode.shared_facet])
@pytest.mark.parametrize(("dim", "directions"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3)])
def test_any_lattice_rounded_to_8_digits(dim, directions, ghost):
    lattice = (np.eye(dim) + np.triu(np.full((dim, dim), 0.8), 1)) @ rotation(dim)

    def move(x):
        return np.round((x + 0.05 * np.sin(2 * np.pi * np.roll(x, 1, axis=1))) @ lattice + 1, 7)

    mesh = box(dim, 3, move=move, ghost=ghost)
    seams = match(mesh, lattice[:directions])
    assert np.bincount(seams.translation).tolist() == [[1, 3, 18][dim - 1]] * directions
    assert len(np.unique(seams.facets)) == seams.facets.size
    steps = seams.points[:, 1] - seams.points[:, 0]
    assert np.abs(steps - lattice[seams.translation, None]).max() <= 1e-7
    assert np.array_equal(by_global_number(mesh, 0)[seams.vertices], seams.points)
    assert by_global_number(mesh, dim - 1)[seams.facets] == pytest.approx(seams.points.mean(axis=2))
    assert all(np.array_equal(seams.vertices, other) for other in COMM.allgather(seams.vertices))


def test_a_hexagon_needs_its_three_translations():
    mesh = from_arrays([*HEXAGON, (0.1, 0.2)], [(i, (i + 1) % 6, 6) for i in range(6)])
    translations = (HEXAGON + np.roll(HEXAGON, -1, axis=0))[:3]
    assert match(mesh, translations).translation.tolist() == [0, 1, 2]
    assert len(match(mesh, translations[:1]).facets) == 1
    with pytest.raises(ValueError, match=r"combination \(1.5, -0.866025403784\).* Add that"):
        match(mesh, translations[:2])


def test_errors_in_1d_where_a_translation_ends_between_ranks():
    mesh = box(1, 6, ghost=GhostMode.none)
    for step in range(1, 6):
        with pytest.raises(ValueError, match="carries no boundary facet"):
            match(mesh, [step / 6])


def test_a_thin_slanted_strip_of_one_cell_has_walls():
    mesh = box(2, 1, move=lambda x: x @ [[1, 0], [0.3, 0.01]])
    assert len(match(mesh, [(1, 0, 0)]).facets) == 1


def test_gmsh_cell_with_a_curved_hole():
    def draw(occ):
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.4, 0.5, 0, 0.2, 0.2))])
        occ.synchronize()
        left, right = (
            gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, 1)[0][1]
            for x in (0, 1)
        )
        shift = np.eye(4)
        shift[0, 3] = 1
        gmsh.model.mesh.setPeriodic(1, [right], [left], shift.ravel())

    mesh = parts.part(2, draw, size=0.15, order=3, ghost=GhostMode.none).mesh
    assert len(match(mesh, [(-1, 0)]).facets) == 7


@pytest.mark.parametrize("move", [(0, 1e-4), (0, 0.1), (1e-4, 0), (0.1, 0), (-0.1, 0)])
def test_a_moved_vertex_is_named(move):
    mesh = box(2, 4, move=lambda x: x + np.outer((x == [1, 0.5]).all(axis=1), move))
    with pytest.raises(ValueError, match=r"vertex at .* has no partner .*setPeriodic") as error:
        match(mesh, [(1, 0), (0, 1)])
    assert named_points(error)[0].tolist() in ([0, 0.5], [1 + move[0], 0.5 + move[1]])


def test_different_diagonals_are_refused():
    points, _ = kuhn_grid(3, 1)
    odd = np.flatnonzero(points.sum(axis=1) % 2)
    corners = [
        [v, *odd[np.abs(points[odd] - points[v]).sum(axis=1) == 1]]
        for v in np.setdiff1d(range(8), odd)
    ]
    with pytest.raises(ValueError, match="vertices match but their facets do not"):
        match(from_arrays(points, [odd, *corners]), [(0, 0, 1)])


def test_curved_sides_must_be_curved_alike():
    mesh = box(2, 2)

    def wave(at, height):
        return lambda x: np.array([at + height * np.sin(2 * np.pi * x[1]), x[1]]), wall(mesh, 0, at)

    assert len(match(cm.curve(mesh, [wave(0, 0.02), wave(1, 0.02)]), [(1, 0)]).facets) == 2
    with pytest.raises(ValueError, match="curved differently: the node at"):
        match(cm.curve(mesh, [wave(0, 0.02), wave(1, 0.021)]), [(1, 0)])


@pytest.mark.parametrize(
    ("periodic", "kind", "message"),
    [
        ([(2, 0)], ValueError, r"carries no boundary facet .* \(0, .*\) has no partner"),
        ([(1, 0), (1, 1)], ValueError, "carries no boundary facet"),
        ([(0.5, 0)], ValueError, "onto itself"),
        ([(1.001, 0)], ValueError, "8 digits"),
        ([(1, 0), (0.5, 1)], ValueError, r"combination \(0.5, -1\)"),
        ([(1, 0), (-1, 0)], ValueError, "repeats"),
        ([(0, 0)], ValueError, "not zero"),
        ([(np.nan, 0)], ValueError, "finite"),
        ((1, 0), ValueError, r"like \[\(1, 0\), \(0, 1\)\]"),
        ([(1, 0, 1)], ValueError, "2 components"),
        ([(1, 0), (1,)], ValueError, "lengths differ"),
        (True, TypeError, "list of translations"),
    ],
)
def test_errors_for_bad_translations(periodic, kind, message):
    with pytest.raises(kind, match=message):
        match(box(2, 4), periodic)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_errors_if_the_ranks_differ():
    with pytest.raises(ValueError, match="ranks differ"):
        checked_translations(box(2, 2), [(1, COMM.rank)])


def test_periods_add_up_pass_through_curve_and_keep_no_mesh_alive():
    mesh = box(2, 2)
    assert remembered(mesh).shape == (0, 2)
    remember(mesh, np.array([[1.0, 0]]))
    remember(mesh, np.array([[-1.0, 0], [0, 1]]))
    assert remembered(cm.curve(mesh)).tolist() == [[1, 0], [0, 1]]
    reference = weakref.ref(mesh)
    del mesh
    gc.collect()
    assert reference() is None
