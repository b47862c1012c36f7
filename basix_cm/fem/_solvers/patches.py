"""Exact solves on vertex patches: the unknowns of all entities that contain one vertex."""

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..._combinatorics.multiindex import ragged_arange
from ..._progress import progress
from .._assembly.unknowns import Unknowns
from .._base.parallel import Route, collective_errors, owners
from .._spaces.fields import SmoothField
from .entries import diagonal_blocks
from .failures import NotDefinite
from .operator import Operator

#: Patches up to this size are stacked for NumPy; larger ones are worth a BLAS call each.
_SMALL = 64
#: An inverse with entries below this stays definite when rounded to single precision.
_SINGLE_PRECISION_UP_TO = 1e5


class Patches:
    """The sum of the patches' inverses, for the owned vertices. Collective."""

    def __init__(self, field: SmoothField, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        numbers, sizes = _patch_unknowns(field, unknowns)
        self._numbers = numbers
        needed, self._positions = np.unique(numbers, return_inverse=True)
        self._scatter, self._overlap = unknowns.fetcher(needed)
        self._sizes = sizes
        self._stacks: list[tuple[slice, np.ndarray]] = []
        self._packed: list[tuple[slice, np.ndarray]] = []

    def factorise(self, operator: Operator) -> None:
        self._stacks, self._packed = [], []
        blocks = diagonal_blocks(operator, self._numbers, self._sizes)
        with (
            collective_errors(self._unknowns.comm),
            progress("Patches", len(self._sizes), "") as bar,
        ):
            start = 0
            for size, number in zip(*np.unique(self._sizes, return_counts=True), strict=True):
                group = slice(start, start + size * number)
                if size <= _SMALL:
                    self._stacks.append(
                        (group, _inverses(np.array([next(blocks) for _ in range(number)])))
                    )
                    bar.update(number)
                else:
                    for first in range(group.start, group.stop, size):
                        self._packed.append(
                            (slice(first, first + size), _packed_inverse(next(blocks)))
                        )
                        bar.update()
                start = group.stop

    def add_to(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._scatter.scatter(residual, self._overlap)
        overlap = self._overlap.array
        # Single precision has little range.
        size = np.abs(overlap).max(initial=0) or 1.0
        values = (overlap / size)[self._positions]
        for rows, inverses in self._stacks:
            values[rows] = (inverses @ values[rows].reshape(len(inverses), -1, 1)).ravel()
        for rows, inverse in self._packed:
            multiply = scipy.linalg.blas.sspmv if inverse.itemsize == 4 else scipy.linalg.blas.dspmv
            values[rows] = multiply(rows.stop - rows.start, 1, inverse, values[rows])
        overlap[:] = size * np.bincount(self._positions, values, len(overlap))
        self._scatter.scatter(
            self._overlap, result, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        )


def _inverses(matrices: np.ndarray) -> np.ndarray:
    try:
        factors = np.linalg.inv(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        raise NotDefinite from None
    return factors.mT @ factors


def _packed_inverse(matrix: np.ndarray) -> np.ndarray:
    """The upper triangle of the inverse, as BLAS packs it."""
    lapack = scipy.linalg.lapack
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    if failed:
        raise NotDefinite
    inverse = lapack.dpotri(factor, overwrite_c=True)[0]
    # Applying the inverses is bound by memory, so half the bytes take half the time.
    single = inverse.diagonal().max() < _SINGLE_PRECISION_UP_TO
    return lapack.dtrttp(inverse)[0].astype(np.float32 if single else np.float64, copy=False)


def _patch_unknowns(field: SmoothField, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns of all patches, one patch after another by ascending size, and the sizes."""
    skeleton, messages = field.skeleton, []
    for d in field.layout.occupied:
        owned = np.arange(skeleton.index_maps[d].size_local)
        numbers = unknowns.numbers[0][field.entity_indices(d, owned)]
        sizes = (numbers >= 0).sum(axis=(1, 2))
        firsts = numbers.max(axis=(1, 2)) - sizes + 1
        vertices = skeleton.firsts[0][field.entity_vertices(d)[owned]]
        messages.append(
            np.column_stack([vertices.ravel(), *np.repeat([firsts, sizes], d + 1, axis=1)])
        )
    rows, vertex_map = np.concatenate(messages), skeleton.index_maps[0]
    route = Route(unknowns.comm, owners(vertex_map)[rows[:, 0]])
    rows[:, 0] = vertex_map.local_to_global(rows[:, 0].astype(np.int32))
    vertices, firsts, sizes = route.send(rows).T
    vertices = vertices - vertex_map.local_range[0]
    totals = np.bincount(vertices, sizes).astype(int)
    order = np.lexsort((firsts, vertices, totals[vertices]))
    numbers = np.repeat(firsts[order], sizes[order]) + ragged_arange(sizes[order])
    return numbers, np.sort(totals[totals > 0])
