"""Solving with an operator: the choice of method, the singularity test and refinement."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..._progress import announce, progress
from .._assembly.row_blocks import fast_product
from .._base.parallel import anywhere
from . import schwarz
from .operator import Operator
from .options import Options
from .patches import NotDefinite

#: With this many matrix entries a factorisation takes more than a few seconds.
LONG_FACTORISATION = 10**7

_METHODS = ("auto", "direct", "iterative")
#: In 3D the iterative method is the faster one from about this many times a cell's DOFs on.
_ITERATE_FROM = 140
#: A factorisation that leaves this share of an error in place has no reliable digit.
_MAX_CONTRACTION = 0.25
#: The largest relative error that may remain when rounding stops the refinement.
_MAX_NOISE = 1e-6
_MAX_REFINEMENTS = 30


def reason_name(solver: Any, code: int) -> str:
    """The name of a PETSc or SLEPc solver's reason to stop."""
    return next(
        (name for name, value in vars(solver.ConvergedReason).items() if value == code), str(code)
    )


class Singular(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "The matrix is singular, or too ill-conditioned for double precision. Add conditions "
            "or point supports until no motion is free of energy. If there are enough, the mesh "
            "is too fine, graded or stretched for this order: coarsen it, or align thin cells "
            "with the axes."
        )


