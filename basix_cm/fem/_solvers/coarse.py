"""The coarse problem: factorised while it is small, and otherwise given a cycle of multigrid."""

import numpy as np
from petsc4py import PETSc

from .._assembly.storage import Matrix
from .._assembly.unknowns import Unknowns
from .._conditions.constraint import SmoothConstraint
from .._forms.form import Form
from .failures import Singular
from .options import Options, Settings
from .prolongation import polynomials, prolongation
from .workarounds import factorise

#: By dimension, the most unknowns to factorise. MUMPS analyses them on one rank, and the factor
#: would soon outgrow the rest of the solve.
_MAX_FACTORISED = {1: 10**7, 2: 2 * 10**6, 3: 2 * 10**5}
#: Equations of high order need smoother interpolation and more work on each level than Laplace's.
_MULTIGRID: Settings = {
    "pc_gamg_agg_nsmooths": 2,
    "mg_levels_ksp_max_it": 6,
    "pc_mg_cycle_type": "w",
}
_FACTORISATION: Settings = {"pc_factor_mat_solver_type": "mumps"}
#: In percent. A symmetric coarse matrix seldom needs pivoting, and may be most of a 2D solve.
_ROOM = {True: 10, False: 100}


class CoarseProblem:
    """P (Pᵀ A P)⁻¹ Pᵀ, for the prolongation P. Its options begin with "coarse_". Collective."""

    def __init__(self, form: Form, unknowns: Unknowns, options: Options) -> None:
        self._unknowns, self._options, self._ksp = unknowns, options, PETSc.KSP()
        self._prolongation = prolongation(form, unknowns)
        #: P leads to the unknowns as they are scaled by this.
        self._scale = np.ones(unknowns.size)
        #: These give the coarse matrix a unit diagonal.
        self._factors = np.ones(self._prolongation.getLocalSize()[1])
        constraint, *others = unknowns.constraints
        self._smooth = (
            constraint if isinstance(constraint, SmoothConstraint) and not others else None
        )
        self._is_large = self._prolongation.getSize()[1] > _MAX_FACTORISED[form.geometry.dim]

    def build(
        self, matrix: Matrix, scale: np.ndarray, shift: np.ndarray | None, symmetric: bool
    ) -> None:
        """For the matrix of the unknowns as they are scaled by `scale`, plus a diagonal."""
        vector, P = self._unknowns.vector, self._prolongation
        if P.getSize()[1] == 0:
            return
        self._ksp.destroy()
        P.diagonalScale(vector(self._scale / scale), None)
        self._scale, coarse = scale, matrix.galerkin_product(P)
        if shift is not None:
            shifted = P.copy()
            shifted.diagonalScale(vector(shift), None)
            coarse.axpy(1, P.transposeMatMult(shifted))
        factors = coarse.getDiagonal()
        factors.array[:] = np.where(factors.array == 0, 1, np.abs(factors.array)) ** -0.5
        coarse.diagonalScale(factors, factors)
        self._factors = factors.array
        self._set_up(coarse, symmetric)

    def _set_up(self, coarse: PETSc.Mat, symmetric: bool) -> None:
        kind = "gamg" if self._is_large and self._smooth else "cholesky" if symmetric else "lu"
        chosen = self._options.in_force().get("coarse_pc_type", kind)
        self._work = coarse.createVecs()
        if chosen == "gamg" and self._smooth:
            coarse.setNearNullSpace(self._near_kernel(self._smooth))
        elif chosen == "cholesky":
            # MUMPS reads one triangle in place, and would copy it from the whole.
            coarse.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            coarse.convert("sbaij")
        self._ksp = PETSc.KSP().create(self._unknowns.comm)
        self._ksp.setOptionsPrefix(self._options.prefix + "coarse_")
        self._ksp.setOperators(coarse)
        defaults = _MULTIGRID if chosen == "gamg" else _FACTORISATION
        defaults = {"ksp_type": "preonly", "pc_type": kind, **defaults}
        with self._options.visible({f"coarse_{key}": value for key, value in defaults.items()}):
            self._ksp.setFromOptions()
            if not factorise(self._ksp, self._options, room=_ROOM[symmetric]):
                raise Singular
            self._ksp.setUpOnBlocks()

    def _near_kernel(self, constraint: SmoothConstraint) -> PETSc.NullSpace:
        """The polynomials, which aggregation then reproduces on each level."""
        vectors = []
        for values in polynomials(constraint):
            vectors.append(vector := self._work[0].duplicate())
            vector.array[:] = values / self._factors
            vector.normalize()
        return PETSc.NullSpace().create(vectors=vectors, comm=self._unknowns.comm)

    def solve(self, residual: np.ndarray, transpose: bool = False) -> np.ndarray:
        result = np.zeros_like(residual)
        if self._ksp:
            right, solution = self._work
            self._prolongation.multTranspose(self._unknowns.vector(residual), right)
            right.array *= self._factors
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(right, solution)
            right.array = self._factors * solution.array_r
            self._prolongation.mult(right, self._unknowns.vector(result))
        return result

    def weak_mode(self) -> tuple[np.ndarray, float]:
        """The solution for noise, and its energy according to the coarse matrix."""
        mode = self.solve(self._unknowns.random())
        if not self._ksp:
            return mode, 0.0
        product, solution = self._work
        self._ksp.getOperators()[0].mult(solution, product)
        return mode, solution.dot(product)
