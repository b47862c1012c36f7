"""The constrained facets of one space: who prescribes what on each, and their data."""

import numpy as np

from ..._simplex import bernstein
from ..._simplex.geometry import barycentric_gradients
from ..._simplex.projection import projection
from .._base.parallel import anywhere, largest_magnitude
from .._forms.quantities import facet_normals
from .._forms.rules import Rule
from .._spaces.fields import SmoothField
from .conditions import DirichletBC

#: Rounding coordinates to 7 digits tilts facets against each other by at most about this
#: much, times the largest coordinate over the facet's height.
_ROUNDING = 4e-6
_MAX_DEFAULT_TOLERANCE = 1e-3
_MIN_TOLERANCE = 1e-12
#: Data is fitted up to this far above the element's degree, to get its derivatives nearly exact.
_EXTRA_DEGREE = 2


class Boundary:
    """This rank's constrained facets. Arrays are (facet, ...).

    Attributes:
        prescribed: (facet, component); bit j is set where the j-th normal derivative is given.
    """

    def __init__(self, field: SmoothField, bcs: list[DirichletBC]) -> None:
        self.field, self._bcs, geometry = field, bcs, field.geometry
        facets = np.unique(np.concatenate([bc._facets for bc in bcs]))
        self._rows = [np.searchsorted(facets, bc._facets) for bc in bcs]
        self.side = geometry.side_of(facets, field.dim - 1, sort=True)
        corners = geometry.corners(self.side)
        self.corners, self.normals = corners[:, :-1], facet_normals(corners)
        self.gradients = barycentric_gradients(self.corners)
        self._highest = field.degree + _EXTRA_DEGREE
        self._points = projection(field.dim - 1, 0, self._highest).points
        extent = largest_magnitude(geometry.comm, geometry.vertices)
        self.doubts = _ROUNDING * extent * np.linalg.norm(self.gradients, axis=1).max(axis=1)
        self.tolerances = np.minimum(self.doubts, _MAX_DEFAULT_TOLERANCE)
        self.prescribed = np.zeros((len(facets), field.components), dtype=np.int64)
        for bc, rows in zip(bcs, self._rows, strict=True):
            self.prescribed[rows[:, None], bc._components] |= sum(1 << order for order in bc._data)
            if bc._tolerance is not None:
                self.doubts[rows] = self.tolerances[rows] = max(bc._tolerance, _MIN_TOLERANCE)

    def is_homogeneous(self) -> bool:
        zero = all(sampler.is_zero for bc in self._bcs for sampler in bc._data.values())
        return not anywhere(self.field.comm, not zero)

    def samples(self) -> np.ndarray:
        """The present data, (normal order, component, facet, point)."""
        field = self.field
        rule = Rule(field.dim, self._points)
        shape = (field.smoothness + 1, field.components, len(self.normals), len(rule.points))
        samples = np.zeros(shape)
        for bc, rows in zip(self._bcs, self._rows, strict=True):
            for order, sampler in bc._data.items():
                samples[order][np.ix_(bc._components, rows)] = sampler(self.side.select(rows), rule)
        return samples

    def degree_of(self, samples: np.ndarray) -> int:
        """The lowest degree that fits to rounding. Each further one would only amplify noise."""
        tolerance = (
            32 * np.finfo(float).eps * np.abs(samples).max(axis=(2, 3), initial=0, keepdims=True)
        )
        for degree in range(self._highest):
            fitted = projection(self.field.dim - 1, degree, self._highest)(samples)
            if np.all(
                np.abs(fitted @ bernstein.tabulate(degree, self._points).T - samples) <= tolerance
            ):
                return degree
        return self._highest

    def polynomials(self, samples: np.ndarray, degree: int) -> np.ndarray:
        """Samples fitted on each facet, (normal order, facet, coefficient, component)."""
        return projection(self.field.dim - 1, degree, self._highest)(samples).transpose(0, 2, 3, 1)
