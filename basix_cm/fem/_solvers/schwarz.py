"""Two-level Schwarz, as a Python preconditioner of PETSc.

With B_0 the inverse on the coarse space and B_i that on a patch, the additive method is Σ B_i. The
multiplicative one corrects by each in turn, z += B_i (r - A z), there and back so that it is
symmetric (Toselli and Widlund, Domain Decomposition Methods, chapter 2). Patches of one colour do
not couple, and take their turn together. That costs about ten products with A, and pays only for
C^2 and smoother spaces in 3D, where it saves three iterations in four.
"""

from typing import cast

import numpy as np
from petsc4py import PETSc

from .._base.parallel import PythonContext, anywhere
from .._spaces.fields import SmoothField
from .coarse import prolongation
from .entries import galerkin_product
from .operator import Operator
from .patches import Patches
from .stars import colours, vertex_patches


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
        patches = vertex_patches(self._field, self._unknowns)
        # Terms on interior facets couple patches of one colour.
        jumps = any(each.kind == "interior_facet" for each in operator.form.integrands)
        self._multiplicative = (
            self._field.dim == 3
            and self._field.smoothness >= 2
            and not anywhere(self._unknowns.comm, jumps)
        )
        sets = colours(patches, self._unknowns) if self._multiplicative else [patches]
        self._patches = [Patches(each, self._unknowns) for each in sets]
        self._coarse: PETSc.KSP | None = None
        #: It leads to the unknowns as they are scaled by `_scale`.
        self._prolongation: PETSc.Mat | None = None
        self._scale = np.ones(self._unknowns.size)

    def build(self) -> None:
        # In this order the patches reuse the memory that the coarse matrix needs only briefly.
        self._build_coarse()
        for patches in self._patches:
            patches.factorise(self._operator)

    def _build_coarse(self) -> None:
        operator = self._operator
        if self._prolongation is None:
            self._prolongation = prolongation(self._field, self._unknowns)
        if self._prolongation.getSize()[1] == 0:
            return
        self._prolongation.diagonalScale(self._unknowns.vector(self._scale / operator.scale), None)
        self._scale = operator.scale
        coarse = galerkin_product(operator, self._prolongation)
        scale = coarse.getDiagonal()
        scale.array[:] = np.where(scale.array == 0, 1, np.abs(scale.array)) ** -0.5
        coarse.diagonalScale(scale, scale)
        self._prolongation.diagonalScale(None, scale)
        self._coarse = PETSc.KSP().create(self._unknowns.comm)
        self._coarse.setOptionsPrefix("basix_cm_coarse_")
        self._coarse.setOperators(coarse)
        self._coarse.setType("preonly")
        self._coarse.getPC().setType("cholesky")
        self._coarse.getPC().setFactorSolverType("mumps")
        self._coarse.setUp()
        self._work = coarse.createVecs()

    def _add_coarse(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._coarse is not None and self._prolongation is not None:
            right, solution = self._work
            self._prolongation.multTranspose(residual, right)
            self._coarse.solve(right, solution)
            self._prolongation.multAdd(solution, result, result)

    def coarse_solve(self, residual: np.ndarray) -> np.ndarray:
        result = np.zeros_like(residual)
        self._add_coarse(self._unknowns.vector(residual), self._unknowns.vector(result))
        return result

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.set(0)
        self._add_coarse(residual, result)
        if not self._multiplicative:
            self._patches[0].add_to(residual, result)
            return
        matrix, left = pc.getOperators()[0], self._unknowns.vector(np.empty(self._unknowns.size))
        # The largest patches are in the middle, and so are solved once.
        there_and_back = [*self._patches[:0:-1], *self._patches]
        for add in (*(patches.add_to for patches in there_and_back), self._add_coarse):
            matrix.mult(result, left)
            left.aypx(-1, residual)
            add(left, result)

    applyTranspose = apply
