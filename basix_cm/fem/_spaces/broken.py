"""A smooth field's polynomials, with no continuity between cells."""

import numpy as np

from .fields import SmoothField


class _Identity:
    def apply(self, dofs: np.ndarray) -> np.ndarray:
        return dofs

    apply_transpose = apply


class BrokenField(SmoothField):
    """Its DOFs are the Bernstein coefficients (cell, coefficient, component) themselves.

    Integrals that visit a cell several times can then share one change of basis.
    """

    def __init__(self, field: SmoothField) -> None:
        vars(self).update(vars(field))
        self.shape = len(self.sorted_cells.cells), self.polynomials_per_cell, self.components

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def indices(self, cells: np.ndarray) -> np.ndarray:
        within = np.arange(self.shape[1] * self.shape[2]).reshape(self.shape[1:])
        return cells.astype(np.intp)[:, None, None] * within.size + within

    def _basis_in_factors(self, cells: np.ndarray) -> _Identity:  # type: ignore[override]
        return _Identity()
