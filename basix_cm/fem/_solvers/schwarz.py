"""Two-level additive Schwarz, as a Python preconditioner of PETSc."""

from functools import cached_property
from typing import cast

import numpy as np
from petsc4py import PETSc

from .._base.parallel import PythonContext
from .._spaces.fields import SmoothField
from .coarse import prolongation
from .entries import galerkin_product
from .operator import Operator
from .patches import Patches


def supports(operator: Operator) -> bool:
    """Whether the problem has one smooth space, scalar or vector."""
    fields = operator.form.fields[0]
    return len(fields) == 1 and isinstance(fields[0], SmoothField)


class Schwarz(PythonContext):
    """Call `build` whenever the operator's matrix has been assembled."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.unknowns.comm)
        self._operator, self._unknowns = operator, operator.unknowns
        self._field = cast(SmoothField, operator.form.fields[0][0])
        self._patches = Patches(self._field, self._unknowns)
        self._coarse: PETSc.KSP | None = None

    @cached_property
    def _unscaled(self) -> PETSc.Mat:
        return prolongation(self._field, self._unknowns)

    def build(self) -> None:
        operator = self._operator
        self._patches.factorise(operator)
        if self._unscaled.getSize()[1] == 0:
            return
        self._prolongation = self._unscaled.copy()
        self._prolongation.diagonalScale(self._unknowns.vector(1 / operator.scale), None)
        coarse = galerkin_product(operator, self._prolongation)
        scale = coarse.getDiagonal()
        scale.sqrtabs()
        scale.reciprocal()
        coarse.diagonalScale(scale, scale)
        self._prolongation.diagonalScale(None, scale)
        self._coarse = PETSc.KSP().create(self._unknowns.comm)
        self._coarse.setOptionsPrefix("basix_cm_coarse_")
        self._coarse.setOperators(coarse)
        self._coarse.setType("preonly")
        self._coarse.getPC().setType("cholesky")
        self._coarse.getPC().setFactorSolverType("mumps")
        self._work = coarse.createVecs()

    def _coarse_correction(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._coarse is None:
            result.set(0)
            return
        right, solution = self._work
        self._prolongation.multTranspose(residual, right)
        self._coarse.solve(right, solution)
        self._prolongation.mult(solution, result)

    def coarse_solve(self, residual: np.ndarray) -> np.ndarray:
        result = np.empty_like(residual)
        self._coarse_correction(self._unknowns.vector(residual), self._unknowns.vector(result))
        return result

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._coarse_correction(residual, result)
        self._patches.add_to(residual, result)

    applyTranspose = apply
