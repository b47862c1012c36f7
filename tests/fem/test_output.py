"""Expressions as stock functions, in files and in pictures."""

import dolfinx
import numpy as np
import parts
import pytest
import ufl
from meshes import COMM, box, norm, plate, random_function, slanted, space
from ufl import div, dx, grad

from basix_cm import fem as cm


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_derivatives_are_exact_as_lagrange_functions(dim):
    u = random_function(space(slanted(dim, 4 - dim)))
    for expression, lost in ((grad(grad(u)), 2), (grad(div(grad(u))), 3), (u, 0)):
        function = cm.to_lagrange(expression)
        assert function.ufl_element().degree == max(u.ufl_element().degree - lost, 1)
        assert norm(function - expression) < 1e-11 * norm(expression)
    assert cm.to_lagrange(u, 0).function_space.dofmap.list.shape[1] == 1


def test_each_cell_keeps_its_side_of_a_step():
    x = ufl.SpatialCoordinate(box(2, 2))
    step = cm.to_lagrange(ufl.conditional(x[0] < 0.5, 1, 8) * x[1])
    assert cm.integrate(step * dx) == pytest.approx(4.5 / 2)


def test_vtk_reads_back_the_moments_of_a_disc(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    folder, moment = (
        COMM.bcast(tmp_path),
        cm.to_lagrange(div(grad(plate(space(parts.disc().curved())).solve()))),
    )
    moment.name = "moment"
    with dolfinx.io.VTKFile(COMM, folder / "disc.pvd", "w") as file:
        file.write_function(moment)
    COMM.barrier()
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(next(folder.glob("*.pvtu"))))
    reader.Update()
    grid = reader.GetOutput()
    squares = np.sum(vtk_to_numpy(grid.GetPoints().GetData()) ** 2, axis=1)
    values = vtk_to_numpy(grid.GetPointData().GetArray("moment"))
    assert squares.max() == pytest.approx(1)
    assert values == pytest.approx((2 * squares - 1) / 8, abs=1e-9)
    COMM.barrier()


def bands(figure):
    """The area of each band between contour levels, and the levels."""
    contours = figure.axes[0].collections[0]
    areas = [
        sum(np.sum(p[:-1, 0] * p[1:, 1] - p[1:, 0] * p[:-1, 1]) / 2 for p in path.to_polygons())
        for path in contours.get_paths()
    ]
    return np.abs(areas), contours.levels


def test_contours_follow_a_curved_boundary_and_a_hole():
    x = ufl.SpatialCoordinate(parts.annulus().curved())
    areas, levels = bands(cm.plot(x, levels=4, mesh=True))
    assert areas == pytest.approx(np.pi * np.diff(np.clip(levels, 0.5, 1) ** 2), abs=3e-3)


@pytest.mark.parametrize(("plane", "radius"), [(None, 1), (((0, 0.6, 0), (0, -2, 0)), 0.8)])
def test_a_slice_of_a_ball(plane, radius):
    x = ufl.SpatialCoordinate(parts.ball().curved())
    areas, levels = bands(cm.plot(ufl.dot(x, x), plane=plane, levels=4))
    assert areas == pytest.approx(np.pi * np.diff(np.clip(levels, 1 - radius**2, 1)), abs=0.03)


def test_slices_along_facets_are_drawn_once():
    x = ufl.SpatialCoordinate(box(3, 2))
    for height in (0, 0.5, 1):
        areas, _ = bands(cm.plot(x[0], plane=((0, 0, height), (0, 0, 1))))
        assert areas.sum() == pytest.approx(1)


def test_a_curve_and_a_mesh():
    u = plate(space(box(1, 3, 0.2), degree=4)).solve()
    x, y = cm.plot(u, title="beam").axes[0].lines[0].get_data()
    assert y == pytest.approx(x**2 * (1 - x) ** 2 / 24, abs=1e-14)
    assert (x[0], x[-1]) == (0, 1)
    segments = np.array(cm.plot(box(2, 1)).axes[0].collections[0].get_segments())
    assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(4 + 2 * 2**0.5)


def test_bad_input():
    V = space(box(2, 2))
    x, solid = ufl.SpatialCoordinate(V.mesh), ufl.SpatialCoordinate(box(3, 1))
    for message, call in {
        "without a measure": lambda: cm.to_lagrange(x[0] * dx),
        "exactly one mesh": lambda: cm.plot(x[0] * ufl.SpatialCoordinate(box(2, 1))[0]),
        "test or trial": lambda: cm.to_lagrange(ufl.TestFunction(V)),
        "must be finite": lambda: cm.to_lagrange(1 / x[0]),
        "only on facets": lambda: cm.to_lagrange(ufl.FacetNormal(V.mesh)),
        "slices in 3D": lambda: cm.plot(x[0], plane=((0, 0, 0), (0, 0, 1))),
        "misses the mesh": lambda: cm.plot(solid[0], plane=((0, 0, 2), (0, 0, 1))),
        "a point and a normal": lambda: cm.plot(solid[0], plane=(0, 0, 1)),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
