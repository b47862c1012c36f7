"""A sparse Cholesky factorisation of a matrix in dense blocks, on the first rank.

It is the supernodal method: columns with nearly the same pattern form a dense panel, which LAPACK
factorises and BLAS subtracts from the later panels. The pattern is worked out on nodes, and no
entry has an index. So it needs half the memory of MUMPS, and less time.
"""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from ..._combinatorics.multiindex import ragged_arange
from .._assembly.dense_blocks import DenseBlockMatrix, NodeRows
from .._base.parallel import collective_errors
from .failures import NotDefinite

#: BLAS is at full speed on panels of about this width. Each stores a triangle that it does not use.
_WIDTH = 192
#: Joining two supernodes may add this many zeros, or this share of their entries.
_FEW_ZEROS, _SHARE_OF_ZEROS = 1500, 0.02


class _Panel(NamedTuple):
    """Some consecutive columns of L, in the order of elimination."""

    columns: slice
    #: Those that it has entries in, starting with its own columns.
    rows: np.ndarray
    #: (row, column)
    entries: np.ndarray

    @property
    def width(self) -> int:
        return self.entries.shape[1]

    def for_lapack(self) -> tuple[np.ndarray, np.ndarray]:
        """Views of the transposes of the triangle, and of what lies below it."""
        return self.entries[: self.width].T, self.entries[self.width :].T


