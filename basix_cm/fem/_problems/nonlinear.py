"""Nonlinear problems, by Newton's method on SNES."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from .._assembly.vectors import require_finite
from .._base.parallel import anywhere, one_thread_per_rank
from .._estimates.residual import Solved, data_of
from .._forms.degrees import is_polynomial_in
from .._forms.form import Form
from .._solvers.convergence import step_to_root
from .._solvers.failures import reason_name
from .._solvers.inverse import Inverse
from .._solvers.lagging import LaggedNewton
from .._solvers.operator import Operator
from .._solvers.options import Options
from .._solvers.snes import SNES, check_type
from . import solutions
from .system import ReducedSystem, square_form
from .types import Bilinear, Conditions, Functions, Linear, PetscOptions

_REASONS = PETSc.SNES.ConvergedReason
#: The relative error that may remain when a SNES stops by a rule of its own.
_MAX_ERROR = 1e-6
#: A step this much smaller than the first guess is rounding, however small the root is.
_NEGLIGIBLE = 1e-14
_MAX_REFITS = 4
_MATRIX_FREE = "differences of the residual lose too many digits. Use the assembled Jacobian."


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

    Example:
        >>> F = (inner(grad(grad(u)), grad(grad(v))) + (u**3 - f) * v) * dx
        >>> NonlinearProblem(F, u, bcs=[clamped(V)]).solve()
    """

    @one_thread_per_rank()
    def __init__(
        self,
        F: Linear,
        u: Functions,
        bcs: Conditions = None,
        *,
        J: Bilinear | None = None,
        method: str = "auto",
        petsc_options: PetscOptions = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._u, self._functions = u, solutions.listed(u)
        self._options = Options(petsc_options, petsc_options_prefix)
        self._options.refuse(("snes_mf",), _MATRIX_FREE)
        self._options.refuse(
            ("snes_grid_sequence",), "solve on each mesh in turn, and interpolate to the next."
        )
        for key, kind in self._options.in_force().items():
            if key.endswith("snes_type"):
                check_type(str(kind))
        residual = Form(F, 1)
        spaces = residual.spaces[0]
        solutions.check_spaces(self._functions, spaces)
        jacobian = square_form(_jacobian(F, self._functions) if J is None else J, [spaces, spaces])
        if not jacobian.integrands:
            raise ValueError("F does not depend on u. Write it in terms of the Function u.")
        self._system = system = ReducedSystem(spaces, bcs)
        self._forms = system._weak.nonlinear(residual, jacobian, self._functions)
        self._form, self._stated = self._forms.with_data, residual
        self._solved: Solved | None = None
        self._operator = Operator(self._forms.form, system._unknowns)
        self._work = system._unknowns.vector(np.zeros(system._unknowns.size))
        self._snes = SNES().create(jacobian.comm)
        self._snes.setOptionsPrefix(self._options.prefix)
        # A tiny residual can hide a large smooth error at this order; a tiny step cannot.
        self._snes.setTolerances(rtol=0, stol=1e-9)
        with self._options.visible():
            self._snes.setFromOptions()
        # Failures raise anyway, and some are roots that SNES does not recognise.
        self._snes.setErrorIfNotConverged(False)
        self._inverse = Inverse(self._operator, self._snes.getKSP(), method, self._options)
        terms = [c for integrand in jacobian.integrands for c in integrand.terms.values()]
        smooth = is_polynomial_in(jacobian.inputs.sources_among(self._functions), terms)
        may_collapse = anywhere(jacobian.comm, not smooth)
        self._lagged = LaggedNewton(self._operator, self._inverse, may_collapse)
        #: The first guess and its residual, until the SNES has asked for it.
        self._known: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def u(self) -> Functions:
        """The function, or the list of functions, that `solve` fills."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES. It works on the free unknowns, scaled by a Jacobian's diagonal."""
        return self._snes

    @one_thread_per_rank()
    def solve(self) -> Functions:
        """Solve with the present values of all data, and return `u`.

        Later solves keep the last Jacobian for as long as that is the faster way to the same
        tolerance. If Newton's method fails, it raises and leaves `u` as it was.
        """
        check_type(self._snes.getType())
        if self._snes.getUseMF():
            raise ValueError(f"setUseMF is not supported: {_MATRIX_FREE}")
        before = solutions.arrays(self._functions)
        try:
            self._solve(before, self._lagged.begin() and self._snes.may_lag(self._options))
            # The penalties on curved facets were fitted to the first guess.
            for _ in range(_MAX_REFITS):
                if not self._forms.update(only_if_needed=True):
                    break
                self._solve(solutions.arrays(self._functions))
        except BaseException:
            solutions.assign(self._functions, before)
            raise
        self._lagged.end()
        self._options.report_unused()
        F, found = self._stated, solutions.arrays(self._functions)
        unknowns = [F.inputs.source_of(function) for function in self._functions]
        self._solved = Solved([(1.0, F)], found, unknowns, data_of([F]))
        return self._u

    @one_thread_per_rank()
    def error_indicators(self) -> dolfinx.fem.Function:
        """The error of the last solve, cell by cell, as a stock DG0 function. Collective.

        The 2-norm of its values over all ranks estimates the error in the energy norm.
        That is the norm of the Jacobian at the solution.
        """
        return self._system._indicators(self._solved)

    def _solve(self, guess: list[np.ndarray], lag: bool = False) -> None:
        operator, unknowns = self._operator, self._operator.unknowns
        self._lift, free = unknowns.lift(), unknowns.select(guess)
        self._set_state(free / operator.scale)
        self._forms.update(only_if_needed=True)
        unscaled = operator.load(self._form) / operator.scale
        require_finite(self._form, np.isfinite(unscaled).all())
        if not unknowns.total:
            return
        if lag and self._solve_lagged(free, unscaled):
            return
        self._lagged.restart()
        with self._full_accuracy():
            self._inverse.update()
        self._known = free / operator.scale, unscaled * operator.scale
        values = free / operator.scale
        start = unknowns.block_norms(values)
        reason = self._iterate(values)
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE and self._inverse.fall_back():
            self._solve(guess)
        elif self._has_converged(reason, values, start):
            self._set_state(values)
        else:
            raise self._failure(self._snes.getConvergedReason())

    def _solve_lagged(self, free: np.ndarray, unscaled: np.ndarray) -> bool:
        """Try without the SNES. If that fails, the function is at the first guess again."""
        operator, lagged, snes = self._operator, self._lagged, self._snes
        guess, outcome = solutions.arrays(self._functions), None
        # The SNES will meet any failure that is the problem's own, and report it.
        with suppress(RuntimeError, ValueError), np.errstate(all="ignore"):
            if not lagged.is_worth_keeping():
                lagged.restart()
                self._inverse.update()
            values, here = free / operator.scale, unscaled * operator.scale
            outcome = lagged.iterate(self._residual_at, self._renew, values, here, snes)
        if outcome is None:
            solutions.assign(self._functions, guess)
            return False
        self._set_state(outcome.values)
        snes.setConvergedReason(outcome.reason)
        snes.setIterationNumber(outcome.steps)
        snes.setFunctionNorm(outcome.residual)
        return True

    @contextmanager
    def _full_accuracy(self) -> Iterator[None]:
        """Turn off Eisenstat and Walker's tolerances, which crash a KSP outside its SNES."""
        inexact = self._snes.getUseEW()
        self._snes.setUseEW(False)
        try:
            yield
        finally:
            self._snes.setUseEW(inexact)

    def _iterate(self, values: np.ndarray) -> int:
        """Run the SNES on `values`, and return why it stopped."""
        snes, ksp = self._snes, self._inverse.ksp
        matrices, tolerances = ksp.getOperators(), ksp.getTolerances()
        # These make the SNES refer to this object, so they are set only while it runs.
        snes.setFunction(self._residual, self._work)
        snes.setJacobian(self._linearise, *matrices)
        try:
            with self._options.visible(), self._inverse.counting():
                snes.solve(None, self._operator.unknowns.vector(values))
        finally:
            snes.setFunction(_idle, self._work)
            snes.setJacobian(_idle, *matrices)
            ksp.setOperators(*matrices)
            ksp.setTolerances(*tolerances)
        return snes.getConvergedReason()

    def _has_converged(self, reason: int, values: np.ndarray, start: np.ndarray) -> bool:
        """SNES's verdict where it rests on a residual or a true Newton step; else our own.

        SNES has one norm for all blocks. If it overlooked a small one, `values` take more steps.
        """
        snes, inverse, unknowns = self._snes, self._inverse, self._operator.unknowns
        if reason in (_REASONS.CONVERGED_FNORM_ABS, _REASONS.CONVERGED_FNORM_RELATIVE):
            return True
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            return False
        stol = snes.getTolerances()[2]
        stepped = inverse.is_direct or (inverse.ksp.getIterationNumber() and not snes.getUseEW())
        newton = snes.getType() == "newtonls" and stepped
        trusted = bool(newton and reason == _REASONS.CONVERGED_SNORM_RELATIVE)
        if trusted and (
            len(start) == 1 or unknowns.is_small(snes.getSolutionUpdate().array_r, values, stol)
        ):
            return True
        relative = max(stol, _MAX_ERROR) if reason > 0 and not trusted else stol
        blind = len(start) > 1 and (trusted or reason == _REASONS.DIVERGED_LINE_SEARCH)
        converged = False
        # Where there is no Jacobian to solve with, Newton's own failure is the one to report.
        with self._full_accuracy(), suppress(RuntimeError, ValueError):
            converged = self._settle(values, relative, _NEGLIGIBLE * start, blind)
        if converged and reason < 0:
            snes.setConvergedReason(_REASONS.CONVERGED_SNORM_RELATIVE)
        elif trusted and not converged:
            snes.setConvergedReason(_REASONS.DIVERGED_MAX_IT)
        return converged

    def _settle(self, values: np.ndarray, relative: float, floors: np.ndarray, go_on: bool) -> bool:
        """Whether each block is at its root; with `go_on`, after steps that SNES can't see."""
        snes, inverse, unknowns = self._snes, self._inverse, self._operator.unknowns
        while True:
            self._set_state(values)
            inverse.refresh()
            bounds = np.maximum(relative * unknowns.block_norms(values), floors)
            step = step_to_root(self._residual_at, inverse, unknowns, values, bounds)
            if step is None:
                return True
            unseen = unknowns.norm(step) < _MAX_ERROR * unknowns.norm(values)
            if not (go_on and unseen) or snes.getIterationNumber() >= snes.getTolerances()[3]:
                return False
            values -= step
            snes.setIterationNumber(snes.getIterationNumber() + 1)

    def _failure(self, reason: int) -> RuntimeError:
        kind, cause = self._snes.getType(), reason_name(PETSc.SNES, reason)
        advice = "Start nearer to the solution, or take a smaller step in time or load."
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            cause += f" ({reason_name(PETSc.KSP, self._inverse.ksp.getConvergedReason())})"
        if self._snes.getUseEW():
            advice += " The steps may also be too inexact: remove snes_ksp_ew."
        if reason > 0:
            cause = f"SNES reported {cause} away from a root"
            advice = "Remove the options that stop it or its KSP early."
        if kind != "newtonls":
            advice = f'Try the default snes_type "newtonls" in place of "{kind}".'
        return RuntimeError(
            f"Newton's method did not converge: {cause} after "
            f"{self._snes.getIterationNumber()} steps. {advice}"
        )

    def _set_state(self, values: np.ndarray) -> None:
        solutions.assign(self._functions, self._operator.dofs(values, self._lift))

    def _residual_at(self, values: np.ndarray) -> np.ndarray:
        self._set_state(values)
        return self._operator.load(self._form)

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        known, self._known = self._known, None
        if known and not anywhere(self._form.comm, not np.array_equal(known[0], x.array_r)):
            residual.array[:] = known[1]
        else:
            residual.array[:] = self._residual_at(x.array_r)

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        # The first Jacobian was built and tested before the SNES started.
        if snes.getIterationNumber():
            self._renew(x.array_r)

    def _renew(self, values: np.ndarray) -> None:
        self._set_state(values)
        self._inverse.update(rescale=False)


def _idle(*arguments: object) -> None:
    raise RuntimeError("Call NonlinearProblem.solve(), not the SNES's own solve.")


def _jacobian(F: Linear, functions: list[dolfinx.fem.Function]) -> Bilinear:
    def derivative(
        form: ufl.Form, function: dolfinx.fem.Function, part: int | None = None
    ) -> ufl.Form:
        return ufl.derivative(form, function, ufl.TrialFunction(function.function_space, part))

    if isinstance(F, list | tuple):
        return [[derivative(row, function) for function in functions] for row in F]
    return sum(derivative(F, function, part) for part, function in enumerate(functions))
