"""The values of a form's leaves on a batch of straight cells or facets."""

from collections.abc import Callable, Hashable, Iterator
from copy import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ufl.classes as uc

from ..._combinatorics.multiindex import rank_of
from ..._simplex import bernstein
from ..._simplex.geometry import barycentric_gradients, edge_vectors, volumes
from ..._simplex.normal_coordinates import NormalCoordinates
from ..._simplex.powers import symmetric_power
from ..._simplex.series import graded, place
from .._base.shapes import OrientedCells, Shapes
from .._spaces.fields import CellMap, Field
from . import quantities
from .graph import Program
from .kept import Store
from .leaves import (
    CellData,
    ConormalLeaf,
    ConstantLeaf,
    Derivative,
    FunctionLeaf,
    GeometryLeaf,
    InsideLeaf,
    Leaf,
    NormalLeaf,
    ProjectorLeaf,
    SampleLeaf,
    Source,
    TableLeaf,
    TraceLeaf,
)
from .rules import Rule

_Value = TypeVar("_Value")

ALL = slice(None)
#: The arrays of so many quadrature points stay in cache while a program runs.
POINTS_AT_ONCE = 16_000


class Cells(NamedTuple):
    """The cells on one side of a batch."""

    shapes: Shapes
    side: OrientedCells
    #: For cells of other ranks, the rows that were fetched in place of reading them here.
    fetched: dict[Hashable, Any] | None = None


