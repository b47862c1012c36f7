"""A symmetric matrix as U + Uᵀ, in dense blocks by node, with no index for each entry.

U sums the upper block triangles of the cell matrices, with their diagonal blocks halved. "Upper"
is by the order of the nodes in the cell, so cells need not agree on it: a pair of nodes that comes
in both orders has two blocks. Vertices come first, which puts most entries into their tall rows.

Each rank holds the sum over its own cells, and only products are added up between ranks.
"""

from collections.abc import Hashable, Iterator
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._combinatorics.cache import cached
from ..._combinatorics.multiindex import ragged_arange
from .._forms.form import Form
from .._spaces.fields import SmoothField
from .pattern import Nodes
from .storage import Insertion, Storage
from .unknowns import Unknowns, index_set

#: So many entries stay in cache between the products with U and with Uᵀ.
_CACHED_ENTRIES = 50_000
#: So many are given column indices at a time.
_INDEXED_ENTRIES = 10**6
#: With fewer DOFs at a vertex, the blocks are too small to pay.
_WORTHWHILE = 20


def suits_triangle(form: Form) -> bool:
    """Whether the spaces of a square form allow this storage, and gain by it."""
    field, *others = form.fields[0]
    smooth = isinstance(field, SmoothField) and not field.ties and not others
    return smooth and field.runs[1] >= _WORTHWHILE


