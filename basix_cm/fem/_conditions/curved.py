"""The conditions of one space on its curved facets, and their data."""

from collections.abc import Callable

import numpy as np

from ..._simplex import bernstein
from ..._simplex.projection import chopped, projection
from .._base.shapes import OrientedCells
from .._forms.rules import Rule
from .._spaces.fields import SmoothField
from .conditions import DirichletBC, prescribed_traces

#: A polynomial in x has a higher degree on the reference facet, and a normal is none at all.
_EXTRA_DEGREE = {2: 10, 3: 7}


class CurvedBoundary:
    """The data is fitted on the reference facet, so that it has derivatives along the true one.

    Attributes:
        prescribed: (cell, opposite vertex, component); bit j is set where trace j is given.
        degree: That of the fit.
        array: Its Bernstein coefficients (facet, coefficient, trace, component).
        followers: What is derived from the data, and is called after each update.
    """

    def __init__(self, field: SmoothField, bcs: list[DirichletBC]) -> None:
        self._geometry, self._bcs = field.geometry, bcs
        self.prescribed = prescribed_traces(field, bcs) * field.geometry.curved_facets[:, :, None]
        self.side = field.geometry.sides(self.prescribed.any(axis=2), ghosts=True)
        self._rows = np.full(self.prescribed.shape[:2], -1)
        self._rows[self.side.facets] = np.arange(len(self.side.cells))
        self.degree = field.degree + _EXTRA_DEGREE[field.dim]
        self._fit = projection(field.dim - 1, self.degree, self.degree)
        shape = (len(self._fit.triangle), field.smoothness + 1, field.components)
        self.array = np.zeros((len(self.side.cells), *shape))
        self.followers: list[Callable[[CurvedBoundary], None]] = []

    def update(self) -> None:
        """Read the present data. Collective."""
        fitted, rule = np.zeros_like(self.array), Rule(self._geometry.dim, self._fit.points)
        for bc in self._bcs:
            rows = np.flatnonzero(bc._chosen[self.side.facets])
            for trace, sampler in bc._data.items():
                samples = sampler(self.side.select(rows), rule)
                polynomials = chopped(
                    rule.dim - 1, self.degree, samples.reshape(-1, samples.shape[2])
                )
                polynomials = polynomials.reshape(*samples.shape[:2], fitted.shape[1])
                fitted[rows[:, None], :, trace, bc._components] = polynomials.transpose(1, 0, 2)
        self.array[:] = fitted
        for follower in self.followers:
            follower(self)

    def read(self, side: OrientedCells) -> np.ndarray:
        rows = self._rows[side.facets]
        stored = np.argsort(self.side.order[rows], axis=1)
        orders = np.take_along_axis(stored, side.order[:, :-1], axis=1)
        return bernstein.reordered(self.array[rows], self.degree, orders)

    def vertex_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The local vertices (facet, vertex) of the cells, and the values (facet, vertex, ·) there.

        They are NaN where no value is prescribed.
        """
        corners = bernstein.tabulate(self.degree, np.eye(self._geometry.dim))
        given = np.where(self.prescribed[self.side.facets] & 1, 1.0, np.nan)
        return self.side.order[:, :-1], corners @ self.array[:, :, 0] * given[:, None]