class Inverse:
    """Keeps a KSP up to date with an operator."""

    def __init__(self, operator: Operator, ksp: PETSc.KSP, method: str, options: Options) -> None:
        if method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
        if method == "iterative" and (obstacle := schwarz.obstacle(operator)):
            raise ValueError(f'The iterative method {obstacle}. Use method="direct".')
        self._operator, self.ksp, self._options, self._method = operator, ksp, options, method
        self._unknowns = operator.unknowns
        self._contraction, self._ready = 1.0, False
        self._bars: list[Any] = []
        ksp.setTolerances(rtol=1e-10, max_it=1000)
        self._configure(method == "iterative" or self._prefers_iteration())
        if ksp.getType() != "preonly":
            bars = self._bars  # The KSP must not refer to this object, or neither is ever freed.
            ksp.setMonitor(lambda *_: [bar.update() for bar in bars])

    def update(self, rescale: bool = True) -> None:
        """Assemble and factorise, unless the form's data is as it was.

        Within Newton's method the scaling stays, and the matrix is not tested for singularity.
        """
        operator = self._operator
        current = operator.is_current()
        if current and self._ready:
            return
        self._ready = False
        if not current:
            operator.assemble(None if rescale else operator.scale)
        try:
            self._set_up()
        except NotDefinite:
            if not self.fall_back():
                raise
        if rescale:
            self._test()
        self._ready = True

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Show the KSP's iterations as progress."""
        with progress("Solving", unit=" iterations") as bar:
            self._bars[:] = [bar]
            yield

    def _prefers_iteration(self) -> bool:
        operator, given = self._operator, self._options.given
        size = operator.form.fields[0][0].polynomials_per_cell
        return (
            self._method == "auto"
            and operator.form.inputs.geometry.dim == 3
            and not schwarz.obstacle(operator)
            and self._unknowns.total >= _ITERATE_FROM * max(size, 220)
            and not any(key.startswith(("ksp_type", "pc_", "mat_")) for key in given)
        )

    def _configure(self, iterative: bool) -> None:
        pc, target = self.ksp.getPC(), self._operator.target
        self.ksp.setOperators(fast_product(target) if iterative else target.matrix, target.matrix)
        self.ksp.setType("cg" if iterative else "preonly")
        if iterative:
            pc.setType("python")
            pc.setPythonContext(schwarz.Schwarz(self._operator))
        else:
            # With OpenBLAS, MUMPS's LU takes half the time of its Cholesky; see docs/solvers.md.
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        with self._options.visible():
            self.ksp.setFromOptions()

    @property
    def _schwarz(self) -> schwarz.Schwarz | None:
        pc = self.ksp.getPC()
        return pc.getPythonContext() if pc.getType() == "python" else None

    def _set_up(self) -> None:
        if self._schwarz:
            if self.ksp.getType() == "cg" and not self._operator.is_symmetric():
                raise NotDefinite
            # Called here and not by PETSc, which would wrap its errors.
            self._schwarz.build()
        # Pivoting needs room that MUMPS's estimate lacks; untouched room costs no memory.
        for percent in (100, 3000):
            if (failure := self._factorise(percent)) != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                break
        else:
            raise MemoryError(
                'The factorisation ran out of memory. Use method="iterative" or more ranks, and '
                "check that the matrix is not singular."
            )
        if failure:
            raise Singular

    def _factorise(self, percent: int) -> int:
        """Set up the KSP with this much extra workspace, and return why it failed, if it did."""
        long = self._operator.matrix.getInfo()["nz_used"] > LONG_FACTORISATION and not self._schwarz
        with self._options.visible({"mat_mumps_icntl_14": percent}), announce("Factorising", long):
            self.ksp.setUp()
        pc = self.ksp.getPC()
        if failure := max(self._unknowns.comm.allgather(pc.getFailedReason())):
            # A failed analysis would otherwise be reused for the next matrix.
            self.ksp.reset()
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._configure(iterative=False)
        return failure

    def fall_back(self) -> bool:
        """Change to the direct method for good, if the choice was ours."""
        if self._method != "auto" or not self._schwarz:
            return False
        self._method = "direct"
        self._configure(iterative=False)
        self._set_up()
        return True

    def _test(self) -> None:
        """Solving with noise brings out the weakest mode; see if the matrix has that one right.

        On a mode without energy the matrix holds only rounding errors, and `apply` finds zero.
        """
        operator, unknowns, noise = self._operator, self._unknowns, self._operator.random()
        if self._schwarz:
            mode = self._schwarz.coarse_solve(noise)
            energy, true_energy = (unknowns.dot(mode, r) for r in (noise, operator.apply(mode)))
            regular = abs(true_energy - energy) <= _MAX_CONTRACTION * abs(energy) < np.inf
        else:
            mode = self._solve(noise)
            correction = self._solve(noise - operator.apply(mode))
            self._contraction = unknowns.norm(correction) / unknowns.norm(mode)
            regular = self._contraction < _MAX_CONTRACTION
        if not regular:
            raise Singular

    def _solve(self, right: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(right)
        with self._options.visible(), self.counting():
            self.ksp.solve(self._unknowns.vector(right), self._unknowns.vector(solution))
        if (reason := self.ksp.getConvergedReason()) > 0:
            return solution
        if self.fall_back():
            self._test()
            return self._solve(right)
        if self.ksp.getType() == "preonly":
            raise Singular
        raise RuntimeError(
            f"The linear solver did not converge: {reason_name(PETSc.KSP, reason)} after "
            f"{self.ksp.getIterationNumber()} iterations. The matrix may be singular or "
            'indefinite; check the conditions, raise "ksp_max_it" or use method="direct".'
        )

    def solve(self, load: np.ndarray, lift: list[np.ndarray], refine: bool) -> np.ndarray:
        """The scaled unknowns y with `operator.apply(y, lift) = load`."""
        operator, norm = self._operator, self._unknowns.norm
        lifted = anywhere(self._unknowns.comm, any(array.any() for array in lift))
        right = load - operator.apply(np.zeros_like(load), lift) if lifted else load
        self.ksp.setConvergenceHistory(reset=True)
        values = self._solve(right)
        if not refine:
            return values
        if self.ksp.getType() != "preonly":
            return self._refine_iteratively(values, load, lift)
        size, previous = max(norm(values), norm(right) * lifted), np.inf
        for _ in range(_MAX_REFINEMENTS):
            correction = self._solve(load - operator.apply(values, lift))
            values += correction
            change = norm(correction)
            if self._contraction * change <= 1e-16 * size:
                return values
            if change > previous / 2:
                break
            previous = change
        if not change <= _MAX_NOISE * size:
            raise Singular
        return values

    def _refine_iteratively(
        self, values: np.ndarray, load: np.ndarray, lift: list[np.ndarray]
    ) -> np.ndarray:
        """Iterate on until the matrix-free residual meets the tolerance too, or stops falling."""
        ksp = self.ksp
        rtol, atol, _, _ = ksp.getTolerances()
        if not len(history := ksp.getConvergenceHistory()):
            raise ValueError("Refinement needs residual norms: set ksp_norm_type, or refine=False.")
        first = history[0]
        iterations, previous = ksp.getIterationNumber(), np.inf
        # The slack keeps rounding from starting a pass that has nothing to gain.
        ksp.setTolerances(atol=max(atol, 1.5 * rtol * first))
        try:
            for _ in range(_MAX_REFINEMENTS):
                values += self._solve(load - self._operator.apply(values, lift))
                iterations += ksp.getIterationNumber()
                if ksp.getIterationNumber() == 0:
                    break
                if (residual := ksp.getConvergenceHistory()[0]) > previous / 2:
                    if residual > _MAX_NOISE * first:
                        raise Singular
                    break
                previous = residual
        finally:
            ksp.setTolerances(atol=atol)
        ksp.setIterationNumber(iterations)
        return values
