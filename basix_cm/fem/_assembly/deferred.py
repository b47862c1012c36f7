"""Matrices of facets that wait for their cell's, to share its change of basis and insertion."""

import numpy as np

from .._forms.integrals import Integral

#: The most bytes that wait at a time.
_MAX_BYTES = 128 * 2**20


class Deferred:
    """For one sweep over some integrals. A block and a component name the scalar functions.

    A matrix waits only for a cell that is still to come, so the sum is right in any order.
    """

    def __init__(self, integrals: list[Integral]) -> None:
        self._to_come: dict[tuple[int, int], np.ndarray] = {}
        self._waiting: dict[tuple[tuple[int, int], int], np.ndarray] = {}
        self._bytes = 0
        if all(integral.kind == "cell" for integral in integrals):
            return
        for integral in (each for each in integrals if each.kind == "cell"):
            none = np.zeros(len(integral.geometry.vertices), dtype=bool)
            for name in {v[:2] for v, u in integral.pairs if v[:2] == u[:2]}:
                self._to_come.setdefault(name, none.copy())[integral.sides[0].cells] = True

    def hold(self, name: tuple[int, int], cell: int, matrix: np.ndarray) -> bool:
        """Take a symmetric matrix in the order of the cell's basis, if it can wait."""
        if name not in self._to_come or not self._to_come[name][cell]:
            return False
        if (name, cell) in self._waiting:
            self._waiting[name, cell] += matrix
        elif self._bytes + matrix.nbytes <= _MAX_BYTES:
            self._waiting[name, cell] = matrix.copy()
            self._bytes += matrix.nbytes
        else:
            return False
        return True

    def release(self, name: tuple[int, int], cells: np.ndarray, matrices: np.ndarray) -> None:
        """Add to the matrices of some cells what has waited for them."""
        if name in self._to_come:
            self._to_come[name][cells] = False
        for cell, matrix in zip(cells.tolist(), matrices, strict=True) if self._waiting else ():
            if (held := self._waiting.pop((name, cell), None)) is not None:
                matrix += held
                self._bytes -= held.nbytes
