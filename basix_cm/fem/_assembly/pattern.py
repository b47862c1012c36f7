"""The entries of a matrix that a form can touch.

All DOFs of an entity couple alike, so the pattern is worked out on entities ("nodes") and
only then expanded. Sorting it DOF by DOF would take longer than the assembly itself.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._combinatorics.multiindex import ragged_arange
from .._base.parallel import Route, anywhere
from .._forms.form import Form
from .._forms.integrals import Integral
from .unknowns import Unknowns


class Nodes:
    """The nodes that have unknowns, by ascending first unknown. Collective."""

    def __init__(self, form: Form, unknowns: Unknowns) -> None:
        # For each block, the first unknown and the count (cell, node, 2) of each cell's nodes.
        self._of_cells, every = [], []
        for constraint, numbers in zip(unknowns.constraints, unknowns.numbers, strict=True):
            of_cells, first, length = constraint.field.families()
            before = np.concatenate([[0], np.cumsum(numbers >= 0)])
            starts = np.append(numbers[numbers >= 0], -1)[before[first]]
            every.append(np.column_stack([starts, before[first + length] - before[first]]))
            self._of_cells.append(of_cells)
        self._remote = {
            (halo, block): halo.fetch(every[block][of_cells[halo.asked.cells]])
            for halo in (integral.halo for integral in form.integrals)
            for block, of_cells in enumerate(self._of_cells if halo else ())
            if halo
        }
        listed = np.concatenate([*every, *(part.reshape(-1, 2) for part in self._remote.values())])
        listed = listed[listed[:, 1] > 0]
        self.starts, first = np.unique(listed[:, 0], return_index=True)
        self.sizes = listed[first, 1]
        self._numbers = [self._number(nodes) for nodes in every]

    def _number(self, nodes: np.ndarray) -> np.ndarray:
        return np.where(nodes[..., 1] > 0, np.searchsorted(self.starts, nodes[..., 0]), -1)

    def of_cells(self, integral: Integral, block: int, side: int) -> np.ndarray:
        """The nodes (entity, node of the cell) on one side; -1 for those without unknowns."""
        if side and integral.halo:
            return self._number(self._remote[integral.halo, block])
        return self._numbers[block][self._of_cells[block][integral.sides[side].cells]]

    def incidence(self, integral: Integral, block: int, side: int) -> scipy.sparse.csr_array:
        """The same as a matrix (entity, node)."""
        nodes = self.of_cells(integral, block, side)
        present = nodes >= 0
        pointers = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
        entries = (np.ones(pointers[-1], dtype=bool), nodes[present], pointers)
        return scipy.sparse.csr_array(entries, (len(nodes), len(self.sizes)))


def _couplings(form: Form, rows: Nodes, columns: Nodes) -> scipy.sparse.csr_array:
    graph = scipy.sparse.csr_array((len(rows.sizes), len(columns.sizes)), dtype=bool)
    if rows is columns:
        graph = scipy.sparse.eye_array(len(rows.sizes), dtype=bool, format="csr")
    for integral in form.integrals:
        for i, side, j, other in {(v.block, v.side, u.block, u.side) for v, u in integral.pairs}:
            test = rows.incidence(integral, i, side)
            graph = graph + test.T.tocsr() @ columns.incidence(integral, j, other)
    return graph


def _gather(
    graph: scipy.sparse.csr_array, rows: Nodes, columns: Nodes, unknowns: Unknowns
) -> tuple:
    """Move ghost rows to their owners; returns the graph, heights, column starts and widths."""
    comm = unknowns.comm
    if comm.size == 1:
        return graph, rows.sizes, columns.starts, columns.sizes
    owners = np.searchsorted(
        comm.allgather(unknowns.start + unknowns.size), rows.starts, side="right"
    )
    owned, ghosts = owners == comm.rank, np.flatnonzero(owners != comm.rank)
    away, here = graph[ghosts].tocoo(), graph[owned].tocoo()
    message = [rows.starts[ghosts[away.row]], columns.starts[away.col], columns.sizes[away.col]]
    row, column, size = Route(comm, owners[ghosts[away.row]]).send(np.column_stack(message)).T
    starts, first, renumbered = np.unique(
        np.concatenate([columns.starts, column]), return_index=True, return_inverse=True
    )
    i = np.concatenate([here.row, np.searchsorted(rows.starts[owned], row)])
    j = np.concatenate([renumbered[here.col], renumbered[len(columns.starts) :]])
    graph = scipy.sparse.csr_array(
        (np.ones(len(i), dtype=bool), (i, j)), (owned.sum(), len(starts))
    )
    return graph, rows.sizes[owned], starts, np.concatenate([columns.sizes, size])[first]


class SparseRows(NamedTuple):
    """Compressed sparse rows."""

    pointers: np.ndarray
    columns: np.ndarray


def _expand(
    graph: scipy.sparse.csr_array, heights: np.ndarray, starts: np.ndarray, widths: np.ndarray
) -> SparseRows:
    graph.sort_indices()
    first, width = starts[graph.indices], widths[graph.indices]
    ends = np.concatenate([[0], np.cumsum(width)])
    # Within a run each column is one more than the last; a running sum then gives them all.
    columns = np.ones(ends[-1], dtype=PETSc.IntType)
    columns[ends[:-1]] = first - np.concatenate([[0], (first + width - 1)[:-1]])
    np.cumsum(columns, out=columns)
    entries = (np.ones(len(columns), dtype=bool), columns, ends[graph.indptr].astype(PETSc.IntType))
    one_row_each = scipy.sparse.csr_array(entries, (len(heights), columns.max(initial=0) + 1))
    rows = one_row_each[np.repeat(np.arange(len(heights)), heights)]
    return SparseRows(*(a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices)))


class Pattern(NamedTuple):
    """This rank's rows: entries in its own columns, then in other ranks' columns."""

    #: Own columns are counted from the rank's first.
    parts: list[SparseRows]
    #: For the own part: the node of each row and column, and each column's place in its node.
    row_nodes: np.ndarray
    column_nodes: np.ndarray
    places: np.ndarray
    #: (row node, column node): where the column node begins in each row of the row node.
    offsets: scipy.sparse.csr_array


def pattern(form: Form, rows: Unknowns, columns: Unknowns) -> Pattern:
    row_nodes = Nodes(form, rows)
    column_nodes = row_nodes if columns is rows else Nodes(form, columns)
    graph = _couplings(form, row_nodes, column_nodes)
    graph, heights, starts, widths = _gather(graph, row_nodes, column_nodes, rows)
    if anywhere(rows.comm, heights @ (graph @ widths) > np.iinfo(PETSc.IntType).max - columns.size):
        raise MemoryError(
            "A rank would hold more matrix entries than PETSc's 32-bit indices can count. "
            "Run on more ranks."
        )
    foreign = []
    if rows.comm.size > 1:
        own = (starts >= columns.start) & (starts < columns.start + columns.size)
        foreign = [_expand(graph[:, ~own], heights, starts[~own], widths[~own])]
        graph, starts, widths = graph[:, own], starts[own] - columns.start, widths[own]
    parts = [_expand(graph, heights, starts, widths), *foreign]
    before = np.concatenate([[0], np.cumsum(widths[graph.indices])])
    offsets = before[:-1] - np.repeat(before[graph.indptr[:-1]], np.diff(graph.indptr))
    return Pattern(
        parts,
        np.repeat(np.arange(len(heights)), heights),
        np.repeat(np.arange(len(widths)), widths),
        ragged_arange(widths),
        scipy.sparse.csr_array((offsets, graph.indices, graph.indptr), graph.shape),
    )


def submatrix(matrix: scipy.sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A dense one, in a time that does not grow with the matrix as that of SciPy's slices does."""
    entries = matrix[np.repeat(rows, len(columns)), np.tile(columns, len(rows))]
    return entries.reshape(len(rows), len(columns))
