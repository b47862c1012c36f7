"""Whether Newton's method is at a root, where SNES's own tests cannot tell."""

from itertools import pairwise

import numpy as np

from .._assembly.unknowns import Unknowns
from .inverse import Inverse
from .refinement import Residual

#: How far away to sample the residual, in Newton steps. Rounding shows as a staircase, whose
#: stairs may be much longer than a step.
_REACHES = (1e3, 1e6, 1e9)
#: Where to sample about a reach, relative to it. Even spacing could keep time with the stairs.
_OFFSETS = 0.01 * np.sqrt([0, 2, 11, 23, 41, 59, 79, 101])
#: Takes from the samples the cubic that fits them best, which leaves their noise.
_DETREND = np.linalg.svd(np.vander(_OFFSETS, 4))[0][:, 4:].T


@np.errstate(all="ignore")
def is_root(
    residual: Residual, inverse: Inverse, unknowns: Unknowns, values: np.ndarray, tolerance: float
) -> bool:
    """Whether the next step is within `tolerance`, or is only the residual's rounding error.

    A root at or near zero gives a step no size to be compared with. Rounding is told from a
    jump or a kink by being found everywhere along a line on which the residual is linear.
    """
    norm, here = unknowns.norm, residual(values)
    if not 0 < norm(here) < np.inf:
        return norm(here) == 0
    step = inverse.solve(here)
    if norm(step) <= tolerance:
        # A KSP with a loose absolute tolerance takes no step at all.
        return norm(step) > 0

    def is_noisy(reach: float) -> bool:
        slope = (residual(values + reach * step) - here) / reach
        if not norm(slope - here) <= 0.01 * norm(here):
            return False
        samples = np.array([residual(values + reach * (1 + at) * step) for at in _OFFSETS])
        return any(
            np.isfinite(norm(noise)) and norm(step) <= 8 * norm(inverse.solve(noise))
            for noise in _DETREND @ samples
        )

    return any(near and far for near, far in pairwise(map(is_noisy, _REACHES)))