class Cholesky:
    """L Lᵀ = A + shift · I, for a symmetric A. It raises `NotDefinite`. Collective."""

    def __init__(self, matrix: DenseBlockMatrix, shift: float = 0.0) -> None:
        self._comm = comm = matrix.rows.comm
        self._starts = comm.allgather(matrix.rows.start)[1:]
        # Gathering would copy the first rank's own entries too.
        others = comm.gather(list(matrix.node_rows()) if comm.rank else [])
        self._panels: list[_Panel] = []
        #: Each unknown's place in the order of elimination.
        self._places = np.zeros(0, dtype=int)
        with collective_errors(comm):
            if others is not None and matrix.rows.total:
                self._load([*matrix.node_rows(), *chain(*others)], matrix.rows.total)
                self._factorise(shift)

    def _load(self, blocks: list[NodeRows], size: int) -> None:
        """Lay out the panels, and put A's lower triangle into them."""
        firsts = np.unique([block.first for block in blocks])
        sizes = np.diff(firsts, append=size)
        node_of, within = np.repeat(np.arange(len(sizes)), sizes), ragged_arange(sizes)
        layout = list(_panel_nodes(_node_graph(blocks, node_of), sizes))
        order = np.concatenate([nodes[:own] for nodes, own in layout])
        starts = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
        self._places = starts[node_of] + within
        widths = np.array([sizes[nodes[:own]].sum() for nodes, own in layout])
        ends = np.cumsum([0, *(widths * [sizes[nodes].sum() for nodes, _ in layout])])
        entries, panel_of = np.zeros(ends[-1]), np.empty(len(sizes), dtype=int)
        # (panel, node): the row in which a node begins.
        first_rows = np.zeros((len(layout), len(sizes)), dtype=np.int32)
        for number, (nodes, own) in enumerate(layout):
            nodes = nodes[np.argsort(starts[nodes])]
            panel_of[nodes[:own]] = number
            first_rows[number, nodes] = np.cumsum(sizes[nodes]) - sizes[nodes]
            rows = np.repeat(starts[nodes], sizes[nodes]) + ragged_arange(sizes[nodes])
            values = entries[ends[number] : ends[number + 1]].reshape(len(rows), -1)
            self._panels.append(_Panel(slice(rows[0], rows[0] + widths[number]), rows, values))

        def address(row: np.ndarray | int, column: np.ndarray | int) -> np.ndarray:
            panel = panel_of[node_of[column]]
            down, across = (first_rows[panel, node_of[at]] + within[at] for at in (row, column))
            return ends[panel] + down * widths[panel] + across

        for first, columns, values in blocks:
            steps = np.arange(len(values))[:, None]
            # A node's block with itself is both, and so is added with its transpose.
            lag = starts[node_of[columns]] - starts[node_of[first]]
            after, before = lag >= 0, lag <= 0
            entries[address(columns[after], first) + steps] += values[:, after]
            strides = widths[panel_of[node_of[columns[before]]]]
            entries[address(first, columns[before]) + steps * strides] += values[:, before]

    def _factorise(self, shift: float) -> None:
        panels = self._panels
        panel_of = np.repeat(np.arange(len(panels)), [panel.width for panel in panels])
        for panel in panels:
            triangle, below = panel.for_lapack()
            triangle[np.diag_indices(panel.width)] += shift
            if lapack.dpotrf(triangle, overwrite_a=True, clean=False)[1]:
                raise NotDefinite
            if not len(rows := panel.rows[panel.width :]):
                continue
            blas.dtrsm(1.0, triangle, below, trans_a=True, overwrite_b=True)
            changes = np.flatnonzero(np.diff(panel_of[rows], prepend=-1, append=-1))
            for start, stop in pairwise(changes.tolist()):
                _update(panels[panel_of[rows[start]]], rows[start:], below[:, start:], stop - start)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For several right-hand sides (column, owned unknown)."""
        if (parts := self._comm.gather(right)) is not None:
            ordered = np.empty((len(self._places), len(right)))
            ordered[self._places] = np.hstack(parts).T
            self._substitute(ordered)
            parts = np.split(ordered[self._places].T, self._starts, axis=1)
        return self._comm.scatter(parts)

    def _substitute(self, x: np.ndarray) -> None:
        """Overwrite (place, column) with the solution."""
        for panel in self._panels:
            (triangle, below), own = panel.for_lapack(), x[panel.columns].T
            blas.dtrsm(1.0, triangle, own, side=1, overwrite_b=True)
            if below.size:
                x[panel.rows[panel.width :]] -= blas.dgemm(1.0, own, below).T
        for panel in reversed(self._panels):
            (triangle, below), own = panel.for_lapack(), x[panel.columns].T
            if below.size:
                known = x.take(panel.rows[panel.width :], axis=0).T
                blas.dgemm(-1.0, known, below, 1.0, own, trans_b=True, overwrite_c=True)
            blas.dtrsm(1.0, triangle, own, side=1, trans_a=True, overwrite_b=True)


def _update(target: _Panel, rows: np.ndarray, factor: np.ndarray, count: int) -> None:
    """Subtract Fᵀ F, for F (·, row). The first `count` rows are columns of the target."""
    left = factor[:, :count]
    if (len(rows), count) == target.entries.shape:
        blas.dgemm(-1.0, left, factor, 1.0, target.entries.T, trans_a=True, overwrite_c=True)
        return
    down = np.searchsorted(target.rows, rows)
    product = blas.dgemm(1.0, left, factor, trans_a=True).T
    at = down[:, None] * target.width + down[:count]
    np.subtract.at(target.entries.ravel(), at.ravel(), product.ravel())


def _node_graph(blocks: list[NodeRows], node_of: np.ndarray) -> scipy.sparse.csc_array:
    """Ones for the pairs of nodes that couple."""
    neighbours = [np.unique(node_of[block.columns]) for block in blocks]
    rows = np.repeat(node_of[[block.first for block in blocks]], list(map(len, neighbours)))
    half = scipy.sparse.csc_array((np.ones(len(rows)), (rows, np.concatenate(neighbours))))
    return (half + half.T).sign()


def _panel_nodes(
    graph: scipy.sparse.csc_array, sizes: np.ndarray
) -> Iterator[tuple[np.ndarray, int]]:
    """For each panel in turn, the nodes of its rows, and how many of those are its columns."""
    for own, below in _supernodes(graph, sizes):
        pieces = (np.cumsum(sizes[own]) - 1) * -(-sizes[own].sum() // _WIDTH) // sizes[own].sum()
        for start, stop in pairwise(np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))):
            yield np.concatenate([own[start:], below]), int(stop - start)


def _supernodes(
    graph: scipy.sparse.csc_array, sizes: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of nodes in an order of elimination, each with the later nodes that it couples to."""
    # SuperLU orders by minimum degree. Nothing cancels in the factor of this M-matrix.
    dominant = (scipy.sparse.diags_array(graph.sum(axis=0) + 1e-3) - graph).tocsc()
    factors = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    order, pattern = np.argsort(factors.perm_c), factors.L.sorted_indices()
    below = [rows[1:] for rows in np.split(pattern.indices, pattern.indptr[1:-1])]
    widths = sizes[order]
    heights = [int(widths[rows].sum()) for rows in below]
    members, zeros = [[node] for node in order], [0] * len(order)
    for child, rows in enumerate(below):
        if len(rows):
            parent = rows[0]
            width = widths[child] + widths[parent]
            added = widths[child] * (widths[parent] + heights[parent] - heights[child])
            total = added + zeros[child] + zeros[parent]
            if added <= _FEW_ZEROS or total <= _SHARE_OF_ZEROS * width * (
                width / 2 + heights[parent]
            ):
                members[parent][:0], widths[parent], zeros[parent] = members[child], width, total
                continue
        yield np.array(members[child]), order[rows]