class Batch:
    """Some entities with a rule. What is computed cell by cell is computed once.

    The integral of f over an entity is its measure times the sum of f times the weights.
    """

    #: The share of the way to a cell's centre at which a one-sided limit is taken.
    _INSET = 1e-3

    def __init__(
        self, cells: list[Cells], rule: Rule, store: Store | None = None, name: Hashable = None
    ) -> None:
        """`store` outlives the batch, and `name` tells it from all others that use that store."""
        self.cells, self.sides, self.rule = cells, [each.side for each in cells], rule
        self.size = len(self.sides[0].cells)
        self._store, self.name = store, name
        self._known: dict[Hashable, Any] = {}
        self._corners = self.keep("corners", lambda: [c.shapes.corners(c.side) for c in cells])

    def keep(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """As `once`, and for later assemblies too. It must not depend on any data."""
        if key not in self._known:
            self._known[key] = self._stored(key, compute)
        return self._known[key]

    def _stored(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        return self._store.get((self.name, key), compute) if self._store else compute()

    def with_rule(self, rule: Rule) -> "Batch":
        """The same straight cells, with all that is known of them."""
        if rule is self.rule:
            return self
        other = copy(self)
        other.rule = rule
        return other

    def cell_map(self, field: Field, side: int) -> CellMap:
        return self.keep(("map", field, side), lambda: CellMap(field, self.sides[side]))

    def once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @property
    def measures(self) -> np.ndarray:
        """The volume of each straight entity."""
        corners = self._corners[0][:, : self.rule.entity_dim + 1]
        return self.keep("measures", lambda: volumes(corners))

    def weights(self, rows: slice = ALL) -> np.ndarray:
        """(point,), or (cell, point) where they differ between cells."""
        return self.rule.weights

    def means(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """The weighted sums (cell,) of a program's output."""
        weights = self.rule.weights
        return values @ weights if values.shape[1] > 1 else values[:, 0] * weights.sum()

    def moments(
        self, outputs: list[np.ndarray], field: Field, side: int, degree: int, rows: slice
    ) -> list[np.ndarray]:
        """For each output, the weighted sums (cell, polynomial) of it times Bernstein's basis."""
        rule, distinct = self.rule, {id(values): values for values in outputs}
        found = {
            key: rule.moments(values, degree)
            if values.shape[1] > 1
            else values * rule.means(degree)
            for key, values in distinct.items()
        }
        return [found[id(values)] for values in outputs]

    def to_physical(self, side: int, order: int) -> np.ndarray:
        """Derivatives on the straight cell in terms of reference ones, (cell, ·, reference)."""
        if order == 0:
            return np.ones((self.size, 1, 1))
        inverse = self.keep(("inverse", side), lambda: barycentric_gradients(self._corners[side]))
        return self.keep(("powers", side, order), lambda: symmetric_power(inverse[:, :, 1:], order))

    def coordinates(self, rows: slice = ALL, axes: int | slice = ALL, side: int = 0) -> np.ndarray:
        """The points (coordinate, cell, point)."""
        corners = self._corners[side][rows]
        edges = np.moveaxis(edge_vectors(corners), 2, 0)[axes]
        return edges @ self.rule.points[:, 1:].T + corners[:, 0].T[axes, :, None]

    def evaluate(self, program: Program, rows: slice = ALL) -> list[np.ndarray]:
        return program.run(lambda leaf: self._leaf(leaf, rows))

    def pieces(self, program: Program) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Evaluate a program on a few cells at a time."""
        step = self._piece_size(program)
        for start in range(0, self.size, step):
            rows = slice(start, start + step)
            yield rows, self.evaluate(program, rows)

    def _piece_size(self, program: Program) -> int:
        return 1 + POINTS_AT_ONCE // len(self.rule.points)

    def _inside(self) -> "Batch":
        points = self.rule.points + self._INSET * (1 / (self.rule.dim + 1) - self.rule.points)
        return type(self)(self.cells, Rule(self.rule.dim, points))

    def _read(self, data: CellData, side: int) -> np.ndarray:
        _, cells, fetched = self.cells[side]

        def read() -> np.ndarray:
            if fetched is not None:
                return fetched[data][cells.cells]
            if isinstance(data, Source):
                return self.cell_map(data.field, side).polynomials(data.array)
            return data.read(cells)

        return self.once((data, side), read)

    def _leaf(self, leaf: Leaf, rows: slice) -> np.ndarray | float:
        if isinstance(leaf, FunctionLeaf):
            return self._function(leaf, rows)
        if isinstance(leaf, ConstantLeaf):
            return float(leaf.constant.value[leaf.component])
        if isinstance(leaf, InsideLeaf):
            return self.once(("inside", self.rule), self._inside)._leaf(leaf.leaf, rows)
        if isinstance(leaf, TableLeaf):
            return self._read(leaf.source, leaf.side)[rows, None]
        if isinstance(leaf, SampleLeaf):
            return self._read(leaf.source, leaf.side)[rows].T[leaf.entry[::-1]].T
        if isinstance(leaf, ConormalLeaf):
            (shapes, side, _), points = self.cells[leaf.side], self.rule.points
            found = self.keep(
                ("conormals", leaf.side), lambda: shapes.curved(side).conormals(points)
            )
            return found[rows, :, leaf.axis]
        if isinstance(leaf, ProjectorLeaf):
            order = sum(leaf.row)
            projector = self.keep(
                ("projector", leaf.traces, order, leaf.side),
                lambda: self._normal_coordinates(leaf.side, order).projector(leaf.traces),
            )
            return projector[rows, :, place(leaf.row), place(leaf.column)]
        if isinstance(leaf, TraceLeaf):
            data = (leaf.source, leaf.component, leaf.side, sum(leaf.derivative))
            remember = self.once if leaf.is_data else self.keep
            return remember(data, lambda: self._extension(leaf))[rows, :, place(leaf.derivative)]
        if isinstance(leaf, NormalLeaf):
            corners = self._corners[leaf.side]
            normals = self.keep(("normals", leaf.side), lambda: quantities.facet_normals(corners))
            return normals[rows, None, leaf.derivative.index(1)]
        assert isinstance(leaf, GeometryLeaf)
        if leaf.kind is uc.SpatialCoordinate:
            return self.coordinates(rows, leaf.component[0], leaf.side)
        values = self.keep((leaf.kind, leaf.side), lambda: self._quantity(leaf.kind, leaf.side))
        return values[(rows, None, *leaf.component)]

    def _normal_coordinates(self, side: int, order: int) -> NormalCoordinates:
        shapes, cells, _ = self.cells[side]
        return self.keep(
            ("normal coordinates", side, order),
            lambda: NormalCoordinates(shapes.curved(cells), self.rule.points, order),
        )

    def _extension(self, leaf: TraceLeaf) -> np.ndarray:
        order = sum(leaf.derivative)
        traces = np.moveaxis(self._read(leaf.source, leaf.side)[..., leaf.component], 2, 0)
        if not traces.any():
            return np.zeros((self.size, 1, len(graded(self.rule.dim, order))))
        coordinates = self._normal_coordinates(leaf.side, order)
        parts = enumerate(traces[: order + 1])
        return np.sum([coordinates.extension(j, part, leaf.degree) for j, part in parts], axis=0)

    def _quantity(self, kind: type, side: int) -> np.ndarray:
        if kind in quantities.OF_FACET:
            return quantities.OF_FACET[kind](self._corners[side])
        return quantities.OF_CELL[kind](self.cells[side].shapes.vertices[self.sides[side].cells])

    def _function(self, leaf: FunctionLeaf, rows: slice) -> np.ndarray:
        source, component, side, derivative = leaf
        polynomials = self._read(source, side)[:, :, component]
        return self._values(leaf[:3], polynomials, source.field.degree, side, derivative, rows)

    def _values(
        self,
        key: Hashable,
        polynomials: np.ndarray,
        degree: int,
        side: int,
        derivative: Derivative,
        rows: slice,
    ) -> np.ndarray:
        """One derivative of polynomials (cell, coefficient) on the reference cell."""
        order = sum(derivative)
        derivatives = self._derivatives(key, polynomials, degree, side, order)
        coefficients = derivatives[rows, rank_of(derivative)]
        return self.rule.evaluate(coefficients, degree - order) if degree > order else coefficients

    def _derivatives(
        self, key: Hashable, polynomials: np.ndarray, degree: int, side: int, order: int
    ) -> np.ndarray:
        """The coefficients (cell, derivative, coefficient) of all derivatives of one order."""

        def compute() -> np.ndarray:
            # Differences come first, so that a large value does not drown a small derivative.
            reference = bernstein.differentiate(polynomials, self.rule.dim, degree, order)
            if not order:
                return reference
            return self.to_physical(side, order) @ np.ascontiguousarray(reference)

        return self.once((key, order), compute)
