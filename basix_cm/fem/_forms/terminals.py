"""What the terminals of a form stand for, and the functions and constants that it reads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import dolfinx.fem
import numpy as np
import ufl.classes as uc

from .._base.geometry import Geometry
from .._spaces.fields import Field, SmoothField, StockField, is_lagrange_type
from .._spaces.space import FunctionSpace
from . import quantities
from .expansion import PLAIN, Factor, Terms, unsupported
from .graph import Graph


@dataclass(eq=False)
class Source:
    """DOF values that a form reads, and how to bring them up to date."""

    field: Field
    array: np.ndarray
    refresh: Callable[[], None] | None = None


class FunctionLeaf(NamedTuple):
    source: Source
    component: int
    side: int
    derivative: tuple[int, ...]


class ConstantLeaf(NamedTuple):
    number: int
    component: tuple[int, ...]


class GeometryLeaf(NamedTuple):
    kind: type
    component: tuple[int, ...]
    side: int


def field_of(space: Any) -> Field:
    """The field of a space that has test or trial functions."""
    if isinstance(space, FunctionSpace):
        return space._field
    if not isinstance(space, dolfinx.fem.FunctionSpace):
        raise TypeError(
            "Create spaces with basix_cm.fem.functionspace or dolfinx.fem.functionspace."
        )
    if not is_lagrange_type(space) or len(space.component()):
        raise NotImplementedError(
            f"Test and trial functions of {str(space.ufl_element())[:80]} are not supported. Use "
            "whole Lagrange or DG spaces, and a block problem in place of a mixed element."
        )
    return StockField(space)


class Inputs:
    """The terminals of one or more expressions on one mesh."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.graph = geometry, Graph()
        self.constants: list[Any] = []
        self.sources: list[Source] = []
        #: Every geometry whose coordinates must still be the mesh's.
        self.geometries = [geometry]
        self._by_count: dict[tuple, Any] = {}

    def refresh(self) -> None:
        for source in self.sources:
            if source.refresh:
                source.refresh()

    def values(self) -> list[np.ndarray]:
        """Everything that can change between two assemblies."""
        return [constant.value for constant in self.constants] + [s.array for s in self.sources]

    def watch(self, field: Field) -> None:
        if isinstance(field, SmoothField) and field.geometry not in self.geometries:
            self.geometries.append(field.geometry)

    def expand(
        self,
        kind: str,
        argument: Callable[[Any], tuple[int, Field]],
        terminal: Any,
        component: tuple[int, ...],
        side: str | None,
        axes: tuple[int, ...],
    ) -> Terms:
        """Expand a terminal of an integral of some kind; `argument` gives its block and field."""
        if side and kind != "interior_facet":
            raise ValueError("Restrictions such as u('+'), jump and avg need the measure dS.")
        if isinstance(terminal, uc.Constant):
            return {PLAIN: self.graph.leaf(ConstantLeaf(self._constant(terminal), component))}
        if isinstance(terminal, uc.GeometricQuantity) and not axes:
            self._check_domain(terminal.ufl_domains()[0])
            _check_quantity(kind, terminal, side)
            return {
                PLAIN: self.graph.leaf(GeometryLeaf(type(terminal), component, int(side == "-")))
            }
        if not isinstance(terminal, uc.FormArgument):
            raise unsupported(terminal)
        space = terminal.ufl_function_space()
        self._check_domain(space.ufl_domain())
        derivative = tuple(axes.count(axis) for axis in range(self.geometry.dim))
        if isinstance(terminal, uc.Argument):
            block, field = argument(terminal)
            factor = Factor(block, _copy_number(space, component), int(side == "-"), derivative)
            terms: Terms = {(None, factor) if terminal.number() else (factor, None): 1.0}
        else:
            source, copy = self._function(terminal, component, (terminal.count(),))
            leaf = FunctionLeaf(source, copy, int(side == "-"), derivative)
            field, terms = source.field, {PLAIN: self.graph.leaf(leaf)}
        if len(axes) > field.smoothness:
            _check_side(
                kind, side, f"Derivative {len(axes)} of {terminal}" if axes else str(terminal)
            )
        return terms if len(axes) <= field.degree else {}

    def _check_domain(self, domain: Any) -> None:
        if domain.ufl_cargo() is not self.geometry.mesh.ufl_domain().ufl_cargo():
            raise ValueError(
                "A function or coordinate of another mesh was found. Interpolate it onto this "
                "mesh first; submeshes are not supported."
            )

    def _constant(self, constant: Any) -> int:
        if not isinstance(constant, dolfinx.fem.Constant):
            raise TypeError("A ufl.Constant has no value: use dolfinx.fem.Constant.")
        _check_real(constant.value)
        key = ("constant", constant.count())
        if key not in self._by_count:
            self._by_count[key] = len(self.constants)
            self.constants.append(constant)
        return self._by_count[key]

    def _function(
        self, function: Any, component: tuple[int, ...], key: tuple
    ) -> tuple[Source, int]:
        """The source of one component of a function, and which of its copies that is."""
        if not hasattr(function, "x"):
            raise TypeError("A ufl.Coefficient has no values: use a Function.")
        space = function.function_space
        if isinstance(space, dolfinx.fem.FunctionSpace) and space.ufl_element().is_mixed:
            (flat,) = component
            for i in range(space.num_sub_spaces):
                if flat < (part := function.sub(i)).function_space.value_size:
                    at = tuple(map(int, np.unravel_index(flat, part.ufl_shape)))
                    return self._function(part, at, (*key, i))
                flat -= part.function_space.value_size
        if key not in self._by_count:
            self._by_count[key] = _source(function)
            self.sources.append(self._by_count[key])
            self.watch(self._by_count[key].field)
        return self._by_count[key], _copy_number(space, component)


