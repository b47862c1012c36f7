"""What the facets through an entity ask of its DOFs of one order at one point.

Those DOFs are a symmetric tensor on the entity's normal space. In an orthonormal basis made
of a facet's tangents and then its normal, a condition on the j-th normal derivative fixes the
tensor's entries with exactly j normal indices. With W_f the change to facet f's basis, the DOFs x
must solve

    (W_f x)_β = the data's derivative β, for each f and each β whose last entry is prescribed.

The null space of these rows stays free. The proof of continuity in [Zhang 2022] shows that
they fix the traces on the whole facet. Arrays here are (entity, facet, ...).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._combinatorics.multiindex import multiindices, multinomials
from .powers import symmetric_power

#: A DOF that moves the traces by less than this share of its size stays free.
INVISIBLE = 1e-9
#: Conditions on lower derivatives have precedence for what they determine at least this well.
_WELL_DETERMINED = 0.1
#: Above this angle a crease is real, however coarsely its coordinates may be rounded.
_SURELY_A_CREASE = 0.03
#: A facet this many times narrower than the widest loses weight in the fit, but keeps at least so
#: much, since it may be the only one to determine a DOF.
_NARROW, _LEAST_WEIGHT = 4, 1e-6
#: Pivots are compared to so many digits, so that rounding does not choose among equal ones.
_PIVOT_DIGITS = 6
#: Smaller entries of an extension are rounding, and would only fill the matrix.
_ZERO = 1e-14


class Facets(NamedTuple):
    """What each entity knows of the constrained facets through it."""

    #: (entity, facet, direction, coordinate), with the normal last.
    bases: np.ndarray
    #: (entity, facet, component); bit j is set where the j-th normal derivative is given.
    prescribed: np.ndarray
    #: The angle within which a facet joins a plane.
    tolerances: np.ndarray
    #: The angle within which rounding could have tilted it out of one.
    uncertainties: np.ndarray
    #: One over the facet's width across the entity.
    narrowness: np.ndarray


def merge_planes(facets: Facets) -> np.ndarray:
    """The bases, with facets that lie in one plane given that of the first of them."""
    bases, tolerances, uncertainties = facets.bases, facets.tolerances, facets.uncertainties
    merged, entities = bases.copy(), np.arange(len(bases))
    for facet in range(1, bases.shape[1]):
        earlier, normal = merged[:, :facet, -1], bases[:, facet, None, -1]
        cosines = (earlier * normal).sum(axis=2, keepdims=True)
        sines = np.linalg.norm(normal - cosines * earlier, axis=2)
        same = sines <= np.maximum(tolerances[:, :facet], tolerances[:, facet, None])
        uncertainty = np.minimum(
            np.maximum(uncertainties[:, :facet], uncertainties[:, facet, None]), _SURELY_A_CREASE
        )
        unclear = (sines <= uncertainty) & ~same.any(axis=1, keepdims=True)
        if unclear.any():
            raise ValueError(
                f"Boundary facets meet at an angle of {sines[unclear].max():.1e}, which may be a "
                "crease or just rounded coordinates. Pass tolerance= to the condition: above that "
                "angle for a flat wall, below it for a crease."
            )
        first = np.where(same.any(axis=1), same.argmax(axis=1), facet)
        merged[:, facet] = merged[entities, first]
    return merged


def rotations(bases: np.ndarray, order: int) -> np.ndarray:
    """Orthogonal matrices (entity, facet, entry, dof) that change weighted DOFs to the bases."""
    weights = np.sqrt(multinomials(bases.shape[2], order))
    powers = symmetric_power(bases.reshape(-1, *bases.shape[2:]), order)
    return (weights[:, None] * powers / weights).reshape(*bases.shape[:2], *powers.shape[1:])


def rank_cutoff(order: int, angles: np.ndarray) -> np.ndarray:
    """The least singular value of conditions that counts, if their planes are known to an angle."""
    return np.maximum(INVISIBLE, 2 * (order + 1) * angles)


def truncated_inverse(
    left: np.ndarray, values: np.ndarray, right: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The pseudo-inverses of matrices, from their SVD and the singular values that count."""
    reciprocals = np.divide(1, values, where=kept, out=np.zeros_like(values))
    return (right.mT * reciprocals[..., None, :]) @ left.mT


