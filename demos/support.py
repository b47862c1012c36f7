"""What the demos share: Gmsh's set-up, and printing and saving from one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from dolfinx import io
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    import gmsh

OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)
ON_RANK_0 = MPI.COMM_WORLD.rank == 0


def report(line: str) -> None:
    if ON_RANK_0:
        print(line, flush=True)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.2 * count, 3.4), layout="compressed")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def save(figure: Figure, name: str) -> None:
    if ON_RANK_0:
        figure.savefig(OUTPUT / name, dpi=90, bbox_inches="tight")
        report(f"Wrote {OUTPUT / name}")


@contextmanager
def gmsh_model(size: float) -> Iterator["type[gmsh.model]"]:
    """Gmsh's model, for cells of at most this size."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    try:
        yield gmsh.model
    finally:
        gmsh.finalize()


def meshed(model: "type[gmsh.model]", dim: int) -> io.gmsh.MeshData:
    """The first-order mesh of a model, with its cells and facets tagged by Gmsh's numbers."""
    model.occ.synchronize()
    for entity_dim, tag in model.getEntities(dim) + model.getEntities(dim - 1):
        model.addPhysicalGroup(entity_dim, [tag], tag)
    model.mesh.generate(dim)
    return io.gmsh.model_to_mesh(model, MPI.COMM_WORLD, 0, gdim=dim)
