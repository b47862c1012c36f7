"""Solving with an operator: the choice of method, and the test for singularity."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..._progress import announce, progress
from .._assembly.row_blocks import fast_product
from . import schwarz
from .failures import NotDefinite, Singular, reason_name
from .operator import Operator
from .options import Options

#: With this many matrix entries a factorisation takes more than a few seconds.
LONG_FACTORISATION = 10**7

_METHODS = ("auto", "direct", "iterative")
#: In 3D the iterative method is the faster one from about this many times a cell's DOFs on.
_ITERATE_FROM = 140
#: A factorisation that leaves this share of an error in place has no reliable digit.
_MAX_CONTRACTION = 0.25


class Inverse:
    """Keeps a KSP up to date with an operator.

    Attributes:
        contraction: The share of an error that a step of refinement leaves, once it is tested.
    """

    def __init__(self, operator: Operator, ksp: PETSc.KSP, method: str, options: Options) -> None:
        if method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
        if method == "iterative" and (obstacle := schwarz.obstacle(operator)):
            raise ValueError(f'The iterative method {obstacle}. Use method="direct".')
        self._operator, self.ksp, self._options, self._method = operator, ksp, options, method
        self._unknowns = operator.unknowns
        self.contraction, self._ready = 1.0, False
        self._bars: list[Any] = []
        # "auto" gives up sooner, since it has the direct method to fall back on.
        ksp.setTolerances(rtol=1e-10, max_it=3000 if method == "iterative" else 1000)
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
        if self._options.given.get("pc_type", "lu") not in ("lu", "cholesky") and not iterative:
            self.ksp.setType("gmres")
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
            mode = self.solve(noise)
            correction = self.solve(noise - operator.apply(mode))
            self.contraction = unknowns.norm(correction) / unknowns.norm(mode)
            regular = self.contraction < _MAX_CONTRACTION
        if not regular:
            raise Singular

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution with the assembled matrix."""
        solution = np.zeros_like(right)
        with self._options.visible(), self.counting():
            self.ksp.solve(self._unknowns.vector(right), self._unknowns.vector(solution))
        if (reason := self.ksp.getConvergedReason()) > 0:
            return solution
        if self.fall_back():
            self._test()
            return self.solve(right)
        if self.ksp.getType() == "preonly":
            raise Singular
        raise RuntimeError(
            f"The linear solver did not converge: {reason_name(PETSc.KSP, reason)} after "
            f"{self.ksp.getIterationNumber()} iterations. The matrix may be singular or "
            'indefinite; check the conditions, raise "ksp_max_it" or use method="direct".'
        )
