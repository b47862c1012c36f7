"""The constrained facets of one space: who prescribes what on each, and their data."""

import numpy as np

from ..._simplex.geometry import barycentric_gradients
from ..._simplex.projection import projection
from .._forms.quantities import facet_normals
from .._forms.rules import Rule
from .._spaces.fields import SmoothField
from .conditions import DirichletBC

#: Rounding coordinates to 7 digits tilts facets against each other by at most about this
#: much, times the largest coordinate over the facet's height.
_ROUNDING = 4e-6
_MAX_DEFAULT_TOLERANCE = 1e-3
_MIN_TOLERANCE = 1e-12
#: Data is fitted this far above the element's degree, so that its derivatives are nearly exact.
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
        self.side = geometry.sub_entities(
            *geometry.neighbours(facets, field.dim - 1), field.dim - 1, sort=True
        )
        corners = geometry.corners(self.side)
        self.corners, self.normals = corners[:, :-1], facet_normals(corners)
        self.gradients = barycentric_gradients(self.corners)
        self.degree = field.degree + _EXTRA_DEGREE
        extent = max(geometry.comm.allgather(np.abs(geometry.vertices).max(initial=0)))
        self.doubts = _ROUNDING * extent * np.linalg.norm(self.gradients, axis=1).max(axis=1)
        self.tolerances = np.minimum(self.doubts, _MAX_DEFAULT_TOLERANCE)
        self.prescribed = np.zeros((len(facets), field.components), dtype=np.int64)
        for bc, rows in zip(bcs, self._rows, strict=True):
            self.prescribed[rows[:, None], bc._components] |= sum(1 << order for order in bc._data)
            if bc._tolerance is not None:
                self.doubts[rows] = self.tolerances[rows] = max(bc._tolerance, _MIN_TOLERANCE)

    @property
    def is_homogeneous(self) -> bool:
        return all(sampler.is_zero for bc in self._bcs for sampler in bc._data.values())

    def data(self) -> np.ndarray:
        """The present data as polynomials (normal order, facet, coefficient, component)."""
        field = self.field
        project = projection(field.dim - 1, self.degree)
        rule = Rule(field.dim, project.points)
        shape = (field.smoothness + 1, field.components, len(self.normals), len(project.points))
        samples = np.zeros(shape)
        for bc, rows in zip(self._bcs, self._rows, strict=True):
            for order, sampler in bc._data.items():
                samples[order][np.ix_(bc._components, rows)] = sampler(self.side.select(rows), rule)
        return project(samples).transpose(0, 2, 3, 1)
