"""The largest μ of B x = μ K x, for a positive definite K = A - σ B, without a factorisation.

This is Knyazev's locally optimal block preconditioned conjugate gradient method. Each step takes
the Ritz vectors of the span of the present ones, their preconditioned residuals, and their last
changes. SLEPc's version multiplies that whole basis by both matrices again in every step. Here the
images are carried along, so that a step costs one product with each matrix for each open vector.
"""

import numpy as np
import scipy.linalg

from ..._progress import progress
from .._assembly.unknowns import Unknowns
from .failures import IterationFailed, NotDefinite
from .pencil import Pencil

#: Directions of a basis with less than this share of its energy depend on the others.
_DEPENDENT = 1e-10
#: The tolerance for the first vector that is not sought. It shows that none was overlooked.
_GUARD_TOLERANCE = 0.03
#: That for all vectors of a survey, which is enough to tell whether the shift suits.
_SURVEY_TOLERANCE = 0.1
#: Values within this relative distance converge only together.
_CLUSTER = 0.15
#: An eigenvalue below this share of λ - σ keeps the absolute error that it has there.
_NEAR_ZERO = 1e-6
#: Multiples of the matrix's rounding error: the noise in a residual, and the error below which
#: images that are carried along would drift into false modes.
_NOISE, _DRIFT = 5, 1e3


def lobpcg(
    pencil: Pencil, guess: np.ndarray, count: int, tolerance: float | None, max_iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Descending μ and their vectors as rows, from any number of such rows. Collective.

    The first `count` meet the tolerance, which is about their relative error in the energy norm.
    The others are guards, whose distance from those sets the rate. With no tolerance, it makes
    only a survey of the sizes of the μ.
    """
    unknowns, size = pencil.unknowns, count + 2 + count // 5
    noise = [unknowns.random(seed) for seed in range(len(guess), size)]
    # Smoothed noise is the better start, but rigid modes may be all that is left of it.
    start = np.array([*guess, *map(pencil.solve, noise), *noise])
    is_open, squares = np.ones(size, dtype=bool), np.zeros(size)
    # Each basis is (vectors, images under K, images under B; vector; unknown).
    basis = _orthonormal(unknowns, pencil.with_images(start))
    with progress("Eigenvalues", unit=" iterations") as bar:
        for _ in range(max_iterations):
            values, weights = _eigh(unknowns, *(unknowns.dot(basis[0], basis[i].T) for i in (2, 1)))
            values, weights = values[: -size - 1 : -1], weights.T[: -size - 1 : -1]
            ritz = weights @ basis
            residuals = ritz[2, is_open] - values[is_open, None] * ritz[1, is_open]
            steps = np.array([pencil.solve(residual) for residual in residuals])
            squares[is_open] = unknowns.comm.allreduce(np.einsum("ij,ij->i", residuals, steps))
            if squares.min() < 0:
                raise NotDefinite
            was_open, errors = is_open, np.sqrt(squares) / np.abs(values)
            is_open = was_open & ~(errors <= _bounds(pencil, values, count, tolerance))
            if not is_open[: count + (errors[count] > _GUARD_TOLERANCE)].any():
                if was_open.all():
                    return values, ritz[0]
                # The others have been mixed with these since they met their tolerance.
                basis, is_open = ritz, np.ones(size, dtype=bool)
                continue
            changes = weights[is_open, size:] @ basis[:, size:]
            images = pencil.with_images(steps[is_open[was_open]])
            basis = np.concatenate([images, changes], axis=1)
            basis -= unknowns.dot(basis[0], ritz[1].T) @ ritz
            basis = np.concatenate([ritz, _orthonormal(unknowns, basis)], axis=1)
            if errors[is_open].min() < _DRIFT * pencil.rounding:
                basis = pencil.with_images(basis[0])
            bar.update()
    raise IterationFailed(
        f"The iterative method found {np.sum(~is_open[:count])} of {count} eigenvalues in "
        f'{max_iterations} iterations. Check the sign of b, raise "eps_max_it", or use '
        'method="direct".'
    )


def _bounds(pencil: Pencil, values: np.ndarray, count: int, tolerance: float | None) -> np.ndarray:
    """Guards need little accuracy, unless they are in a cluster with one that is sought."""
    if tolerance is None:
        # The first shift may leave rigid modes too few digits for any more than this.
        return np.full(len(values), _SURVEY_TOLERANCE)
    # An eigenvalue's error is relative to λ - σ, so one near zero needs a better vector.
    shares = np.sqrt(np.clip(np.abs(1 + pencil.shift * values), _NEAR_ZERO, 1))
    is_far = values < values[count - 1] - _CLUSTER * abs(values[count - 1])
    # Below the matrix's rounding, the steps would follow noise and make false modes.
    least = np.clip(tolerance, pencil.rounding, _NOISE * pencil.rounding)
    bounds = np.maximum(tolerance * shares, least)
    return np.where(is_far, max(tolerance, _GUARD_TOLERANCE), bounds)


def _orthonormal(unknowns: Unknowns, basis: np.ndarray) -> np.ndarray:
    """In the energy of K, without the directions that depend on the others."""
    gram = unknowns.dot(basis[0], basis[1].T)
    lengths = np.sqrt(np.where(gram.diagonal() == 0, 1, np.abs(gram.diagonal())))
    energies, directions = _eigh(unknowns, gram / np.outer(lengths, lengths))
    if energies[0] < -(_DEPENDENT**0.5):
        raise NotDefinite
    kept = energies > max(_DEPENDENT, -10 * energies[0])
    return (directions[:, kept] / np.sqrt(energies[kept])).T / lengths @ basis


def _eigh(unknowns: Unknowns, *matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same on all ranks."""
    try:
        return unknowns.comm.bcast(scipy.linalg.eigh(*((m + m.T) / 2 for m in matrices)))
    except np.linalg.LinAlgError:
        raise NotDefinite from None
