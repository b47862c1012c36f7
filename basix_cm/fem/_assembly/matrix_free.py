"""The matrix of a form whose entries are never computed."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._base.parallel import anywhere
from .._conditions.constraint import SmoothConstraint
from .._forms.form import Form
from .._forms.graph import agree
from .action import Action, is_piecewise_constant
from .galerkin import galerkin_matrix
from .storage import Matrix
from .unknowns import Overlap, Unknowns, rows_of


def suits_matrix_free(form: Form) -> bool:
    """Whether the terms are symmetric, and constant on each cell but for its facets. Collective."""
    in_cells = (each for each in form.integrands if each.kind == "cell")
    suits = all(is_piecewise_constant(each.kind, each.terms.values()) for each in in_cells) and all(
        agree(c, each.terms.get(pair[::-1], 0.0))
        for each in form.integrands
        for pair, c in each.terms.items()
    )
    return not anywhere(form.comm, not suits)


class MatrixFree(Matrix):
    """For one smooth space. It follows the form's data."""

    def __init__(self, form: Form, action: Action, unknowns: Unknowns) -> None:
        self.rows, self._form, self._action = unknowns, form, action
        self._factors = np.ones(unknowns.size)

    def scale(self, factors: np.ndarray) -> None:
        """Multiply the form's rows and columns by these, in place of any earlier ones."""
        self._factors = factors

    def multiply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        unknowns = self.rows
        return self._factors * unknowns.restrict(
            self._action(unknowns.extend(self._factors * values))
        )

    def galerkin_product(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        (constraint,), (numbers,) = self.rows.constraints, self.rows.numbers
        assert isinstance(constraint, SmoothConstraint)
        free = np.flatnonzero(numbers >= 0)
        factors = scipy.sparse.diags_array(Overlap(self.rows, numbers[free]).fetch(self._factors))
        functions = constraint.matrix()[:, free] @ factors @ rows_of(prolongation, numbers[free])
        return galerkin_matrix(self._form, functions, prolongation.getSizes()[1])
