"""The flat constrained facets of one space: who prescribes what on each, and their data."""

import numpy as np

from ..._simplex.projection import ROUNDING, misfit, projection
from .._spaces.creases import Creases
from .._spaces.fields import SmoothField
from .._spaces.planes import Planes
from .conditions import DirichletBC, prescribed_traces

_MIN_TOLERANCE = 1e-12
#: Data is fitted up to this far above the element's degree, to get its derivatives nearly exact.
_EXTRA_DEGREE = 2


class Boundary:
    """This rank's flat constrained facets; an interface is there from both sides. Collective.

    Attributes:
        planes: The facets.
        prescribed: (facet, component); bit j is set where the j-th normal derivative is given.
        complaint: Why the creases between facets, curved ones too, will lock, if they will.
        has_shallow_creases: Whether any two flat facets, on any rank, meet in one.
    """

    def __init__(self, field: SmoothField, bcs: list[DirichletBC]) -> None:
        self.field, self._bcs, geometry = field, bcs, field.geometry
        masks = prescribed_traces(field, bcs)
        planes = Planes(geometry, geometry.sides(masks.any(axis=2)))
        at, guess = planes.side.facets, np.ones(len(planes.normals), dtype=bool)
        for bc in bcs:
            if bc._tolerance is not None:
                rows = bc._chosen[at]
                planes.uncertainties[rows] = planes.tolerances[rows] = max(
                    bc._tolerance, _MIN_TOLERANCE
                )
                guess[rows] = False
        self.complaint, self.has_shallow_creases = None, False
        if field.dim > 1 and field.smoothness:
            creases = Creases(geometry, field.skeleton, field.smoothness, planes, masks[at], guess)
            self.complaint = creases.complaint() or _pinned_slopes(field, masks)
            self.has_shallow_creases = creases.any_shallow_and_straight()
        self.planes = planes.select(~geometry.curved_facets[at])
        self.prescribed = masks[self.planes.side.facets]
        self.sampled_degree = field.degree + _EXTRA_DEGREE

    def samples(self, degree: int) -> np.ndarray:
        """The present data (normal order, component, facet, point), for a `projection`."""
        field, side = self.field, self.planes.side
        points = (degree + 1) ** (field.dim - 1)
        samples = np.zeros((field.smoothness + 1, field.components, len(side.cells), points))
        for bc in self._bcs:
            rows = np.flatnonzero(bc._chosen[side.facets])
            for order, sampler in bc._data.items():
                values = sampler.on_straight(
                    side.select(rows), field.dim - 1, degree, self.sampled_degree
                )
                samples[order][np.ix_(bc._components, rows)] = values
        return samples

    def degree_of(self, samples: np.ndarray) -> int:
        """The lowest degree that fits to rounding. Each further one would only amplify noise."""
        tolerance = ROUNDING * np.abs(samples).max(axis=(2, 3), initial=0)[:, :, None]
        for degree in range(self.sampled_degree):
            if np.all(
                misfit(self.field.dim - 1, degree, self.sampled_degree, samples) <= tolerance
            ):
                return degree
        return self.sampled_degree

    def polynomials(self, samples: np.ndarray, degree: int) -> np.ndarray:
        """Samples fitted on each facet, (normal order, facet, coefficient, component)."""
        return projection(self.field.dim - 1, degree, self.sampled_degree)(samples).transpose(
            0, 2, 3, 1
        )


def _pinned_slopes(field: SmoothField, masks: np.ndarray) -> str | None:
    """In H³ the Hessian cannot jump along the boundary, so u_tt = κ u_n pins u_n where κ does."""
    if field.smoothness < 2:
        return None
    geometry = field.geometry
    near = np.any(field.interfaces & ~field.declared, axis=1, keepdims=True)
    side = geometry.sides(near & geometry.curved_facets & np.any(masks & 3 == 1, axis=2))
    places = np.concatenate(field.comm.allgather(geometry.corners(side)[:1, :-1].mean(axis=1)))
    if not len(places):
        return None
    return (
        f"The curvature of a boundary with a given value and a free slope jumps near "
        f"{places[0].round(6)}. A form of sixth order or more pins the slope at such a junction, "
        "but curved facets do not hold it, so the result can be off by half. Prescribe the slope, "
        "add a stiff spring on the gradient at the junctions, or make the curvature continuous."
    )
