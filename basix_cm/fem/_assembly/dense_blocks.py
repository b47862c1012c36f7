"""A square matrix as U + Lᵀ, in dense blocks by node, with no index for each entry.

U sums the upper block triangles of the cell matrices, and L those of their transposes, both with
their diagonal blocks halved. While all terms are symmetric, L is U and takes no memory. "Upper" is
by the order of the nodes in the cell, so cells need not agree on it: a pair of nodes that comes in
both orders has two blocks. Vertices come first, and so do the spaces with the largest nodes, which
puts most entries into tall rows.

Each rank holds the sum over its own cells, and only products are added up between ranks.
"""

from collections.abc import Hashable, Iterator
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._combinatorics.cache import cached
from ..._combinatorics.multiindex import ragged_arange
from .._base.parallel import anywhere
from .._forms.form import Form
from .._spaces.fields import SmoothField
from .pattern import Nodes, submatrix
from .storage import CellUnknowns, Insertion, StoredMatrix
from .sums import over_ranks, sparse_sum
from .two_sided import suits_two_sided
from .unknowns import Overlap, Unknowns, rows_of

#: So many entries stay in cache between the products with U and with Lᵀ.
_CACHED_ENTRIES = 50_000
#: So many are given column indices at a time.
_INDEXED_ENTRIES = 10**6
#: With fewer DOFs at a vertex, the blocks are too small to pay.
_WORTHWHILE = 20


def suits_dense_blocks(form: Form) -> bool:
    """Whether the spaces of a square form gain by this storage."""
    return any(isinstance(f, SmoothField) and f.runs[1] >= _WORTHWHILE for f in form.fields[0])


class NodeRows(NamedTuple):
    """One rank's share of U in the rows of a node."""

    #: The node's first unknown.
    first: int
    #: The unknowns that it has entries for, and those entries (row, column).
    columns: np.ndarray
    values: np.ndarray


