"""Solving with an operator: the choice of method, and the test for singularity."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from ..._progress import announce, progress
from . import entries, schwarz
from .failures import NotDefinite, Singular, reason_name
from .operator import Operator
from .options import Options

#: With this many matrix entries a factorisation takes more than a few seconds.
LONG_FACTORISATION = 10**7

_METHODS = ("auto", "direct", "iterative")
#: In 3D the iterative method is the faster one from about this many times a cell's DOFs on: from
#: half as many on uniform meshes, and from half as many again on those of Gmsh.
_ITERATE_FROM = 90
_RTOL = 1e-10
#: CG's tolerance for a matrix that is itself only near the right one.
_ROUGH_RTOL = 1e-4
#: A factorisation that leaves this share of an error in place has no reliable digit.
_MAX_CONTRACTION = 0.25
#: The preconditioners that solve by themselves, and the KSP types that only apply one.
_FACTORISATIONS = ("lu", "cholesky", "qr", "svd")
_NO_ITERATION = ("preonly", "none")


class Inverse:
    """Keeps a KSP up to date with an operator.

    Attributes:
        contraction: The share of an error that a step of refinement leaves, once it is tested.
        rounding: The relative residual below which CG solves for the matrix's rounding errors.
    """

    def __init__(
        self,
        operator: Operator,
        ksp: PETSc.KSP,
        method: str,
        options: Options,
        one_triangle: bool = False,
    ) -> None:
        """`one_triangle` lets CG do with one. A SNES cannot: it holds on to its first matrices."""
        if method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
        if method == "iterative" and not schwarz.supports(operator):
            raise ValueError(
                "The iterative method takes one smooth space, scalar or vector, and no block "
                'problem. Use method="direct".'
            )
        options.refuse(("pc_factor_in_place",), "the matrix is needed after it is factorised.")
        options.refuse(
            ("ksp_constant_null_space",),
            "equal DOFs do not make a constant function. Add a point_support or a multiplier.",
        )
        self._operator, self.ksp, self._options, self._method = operator, ksp, options, method
        self._unknowns = operator.unknowns
        self.contraction, self.rounding, self._one_triangle = 1.0, 0.0, one_triangle
        #: The types of KSP and PC that are set up for the present matrix, if any are.
        self._ready: tuple[str, str] | None = None
        self._tested = False
        self._bars: list[tqdm] = []
        # "auto" gives up sooner, since it has the direct method to fall back on.
        ksp.setTolerances(rtol=_RTOL, max_it=3000 if method == "iterative" else 1000)
        self._configure(method == "iterative" or self._prefers_iteration())
        bars = self._bars  # The KSP must not refer to this object, or neither is ever freed.
        self._monitor = lambda *_: [bar.update() for bar in bars]
        if not self.is_direct:
            ksp.setMonitor(self._monitor)

    @property
    def is_direct(self) -> bool:
        return self.ksp.getType() in _NO_ITERATION

    @property
    def is_ready(self) -> bool:
        """Whether it can solve with the matrix as that was last assembled."""
        return self._ready == self._types

    @property
    def _types(self) -> tuple[str, str]:
        return self.ksp.getType(), self.ksp.getPC().getType()

    @property
    def _name(self) -> str:
        return 'ksp_type "{}" with pc_type "{}"'.format(*self._types)

    def singular(self) -> Singular:
        """The error for a solution without reliable digits, which a chosen solver may cause too."""
        pc = self.ksp.getPC()
        if self.is_direct and (pc.getType() == "svd" or pc.getFactorSolverType() == "mumps"):
            return Singular()
        return Singular(f"Or {self._name} is too inexact for it: try the default direct solver.")

    def update(self, rescale: bool = True) -> None:
        """Assemble and factorise, unless the form's data is as it was.

        Within Newton's method the scaling stays, and the matrix is not tested for singularity.
        """
        operator = self._operator
        current = operator.is_current()
        if current and self.is_ready and (self._tested or not rescale):
            return
        self._ready, self._tested = None, rescale
        if self._types[1] == "eisenstat" and self._unknowns.comm.size > 1:
            # PETSc refuses it on some ranks only, and the others would wait for them.
            raise ValueError('pc_type "eisenstat" is not supported on several ranks. Use "sor".')
        if self.is_direct and self._types[1] not in _FACTORISATIONS:
            # The preconditioner was changed on the KSP itself.
            self.ksp.setType("gmres")
            self.ksp.setMonitor(self._monitor)
        if self.is_direct and rescale:
            # A SNES that lags its preconditioner leaves this on.
            self.ksp.getPC().setReusePreconditioner(False)
        if not current:
            operator.assemble(None if rescale else operator.scale)
        try:
            self._set_up()
        except NotDefinite:
            if not self.fall_back():
                raise
        if rescale:
            self._test()
        self._ready = self._types

    def refresh(self) -> None:
        """Update as within Newton's method, even if that lags the factorisation."""
        if self.is_direct:
            self.ksp.getPC().setReusePreconditioner(False)
        self._ready = None
        self.update(rescale=False)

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
    def roughly(self) -> Iterator[None]:
        """Let CG stop early, unless the user has chosen its tolerance."""
        rtol = self.ksp.getTolerances()[0]
        if self._schwarz and rtol == _RTOL:
            self.ksp.setTolerances(rtol=_ROUGH_RTOL)
        try:
            yield
        finally:
            self.ksp.setTolerances(rtol=rtol)

    def _prefers_iteration(self) -> bool:
        operator, given = self._operator, self._options.in_force()
        size = operator.form.fields[0][0].polynomials_per_cell
        return (
            self._method == "auto"
            and operator.form.inputs.geometry.dim == 3
            and schwarz.supports(operator)
            and self._unknowns.total >= _ITERATE_FROM * max(size, 220)
            and not any(key.startswith(("ksp_type", "pc_", "mat_")) for key in given)
        )

    def _configure(self, iterative: bool) -> None:
        pc = self.ksp.getPC()
        self._one_triangle &= iterative and "pc_type" not in self._options.in_force()
        product = self._operator.store_triangle() if self._one_triangle else None
        self._one_triangle = product is not None
        matrices = [product] * 2 if product else entries.ksp_operators(self._operator, iterative)
        self.ksp.setOperators(*matrices)
        self.ksp.setType("cg" if iterative else "preonly")
        if iterative:
            pc.setType("python")
            pc.setPythonContext(schwarz.Schwarz(self._operator))
        else:
            # With OpenBLAS, MUMPS's LU takes half the time of its Cholesky; see docs/solvers.md.
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        chosen = self._options.in_force()
        exact = chosen.get("pc_type", pc.getType()) in _FACTORISATIONS
        stale = "ksp_reuse_preconditioner" in chosen
        # Applied once, anything but a fresh factorisation would give a wrong solution.
        iterate = chosen.get("ksp_type", self.ksp.getType()) in _NO_ITERATION and (
            stale or not exact
        )
        with self._options.visible(forced={"ksp_type": "gmres"} if iterate else None):
            self.ksp.setFromOptions()
        # Failures raise anyway, with their cause.
        self.ksp.setErrorIfNotConverged(False)

    @property
    def _schwarz(self) -> schwarz.Schwarz | None:
        pc = self.ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return context if isinstance(context, schwarz.Schwarz) else None

    def _set_up(self) -> None:
        if self._one_triangle and not (self._schwarz and self._operator.triangle):
            # The terms are not symmetric, or the preconditioner was changed on the KSP itself.
            self._one_triangle = False
            self.ksp.setOperators(*entries.ksp_operators(self._operator, iterative=True))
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
            raise self.singular()

    def _factorise(self, percent: int) -> int:
        """Set up the KSP with this much extra workspace, and return why it failed, if it did."""
        long = not self._schwarz and entries.count(self._operator) > LONG_FACTORISATION
        with self._options.visible({"mat_mumps_icntl_14": percent}), announce("Factorising", long):
            self.ksp.setUp()
        pc = self.ksp.getPC()
        if failure := max(self._unknowns.comm.allgather(pc.getFailedReason())):
            # A failed analysis would otherwise be reused for the next matrix.
            matrices = self.ksp.getOperators()
            self.ksp.reset()
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self.ksp.setOperators(*matrices)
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
            true_product = operator.apply(mode)
            energy, true_energy = (unknowns.dot(mode, r) for r in (noise, true_product))
            regular = abs(true_energy - energy) <= _MAX_CONTRACTION * abs(energy) < np.inf
            if regular and energy:
                self._measure_rounding(operator.multiply(mode), true_product)
        else:
            mode = self.solve(noise)
            correction = self.solve(noise - operator.apply(mode))
            size = unknowns.norm(mode)
            self.contraction = unknowns.norm(correction) / size if size else np.inf
            regular = self.contraction < _MAX_CONTRACTION
        if not regular:
            raise Singular() if self._schwarz else self.singular()

    def _measure_rounding(self, product: np.ndarray, true_product: np.ndarray) -> None:
        """Compare the matrix with the form on a smooth function, in the norm of CG's test."""
        vector, image = self._unknowns.vector, self._unknowns.vector(np.empty_like(product))
        sizes = []
        for right in (product - true_product, product):
            self.ksp.getPC().apply(vector(right), image)
            sizes.append(image.norm())
        self.rounding = min(sizes[0] / sizes[1], _ROUGH_RTOL)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution with the assembled matrix."""
        solution = np.zeros_like(right)
        with self._options.visible(), self.counting():
            self.ksp.solve(self._unknowns.vector(right), self._unknowns.vector(solution))
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and not self.is_direct:
            raise ValueError(
                f"{self._name} stopped without a test of convergence. Remove ksp_convergence_test "
                "and ksp_norm_type, or choose another ksp_type."
            )
        if reason > 0:
            return solution
        if self.fall_back():
            self._test()
            return self.solve(right)
        if self.is_direct:
            raise self.singular()
        raise RuntimeError(
            f"The linear solver did not converge: {reason_name(PETSc.KSP, reason)} after "
            f"{self.ksp.getIterationNumber()} iterations of {self._name}. The matrix may be "
            'singular, indefinite or too hard for these; check the conditions, raise "ksp_max_it" '
            'or use method="direct" without such options.'
        )
