"""What is known of a mesh beyond what DOLFINx stores. No record keeps its mesh alive."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from .._base.parallel import anywhere, gathered, largest_magnitude
from . import arrays
from .arrays import comm_of
from .fitting import Surface
from .projection import Projection, project

#: A move is affine if it departs from that by this share of the coordinates, as rounding may.
_AFFINE = 1e-12


class ShapeOrigin(Enum):
    """Where the shape of a mesh comes from."""

    #: Its own nodes: it was never curved here.
    NODES = auto()
    #: `curve`, without surfaces.
    GUESS = auto()
    #: `curve`, with surfaces. Facets that were not listed may still stand for a curve.
    SURFACES = auto()
    #: A CAD model. Every corner is a true one.
    CAD = auto()


@dataclass(frozen=True)
class Record:
    """What `refine` keeps, and hands on to the mesh that it makes."""

    #: The translations (translation, coordinate) of the periodic spaces on the mesh.
    periods: np.ndarray
    source: ShapeOrigin = ShapeOrigin.NODES
    #: The surfaces that the mesh lies on, each with this rank's facets.
    surfaces: list[Surface] = field(default_factory=list)
    #: This rank's facets whose shape is the body's. Others may have been bent to untangle cells.
    #: `None` if nothing says which they are.
    shaped: np.ndarray | None = None
    #: Whether `refine` made it.
    is_refined: bool = False
    #: In 3D, the curves of a CAD model, each with this rank's edges.
    curves: list[Surface] = field(default_factory=list)
    #: The very array that a part gives as its interfaces. Unlike a user's, it may be empty.
    interfaces: np.ndarray | None = None
    #: In a curved solid that `refine` made, the entities that its moves of vertices keep.
    landmarks: list[np.ndarray] | None = None


#: Each record, with the coordinates that its mesh had then.
_records: WeakKeyDictionary[Mesh, tuple[Record, np.ndarray]] = WeakKeyDictionary()


def set_record(mesh: Mesh, record: Record) -> None:
    """Keep a record that holds for the mesh's present coordinates."""
    _records[mesh] = record, mesh.geometry.x[:, : mesh.topology.dim].copy()


def record_of(mesh: Mesh) -> Record:
    """The record of a mesh, brought up to date if the user has moved its nodes. Collective."""
    if mesh not in _records:
        return Record(np.zeros((0, mesh.topology.dim)))
    record, before = _records[mesh]
    if anywhere(comm_of(mesh), (before != mesh.geometry.x[:, : mesh.topology.dim]).any()):
        set_record(mesh, record := _after_move(mesh, record, before))
    return record


def _after_move(mesh: Mesh, record: Record, before: np.ndarray) -> Record:
    """Periods and surfaces follow an affine map. Any other move drops the surfaces it touches."""
    now = mesh.geometry.x[:, : mesh.topology.dim]
    if move := _AffineMap.between(mesh, before, now):
        surfaces, curves = (
            [(move.carried(function), own) for function, own in listed]
            for listed in (record.surfaces, record.curves)
        )
        periods = record.periods @ move.matrix
        return replace(record, periods=periods, surfaces=surfaces, curves=curves)
    vertices = arrays.vertex_nodes(mesh)[arrays.links(mesh, mesh.topology.dim - 1, 0)]
    moved = (before != now).any(axis=1)[vertices].any(axis=1)
    kept = [s for s in record.surfaces if not anywhere(comm_of(mesh), moved[s[1]].any())]
    return replace(record, surfaces=kept, curves=[])


@dataclass(frozen=True)
class _AffineMap:
    """x ↦ end + (x - start) @ matrix"""

    start: np.ndarray
    end: np.ndarray
    matrix: np.ndarray

    @classmethod
    def between(cls, mesh: Mesh, before: np.ndarray, now: np.ndarray) -> "_AffineMap | None":
        """The map of the nodes (node, coordinate) of all ranks, if it is affine. Collective."""
        comm, dim, both = comm_of(mesh), mesh.topology.dim, np.hstack([before, now])
        centres = np.sum(comm.allgather(both.sum(axis=0)), axis=0) / comm.allreduce(len(both))
        rows = gathered(comm, np.linalg.qr(both - centres, mode="r"))
        move = cls(centres[:dim], centres[dim:], np.linalg.lstsq(rows[:, :dim], rows[:, dim:])[0])
        misfit = largest_magnitude(comm, move.end + (before - move.start) @ move.matrix - now)
        scale = max(largest_magnitude(comm, x) for x in (now, before @ move.matrix))
        return move if misfit <= _AFFINE * scale else None

    def carried(self, surface: Projection) -> Projection:
        def onto_image(x: np.ndarray) -> np.ndarray:
            points = self.start + (x[: len(self.end)].T - self.end) @ np.linalg.inv(self.matrix)
            return (self.end + (project(surface, points) - self.start) @ self.matrix).T

        return onto_image
