"""Nonlinear problems, by Newton's method on SNES."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from .._assembly.vectors import require_finite
from .._base.parallel import one_thread_per_rank
from .._forms.form import Form
from . import solutions
from .failures import reason_name
from .inverse import Inverse
from .operator import Operator, free_unknowns, square_form
from .options import Options


class NonlinearProblem:
    """Find u with F(u; v) = 0 for all v that meet the conditions with zero data. Collective.

    Args:
        F: The residual, a UFL form with a test function, or a list of them.
        u: The function in it, or a list with one for each block. It is the first guess.
        bcs: Conditions of `basix_cm.fem`, and stock ones for stock spaces.
        J: The Jacobian; by default `ufl.derivative` of `F`.
        method: How to solve for each step, as in `LinearProblem`.
        petsc_options: Options for the SNES and its KSP.
        petsc_options_prefix: Their prefix; by default a unique one.
    """

    @one_thread_per_rank()
    def __init__(
        self,
        F: Any,
        u: Any,
        bcs: Sequence[Any] | None = None,
        *,
        J: Any = None,
        method: str = "auto",
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._u, self._functions = u, solutions.listed(u)
        self._options = Options(petsc_options, petsc_options_prefix)
        self._form = Form(F, 1)
        spaces = self._form.spaces[0]
        solutions.check_spaces(self._functions, spaces)
        jacobian = square_form(_jacobian(F, self._functions) if J is None else J, [spaces, spaces])
        if not jacobian.integrals:
            raise ValueError("F does not depend on u. Write it in terms of the Function u.")
        self._operator = Operator(jacobian, free_unknowns(jacobian, bcs))
        self._work = self._operator.matrix.createVecLeft()
        self._snes = PETSc.SNES().create(jacobian.comm)
        self._snes.setOptionsPrefix(self._options.prefix)
        # A tiny residual can hide a large smooth error at this order; a tiny step cannot.
        self._snes.setTolerances(rtol=0, stol=1e-9)
        with self._options.visible():
            self._snes.setFromOptions()
        self._inverse = Inverse(self._operator, self._snes.getKSP(), method, self._options)

    @property
    def u(self) -> Any:
        """The function, or the list of functions, that `solve` fills."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES. It works on the free unknowns, scaled by the first Jacobian of a solve."""
        return self._snes

    @one_thread_per_rank()
    def solve(self) -> Any:
        """Solve with the present values of all data, and return `u`.

        If Newton's method fails, it raises and leaves `u` as it was.
        """
        before = [function.x.array.copy() for function in self._functions]
        try:
            self._solve(before)
        except BaseException:
            solutions.assign(self._functions, before)
            raise
        self._options.report_unused()
        return self._u

    def _solve(self, guess: list[np.ndarray]) -> None:
        operator, unknowns = self._operator, self._operator.unknowns
        self._lift, free = unknowns.lift(), unknowns.select(guess)
        self._set_state(free / operator.scale)
        require_finite(self._form, np.isfinite(operator.load(self._form)).all())
        if not unknowns.total:
            return
        self._inverse.update()
        values = free / operator.scale
        # These make the SNES refer to this object, so they are set only while it runs.
        self._snes.setFunction(self._residual, self._work)
        matrices = self._inverse.ksp.getOperators()
        self._snes.setJacobian(self._linearise, *matrices)
        try:
            with self._options.visible(), self._inverse.counting():
                self._snes.solve(None, unknowns.vector(values))
        finally:
            self._snes.setFunction(_idle, self._work)
            self._snes.setJacobian(_idle, *matrices)
        reason = self._snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and self._inverse.fall_back():
            self._solve(guess)
        elif reason > 0:
            self._set_state(values)
        else:
            raise RuntimeError(
                f"Newton's method did not converge: {reason_name(PETSc.SNES, reason)} after "
                f"{self._snes.getIterationNumber()} steps. Start nearer to the solution, or take "
                "a smaller step in time or load."
            )

    def _set_state(self, values: np.ndarray) -> None:
        solutions.assign(self._functions, self._operator.dofs(values, self._lift))

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._set_state(x.array_r)
        residual.array[:] = self._operator.load(self._form)

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        # The first Jacobian was built and tested before the SNES started.
        if snes.getIterationNumber():
            self._set_state(x.array_r)
            self._inverse.update(rescale=False)


def _idle(*arguments: Any) -> None:
    raise RuntimeError("Call NonlinearProblem.solve(), not the SNES's own solve.")


def _jacobian(F: Any, functions: list[Any]) -> Any:
    def derivative(form: Any, function: Any, part: int | None = None) -> Any:
        return ufl.derivative(form, function, ufl.TrialFunction(function.function_space, part))

    if isinstance(F, list | tuple):
        return [[derivative(row, function) for function in functions] for row in F]
    return sum(derivative(F, function, part) for part, function in enumerate(functions))
