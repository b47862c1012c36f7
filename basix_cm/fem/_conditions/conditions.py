"""The conditions that users state."""

from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._simplex.evaluation import OUTSIDE_TOLERANCE
from ..._simplex.geometry import barycentric_coordinates
from .._base.compat import NotStock
from .._base.geometry import Geometry, require_unmoved
from .._base.parallel import anywhere, collective_errors, local_size, share
from .._base.search import Search, common_points
from .._forms.sampling import Sampler
from .._spaces.space import Component, FunctionSpace


class Condition(NotStock):
    """A condition on all components of a space, or on one."""

    _instead = "Pass it to a problem of basix_cm.fem."

    def __init__(self, V: FunctionSpace | Component) -> None:
        self._space = _whole_space(V)
        whole = isinstance(V, FunctionSpace)
        self._components = (
            list(range(V.value_size)) if isinstance(V, FunctionSpace) else [V.component]
        )
        self._shape = self._space.value_shape if whole else ()
        self._geometry = self._space._field.geometry
        require_unmoved([self._geometry])

    @property
    def function_space(self) -> FunctionSpace:
        return self._space


class DirichletBC(Condition):
    """Normal derivatives on boundary facets. Create it with `dirichletbc`."""

    def __init__(
        self, V: FunctionSpace | Component, values: Any, facets: Any, tolerance: float | None
    ) -> None:
        super().__init__(V)
        entries = values if isinstance(values, tuple | list) else (values,)
        given = {order: data for order, data in enumerate(entries) if data is not None}
        smoothness = self._space._field.smoothness
        if not given:
            raise ValueError("The condition prescribes nothing; leave free facets out of bcs.")
        if max(given) > smoothness:
            raise ValueError(
                f"Entry {max(given)} prescribes the normal derivative of order {max(given)}, but a "
                f"C^{smoothness} space takes orders up to {smoothness}. Higher ones are natural "
                "conditions: put them in the form, on ds. (A vector is one entry: ((0, 1), None).)"
            )
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance <= 0.1):
            raise ValueError(f"tolerance is an angle from 0 to 0.1 radians, not {tolerance!r}.")
        self._tolerance = tolerance
        self._facets = _owned_boundary_facets(self._geometry, facets)
        self._data = {
            order: Sampler(self._geometry, "exterior_facet", data, self._shape)
            for order, data in given.items()
        }


class PointSupport(Condition):
    """Values at vertices. Create it with `point_support`."""

    def __init__(self, V: FunctionSpace | Component, points: npt.ArrayLike, value: Any) -> None:
        super().__init__(V)
        geometry = self._geometry
        search = Search(geometry, common_points(geometry, points))
        corners = geometry.vertices[search.cells]
        coordinates = barycentric_coordinates(corners, search.points[:, None])[:, 0]
        with collective_errors(geometry.comm):
            astray = coordinates.max(axis=1) < 1 - 10 * OUTSIDE_TOLERANCE
            if astray.any():
                raise ValueError(
                    f"The point {search.points[astray][0]} is not a vertex of the mesh. Put a "
                    "vertex there, or use a stiff spring on a point_measure."
                )
        vertices = geometry.cell_entities(0)[search.cells, coordinates.argmax(axis=1)]
        self._vertices = _at_owners(geometry, 0, vertices)
        self._data = Sampler(geometry, "vertex", value, self._shape)


def dirichletbc(
    V: FunctionSpace | Component,
    values: Any,
    facets: npt.ArrayLike | None = None,
    *,
    tolerance: float | None = None,
) -> DirichletBC:
    """Prescribe outward normal derivatives on boundary facets. Collective.

    Where conditions prescribe the same derivative on one facet, the last in `bcs` holds.

    Args:
        V: A space, or `V.sub(i)` for one component.
        values: Entry j is the j-th normal derivative, or None to leave it free. An entry is
            a number, an array of the value shape, a `Constant`, a UFL expression or a callable
            of points (3, point). It is read on the facets only, at each solve.
        facets: Local facet numbers; by default the whole boundary.
        tolerance: Facets whose normals differ by less than this angle, in radians, are one
            plane. The default is the tilt that rounding the coordinates to 7 digits can cause.
    """
    return DirichletBC(V, values, facets, tolerance)


def clamped(
    V: FunctionSpace | Component,
    facets: npt.ArrayLike | None = None,
    *,
    tolerance: float | None = None,
) -> DirichletBC:
    """Set the value and the normal derivatives up to order m to zero; see `dirichletbc`."""
    return DirichletBC(V, (0,) * (_whole_space(V)._field.smoothness + 1), facets, tolerance)


def simply_supported(
    V: FunctionSpace | Component,
    facets: npt.ArrayLike | None = None,
    *,
    tolerance: float | None = None,
) -> DirichletBC:
    """Set the value to zero; see `dirichletbc`."""
    return DirichletBC(V, (0,), facets, tolerance)


def point_support(
    V: FunctionSpace | Component, points: npt.ArrayLike, value: Any = 0
) -> PointSupport:
    """Prescribe the value at vertices of the mesh. Collective.

    Args:
        V: A space, or `V.sub(i)` for one component.
        points: The vertices' coordinates (point, coordinate), the same on all ranks.
        value: Any data that an entry of `dirichletbc` takes.
    """
    return PointSupport(V, points, value)


def _whole_space(V: Any) -> FunctionSpace:
    if not isinstance(V, FunctionSpace | Component):
        raise TypeError(
            f"The first argument must be a space from basix_cm.fem.functionspace, not "
            f"{type(V).__name__}. For a stock space, use dolfinx.fem.dirichletbc."
        )
    return V.space if isinstance(V, Component) else V


def _at_owners(geometry: Geometry, entity_dim: int, entities: np.ndarray) -> np.ndarray:
    """The owned entities that any rank lists."""
    index_map = geometry.topology.index_map(entity_dim)
    listed = np.bincount(entities, minlength=local_size(index_map))
    return np.flatnonzero(share(index_map, listed, add_ghosts=True)[: index_map.size_local])


def _owned_boundary_facets(geometry: Geometry, facets: Any) -> np.ndarray:
    boundary = geometry.boundary_facets()
    if not anywhere(geometry.comm, facets is not None):
        return boundary
    with collective_errors(geometry.comm):
        numbers = np.asarray(boundary if facets is None else facets)
        if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
            raise TypeError(
                "facets must be an array of facet numbers, such as tags.find(1) or the result "
                "of dolfinx.mesh.locate_entities_boundary."
            )
        available = local_size(geometry.topology.index_map(geometry.dim - 1))
        if np.any((numbers < 0) | (numbers >= available)):
            raise ValueError("Some facet numbers are out of range. Are they of another mesh?")
    owned = _at_owners(geometry, geometry.dim - 1, numbers.astype(np.intp))
    if not anywhere(geometry.comm, len(owned) > 0):
        raise ValueError("The list of facets is empty on all ranks. Check the marker or the tag.")
    if anywhere(geometry.comm, not np.isin(owned, boundary).all()):
        raise ValueError(
            "Some facets are interior, and conditions hold on the boundary only. Find facets with "
            f"dolfinx.mesh.locate_entities_boundary(mesh, {geometry.dim - 1}, marker), on this "
            "mesh and not another mesh; inside, use a penalty on dS."
        )
    return owned
