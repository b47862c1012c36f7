"""Adaptive refinement that keeps tags, curved surfaces and periods."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._base.compat import tags_belong_to
from .._base.parallel import anywhere, collective_errors, gathered, largest_magnitude, ranks_differ
from . import arrays
from .arrays import comm_of
from .described import described
from .landmarks import first_landmarks, with_tags
from .lineage import Lineage
from .marking import mark
from .reach import edges_to_halve
from .records import Record, set_record
from .seams import match_seams
from .shaping import shape_children
from .splitting import Children, split

#: The least height of a cell, relative to the mesh's largest coordinate.
SMALLEST = 1e-12
#: Each division halves a cell's curvature against its thickness, so this many unfold any sound one.
_MOST_DIVISIONS = 8
#: The rounds that halve edges whose cells reach too far. Each quarters their bulges.
_MOST_MENDINGS = 3
_NONE = np.zeros(0, dtype=np.int32)
#: A cell that is not divided may be lower, down to a few last bits of its coordinates.
_LEAST_UNDIVIDED = 1e-3 * SMALLEST


class TooFine(RuntimeError):
    """Cells would become too small for the digits of their coordinates."""


class _Generation(NamedTuple):
    """A mesh, and what it hands on."""

    mesh: Mesh
    record: Record
    #: The facets whose shape is the body's.
    shaped: np.ndarray
    tags: list[MeshTags]


def refine(
    mesh: Mesh,
    eta: dolfinx.fem.Function,
    fraction: float = 0.5,
    tags: Sequence[MeshTags] = (),
) -> tuple[Mesh, list[MeshTags]]:
    """Refine the cells with the largest error, and as many others as conformity needs. Collective.

    A curved mesh keeps its degree, and one from `curve` or `read_cad` stays on its surfaces. Any
    other follows the smooth surfaces that its nodes show, and elsewhere keeps its shape.
    Strongly curved tetrahedra are improved, by moving new vertices and by dividing them further.
    Sides that a periodic space has joined stay matched. A `RuntimeError` says when cells would
    become too small for the digits of their coordinates.

    Args:
        mesh: Intervals, triangles or tetrahedra. It is not changed.
        eta: A stock DG0 function on `mesh`, with one error indicator for each cell, such as
            `problem.error_indicators()`.
        fraction: The share of the sum of the squared indicators that the marked cells hold.
            With 1, all cells are refined. Marked tetrahedra are bisected, unless all are marked.
        tags: Tags of cells, facets, edges or vertices of `mesh`. No vertex is moved off them,
            nor off a border between their values.

    Returns:
        The new mesh, spread evenly over the ranks with shared-facet ghosts, and a list of the
        tags on it, in the order given.

    Example:
        One step of an adaptive loop::

            problem.solve()
            eta = problem.error_indicators()
            msh, (facet_tags,) = cm.refine(msh, eta, tags=[facet_tags])
    """
    arrays.check_mesh(mesh)
    with collective_errors(comm_of(mesh)):
        indicators = _checked_indicators(mesh, eta)
        _check_options(mesh, fraction, tags)
    if ranks_differ(comm_of(mesh), fraction, *(tag.dim for tag in tags)):
        raise ValueError("The ranks differ in fraction or tags. Pass the same on all.")
    return refine_cells(mesh, mark(comm_of(mesh), indicators, fraction), tags)


def refine_cells(
    mesh: Mesh,
    cells: np.ndarray,
    tags: Sequence[MeshTags],
    depths: np.ndarray = _NONE,
    notes: Sequence[MeshTags] = (),
) -> tuple[Mesh, list[MeshTags]]:
    """Divide some owned cells, and those at each owned and ghost vertex `depths` times.

    The `notes` are returned after the `tags`. They are tags whose entities are free to move.
    """
    record, shaped = described(mesh)
    dim = mesh.topology.dim
    _check_heights(mesh, np.arange(mesh.topology.index_map(dim).size_local), _LEAST_UNDIVIDED)
    carried = [_with_agreed_type(mesh, tag) for tag in (*tags, *notes)]
    if is_curved_solid := dim == 3 and arrays.degree_of(mesh) > 1:
        landmarks = record.landmarks or first_landmarks(mesh)
        record = replace(record, landmarks=with_tags(mesh, landmarks, carried[: len(tags)]))
    lineage = _divide(mesh, cells, _NONE, record.periods, depths)
    fine = _hand_on(lineage, _Generation(mesh, record, shaped, carried))
    if is_curved_solid:
        fine = _mended(fine)
    set_record(fine.mesh, fine.record)
    return fine.mesh, fine.tags


def _mended(fine: _Generation) -> _Generation:
    """With more edges halved, where cells still lie too far outside their simplices."""
    for _ in range(_MOST_MENDINGS):
        edges = edges_to_halve(fine.mesh, fine.shaped)
        if not anywhere(comm_of(fine.mesh), len(edges) > 0):
            break
        try:
            fine = _hand_on(_divide(fine.mesh, _NONE, edges, fine.record.periods, _NONE), fine)
        except (ValueError, TooFine):
            # Nobody asked for these divisions, and the mesh is valid without them.
            break
    return fine


def _hand_on(lineage: Lineage, coarse: _Generation) -> _Generation:
    """Shape the fine mesh, and find what it inherits."""
    fine, dim, record = lineage.fine, lineage.dim, coarse.record

    def parts_of(entities: np.ndarray, dim: int) -> np.ndarray:
        return lineage.inherit(dim, entities, np.zeros(len(entities), dtype=np.int32))[0]

    record, shaped = replace(record, is_refined=True, interfaces=None), _NONE
    if record.landmarks:
        record = replace(record, landmarks=[parts_of(e, d) for d, e in enumerate(record.landmarks)])
    if dim > 1 and (record.surfaces or arrays.degree_of(fine) > 1):
        surfaces = [(function, parts_of(facets, dim - 1)) for function, facets in record.surfaces]
        curves = [(function, parts_of(edges, 1)) for function, edges in record.curves]
        shaped = parts_of(coarse.shaped, dim - 1)
        record = replace(record, surfaces=surfaces, curves=curves, shaped=shaped)
        shape_children(lineage, record, shaped)
    if len(record.periods):
        _check_still_matched(fine, record.periods)
    tags = [_like(t, fine, *lineage.inherit(t.dim, t.indices, t.values)) for t in coarse.tags]
    return _Generation(fine, record, shaped, tags)


def _divide(
    mesh: Mesh, cells: np.ndarray, edges: np.ndarray, periods: np.ndarray, depths: np.ndarray
) -> Lineage:
    """Divide cells and edges, then again at the vertices with depth left, and folded children."""
    comm, dim, lineage = comm_of(mesh), mesh.topology.dim, None
    vertices, depths = np.flatnonzero(depths), depths[depths > 0]
    deepest = int(largest_magnitude(comm, depths))
    cells = np.union1d(cells, _cells_at(mesh, vertices))
    # To halve all six edges of some tetrahedra would spread far, and leave poorer shapes.
    bisect = dim == 3 and anywhere(comm, len(cells) < mesh.topology.index_map(dim).size_local)
    # It is the last resort for folded ones, after so many rounds.
    bisections = deepest + _MOST_DIVISIONS if dim == 3 else 0
    for done in range(1, max(deepest, bisections) + _MOST_DIVISIONS + 1):
        children = split(mesh, cells, edges, periods, bisect)
        if lineage is None:
            _check_heights(mesh, _divided(children), 2 * SMALLEST)
        lineage = Lineage(mesh, children, lineage)
        mesh, cells, edges, bisect = lineage.fine, lineage.folded(), _NONE, done < bisections
        if done < deepest:
            vertices, depths = lineage.inherit_from_last(0, vertices, depths)
            cells = np.union1d(cells, _cells_at(mesh, vertices[depths > done]))
        if not anywhere(comm, len(cells) > 0):
            return lineage
    corners = arrays.cell_corners(mesh, cells)
    raise ValueError(
        f"The curved cell at {arrays.place(gathered(comm, corners)[0].mean(axis=0))} is "
        "tangled, so it cannot be divided. Mesh the part again with smaller cells there."
    )


def _cells_at(mesh: Mesh, vertices: np.ndarray) -> np.ndarray:
    dim = mesh.topology.dim
    owned = arrays.links(mesh, dim, 0)[: mesh.topology.index_map(dim).size_local]
    return np.flatnonzero(np.isin(owned, vertices).any(axis=1))


def _like(tag: MeshTags, mesh: Mesh, indices: np.ndarray, values: np.ndarray) -> MeshTags:
    new = dolfinx.mesh.meshtags(mesh, tag.dim, indices, values)
    new.name = tag.name
    return new


def _with_agreed_type(mesh: Mesh, tag: MeshTags) -> MeshTags:
    """With values of one type on all ranks. That of an empty list, a float, does not count."""
    values = np.asarray(tag.values)
    kinds = comm_of(mesh).allgather((len(values) > 0, values.dtype))
    filled = any(used for used, _ in kinds)
    agreed = np.result_type(*(kind for used, kind in kinds if used or not filled))
    return _like(tag, mesh, tag.indices, values.astype(agreed))


def _checked_indicators(mesh: Mesh, eta: dolfinx.fem.Function) -> np.ndarray:
    wanted = "eta must be a stock scalar DG0 function, such as problem.error_indicators()"
    if not isinstance(eta, dolfinx.fem.Function):
        raise TypeError(f"{wanted}, not {type(eta).__name__}.")
    space, dim = eta.function_space, mesh.topology.dim
    if space.ufl_element().embedded_superdegree != 0 or eta.ufl_shape != ():
        raise ValueError(f'{wanted}. Interpolate it into functionspace(mesh, ("DG", 0)).')
    if space.mesh.topology.index_map(dim) is not mesh.topology.index_map(dim):
        raise ValueError("eta belongs to another mesh. Estimate the error again on this one.")
    values = eta.x.array[space.dofmap.list[: mesh.topology.index_map(dim).size_local, 0]]
    if not np.isfinite(values).all() or (values < 0).any():
        raise ValueError("eta has negative, NaN or infinite values. It must hold sizes of errors.")
    return values.astype(float)


def _check_options(mesh: Mesh, fraction: float, tags: Sequence[MeshTags]) -> None:
    if isinstance(fraction, bool) or not isinstance(fraction, Real):
        raise TypeError(f"fraction must be a number, not {fraction!r}. Pass tags as tags=[...].")
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be above 0 and at most 1, not {fraction}.")
    if not isinstance(tags, Sequence) or not all(isinstance(tag, MeshTags) for tag in tags):
        raise TypeError("tags must be a list of MeshTags, such as [cell_tags, facet_tags].")
    if not all(tags_belong_to(tag, mesh) for tag in tags):
        raise ValueError(
            "Some tags belong to another mesh. In a loop, pass those that the last refine returned."
        )


def _divided(children: Children) -> np.ndarray:
    return np.flatnonzero(np.bincount(children.parents) > 1)


def _check_heights(mesh: Mesh, cells: np.ndarray, least: float) -> None:
    points = arrays.vertex_points(mesh)
    corners = points[arrays.links(mesh, mesh.topology.dim, 0)[cells]]
    heights, scale = arrays.heights(corners), largest_magnitude(comm_of(mesh), points)
    with collective_errors(comm_of(mesh)):
        if (heights < least * scale).any():
            raise TooFine(
                f"The cell at {arrays.place(corners[heights.argmin()].mean(axis=0))} is only "
                f"{heights.min():.1e} high, and among coordinates as large as {scale:.3g} rounding "
                "would distort its children. Stop refining here: double precision resolves this "
                "point no further."
            )


def _check_still_matched(fine: Mesh, periods: np.ndarray) -> None:
    try:
        match_seams(fine, periods, complete=False)
    except ValueError as error:
        raise TooFine(
            "After refinement the periodic sides would not match, because the cells have become "
            "as small as the difference between the sides, or their surfaces differ. Stop "
            "refining, or give the mesh, the surfaces and the translations to full precision. "
            f"({str(error).partition('. ')[0]}.)"
        ) from None
