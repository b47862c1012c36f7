"""Linear problems."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._assembly.vectors import contributions, require_finite
from .._base.parallel import one_thread_per_rank
from .._forms.form import Form
from . import refinement, solutions
from .inverse import Inverse
from .operator import Operator, free_unknowns, square_form
from .options import Options


class LinearProblem:
    """Find u with a(u, v) = L(v) for all v that meet the conditions with zero data. Collective.

    Args:
        a: A bilinear UFL form, or a nested list of blocks with None for empty ones.
        L: A linear UFL form, or a list of them.
        bcs: Conditions of `basix_cm.fem`, and stock ones for stock spaces.
        u: The function, or list of functions, to fill; by default new ones.
        method: "direct" for MUMPS, "iterative" for CG with a Schwarz preconditioner, or "auto".
        refine: Whether to win back the digits that the assembled matrix loses.
        petsc_options: Options for the KSP, which override the method's.
        petsc_options_prefix: Their prefix; by default a unique one.
    """

    @one_thread_per_rank()
    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Sequence[Any] | None = None,
        *,
        u: Any = None,
        method: str = "auto",
        refine: bool = True,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._options, self._refine = Options(petsc_options, petsc_options_prefix), refine
        form = square_form(a)
        spaces = form.spaces[0]
        self._load = Form(L, 1, [spaces])
        if complaint := self._load.nonconforming():
            raise ValueError(complaint)
        self._functions = solutions.new_functions(spaces) if u is None else solutions.listed(u)
        solutions.check_spaces(self._functions, spaces)
        blocked = len(spaces) > 1 or isinstance(a, list | tuple)
        self._u = u if u is not None else self._functions if blocked else self._functions[0]
        self._operator = Operator(form, free_unknowns(form, bcs))
        ksp = PETSc.KSP().create(form.comm)
        ksp.setOptionsPrefix(self._options.prefix)
        self._inverse = Inverse(self._operator, ksp, method, self._options)

    @property
    def u(self) -> Any:
        """The function, or the list of functions, that `solve` fills."""
        return self._u

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its operator is the matrix of the free unknowns, scaled to a unit diagonal."""
        return self._inverse.ksp

    @one_thread_per_rank()
    def solve(self) -> Any:
        """Solve with the present values of all data, and return `u`.

        The matrix is assembled and factorised again only if a constant or function in `a`
        has changed. If the solve fails, it raises and leaves `u` as it was.
        """
        operator, unknowns = self._operator, self._operator.unknowns
        lift, load = unknowns.lift(), unknowns.restrict(contributions(self._load))
        require_finite(self._load, np.isfinite(load).all())
        if unknowns.total:
            self._inverse.update()
            scaled = operator.scale * load
            values = refinement.solve(operator, self._inverse, scaled, lift, self._refine)
            lift = operator.dofs(values, lift)
            self._options.report_unused()
        solutions.assign(self._functions, lift)
        return self._u
