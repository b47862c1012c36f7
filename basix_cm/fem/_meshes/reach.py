"""Curved tetrahedra that are too unlike the simplices of their vertices.

The *reach* of a cell is the largest Σ |λ_i| on it, in the barycentric coordinates of that simplex.
The basis is built on the simplex, so at degree k it is as large as reach^k on the cell. A small
Jacobian harms too: the cell is pinched there, and its facets need large penalties.
"""

import numpy as np
from dolfinx.mesh import Mesh

from ..._combinatorics.family import entities
from ..._combinatorics.multiindex import multiindices
from ..._simplex.curved import CurvedCells
from .._base.parallel import largest_magnitude, share
from . import arrays
from .untangling import POOR

#: From the first reach on, vertices are moved. From the second, the solvers slow down and fail.
_NOTABLE, _HARMFUL = 1.6, 1.9
#: A few halvings would not save a mesh with such a reach, and only multiply its cells.
_HOPELESS = 8.0
#: Relative to the straight cell's, the Jacobian of a cell that counts as pinched.
PINCHED = 0.3
#: Edges that add this share of the most are halved too, so that rounding does not choose.
_ALIKE = 0.9
_POINTS = multiindices(4, 4) / 4


def is_strained(cells: CurvedCells) -> np.ndarray:
    """Whether each cell reaches far or is pinched."""
    return (_reaches(cells) > _NOTABLE) | (_least_jacobians(cells) < PINCHED)


def edges_to_halve(mesh: Mesh, shaped: np.ndarray) -> np.ndarray:
    """Of each owned cell whose reach is harmful, the edge on a `shaped` facet that adds most.

    Collective.
    """
    uses = np.zeros(len(arrays.links(mesh, 1, 0)), dtype=np.int64)
    uses[arrays.links(mesh, 2, 1)[shaped]] = 1
    on_surface = share(mesh.topology.index_map(1), uses, add_ghosts=True) > 0
    edges = arrays.links(mesh, 3, 1)[: mesh.topology.index_map(3).size_local]
    near = np.flatnonzero(on_surface[edges].any(axis=1))
    cells = CurvedCells(*arrays.cell_shapes(mesh, near), arrays.degree_of(mesh))
    reaches = _reaches(cells)
    if largest_magnitude(arrays.comm_of(mesh), reaches) > _HOPELESS:
        return near[:0]
    # A cell with two facets on one surface hands its vanishing Jacobian on to a child.
    harmful = (reaches > _HARMFUL) & (_least_jacobians(cells) > POOR)
    edges, middles = edges[near[harmful]], np.eye(4)[np.array(entities(3, 1))].mean(axis=1)
    added = np.abs(cells.select(harmful).straight_coordinates(middles) - middles).sum(axis=2)
    added *= on_surface[edges]
    return edges[added > _ALIKE * added.max(axis=1, keepdims=True)]


def _least_jacobians(cells: CurvedCells) -> np.ndarray:
    return cells.stretch(_POINTS, 3).min(axis=1)


def _reaches(cells: CurvedCells) -> np.ndarray:
    return np.abs(cells.straight_coordinates(_POINTS)).sum(axis=2).max(axis=1)
