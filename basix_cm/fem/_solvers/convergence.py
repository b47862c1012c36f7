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
def step_to_root(
    residual: Residual,
    inverse: Inverse,
    unknowns: Unknowns,
    values: np.ndarray,
    tolerances: np.ndarray,
) -> np.ndarray | None:
    """The next step; None if in each block it is within its tolerance, or only rounding error.

    A root at or near zero gives a step no size to be compared with. Rounding is told from a
    jump or a kink by being found everywhere along a line on which the residual is linear.
    """
    norm, here = unknowns.norm, residual(values)
    if not 0 < norm(here) < np.inf:
        return here if norm(here) else None
    step = inverse.solve(here)
    sizes = unknowns.block_norms(step)
    if not (open_ := ~(sizes <= tolerances)).any():
        # A KSP with a loose absolute tolerance takes no step at all.
        return None if sizes.any() else step

    def is_noisy(reach: float) -> bool:
        slope = (residual(values + reach * step) - here) / reach
        if not norm(slope - here) <= 0.01 * norm(here):
            return False
        samples = np.array([residual(values + reach * (1 + at) * step) for at in _OFFSETS])
        noises = (noise for noise in _DETREND @ samples if np.isfinite(norm(noise)))
        return any(
            np.all((sizes <= 8 * unknowns.block_norms(inverse.solve(noise)))[open_])
            for noise in noises
        )

    return None if any(near and far for near, far in pairwise(map(is_noisy, _REACHES))) else step