class DenseBlockMatrix(StoredMatrix):
    """Local indices count the unknowns of this rank's nodes, owned or not, in ascending order."""

    def __init__(self, form: Form, unknowns: Unknowns) -> None:
        super().__init__(unknowns, unknowns)
        nodes = Nodes(form, unknowns)
        self._starts, self._heights = nodes.starts, nodes.sizes
        self._firsts = np.cumsum(nodes.sizes) - nodes.sizes
        #: The unknown with each local index.
        self._numbers = _runs(nodes.starts, nodes.sizes)
        self._overlap = Overlap(unknowns, self._numbers)
        heights = [np.diff(field.runs[:2]).sum() * field.components for field in form.fields[0]]
        #: Each space's place in the order of a cell's nodes.
        self._places = np.argsort(np.argsort(-np.array(heights), kind="stable"))
        graph = _couplings(form, nodes, self._places)
        before = np.concatenate([[0], np.cumsum(nodes.sizes[graph.indices])])
        self._widths = np.diff(before[graph.indptr])
        offsets = 1 + before[:-1] - np.repeat(before[graph.indptr[:-1]], np.diff(graph.indptr))
        #: (row node, column node): where the column node begins in the row node's block, from 1.
        self._offsets = scipy.sparse.csr_array((offsets, graph.indices, graph.indptr), graph.shape)
        # Blocks of one shape lie together, so that one call multiplies many.
        self._order = order = np.lexsort((self._widths, self._heights))
        neighbours = graph[order].indices
        #: The local index of each block's rows, and of its columns, one block after another.
        self._rows = _runs(self._firsts[order], self._heights[order])
        self._columns = _runs(self._firsts[neighbours], self._heights[neighbours])
        sizes = np.stack([self._heights, self._widths, self._heights * self._widths])[:, order]
        #: Where each block in that order begins among those rows, those columns and the entries.
        self._bounds = np.pad(np.cumsum(sizes, axis=1), ((0, 0), (1, 0)))
        _, self._first_column, self._first_entry = self._bounds[:, np.argsort(order)]
        #: U, and L if it differs. Constrained rows and columns land in a spare entry at the end.
        self.values = [np.zeros(self._bounds[2, -1] + 1)]
        self._stacks = list(self._cut_into_stacks())

    def _cut_into_stacks(self) -> Iterator[tuple[tuple[int, ...], slice, slice, slice]]:
        """Blocks of one shape (node, row, column), with their rows, columns and entries."""
        shapes = np.column_stack([self._heights, self._widths])[self._order]
        changes = np.flatnonzero(np.diff(shapes, axis=0, prepend=0, append=0).any(axis=1))
        for start, stop in pairwise(changes.tolist()):
            step = max(_CACHED_ENTRIES // int(shapes[start].prod()), 1)
            for first in range(start, stop, step):
                ends = self._bounds[:, [first, min(first + step, stop)]].tolist()
                rows, columns, entries = (slice(*pair) for pair in ends)
                yield (-1, *shapes[start].tolist()), rows, columns, entries

    def _clear(self) -> None:
        for values in self.values:
            values[:] = 0

    def break_symmetry(self) -> None:
        if len(self.values) == 1:
            self.values.append(self.values[0].copy())
            self._saved = self._saved and 2 * self._saved

    def finish(self) -> None:
        if anywhere(self.rows.comm, len(self.values) == 2):
            self.break_symmetry()

    def insertion(self, name: Hashable, test: CellUnknowns, trial: CellUnknowns) -> Insertion:
        upper = self._upper_insertion(self.values[0], name, test, trial)
        if len(self.values) == 1:
            return upper
        lower = self._upper_insertion(self.values[1], (name, "lower"), trial, test)

        def insert(cells: slice, values: np.ndarray) -> None:
            upper(cells, values)
            lower(cells, values.mT)

        return insert

    def _upper_insertion(
        self, stored: np.ndarray, name: Hashable, test: CellUnknowns, trial: CellUnknowns
    ) -> Insertion:
        (first, rows, row_runs), (second, columns, column_runs) = test, trial
        if self._places[first] > self._places[second]:
            return lambda cells, values: None
        spare, shape = len(stored) - 1, (rows.shape[1], columns.shape[1])
        entries, weights, lengths, column_of = _upper(
            tuple(row_runs.tolist()), shape, first == second
        )

        @cache
        def by_nodes() -> tuple[np.ndarray, np.ndarray]:
            (i, down), (j, across) = self._locate(rows), self._locate(columns)
            starts = np.where(i >= 0, self._first_entry[i] + down * self._widths[i], spare)
            i, j = (
                np.maximum.reduceat(i, row_runs, axis=1),
                np.maximum.reduceat(j, column_runs, axis=1),
            )
            i, j = np.broadcast_arrays(i[:, :, None], j[:, None])
            offsets = np.maximum(self._offsets[i.ravel(), j.ravel()] - 1, 0).reshape(i.shape)
            within = np.repeat(offsets, np.diff(column_runs, append=shape[1]), axis=2)
            within = within + np.where(columns >= 0, across, spare)[:, None]
            return starts, within.reshape(len(rows), -1)

        def positions(cells: slice) -> np.ndarray:
            starts, within = (array[cells] for array in by_nodes())
            found = np.repeat(starts, lengths, axis=1)
            found += within.take(column_of, axis=1, mode="clip")
            return np.minimum(found, spare, out=found).ravel()

        def insert(cells: slice, values: np.ndarray) -> None:
            if spare:
                upper = values.reshape(len(values), -1).take(entries, axis=1, mode="clip")
                upper *= weights
                known = self._store.get((name, cells.start, cells.stop), lambda: positions(cells))
                np.add.at(stored, known, upper.ravel())

        return insert

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self._add_upper(self.values[0], rows, columns, values)
        if len(self.values) == 2:
            self._add_upper(self.values[1], columns, rows, values.T)

    def _add_upper(
        self, stored: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        (i, down), (j, across) = self._locate(rows), self._locate(columns)
        tests, (trials, node_of) = np.unique(i[i >= 0]), np.unique(j, return_inverse=True)
        if not (len(tests) and len(trials)):
            return
        # The order in the cell is not known here, so entries go to whichever blocks exist.
        there = submatrix(self._offsets, tests, trials) * (trials >= 0)
        shares = (there > 0) / (1 + (submatrix(self._offsets, trials, tests).T > 0))
        places, shares = there[:, node_of] - 1 + across, shares[:, node_of]
        for node, within, weights in zip(tests, places, shares, strict=True):
            own, used = np.flatnonzero(i == node), np.flatnonzero(weights)
            starts = self._first_entry[node] + down[own] * self._widths[node]
            part = values[own].take(used, axis=1)
            part *= weights[used]
            np.add.at(stored, (starts[:, None] + within[used]).ravel(), part.ravel())

    def _locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node of each unknown, or -1, and its place in the node."""
        nodes = np.searchsorted(self._starts, numbers, side="right") - 1
        return nodes, numbers - self._starts[nodes]

    def multiply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Also of several vectors (vector, unknown), for which the entries are read once."""
        x = np.array([self._overlap.fetch(each) for each in np.atleast_2d(values)])
        upper, lower = self.values[0], self.values[-1]
        if transpose:
            upper, lower = lower, upper
        down, across = (x.take(at, axis=1, mode="clip") for at in (self._rows, self._columns))
        for shape, rows, columns, entries in self._stacks:
            left = down[:, rows].reshape(len(x), -1, 1, shape[1])
            right = across[:, columns].reshape(len(x), -1, 1, shape[2])
            products = upper[entries].reshape(shape) @ right.mT
            np.matmul(left, lower[entries].reshape(shape), out=right)
            left[:] = products.mT
        sums = np.zeros(x.shape)
        sums[:, self._rows] = down
        for own, parts in zip(sums, across, strict=True):
            np.add.at(own, self._columns, parts)
        return np.reshape([self._overlap.sum(each) for each in sums], values.shape)

    def node_rows(self) -> Iterator[NodeRows]:
        """Views of U, if the matrix is symmetric. It sums them and their transposes over ranks."""
        (upper,) = self.values
        for shape, rows, columns, entries in self._stacks:
            firsts = self._numbers[self._rows[rows][:: shape[1]]].tolist()
            numbers = self._numbers[self._columns[columns]].reshape(len(firsts), -1)
            yield from map(NodeRows, firsts, numbers, upper[entries].reshape(shape))

    def diagonal(self) -> np.ndarray:
        steps = np.repeat(self._widths + 1, self._heights) * ragged_arange(self._heights)
        at = steps + np.repeat(self._first_entry + self._offsets.diagonal() - 1, self._heights)
        return self._overlap.sum(self.values[0][at] + self.values[-1][at])

    def scale(self, factors: np.ndarray) -> None:
        local = self._overlap.fetch(factors)
        for stored, (shape, rows, columns, entries) in product(self.values, self._stacks):
            blocks = stored[entries].reshape(shape)
            blocks *= local[self._rows[rows]].reshape(len(blocks), -1, 1)
            blocks *= local[self._columns[columns]].reshape(len(blocks), 1, -1)

    def diagonal_blocks(self, numbers: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
        blocks = np.split(numbers, np.cumsum(sizes)[:-1]) if len(sizes) else []
        places = np.full(len(self._numbers), -1)
        # No other rank adds to the rows of an unknown that only this rank has.
        private = self._numbers[self._overlap.fetch(self._overlap.sum(np.ones(len(places)))) == 1]
        is_shared = np.add.reduceat(~np.isin(numbers, private), np.cumsum(sizes) - sizes) > 0
        border = np.unique(numbers[np.repeat(is_shared, sizes)])
        near = self._submatrices(border) if self.rows.comm.size > 1 else []

        def dense(block: np.ndarray, shared: bool) -> np.ndarray:
            if shared:
                at = np.searchsorted(border, block)
                halves = [half[at][:, at].toarray() for half in near]
            else:
                local = np.searchsorted(self._numbers, block)
                places[local] = np.arange(len(block))
                halves = [np.zeros((len(block), len(block))) for _ in self.values]
                for i, j, entries in self._entries(local, places):
                    for half, stored in zip(halves, self.values, strict=True):
                        half.ravel()[i * len(block) + j] = stored.take(entries)
                places[local] = -1
            return halves[0] + halves[-1].T

        return map(dense, blocks, is_shared)

    def _entries(self, local: np.ndarray, places: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The rows, the columns and the positions in U of a submatrix's entries, part by part.

        Args:
            local: The local indices of its rows, ascending.
            places: For each local index, its row in the submatrix or -1.
        """
        nodes = np.searchsorted(self._firsts, local, side="right") - 1
        nodes, starts, heights = np.unique(nodes, return_index=True, return_counts=True)
        for height in np.unique(heights):
            alike, widths = nodes[heights == height], self._widths[nodes[heights == height]]
            rows = local[starts[heights == height] + np.arange(height)[:, None]]
            firsts = self._first_entry[alike] + (rows - self._firsts[alike]) * widths
            across, node = ragged_arange(widths), np.repeat(np.arange(len(alike)), widths)
            j = places[self._columns[self._first_column[alike][node] + across]]
            across, node, j = across[j >= 0], node[j >= 0], j[j >= 0]
            yield np.broadcast_arrays(places[rows][:, node], j, firsts[:, node] + across)

    def _submatrices(self, numbers: np.ndarray) -> list[scipy.sparse.csr_array]:
        """Those of U and L for any ascending unknowns, summed over the ranks. Collective."""
        unknowns = self.rows
        is_wanted = self._overlap.fetch(Overlap(unknowns, numbers).sum(np.ones(len(numbers)))) > 0
        local = np.flatnonzero(is_wanted)
        parts = [*self._entries(local, np.where(is_wanted, np.cumsum(is_wanted) - 1, -1))]
        i, j, entries = (
            np.concatenate([np.zeros(0, int), *(part[k].ravel() for part in parts)])
            for k in range(3)
        )
        sizes, found = (unknowns.size, unknowns.total), []
        for stored in self.values:
            own = scipy.sparse.csr_array((stored[entries], (i, j)), (len(local),) * 2)
            total = over_ranks(own, self._numbers[local], sizes, unknowns.comm)
            found.append(rows_of(total, numbers, numbers))
        return found

    def galerkin_product(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        sizes = prolongation.getSizes()[1]
        rows = rows_of(prolongation, self._numbers)
        # Nothing here may be as long as all ranks' columns.
        used, indices = np.unique(rows.indices, return_inverse=True)
        local = scipy.sparse.csr_array(
            (rows.data, indices.astype(np.int32), rows.indptr), (rows.shape[0], len(used))
        )
        halves = [self._projected(stored, local) for stored in self.values]
        return over_ranks(halves[0] + halves[-1].T, used, sizes, self.rows.comm)

    def _projected(
        self, stored: np.ndarray, local: scipy.sparse.csr_array
    ) -> scipy.sparse.csr_array:
        """Pᵀ U P, or the same for L, given P's rows for the local indices."""
        # Nodes that share coarse unknowns go together, so that their rows of PᵀU merge early.
        lowest = np.append(local.indices, 0)[local.indptr[self._firsts]]
        order = np.argsort(lowest, kind="stable")
        slabs = np.cumsum((self._heights * self._widths)[order]) // _INDEXED_ENTRIES

        def projected(nodes: np.ndarray) -> scipy.sparse.csr_array:
            rows = local[_runs(self._firsts[nodes], self._heights[nodes])]
            return (rows.T.tocsr() @ self._indexed(stored, nodes)) @ local

        parts = np.split(order, np.flatnonzero(np.diff(slabs)) + 1) if len(order) else []
        return sparse_sum(map(projected, parts), local.shape[1])

    def _indexed(self, stored: np.ndarray, nodes: np.ndarray) -> scipy.sparse.csr_array:
        """The rows of U or L for some nodes, with their local column indices."""
        heights, widths = self._heights[nodes], self._widths[nodes]
        indices = self._columns[_runs(self._first_column[nodes], widths)].astype(np.int32)
        entries = np.ones(len(indices), bool), indices, np.cumsum([0, *widths], dtype=np.int32)
        one_row_each = scipy.sparse.csr_array(entries, (len(nodes), len(self._numbers)))
        rows = one_row_each[np.repeat(np.arange(len(nodes)), heights)]
        spans = zip(self._first_entry[nodes].tolist(), (heights * widths).tolist(), strict=True)
        rows.data = np.concatenate([stored[start : start + size] for start, size in spans])
        return rows


def _runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.repeat(starts, lengths) + ragged_arange(lengths)


def _couplings(form: Form, nodes: Nodes, places: np.ndarray) -> scipy.sparse.csr_array:
    """(row node, column node): the blocks of U."""
    graph = scipy.sparse.eye_array(len(nodes.sizes), dtype=bool, format="csr")
    #: Pairs that need a block in only one of their two orders, since they come through `add`.
    either = scipy.sparse.csr_array(graph.shape, dtype=bool)
    for integral in form.integrals:
        pairs = {((v.block, v.side), (u.block, u.side)) for v, u in integral.pairs}
        for test, trial in pairs | {pair[::-1] for pair in pairs}:
            if places[test[0]] > places[trial[0]]:
                continue
            tests, trials = nodes.of_cells(integral, *test), nodes.of_cells(integral, *trial)
            every = np.ones((tests.shape[1], trials.shape[1]), dtype=bool)
            first, second = np.nonzero(np.triu(every) if test[0] == trial[0] else every)
            i, j = tests[:, first], trials[:, second]
            used = (i >= 0) & (j >= 0)
            found = scipy.sparse.csr_array((used[used], (i[used], j[used])), graph.shape)
            if suits_two_sided(form, integral):
                either += found
            else:
                graph += found
    either = either > graph + graph.T
    graph += either > scipy.sparse.tril(either.T)
    graph.sort_indices()
    return graph


@cached
def _upper(runs: tuple[int, ...], shape: tuple[int, int], square: bool) -> tuple[np.ndarray, ...]:
    """A cell matrix's entries in U, their weights, each row's count, and their (node, column).

    Unless it is `square`, between a space and itself, all its columns come after its rows.
    """
    nodes = np.repeat(np.arange(len(runs)), np.diff(runs, append=shape[0]))
    columns = nodes if square else np.full(shape[1], len(runs))
    i, j = np.nonzero(nodes[:, None] <= columns)
    weights = np.where(nodes[i] == columns[j], 0.5, 1.0)
    return i * shape[1] + j, weights, np.bincount(i), nodes[i] * shape[1] + j
