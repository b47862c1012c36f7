"""The SNES that users see: what it refuses, and whether they watch its steps."""

from collections.abc import Callable
from typing import NoReturn

from petsc4py import PETSc

from .._base.parallel import anywhere
from .options import Options

#: The SNES options that mean the same with a lagged Jacobian.
_INDIFFERENT = {
    "snes_atol",
    "snes_error_if_not_converged",
    "snes_linesearch_type",
    "snes_max_it",
    "snes_rtol",
    "snes_stol",
    "snes_type",
}


class SNES(PETSc.SNES):
    #: PETSc cannot be asked whether it has a history or a check of the line search.
    _watched = False

    def setVariableBounds(self, xl: PETSc.Vec, xu: PETSc.Vec) -> NoReturn:
        raise NotImplementedError(
            "Bounds are not supported: the unknowns are scaled values and derivatives, and bounds "
            "on them do not bound the function. Add a penalty to F, such as "
            "-c * ufl.max_value(lower - u, 0) * v * dx."
        )

    def setConvergenceHistory(self, length: int | None = None, reset: bool = False) -> None:
        self._watched = True
        super().setConvergenceHistory(length, reset)

    def setLineSearchPreCheck(
        self,
        precheck: Callable[..., bool] | None,
        args: tuple[object, ...] | None = None,
        kargs: dict[str, object] | None = None,
    ) -> None:
        self._watched = True
        super().setLineSearchPreCheck(precheck, args, kargs)

    def may_lag(self, options: Options) -> bool:
        """Whether nobody on any rank watches or steers the steps. Collective."""
        keys = options.in_force().keys() - _INDIFFERENT
        steered = (
            self._watched
            or self.getType() != "newtonls"
            or any(key.startswith(("snes_", "npc_", "ksp_reuse")) for key in keys)
            or any((self.getMonitor(), self.getConvergenceTest(), self.getUpdate()))
            or self.getUseEW()
            or self.hasNPC()
        )
        return not anywhere(self.comm.tompi4py(), steered)


def check_type(kind: str) -> None:
    if kind in ("aspin", "nasm", "fas", "ngs"):
        raise ValueError(
            f'snes_type "{kind}" is not supported: it needs subdomains, levels or a pointwise '
            'solver. Use the default, "newtonls".'
        )
