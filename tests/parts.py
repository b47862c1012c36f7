"""Curved parts meshed by Gmsh, on any number of ranks, and the projections onto their surfaces."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from dolfinx.io.gmsh import model_to_mesh
from dolfinx.mesh import GhostMode

from basix_cm import fem as cm


class Part(NamedTuple):
    """`cm.curve(part.mesh, part.surfaces)` curves it."""

    mesh: dolfinx.mesh.Mesh
    #: Each curved surface as (projection, facets); the outer one comes first.
    surfaces: list[tuple[Callable, np.ndarray]]
    #: Gmsh's numbers of its regions, and of its curves in 2D or its surfaces in 3D.
    cell_tags: dolfinx.mesh.MeshTags
    facet_tags: dolfinx.mesh.MeshTags

    def curved(self, degree=6):
        return cm.curve(self.mesh, self.surfaces, degree)


def onto_sphere(radius=1.0, centre=(0, 0, 0)):
    """The projection of points (3, point) onto a sphere or, in 2D, a circle."""
    centre = np.pad(centre, (0, 3 - len(centre)))[:, None]
    return lambda x: centre + radius * (x - centre) / np.linalg.norm(x - centre, axis=0)


def onto_cylinder(radius=1.0):
    """The projection onto a cylinder about the z axis."""
    return lambda x: np.vstack([radius * x[:2] / np.hypot(x[0], x[1]), x[2]])


def part(
    dim,
    draw,
    projections=(),
    size=0.5,
    order=1,
    ghost=GhostMode.shared_facet,
    comm=MPI.COMM_WORLD,
    options=None,
):
    """Mesh what `draw(gmsh.model.occ)` draws. Each projection gets the facets that lie on it."""
    on_surface = None
    if comm.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        if comm.rank == 0:
            sizes = {"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}
            for name, value in ({"General.Terminal": 0} | sizes | (options or {})).items():
                gmsh.option.setNumber(name, value)
            draw(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            for d, tag in gmsh.model.getEntities(dim) + gmsh.model.getEntities(dim - 1):
                gmsh.model.addPhysicalGroup(d, [tag], tag)
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
            gmsh.model.mesh.renumberNodes()
            sides = gmsh.model.getEntities(dim - 1)
            on_surface = [[tag for d, tag in sides if _lies_on(d, tag, p)] for p in projections]
        partitioner = dolfinx.mesh.create_cell_partitioner(ghost, 2)
        data = model_to_mesh(gmsh.model, comm, 0, gdim=dim, partitioner=partitioner)
    finally:
        if comm.rank == 0:
            gmsh.finalize()
    tags = data.facet_tags
    facets = [tags.indices[np.isin(tags.values, own)] for own in comm.bcast(on_surface)]
    return Part(data.mesh, list(zip(projections, facets, strict=True)), data.cell_tags, tags)


def _lies_on(dim, tag, projection):
    low, high = gmsh.model.getParametrizationBounds(dim, tag)
    parameters = low + np.array([[0.21], [0.43], [0.77]]) * (high - low)
    x = gmsh.model.getValue(dim, tag, parameters.ravel()).reshape(-1, 3).T
    return np.allclose(projection(x), x, rtol=0, atol=1e-9)


def _round(occ, dim, radius):
    return (
        dim,
        occ.addDisk(0, 0, 0, radius, radius) if dim == 2 else occ.addSphere(0, 0, 0, radius),
    )


def _solid(dim, size, radius, core, options):
    def draw(occ):
        outer = _round(occ, dim, radius)
        if core:
            occ.fragment([outer], [_round(occ, dim, core)])

    return part(dim, draw, [onto_sphere(r) for r in (radius, core) if r], size, **options)


def _hollow(dim, size, inner, outer, options):
    def draw(occ):
        occ.cut([_round(occ, dim, outer)], [_round(occ, dim, inner)])

    return part(dim, draw, [onto_sphere(outer), onto_sphere(inner)], size, **options)


def disc(size=0.4, radius=1.0, core=None, **options):
    """About the origin, with 16 edges by default. `core` is the radius of an interior circle."""
    return _solid(2, size, radius, core, options)


def annulus(size=0.4, inner=0.5, outer=1.0, **options):
    return _hollow(2, size, inner, outer, options)


def ball(size=1.0, radius=1.0, core=None, **options):
    """About the origin. `core` is the radius of an interior sphere."""
    return _solid(3, size, radius, core, options)


def hollow_ball(size=0.6, inner=0.5, outer=1.0, **options):
    return _hollow(3, size, inner, outer, options)


def cylinder(size=0.8, radius=1.0, height=1.0, **options):
    """From z = 0 to `height`. Its one surface is the side; the caps are flat."""

    def draw(occ):
        occ.addCylinder(0, 0, 0, 0, 0, height, radius)

    return part(3, draw, [onto_cylinder(radius)], size, **options)