class Jet:
    """The conditions on the DOFs of one derivative order.

    Attributes:
        free: (entity, dof): the DOFs that remain unknowns.
        extension: (entity, dof, dof): all DOFs in terms of the free ones, for zero data.
    """

    def __init__(self, order: int, facets: Facets, merged: np.ndarray, component: int) -> None:
        bases, prescribed = facets.bases, facets.prescribed[:, :, component]
        self._order, self._facets = order, facets
        self._normal_orders = multiindices(bases.shape[2], order)[:, -1]
        self._active = (prescribed[:, :, None] >> self._normal_orders) & 1
        # With these weights a change of orthonormal basis is an orthogonal matrix.
        self._weights = np.sqrt(multinomials(bases.shape[2], order))
        # Unless each facet gives orders 0 to r, even the angles between planes affect the rank.
        angles_matter = np.any(prescribed & (prescribed + 1), axis=1)
        cutoff = rank_cutoff(order, angles_matter * facets.tolerances.max(axis=1))
        _, values, vectors = np.linalg.svd(self._rows(merged), full_matrices=False)
        vectors *= (values > cutoff[:, None])[:, :, None]
        self._constrained = vectors.mT @ vectors
        self.free, weighted = echelon(np.eye(len(self._weights)) - self._constrained)
        self.extension = weighted * self._weights / self._weights[:, None]

    def _rows(self, bases: np.ndarray) -> np.ndarray:
        """The conditions (entity, facet and entry, weighted dof); zero where there is none."""
        rows = rotations(bases, self._order) * self._active[..., None]
        return rows.reshape(len(bases), -1, len(self._weights))

    def _reliability(self) -> np.ndarray:
        """A weight for each condition: high derivatives across a narrow facet are mostly noise."""
        narrowness = self._facets.narrowness[:, :, None]
        tangential = self._order - self._normal_orders
        widest = narrowness.min(axis=1, keepdims=True)
        share = np.divide(
            _NARROW * widest,
            narrowness,
            where=narrowness > _NARROW * widest,
            out=np.ones_like(narrowness),
        )
        return np.maximum(share ** (tangential * (tangential > 1)), _LEAST_WEIGHT).reshape(
            len(share), -1
        )

    @cached_property
    def _fit(self) -> np.ndarray:
        """A least-squares inverse of the conditions, taking lower normal derivatives first.

        So where data disagree, as at the corners of a driven cavity, the value is kept.
        """
        reliability, remaining = self._reliability(), self._constrained
        rows = self._rows(self._facets.bases) * reliability[:, :, None]
        orders = np.tile(self._normal_orders, self._active.shape[1])
        fit = np.zeros(rows.mT.shape)
        for stage in range(self._order + 1):
            taken = rows * (orders <= stage)[:, None]
            left, values, right = np.linalg.svd(taken @ remaining, full_matrices=False)
            kept = values > _WELL_DETERMINED
            if stage == self._order:
                kept = np.arange(values.shape[1]) < np.einsum("eii->e", remaining)[:, None] - 0.5
            inverse = truncated_inverse(left, values, right, kept)
            fit += inverse * (orders <= stage) - (inverse @ taken) @ fit
            remaining = remaining - (right.mT * kept[:, None]) @ right
        return fit * reliability[:, None]

    def lift(self, data: np.ndarray) -> np.ndarray:
        """DOFs (entity, point, dof), zero where free, from (entity, facet, point, entry)."""
        weighted = (data * (self._active * self._weights)[:, :, None]).transpose(0, 2, 1, 3)
        dofs = weighted.reshape(*weighted.shape[:2], -1) @ self._fit.mT / self._weights
        return (dofs - dofs @ self.extension.mT) * ~self.free[:, None]


def echelon(projectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates that parametrise each projector's range, and the range in terms of them.

    An orthonormal basis would mix DOFs needlessly, and spoil the scaling of stretched cells.
    """
    entities, size = np.arange(len(projectors)), projectors.shape[1]
    free, rest = np.zeros(projectors.shape[:2], dtype=bool), projectors.copy()
    for _ in range(size):
        diagonal = np.einsum("eii->ei", rest)
        pivot = np.argmax(diagonal.round(_PIVOT_DIGITS), axis=1)
        height = diagonal[entities, pivot]
        if not (found := height > 0.5 / size).any():
            break
        free[entities, pivot] |= found
        column = rest[entities, pivot] * (found / np.sqrt(np.maximum(height, 0.5 / size)))[:, None]
        rest -= column[:, :, None] * column[:, None]
    columns = projectors * free[:, None]
    square = columns * free[:, :, None] + np.eye(size) * ~free[:, None]
    basis = np.where(free[:, :, None], np.eye(size), np.linalg.solve(square, columns.mT).mT)
    return free, np.where(np.abs(basis) < _ZERO, 0, basis)
