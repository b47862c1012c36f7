"""Newton's method with the Jacobian M of an earlier solve, for as long as that pays.

The steps M⁻¹F are corrected by Broyden's rank-one updates, in the form that stores only steps
(Kelley, Iterative Methods for Linear and Nonlinear Equations, chapter 7):

    z = Π_{j<k} (I + s_{j+1} s_jᵀ / |s_j|²) M⁻¹F,    s_{k+1} = z / (1 - s_kᵀ z / |s_k|²).

Each z must be at most half the last step, so that a step leaves an error of about its own size at
the worst.

Steps say nothing of a mode that the residual does not excite, such as one in which the present
Jacobian J is singular. So I - M⁻¹J, which leaves such a mode as it is, must first shrink noise.
Nor do they show a mode that M holds far more stiffly than J, as when a contact has just opened. So
if J is no polynomial in u, and may collapse within a solve, the test is made again at the end.

Costs are counted in steps, so that a run does not depend on the clock. With a Jacobian at the cost
c, and solves of n_1 ... n_k steps since, the mean (c + Σ n_i) / k is least if the Jacobian is
renewed as soon as n_k exceeds it.
"""

from collections.abc import Callable
from itertools import pairwise
from math import log
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.parallel import anywhere
from . import entries
from .inverse import Inverse
from .operator import Operator
from .refinement import Residual

_REASONS = PETSc.SNES.ConvergedReason
_MAX_RATE = 0.5
#: A mode that does not shrink keeps a normal variate of the noise, which is rarely this small.
_NOISE_LEFT = 1e-3
_MAX_PROBES = 8
#: About how many steps a new Jacobian still needs.
_FRESH_STEPS = 3


class Outcome(NamedTuple):
    values: np.ndarray
    reason: int
    steps: int
    #: The norm of the last residual that was evaluated.
    residual: float


class LaggedNewton:
    """Full steps only: it gives up where a line search might be needed. Collective."""

    def __init__(self, operator: Operator, inverse: Inverse, may_collapse: bool) -> None:
        self._may_collapse = may_collapse
        self._operator, self._inverse, self._unknowns = operator, inverse, operator.unknowns
        #: The steps of each solve with the kept Jacobian.
        self._steps: list[int] = []
        #: The Jacobian's data when the last solve ended; None unless that succeeded.
        self._data: list[np.ndarray] | None = None
        self._weak_mode: np.ndarray | None = None
        self._changed = True

    def begin(self) -> bool:
        """Call before a solve touches the function. Says if there is a Jacobian to go on with."""
        then, self._data = self._data, None
        if then is None or not self._inverse.is_ready:
            return False
        same = all(map(np.array_equal, then, self._present_data()))
        self._changed = anywhere(self._unknowns.comm, not same)
        return True

    def end(self) -> None:
        """Call after a solve has succeeded."""
        self._data = [values.copy() for values in self._present_data()]

    def restart(self) -> None:
        """Call when the Jacobian has been renewed."""
        self._steps, self._weak_mode = [], None

    def _present_data(self) -> list[np.ndarray]:
        self._operator.form.prepare()
        return self._operator.form.inputs.values()

    def _cost(self) -> float:
        """Of a Jacobian and its factorisation. Fitted to Cahn-Hilliard steps in 1D to 3D."""
        if not self._inverse.is_direct:
            return 4.0
        total, dim = self._unknowns.total, self._operator.form.geometry.dim
        assembly = 2 + np.sqrt(entries.count(self._operator) / total) / 2.5
        # Nested dissection takes N, N^1.5 and N^2 operations.
        return assembly + (total / 5000) ** ((dim - 1) / 2)

    def is_worth_keeping(self) -> bool:
        """Whether the Jacobian is still cheaper than a new one, and fits the present state."""
        steps = self._steps
        if steps and steps[-1] * len(steps) > self._cost() + sum(steps):
            return False
        with self._inverse.roughly():
            return self._shrinks_noise() if self._changed else self._shrinks_weak_mode()

    def _still_fits(self) -> bool:
        with self._inverse.roughly():
            return not self._may_collapse or self._shrinks_noise()

    def _error_after_step(self, error: np.ndarray) -> np.ndarray:
        product = self._operator.apply(error)
        if not np.isfinite(self._unknowns.norm(product)):
            return product
        return error - self._inverse.solve(product)

    def _shrinks_noise(self) -> bool:
        error, previous = self._operator.random(), np.inf
        for _ in range(_MAX_PROBES):
            error = self._error_after_step(error)
            if not _NOISE_LEFT < (size := self._unknowns.norm(error)) <= _MAX_RATE * previous:
                break
            previous = size
        return size <= _NOISE_LEFT

    def _shrinks_weak_mode(self) -> bool:
        """If only the last solve has changed J, one step on the mode of least energy will do."""
        if self._weak_mode is None:
            self._weak_mode = self._inverse.solve(self._operator.random())
        mode, norm = self._weak_mode, self._unknowns.norm
        return norm(self._error_after_step(mode)) < _MAX_RATE * norm(mode)

    def iterate(
        self,
        residual: Residual,
        renew: Callable[[np.ndarray], None],
        values: np.ndarray,
        here: np.ndarray,
        snes: PETSc.SNES,
    ) -> Outcome | None:
        """A root within the SNES's tolerances, or None.

        Args:
            residual: F of the scaled unknowns.
            renew: Replaces the Jacobian by that at some unknowns.
            values: The first guess.
            here: Its residual.
            snes: Is asked for its tolerances only.
        """
        rtol, atol, stol, most = snes.getTolerances()
        norm, first = self._unknowns.norm, self._unknowns.norm(here)
        steps: list[tuple[np.ndarray, float]] = []
        for taken in range(most):
            if (left := norm(here)) < atol or (taken and left <= rtol * first):
                reason = _REASONS.CONVERGED_FNORM_ABS if left < atol else None
                self._steps.append(len(steps))
                return Outcome(values, reason or _REASONS.CONVERGED_FNORM_RELATIVE, taken, left)
            if not np.isfinite(left):
                return None
            step, rate = self._step(here, steps)
            size, tolerance = norm(step), stol * norm(values)
            if not (size > 0 and rate <= _MAX_RATE):
                return None
            small = size < tolerance and self._unknowns.is_small(step, values, stol)
            if small and self._still_fits():
                self._steps.append(len(steps) + 1)
                return Outcome(values - step, _REASONS.CONVERGED_SNORM_RELATIVE, taken + 1, left)
            if left > first and not small:
                return None
            steps_left = log(tolerance / size, rate) if rate and tolerance else 0
            if small or steps_left > self._cost() + _FRESH_STEPS:
                renew(values)
                self.restart()
                steps = []
                step = self._step(here, steps)[0]
            steps.append((step, norm(step) ** 2))
            values = values - step
            here = residual(values)
        return None

    def _step(
        self, residual: np.ndarray, steps: list[tuple[np.ndarray, float]]
    ) -> tuple[np.ndarray, float]:
        """The step after earlier ones, which come with their squares, and its ratio to the last."""
        dot = self._unknowns.dot
        with self._inverse.roughly():
            step = self._inverse.solve(residual)
        if not steps:
            return step, 0.0
        for (earlier, square), (later, _) in pairwise(steps):
            step += dot(earlier, step) / square * later
        last, square = steps[-1]
        if (rate := float(np.sqrt(dot(step, step) / square))) <= _MAX_RATE:
            step /= 1 - dot(last, step) / square
        return step, rate
