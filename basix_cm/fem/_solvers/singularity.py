"""Whether a solver has the modes of least energy right. All of it is collective.

Solving with noise brings those out. On a mode without energy the matrix holds only rounding errors,
and the matrix-free product finds zero.
"""

from collections.abc import Callable

import numpy as np

from .failures import Singular
from .operator import Operator
from .schwarz import Schwarz

#: A factorisation that leaves this share of an error in place has no reliable digit.
MAX_CONTRACTION = 0.25
#: Steps converge if each is at most this share of the last.
MAX_RATE = 0.5
#: A mode that does not shrink keeps a normal variate of the noise, which is rarely this small.
_NOISE_LEFT = 1e-3
_MAX_PROBES = 8

Solve = Callable[[np.ndarray], np.ndarray]


def contraction(operator: Operator, solve: Solve) -> tuple[float, float]:
    """The share of the solution for noise that a step of refinement changes, and its size."""
    noise, norm = operator.unknowns.random(), operator.unknowns.norm
    mode = solve(noise)
    correction, size = solve(noise - operator.apply(mode)), norm(mode)
    return norm(correction) / size if size else np.inf, size


def coarse_rounding(operator: Operator, schwarz: Schwarz) -> float:
    """The matrix's relative error on a smooth function, in the norm of the KSP's test.

    It raises if the matrix is singular on the coarse space, which holds all rigid motions.
    """
    unknowns = operator.unknowns
    with np.errstate(all="ignore"):
        mode, energy = schwarz.coarse.weak_mode()
        true_product, size = operator.apply(mode), unknowns.norm(mode)
        mismatch = abs(unknowns.dot(mode, true_product) - energy)
        agrees = mismatch <= MAX_CONTRACTION * abs(energy) < np.inf
        if operator.is_matrix_free:
            if not agrees:
                raise Singular
            return 0.0
        product = operator.matrix.multiply(mode)
        if not agrees:
            # The energy of blocks can cancel to rounding. Refinement then hardly changes the mode.
            change = unknowns.norm(schwarz.coarse.solve(product - true_product))
            if not change <= _NOISE_LEFT * size < np.inf:
                raise Singular
    error, whole = map(schwarz.precondition, (product - true_product, product))
    return unknowns.norm(error) / unknowns.norm(whole) if size else 0.0


def error_after_step(operator: Operator, solve: Solve, error: np.ndarray) -> np.ndarray:
    """(I - M⁻¹A) e, for the assembled matrix M and the form A with its present data."""
    product = operator.apply(error)
    return error - solve(product) if np.isfinite(operator.unknowns.norm(product)) else product


def shrinks_noise(operator: Operator, solve: Solve) -> bool:
    """Whether such steps remove any error. One that A is blind to stays as it is."""
    error, previous = operator.unknowns.random(), np.inf
    for _ in range(_MAX_PROBES):
        error = error_after_step(operator, solve, error)
        if not _NOISE_LEFT < (size := operator.unknowns.norm(error)) <= MAX_RATE * previous:
            break
        previous = size
    return size <= _NOISE_LEFT
