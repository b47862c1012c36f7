"""Exact solves on patches: Σ R_iᵀ (R_i A R_iᵀ)⁻¹ R_i, where R_i selects a patch's unknowns."""

import numpy as np
from scipy.linalg import lapack

from ..._progress import progress
from .._assembly.storage import Entries
from .._assembly.unknowns import Overlap, Unknowns
from .._base.parallel import collective_errors
from .failures import NotDefinite, SingularPatch
from .stars import PatchSet

#: Patches up to this size are stacked for NumPy; larger ones are worth a LAPACK call each.
_SMALL = 64
#: A Cholesky factor with no smaller diagonal entry keeps some digits in single precision.
_SINGLE_PRECISION_FROM = 1e-4


class Patches:
    """The sum of the inverses on some patches. Collective."""

    def __init__(self, patches: PatchSet, unknowns: Unknowns) -> None:
        self._unknowns, (self._numbers, self._sizes) = unknowns, patches
        needed, self._positions = np.unique(patches.numbers, return_inverse=True)
        self._overlap = Overlap(unknowns, needed)
        self._stacks: list[tuple[slice, np.ndarray]] = []
        self._factors: list[tuple[slice, _Cholesky | _LU]] = []

    def factorise(self, matrix: Entries, shift: np.ndarray | None, symmetric: bool) -> None:
        """Those of the matrix plus a diagonal; with none, of its symmetric part, by Cholesky."""
        sizes, kind = self._sizes, _Cholesky if shift is None else _LU
        blocks = matrix.diagonal_blocks(self._numbers, sizes)
        if shift is not None:
            blocks = map(_shifted, blocks, np.split(self._fetch(shift), np.cumsum(sizes)))
        elif not symmetric:
            blocks = ((block + block.T) / 2 for block in blocks)
        with collective_errors(self._unknowns.comm), progress("Patches", len(sizes), "") as bar:
            start = 0
            for size, number in zip(*np.unique(sizes, return_counts=True), strict=True):
                group = slice(start, start + size * number)
                if size <= _SMALL:
                    stack = np.fromiter(blocks, (float, (size, size)), number)
                    self._stacks.append((group, kind.inverses(stack)))
                    bar.update(number)
                else:
                    for first in range(group.start, group.stop, size):
                        self._factors.append((slice(first, first + size), kind(next(blocks))))
                        bar.update()
                start = group.stop

    def _fetch(self, owned: np.ndarray) -> np.ndarray:
        return self._overlap.fetch(owned)[self._positions]

    def solve(self, residuals: np.ndarray, transpose: bool = False) -> np.ndarray:
        """For one residual, or for several as (column, unknown)."""
        values = np.column_stack([self._fetch(each) for each in np.atleast_2d(residuals)])
        # Single precision has little range.
        size = np.abs(values).max(initial=0) or 1.0
        values /= size
        for rows, inverses in self._stacks:
            stack = inverses.mT if transpose else inverses
            right = values[rows].reshape(*stack.shape[:2], -1)
            right[:] = stack @ right
        for rows, factor in self._factors:
            values[rows] = factor.solve(values[rows], transpose)
        sums = [self._overlap.sum(np.bincount(self._positions, each)) for each in size * values.T]
        return np.reshape(sums, residuals.shape)


def _shifted(block: np.ndarray, shift: np.ndarray) -> np.ndarray:
    block.flat[:: len(block) + 1] += shift
    return block


class _Cholesky:
    """A packed factor. Unlike an inverse, it stays definite however it is rounded."""

    def __init__(self, matrix: np.ndarray) -> None:
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            raise NotDefinite
        # The factors take most of the preconditioner's memory, and streaming them most of its time.
        single = factor.diagonal().min() > _SINGLE_PRECISION_FROM
        self._factor = lapack.dtrttp(factor)[0].astype(np.float32 if single else float, copy=False)
        self._solve = lapack.spptrs if single else lapack.dpptrs

    def solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        return self._solve(len(right), self._factor, right)[0]

    @staticmethod
    def inverses(matrices: np.ndarray) -> np.ndarray:
        try:
            factors = np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            raise NotDefinite from None
        return factors.mT @ factors


class _LU:
    def __init__(self, matrix: np.ndarray) -> None:
        factors, self._pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
        if failed:
            raise SingularPatch
        single = np.abs(factors.diagonal()).min() > _SINGLE_PRECISION_FROM**2
        self._factors = factors.astype(np.float32 if single else float, copy=False)
        self._solve = lapack.sgetrs if single else lapack.dgetrs

    def solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        # LAPACK has the transpose.
        return self._solve(self._factors, self._pivots, right, trans=not transpose)[0]

    @staticmethod
    def inverses(matrices: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            raise SingularPatch from None
