"""Adaptive refinement that keeps tags, curved surfaces and periods."""

from collections.abc import Sequence
from numbers import Real
from weakref import ref

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._base.compat import tags_belong_to
from .._base.geometry import boundary_facets
from .._base.parallel import collective_errors, largest_magnitude
from . import arrays
from .arrays import comm_of
from .fitting import check_on_surfaces, fit, flat_facets
from .lineage import Lineage
from .marking import mark
from .patch import Patch, reshape
from .records import PARENTS, SHAPED, SURFACES
from .seams import match_seams, remember, remembered
from .shapes import shaped_facets
from .splitting import Children, split
from .untangling import straighten, untangle

#: The least height of a cell, relative to the mesh's largest coordinate.
_SMALLEST = 1e-12


def refine(
    mesh: Mesh,
    eta: dolfinx.fem.Function,
    fraction: float = 0.5,
    tags: Sequence[MeshTags] = (),
) -> tuple[Mesh, list[MeshTags]]:
    """Refine the cells with the largest error, and as many others as conformity needs. Collective.

    A curved mesh keeps its degree and its shape, and one from `curve` stays on its surfaces.
    Sides that a periodic space has joined stay matched. A `RuntimeError` says when cells would
    become too small for the digits of their coordinates.

    Args:
        mesh: Intervals, triangles or tetrahedra. It is not changed.
        eta: A stock DG0 function on `mesh`, with one error indicator for each cell, such as
            `problem.error_indicators()`.
        fraction: The share of the sum of the squared indicators that the marked cells hold.
            With 1, all cells are refined. Marked tetrahedra are bisected, unless all are marked.
        tags: Tags of cells, facets, edges or vertices of `mesh`.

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
    if len(set(comm_of(mesh).allgather((fraction, *(tag.dim for tag in tags))))) > 1:
        raise ValueError("The ranks differ in fraction or tags. Pass the same on all.")
    periods = remembered(mesh)
    seams = match_seams(mesh, periods, complete=False) if len(periods) else None
    _check_heights(mesh, np.arange(len(indicators)), 1e-3 * _SMALLEST)
    children = split(mesh, mark(comm_of(mesh), indicators, fraction), seams, periods)
    _check_heights(mesh, _divided(children), 2 * _SMALLEST)

    lineage = Lineage(mesh, children)
    fine = _curved(lineage, periodic=seams is not None)
    if seams is not None:
        _check_still_matched(fine, periods)
        remember(fine, periods)
    PARENTS[fine] = ref(mesh), lineage.parents
    carried = []
    for tag in tags:
        found = lineage.inherit(tag.dim, np.asarray(tag.indices), np.asarray(tag.values))
        carried.append(dolfinx.mesh.meshtags(fine, tag.dim, *found))
        carried[-1].name = tag.name
    return fine, carried


def parents(fine: Mesh, coarse: Mesh) -> np.ndarray | None:
    """The global number of each owned and ghost cell's parent, if `refine` made `fine` of `coarse`.

    Next to a curved surface, a child may reach beyond its parent.
    """
    source, numbers = PARENTS.get(fine, (lambda: None, None))
    return numbers if source() is coarse else None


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
            raise RuntimeError(
                f"The cell at {arrays.place(corners[heights.argmin()].mean(axis=0))} is only "
                f"{heights.min():.1e} high, and among coordinates as large as {scale:.3g} rounding "
                "would distort its children. Stop refining here: double precision resolves this "
                "point no further."
            )


def _check_still_matched(fine: Mesh, periods: np.ndarray) -> None:
    try:
        match_seams(fine, periods, complete=False)
    except ValueError as error:
        raise RuntimeError(
            "After refinement the periodic sides would not match, because the cells have become "
            "as small as the difference between the sides, or their surfaces differ. Stop "
            "refining, or give the mesh, the surfaces and the translations to full precision. "
            f"({str(error).partition('. ')[0]}.)"
        ) from None


def _curved(lineage: Lineage, periodic: bool) -> Mesh:
    """The fine mesh at the coarse one's degree: on its surfaces, and elsewhere straight."""
    coarse, dim, degree = lineage.coarse, lineage.dim, arrays.degree_of(lineage.coarse)
    if degree == 1 and coarse not in SURFACES:
        return lineage.fine
    fine = arrays.with_degree(lineage.fine, degree)
    if dim == 1:
        return fine

    def parts_of(facets: np.ndarray) -> np.ndarray:
        return lineage.inherit(dim - 1, facets, np.zeros(len(facets), dtype=np.int32))[0]

    surfaces = [(function, parts_of(facets)) for function, facets in SURFACES.get(coarse, [])]
    SHAPED[fine] = parts_of(shaped_facets(coarse))
    if surfaces:
        SURFACES[fine] = surfaces
    groups = [boundary_facets(fine), SHAPED[fine], *(facets for _, facets in surfaces)]
    outer, shaped, *listed = arrays.facet_keys(fine, groups)

    cells, bulges = lineage.bulges()
    corners = arrays.vertex_points(fine)[arrays.links(fine, dim, 0)[cells]]
    order = np.tile(np.arange(dim + 1), (len(cells), 1))
    arrays.set_cell_shapes(fine, cells, order, corners, bulges)
    seeds, keys = np.unique(np.concatenate([shaped, *listed])), arrays.entity_keys(fine, dim)
    cells = np.union1d(cells, np.flatnonzero(np.isin(keys, seeds).any(axis=1)))
    is_new = lineage.ends[cells, :, 0] != lineage.ends[cells, :, 1]
    new = arrays.gathered(comm_of(fine), np.unique(keys[cells][is_new]))

    def change(patch: Patch) -> None:
        own = [(f, patch.find(facets)) for (f, _), facets in zip(surfaces, listed, strict=True)]
        fixed = np.concatenate([patch.find(shaped), *(rows for _, rows in own)])
        walls, fresh = np.setdiff1d(patch.find(outer), fixed), np.isin(patch.keys, new)
        if own:
            check_on_surfaces(patch, own, ~fresh)
            fit(patch, own, walls, fresh)
        # Nodes that slid within a periodic side would no longer match.
        held = walls if periodic else np.setdiff1d(walls, flat_facets(patch, walls))
        straighten(patch, np.union1d(fixed, held))
        untangle(patch, np.isin(patch.keys, seeds), fixed, walls, slide=not periodic)

    reshape(fine, cells, change)
    return fine
