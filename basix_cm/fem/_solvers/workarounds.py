"""What PETSc and SLEPc cannot be asked, do not restore, or do not do by themselves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from petsc4py import PETSc

from ..._progress import announce
from .options import Options, Settings

#: With this many matrix entries a factorisation takes more than a few seconds.
_LONG_FACTORISATION = 10**7


def reason_name(solver: type[PETSc.Object], code: int) -> str:
    """The name of a solver's reason to stop."""
    return next(
        (name for name, value in vars(solver.ConvergedReason).items() if value == code), str(code)
    )


@contextmanager
def tolerances(solver: PETSc.KSP | PETSc.SNES, **changes: float) -> Iterator[None]:
    """Change some for a while. Any other change in that time is undone too."""
    before = solver.getTolerances()
    solver.setTolerances(**changes)
    try:
        yield
    finally:
        solver.setTolerances(*before)


def factorise(
    ksp: PETSc.KSP, options: Options, forced: Settings | None = None, room: int = 100
) -> bool:
    """Set up a KSP on an assembled matrix, and say if that succeeded. Collective.

    Pivoting needs `room` beyond MUMPS's estimate, in percent. Untouched, it costs no memory.
    """
    pc, matrices = ksp.getPC(), ksp.getOperators()
    long = matrices[1].getInfo()["nz_used"] > _LONG_FACTORISATION
    key = (ksp.getOptionsPrefix() or "").removeprefix(options.prefix) + "mat_mumps_icntl_14"
    for percent in (room, 3000):
        settings = options.visible({key: percent}, forced)
        with settings, announce("Factorising", long):
            ksp.setUp()
        if not (failure := max(ksp.comm.tompi4py().allgather(pc.getFailedReason()))):
            return True
        # A failed analysis would otherwise be reused for the next matrix.
        ksp.reset()
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        ksp.setOperators(*matrices)
        if failure != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return False
    raise MemoryError(
        'The factorisation ran out of memory. Use method="iterative" or more ranks, and check '
        "that the matrix is not singular."
    )


def cholesky(matrix: PETSc.Mat, options: Options) -> tuple[PETSc.KSP, bool]:
    """MUMPS's factorisation of a symmetric matrix, and whether that is definite. Collective."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    pc = ksp.getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    # ScaLAPACK on the root would hide its negative pivots from the count.
    done = factorise(ksp, options, {"mat_mumps_icntl_13": 1})
    return ksp, done and not pc.getFactorMatrix().getMumpsInfog(12)


class SNES(PETSc.SNES):
    """The one that users see."""

    #: The arguments of the user's `setLineSearchPreCheck`, which PETSc does not give back.
    precheck: tuple = (None, None, None)

    def setVariableBounds(self, xl: PETSc.Vec, xu: PETSc.Vec) -> NoReturn:
        raise NotImplementedError(
            "Bounds are not supported: the unknowns are scaled values and derivatives, and bounds "
            "on them do not bound the function. Add a penalty to F, such as "
            "-c * ufl.max_value(lower - u, 0) * v * dx."
        )

    def setLineSearchPreCheck(
        self,
        precheck: Callable[..., bool] | None,
        args: tuple[object, ...] | None = None,
        kargs: dict[str, object] | None = None,
    ) -> None:
        self.precheck = precheck, args, kargs
        # Given None, petsc4py frees the old function and goes on calling it.
        super().setLineSearchPreCheck(precheck or (lambda *_: False), args, kargs)

    @contextmanager
    def calling(self, function: Callable, jacobian: Callable, work: PETSc.Vec) -> Iterator[None]:
        """Set the callbacks only while it runs, since a cycle through PETSc is never freed."""
        ksp = self.getKSP()
        matrices = ksp.getOperators()
        self.setFunction(function, work)
        self.setJacobian(jacobian, *matrices)
        try:
            with tolerances(ksp):
                yield
        finally:
            self.setFunction(_idle, work)
            self.setJacobian(_idle, *matrices)
            ksp.setOperators(*matrices)
            if ksp.getType() == "preonly":
                # snes_lag_preconditioner leaves this on.
                ksp.getPC().setReusePreconditioner(False)

    @contextmanager
    def full_steps(self, precheck: Callable[[PETSc.Vec, PETSc.Vec], bool]) -> Iterator[None]:
        """Replace the line search by a function that sees each point and may change its step."""
        search = self.getLineSearch()
        kind, order, limits = search.getType(), search.getOrder(), search.getTolerances()
        search.setType("none")
        super().setLineSearchPreCheck(precheck)
        try:
            yield
        finally:
            self.setLineSearchPreCheck(*self.precheck)
            search.setType(kind)
            search.setOrder(order)
            search.setTolerances(*limits)

    @contextmanager
    def exact_solves(self) -> Iterator[None]:
        """Turn off Eisenstat and Walker's tolerances, which crash a KSP outside its SNES."""
        inexact = self.getUseEW()
        self.setUseEW(False)
        try:
            yield
        finally:
            self.setUseEW(inexact)


def _idle(*arguments: object) -> None:
    raise RuntimeError("Call NonlinearProblem.solve(), not the SNES's own solve.")
