"""Why a solve fails."""

from petsc4py import PETSc
from slepc4py import SLEPc


def reason_name(solver: type[PETSc.KSP | PETSc.SNES | SLEPc.EPS], code: int) -> str:
    """The name of a PETSc or SLEPc solver's reason to stop."""
    return next(
        (name for name, value in vars(solver.ConvergedReason).items() if value == code), str(code)
    )


class Singular(RuntimeError):
    def __init__(self, other_cause: str = "") -> None:
        super().__init__(
            "The matrix is singular, or too ill-conditioned for double precision. Add conditions "
            "or point supports until no motion is free of energy. If there are enough, the mesh "
            "is too fine, graded or stretched for this order: coarsen it, or align thin cells "
            f"with the axes. {other_cause}".strip()
        )


class NotDefinite(RuntimeError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "The iterative method needs a symmetric positive definite matrix. This one is not, or "
            'is singular to double precision. Use method="direct".'
        )