def _source(function: Any) -> Source:
    space = function.function_space
    if isinstance(space, FunctionSpace):
        return Source(space._field, function.x.array)
    _check_real(function.x.array)
    element = space.ufl_element()
    if is_lagrange_type(space):
        return Source(StockField(space), function.x.array)
    if element.is_quadrature:
        raise NotImplementedError("Quadrature elements are not supported; use a DG function.")
    if element.basix_element.interpolation_nderivs:
        raise ValueError(
            "A stock space of an element with derivative DOFs is not smooth. Create the space "
            "with basix_cm.fem.functionspace."
        )
    # DOLFINx applies Piola maps and DOF transformations as it copies into a DG space.
    broken = ("DG", element.embedded_superdegree, space.value_shape or None)
    copy = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, broken))
    return Source(StockField(copy.function_space), copy.x.array, lambda: copy.interpolate(function))


def _copy_number(space: Any, component: tuple[int, ...]) -> int:
    if getattr(space.ufl_element(), "is_symmetric", False):
        return space.components[component]
    return int(np.ravel_multi_index(component, space.value_shape)) if component else 0


def _check_real(values: np.ndarray) -> None:
    if np.iscomplexobj(values):
        raise TypeError("Complex numbers are not supported: split the data into two real parts.")


def _check_quantity(kind: str, terminal: Any, side: str | None) -> None:
    name = type(terminal).__name__
    if type(terminal) in quantities.OF_FACET:
        if "facet" not in kind:
            raise ValueError(f"{name} exists only on facets: use it with ds or dS.")
    elif type(terminal) not in (uc.SpatialCoordinate, *quantities.OF_CELL):
        raise unsupported(terminal)
    if type(terminal) in (uc.FacetNormal, *quantities.OF_CELL):
        _check_side(kind, side, name)


def _check_side(kind: str, side: str | None, name: str) -> None:
    """Refuse a discontinuous quantity where it has more than one value."""
    if kind == "interior_facet" and not side:
        raise ValueError(f"{name} has two values on dS: restrict it with ('+'), ('-') or avg.")
    if kind == "vertex":
        raise ValueError(f"{name} is discontinuous, so it has no value at a point.")