class Triangle(Storage):
    """The entries of a form whose terms are the same with test and trial function swapped.

    Local indices count the unknowns of this rank's nodes, owned or not, in ascending order.
    """

    def __init__(self, form: Form, unknowns: Unknowns) -> None:
        super().__init__(unknowns, unknowns)
        nodes = Nodes(form, unknowns)
        self._starts, self._heights = nodes.starts, nodes.sizes
        self._firsts = np.cumsum(nodes.sizes) - nodes.sizes
        #: The unknown with each local index.
        self._numbers = _runs(nodes.starts, nodes.sizes)
        self._scatter, self._local = unknowns.fetcher(self._numbers)
        graph = _couplings(form, nodes)
        before = np.concatenate([[0], np.cumsum(nodes.sizes[graph.indices])])
        self._widths = np.diff(before[graph.indptr])
        offsets = before[:-1] - np.repeat(before[graph.indptr[:-1]], np.diff(graph.indptr))
        #: (row node, column node): where the column node begins in the row node's block.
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
        # Constrained rows and columns land in one spare entry at the end.
        self._values = np.zeros(self._bounds[2, -1] + 1)
        self.values = [self._values[:-1]]
        self._stacks = list(self._cut_into_stacks())

    def _cut_into_stacks(self) -> Iterator[tuple[np.ndarray, slice, slice]]:
        """Blocks (node, row, column) of one shape, with their rows and columns."""
        shapes = np.column_stack([self._heights, self._widths])[self._order]
        changes = np.flatnonzero(np.diff(shapes, axis=0, prepend=0, append=0).any(axis=1))
        for start, stop in pairwise(changes.tolist()):
            step = max(_CACHED_ENTRIES // int(shapes[start].prod()), 1)
            for first in range(start, stop, step):
                ends = self._bounds[:, [first, min(first + step, stop)]].tolist()
                rows, columns, entries = (slice(*pair) for pair in ends)
                yield self._values[entries].reshape(-1, *shapes[start]), rows, columns

    def _clear(self) -> None:
        self._values[:] = 0

    def finish(self) -> None:
        pass

    def insertion(
        self,
        name: Hashable,
        rows: np.ndarray,
        row_runs: np.ndarray,
        columns: np.ndarray,
        column_runs: np.ndarray,
    ) -> Insertion:
        spare, size = len(self._values) - 1, rows.shape[1]
        entries, weights, lengths, column_of = _upper(tuple(row_runs.tolist()), size)

        @cache
        def by_nodes() -> tuple[np.ndarray, np.ndarray]:
            (i, down), (j, across) = self._locate(rows), self._locate(columns)
            starts = np.where(i >= 0, self._first_entry[i] + down * self._widths[i], spare)
            i, j = (np.maximum.reduceat(nodes, row_runs, axis=1) for nodes in (i, j))
            i, j = np.broadcast_arrays(i[:, :, None], j[:, None])
            offsets = self._offsets[i.ravel(), j.ravel()].reshape(i.shape)
            within = np.repeat(offsets, np.diff(row_runs, append=size), axis=2)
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
                np.add.at(self._values, known, upper.ravel())

        return insert

    def _locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node of each unknown, or -1, and its place in the node."""
        nodes = np.searchsorted(self._starts, numbers, side="right") - 1
        return nodes, numbers - self._starts[nodes]

    def _fetch(self, owned: np.ndarray) -> np.ndarray:
        self._scatter.scatter(self.rows.vector(owned), self._local)
        return self._local.array.copy()

    def _sum(self, local: np.ndarray) -> np.ndarray:
        owned, self._local.array[:] = np.zeros(self.rows.size), local
        self._scatter.scatter(
            self._local, self.rows.vector(owned), PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        )
        return owned

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The product with this rank's share of a vector. Collective."""
        x = self._fetch(values)
        down, across = x.take(self._rows), x.take(self._columns)
        for blocks, rows, columns in self._stacks:
            left, right = down[rows].reshape(len(blocks), 1, -1), across[columns]
            product = blocks @ right.reshape(len(blocks), -1, 1)
            np.matmul(left, blocks, out=right.reshape(len(blocks), 1, -1))
            down[rows] = product.ravel()
        result = np.zeros(len(x))
        result[self._rows] = down
        np.add.at(result, self._columns, across)
        return self._sum(result)

    def diagonal(self) -> np.ndarray:
        """Collective."""
        steps = np.repeat(self._widths + 1, self._heights) * ragged_arange(self._heights)
        corners = np.repeat(self._first_entry + self._offsets.diagonal(), self._heights)
        return self._sum(2 * self._values[corners + steps])

    def scale(self, factors: np.ndarray) -> None:
        """Multiply rows and columns by the same factors. Collective."""
        local = self._fetch(factors)
        for blocks, rows, columns in self._stacks:
            blocks *= local[self._rows[rows]].reshape(len(blocks), -1, 1)
            blocks *= local[self._columns[columns]].reshape(len(blocks), 1, -1)

    def diagonal_blocks(self, numbers: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
        """As `entries.diagonal_blocks`. The call is collective, but the iteration is not."""
        blocks = np.split(numbers, np.cumsum(sizes)[:-1]) if len(sizes) else []
        places = np.full(len(self._numbers), -1)
        # No other rank adds to the rows of an unknown that only this rank has.
        private = self._numbers[self._fetch(self._sum(np.ones(len(places)))) == 1]
        is_shared = np.add.reduceat(~np.isin(numbers, private), np.cumsum(sizes) - sizes) > 0
        border = np.unique(numbers[np.repeat(is_shared, sizes)])
        near = self._submatrix(border) if self.rows.comm.size > 1 else None

        def lower_triangle(block: np.ndarray, shared: bool) -> np.ndarray:
            if shared and near is not None:
                at = np.searchsorted(border, block)
                return near[at][:, at].toarray()
            local = np.searchsorted(self._numbers, block)
            places[local] = np.arange(len(block))
            i, j, values = self._lower_entries(local, places)
            places[local] = -1
            dense = np.zeros((len(block), len(block)))
            np.add.at(dense.ravel(), i * len(block) + j, values)
            return dense

        return map(lower_triangle, blocks, is_shared)

    def _lower_entries(self, local: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
        """This rank's summands (row, column, value) of a submatrix's lower triangle.

        Args:
            local: The local indices of its rows, in whole nodes.
            places: For each local index, its row in the submatrix or -1.
        """
        nodes = np.unique(np.searchsorted(self._firsts, local, side="right") - 1)
        parts = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
        for height in np.unique(self._heights[nodes]):
            alike, down = nodes[self._heights[nodes] == height], np.arange(height)[:, None]
            across, node = ragged_arange(self._widths[alike]), np.repeat(alike, self._widths[alike])
            j = places[self._columns[self._first_column[node] + across]]
            across, node, j = across[j >= 0], node[j >= 0], j[j >= 0]
            values = self._values.take(self._first_entry[node] + across + down * self._widths[node])
            i = places[self._firsts[node]] + down
            values[i == j] *= 2
            parts.append((np.maximum(i, j).ravel(), np.minimum(i, j).ravel(), values.ravel()))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _submatrix(self, numbers: np.ndarray) -> scipy.sparse.csr_array:
        """The lower triangle for any ascending unknowns, summed over the ranks. Collective."""
        unknowns, wanted = self.rows, np.zeros(self.rows.size)
        scatter, ones = unknowns.fetcher(numbers)
        ones.set(1)
        scatter.scatter(
            ones, unknowns.vector(wanted), PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        )
        is_wanted = self._fetch(wanted) > 0
        i, j, values = self._lower_entries(
            np.flatnonzero(is_wanted), np.where(is_wanted, self._numbers, -1)
        )
        whole = _summed(i, j, values, (unknowns.size, unknowns.total), unknowns)
        return _rows_of(whole, numbers, numbers)

    def galerkin_product(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Pᵀ (U + Uᵀ) P. Collective."""
        sizes = prolongation.getSizes()[1]
        local = _rows_of(prolongation, self._numbers, np.arange(sizes[1]))
        # Nodes that share coarse unknowns go together, so that their rows of PᵀU merge early.
        lowest = np.append(local.indices, 0)[local.indptr[self._firsts]]
        order = np.argsort(lowest, kind="stable")
        slabs = np.cumsum((self._heights * self._widths)[order]) // _INDEXED_ENTRIES
        sums: list[scipy.sparse.csr_array] = []
        for nodes in np.split(order, np.flatnonzero(np.diff(slabs)) + 1) if len(order) else ():
            rows = local[_runs(self._firsts[nodes], self._heights[nodes])]
            sums.append((rows.T.tocsr() @ self._indexed(nodes)) @ local)
            # Adding each to one growing sum would take quadratic time.
            while len(sums) > 1 and sums[-2].nnz < 2 * sums[-1].nnz:
                sums.append(sums.pop() + sums.pop())
        half = sum(reversed(sums), scipy.sparse.csr_array((sizes[1], sizes[1])))
        whole = (half + half.T).tocoo()
        return _summed(whole.row, whole.col, whole.data, sizes, self.rows)

    def _indexed(self, nodes: np.ndarray) -> scipy.sparse.csr_array:
        """The rows of U for some nodes, with their local column indices."""
        heights, widths = self._heights[nodes], self._widths[nodes]
        indices = self._columns[_runs(self._first_column[nodes], widths)].astype(np.int32)
        entries = np.ones(len(indices), bool), indices, np.cumsum([0, *widths], dtype=np.int32)
        one_row_each = scipy.sparse.csr_array(entries, (len(nodes), len(self._numbers)))
        rows = one_row_each[np.repeat(np.arange(len(nodes)), heights)]
        spans = zip(self._first_entry[nodes].tolist(), (heights * widths).tolist(), strict=True)
        rows.data = np.concatenate([self._values[start : start + size] for start, size in spans])
        return rows


def _runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.repeat(starts, lengths) + ragged_arange(lengths)


def _couplings(form: Form, nodes: Nodes) -> scipy.sparse.csr_array:
    """(row node, column node): the blocks of U."""
    graph = scipy.sparse.eye_array(len(nodes.sizes), dtype=bool, format="csr")
    for integral in form.integrals:
        for sides in {(v.side, u.side) for v, u in integral.pairs}:
            tests, trials = (nodes.of_cells(integral, 0, side) for side in sides)
            first, second = np.triu_indices(tests.shape[1])
            i, j = tests[:, first], trials[:, second]
            used = (i >= 0) & (j >= 0)
            graph = graph + scipy.sparse.csr_array((used[used], (i[used], j[used])), graph.shape)
    graph.sort_indices()
    return graph


@cached
def _upper(runs: tuple[int, ...], size: int) -> tuple[np.ndarray, ...]:
    """A cell matrix's entries in U, their weights, each row's count, and their (node, column)."""
    nodes = np.repeat(np.arange(len(runs)), np.diff(runs, append=size))
    i, j = np.nonzero(nodes[:, None] <= nodes)
    weights = np.where(nodes[i] == nodes[j], 0.5, 1.0)
    return i * size + j, weights, np.bincount(i), nodes[i] * size + j


def _summed(
    i: np.ndarray, j: np.ndarray, values: np.ndarray, sizes: tuple[int, int], unknowns: Unknowns
) -> PETSc.Mat:
    """The square matrix that sums all ranks' entries. Collective."""
    matrix = PETSc.Mat().create(unknowns.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    return matrix


def _rows_of(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> scipy.sparse.csr_array:
    """A submatrix of any ranks' rows. Collective."""
    (part,) = matrix.createSubMatrices([index_set(rows)], [index_set(columns)])
    return scipy.sparse.csr_array(part.getValuesCSR()[::-1], (len(rows), len(columns)))
