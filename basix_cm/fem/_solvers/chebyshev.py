"""A few steps of Chebyshev's iteration, as an approximate inverse that is linear and symmetric."""

import numpy as np

from .._assembly.dense_blocks import DenseBlockMatrix
from .patches import Patches

#: With an odd number the result is positive definite, even if the spectrum is underestimated.
_STEPS = 5
#: The steps damp the eigenvalues from the largest down to this share of it.
_LOWEST = 1 / 60
#: So many steps of the power method find the largest eigenvalue to within that factor.
_POWER_STEPS, _MARGIN = 8, 1.1


class Chebyshev:
    """For a symmetric definite matrix, preconditioned by its factorised patches. Collective."""

    def __init__(self, matrix: DenseBlockMatrix, patches: Patches) -> None:
        self._matrix, self._patches = matrix, patches
        dot, mode, highest = matrix.rows.dot, patches.solve(matrix.rows.random()), 1.0
        for _ in range(_POWER_STEPS):
            product = matrix.multiply(mode)
            image = patches.solve(product)
            if (energy := dot(mode, product)) > 0:
                mode, highest = image, max(highest, _MARGIN * dot(image, product) / energy)
        self._centre, self._radius = highest * (1 + _LOWEST) / 2, highest * (1 - _LOWEST) / 2

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """For several, as (column, unknown)."""
        result = step = self._patches.solve(residuals) / self._centre
        rho = self._radius / self._centre
        for _ in range(_STEPS - 1):
            residuals = residuals - self._matrix.multiply(step)
            previous, rho = rho, 1 / (2 * self._centre / self._radius - rho)
            step = rho * (previous * step + 2 / self._radius * self._patches.solve(residuals))
            result = result + step
        return result
