"""Solving with an operator's matrix, by the method of a plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from ..._progress import progress
from .._assembly.storage import shell
from .failures import IterationFailed, Singular, naming_a_suspect
from .operator import Operator
from .options import Options
from .plan import DIRECT, Plan
from .schwarz import Schwarz
from .singularity import MAX_CONTRACTION, coarse_rounding, contraction, shrinks_noise
from .workarounds import factorise, reason_name, tolerances

_Result = TypeVar("_Result")

#: The default of `ksp_rtol`. Errors level off near it, below those of all but the finest meshes.
_RTOL = 1e-10
#: Most solves end before so many steps of GMRES, whose vectors then take less than the matrix.
_RESTART = 200
#: The iterative method's tolerance for a correction, which the next one corrects in turn.
ROUGH_RTOL = 1e-4
#: The patches' single precision makes the preconditioner nonlinear by about this much.
_GMRES_NOISE = 1e-5
#: GMRES rescues a factorisation if within so many iterations it leaves no more than this share of
#: an error, and makes the solution no more than this many times as large.
_RESCUE_ITERATIONS, _RESCUE_CONTRACTION, _RESCUE_GROWTH = 60, 1e-3, 100
#: The preconditioners that solve by themselves, and the KSP types that only apply one.
_FACTORISATIONS = ("lu", "cholesky", "qr", "svd")
_NO_ITERATION = ("preonly", "none")


class LinearSolver:
    """Keeps a KSP up to date with an operator. Users may change the KSP. Collective.

    Attributes:
        contraction: The share of an error that a step of refinement leaves, once it is tested.
        rounding: The relative residual below which CG solves for the matrix's rounding errors.
    """

    def __init__(
        self, operator: Operator, plan: Plan, options: Options, ksp: PETSc.KSP | None = None
    ) -> None:
        options.refuse(("pc_factor_in_place",), "the matrix is needed after it is factorised.")
        options.refuse(
            ("ksp_constant_null_space",),
            "equal DOFs do not make a constant function. Add a point_support or a multiplier.",
        )
        self.operator, self._unknowns, self._options = operator, operator.unknowns, options
        self.ksp = ksp or PETSc.KSP().create(operator.form.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setTolerances(rtol=_RTOL)
        self.contraction, self.rounding = 1.0, 0.0
        self._tested = self._is_rough = self._is_rescued = False
        #: Those made with the present matrix.
        self._iterations = 0
        bars: list[tqdm] = []  # The KSP must not refer to this object, or neither is ever freed.
        self._bars, self._monitor = bars, lambda *_: [bar.update() for bar in bars]
        self._configure(plan)
        if not self.is_direct:
            self.ksp.setMonitor(self._monitor)

    @property
    def is_direct(self) -> bool:
        return self.ksp.getType() in _NO_ITERATION

    @property
    def is_ready(self) -> bool:
        """Whether it can solve with the matrix as that was last assembled."""
        return self._ready == self._types

    @property
    def noise(self) -> float:
        """The relative residual below which the KSP misjudges its progress. CG does not."""
        return _GMRES_NOISE if self._schwarz and self.ksp.getType() != "cg" else 0.0

    @property
    def may_loosen(self) -> bool:
        """Whether this is our iterative method, with no tolerance of the user's."""
        given = self._options.in_force().keys() & {"ksp_rtol", "ksp_atol", "ksp_norm_type"}
        return bool(self._schwarz) and not given and self.ksp.getTolerances()[0] == _RTOL

    def with_fallback(self, solve: Callable[[], _Result]) -> _Result:
        """Run a whole solve. The plan may change it to the direct method, for good."""
        with naming_a_suspect(self.operator.form.geometry):
            if not (self._plan.may_fall_back and (schwarz := self._schwarz)):
                return solve()
            # The coarse space of blocks can be singular where the whole is not.
            curable = (IterationFailed, Singular) if schwarz.has_blocks else (IterationFailed,)
            if self._iterations <= self._plan.patience or not self.operator.is_current():
                with suppress(*curable):
                    return solve()
            self._configure(DIRECT)
            return solve()

    def update(self) -> None:
        """Assemble, scale, factorise and test the matrix, unless all that is done for this data."""
        current = self.operator.is_current()
        if not (current and self.is_ready and self._tested):
            self._set_rescued(False)
            self._set_up(None, current)
            self._test()

    def relinearise(self) -> None:
        """The same within Newton's method, where the scaling must stay, and without the test."""
        current = self.operator.is_current()
        if not (current and self.is_ready):
            self._set_up(self.operator.scale, current)

    def solve(self, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The solution with the assembled matrix."""
        solution, vector = np.zeros_like(right), self._unknowns.vector
        with self._options.visible(), self.counting():
            solve = self.ksp.solveTranspose if transpose else self.ksp.solve
            solve(vector(right), vector(solution))
        reason = self.ksp.getConvergedReason()
        self._iterations += self.ksp.getIterationNumber()
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and not self.is_direct:
            raise ValueError(
                f"{self._name} stopped without a test of convergence. Remove ksp_convergence_test "
                "and ksp_norm_type, or choose another ksp_type."
            )
        if reason > 0:
            return solution
        if self.is_direct:
            raise self.singular()
        raise IterationFailed(
            f"The linear solver did not converge: {reason_name(PETSc.KSP, reason)} after "
            f"{self.ksp.getIterationNumber()} iterations of {self._name}. The matrix may be "
            'singular, indefinite or too hard for these; check the conditions, raise "ksp_max_it" '
            'or use method="direct" without such options.'
        )

    def singular(self) -> Singular:
        """The error for a solution without reliable digits, which a chosen solver may cause too."""
        pc = self.ksp.getPC()
        if self.is_direct and (pc.getType() == "svd" or pc.getFactorSolverType() == "mumps"):
            return Singular()
        return Singular(f"Or {self._name} is too inexact for it: try the default direct solver.")

    def stalled(self) -> Singular | IterationFailed:
        """The error for refinement that stalls. On curved cells the direct method may cure that."""
        if self._plan.may_fall_back and self.operator.form.geometry.has_curves:
            return IterationFailed("Refinement stalled on the rounding errors of curved cells.")
        return self.singular()

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Show the KSP's iterations as progress."""
        if self.is_direct:
            yield
            return
        with progress("Solving", unit=" iterations") as bar:
            self._bars[:] = [bar]
            yield

    @contextmanager
    def roughly(self, rtol: float = ROUGH_RTOL) -> Iterator[None]:
        """Let the iterative method stop early, unless the user has chosen its tolerance."""
        self._is_rough = self.may_loosen
        try:
            with tolerances(self.ksp):
                self.loosen(rtol)
                yield
        finally:
            self._is_rough = False

    def loosen(self, rtol: float) -> None:
        """Change the tolerance of `roughly`."""
        if self._is_rough:
            self.ksp.setTolerances(rtol=max(rtol, _RTOL))

    @property
    def _types(self) -> tuple[str, str]:
        return self.ksp.getType(), self.ksp.getPC().getType()

    @property
    def _name(self) -> str:
        return 'ksp_type "{}" with pc_type "{}"'.format(*self._types)

    @property
    def _schwarz(self) -> Schwarz | None:
        pc = self.ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return context if isinstance(context, Schwarz) else None

    def _configure(self, plan: Plan) -> None:
        """Set the plan's KSP, and let the user's options overrule it."""
        ksp, pc, self._plan = self.ksp, self.ksp.getPC(), plan
        #: The types of KSP and PC that are set up for the present matrix, if any are.
        self._ready: tuple[str, str] | None = None
        ksp.setTolerances(max_it=plan.max_iterations)
        ksp.setType("cg" if plan.iterative else "preonly")
        if plan.iterative:
            pc.setType("python")
            pc.setPythonContext(Schwarz(self.operator.form, self._unknowns, self._options))
        else:
            # With OpenBLAS, MUMPS's LU takes half the time of its Cholesky; see docs/solvers.md.
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        chosen = self._options.in_force()
        fresh = "ksp_reuse_preconditioner" not in chosen
        exact = fresh and chosen.get("pc_type", pc.getType()) in _FACTORISATIONS
        # Applied once, anything but a fresh factorisation would give a wrong solution.
        iterate = chosen.get("ksp_type", ksp.getType()) in _NO_ITERATION and not exact
        self._read_options({"ksp_type": "gmres"} if iterate else None)
        self._allocate(entries=not (plan.matrix_free and self._schwarz))

    def _read_options(self, forced: dict[str, str] | None = None) -> None:
        with self._options.visible(forced=forced):
            self.ksp.setFromOptions()
        # Failures raise anyway, with their cause.
        self.ksp.setErrorIfNotConverged(False)

    def _allocate(self, entries: bool) -> bool:
        if is_new := self.operator.allocate(not self._schwarz, entries):
            self.ksp.setOperators(*[self.operator.matrix.petsc] * 2)
        return is_new

    def _set_up(self, scale: np.ndarray | None, is_assembled: bool) -> None:
        operator, self._ready, self._tested, self._iterations = self.operator, None, False, 0
        if self._types[1] == "eisenstat" and self._unknowns.comm.size > 1:
            # PETSc refuses it on some ranks only, and the others would wait for them.
            raise ValueError('pc_type "eisenstat" is not supported on several ranks. Use "sor".')
        if self.is_direct and self._types[1] not in _FACTORISATIONS:
            # The preconditioner was changed on the KSP itself.
            self.ksp.setType("gmres")
            self.ksp.setMonitor(self._monitor)
        even = self._schwarz.prepare(operator.form) if self._schwarz else None
        matrix_free = self._plan.matrix_free and even is not None
        if self._allocate(entries=not matrix_free) or not is_assembled:
            operator.assemble(even if matrix_free else scale)
        if self._schwarz:
            symmetric = operator.is_symmetric()
            if self.ksp.getType() == "cg" and (self._schwarz.has_blocks or not symmetric):
                self._leave_cg(symmetric)
            # Called here and not by PETSc, which would wrap its errors.
            self._schwarz.build(operator.matrix, operator.scale, symmetric)
        elif not factorise(self.ksp, self._options):
            raise self.singular()
        self._ready = self._types

    def _leave_cg(self, symmetric: bool) -> None:
        """For GMRES, unless the user has asked for CG."""
        if "ksp_type" not in self._options.in_force():
            self.ksp.setType("gmres")
            self.ksp.setGMRESRestart(_RESTART)
            self._read_options()
        elif not symmetric:
            raise ValueError('ksp_type "cg" needs a symmetric matrix. Remove it, or use "gmres".')

    def _test(self) -> None:
        """Raise if the matrix is singular, and find out how far refinement can trust it."""
        operator, self._ready = self.operator, None
        if schwarz := self._schwarz:
            self.rounding = min(coarse_rounding(operator, schwarz), ROUGH_RTOL)
            # Multipliers can be undetermined on any scale.
            with tolerances(self.ksp, rtol=_GMRES_NOISE):
                if schwarz.has_multipliers and not shrinks_noise(operator, self.solve):
                    raise Singular
        else:
            self.contraction, size = contraction(operator, self.solve)
            if not (self.contraction < MAX_CONTRACTION or self._rescue(size)):
                raise self.singular()
        self._ready, self._tested, self._iterations = self._types, True, 0

    def _rescue(self, size: float) -> bool:
        """Let the factorisation only precondition the form itself, and say if that converges.

        The penalties of strongly curved cells can leave the matrix of a sound problem one digit.
        A mode without energy would grow far beyond the `size` that the factorisation gave it.
        """
        if self.is_direct and self.operator.form.geometry.has_curves:
            self._set_rescued(True)
            limits = tolerances(self.ksp, rtol=_RESCUE_CONTRACTION**2, max_it=_RESCUE_ITERATIONS)
            with limits, suppress(IterationFailed):
                self.contraction, grown = contraction(self.operator, self.solve)
                if self.contraction < _RESCUE_CONTRACTION and grown < _RESCUE_GROWTH * size:
                    return True
            self._set_rescued(False)
        return False

    def _set_rescued(self, rescued: bool) -> None:
        """If so, the KSP multiplies by the form itself, and only preconditions with the matrix."""
        operator, matrix = self.operator, self.operator.matrix

        def multiply(values: np.ndarray, transpose: bool) -> np.ndarray:
            return matrix.multiply(values, True) if transpose else operator.apply(values)

        if rescued != self._is_rescued:
            self._is_rescued = rescued
            self.ksp.setType("gmres" if rescued else "preonly")
            product = shell(multiply, self._unknowns) if rescued else matrix.petsc
            self.ksp.setOperators(product, matrix.petsc)
