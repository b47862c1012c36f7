"""Iterative refinement with the matrix-free residual."""

from collections.abc import Callable

import numpy as np

from .inverse import Inverse
from .operator import Operator

#: The largest relative error that may remain when rounding stops the refinement.
_MAX_NOISE = 1e-6
_MAX_STEPS = 30

Residual = Callable[[np.ndarray], np.ndarray]
Norm = Callable[[np.ndarray], float]


def solve(
    operator: Operator,
    inverse: Inverse,
    load: np.ndarray,
    lift: list[np.ndarray] | None,
    refine: bool,
) -> np.ndarray:
    """The scaled unknowns y with `operator.apply(y, lift) = load`; None is zero data."""

    def residual(values: np.ndarray) -> np.ndarray:
        return load - operator.apply(values, lift)

    lifted = lift is not None
    right = residual(np.zeros_like(load)) if lifted else load
    inverse.ksp.setConvergenceHistory(reset=True)
    ksp, norm = inverse.ksp, operator.unknowns.norm
    rtol = ksp.getTolerances()[0]
    if refine:
        # Refinement would have to undo what CG gains beyond the matrix's own accuracy.
        ksp.setTolerances(rtol=max(rtol, inverse.rounding))
    try:
        values = inverse.solve(right)
    finally:
        ksp.setTolerances(rtol=rtol)
    if refine and inverse.is_direct:
        _refine_directly(inverse, residual, values, norm, max(norm(values), norm(right) * lifted))
    elif refine:
        _refine_iteratively(inverse, residual, values)
    return values


def _refine_directly(
    inverse: Inverse, residual: Residual, values: np.ndarray, norm: Norm, size: float
) -> None:
    """Correct until the next correction would be rounding, or they stop shrinking."""
    previous = np.inf
    for _ in range(_MAX_STEPS):
        correction = inverse.solve(residual(values))
        values += correction
        change = norm(correction)
        if inverse.contraction * change <= 1e-16 * size:
            return
        if change > previous / 2:
            break
        previous = change
    if not change <= _MAX_NOISE * size:
        raise inverse.singular()


def _refine_iteratively(inverse: Inverse, residual: Residual, values: np.ndarray) -> None:
    """Iterate on until the matrix-free residual meets the tolerance too, or stops falling."""
    ksp = inverse.ksp
    rtol, atol, _, _ = ksp.getTolerances()
    if not len(history := ksp.getConvergenceHistory()):
        raise ValueError(
            f'Refinement needs residual norms, and ksp_type "{ksp.getType()}" kept none. Set '
            "ksp_norm_type, another ksp_type, or refine=False."
        )
    first, iterations, previous = history[0], ksp.getIterationNumber(), np.inf
    # The slack keeps rounding from starting a pass that has nothing to gain.
    ksp.setTolerances(atol=max(atol, 1.5 * rtol * first), rtol=max(rtol, inverse.rounding))
    try:
        for _ in range(_MAX_STEPS):
            values += inverse.solve(residual(values))
            iterations += ksp.getIterationNumber()
            if ksp.getIterationNumber() == 0:
                break
            if (remaining := ksp.getConvergenceHistory()[0]) > previous / 2:
                if remaining > _MAX_NOISE * first:
                    raise inverse.singular()
                break
            previous = remaining
    finally:
        ksp.setTolerances(atol=atol, rtol=rtol)
    ksp.setIterationNumber(iterations)
