"""The values of a form's terminals on a batch of cells or facets."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import ufl.classes as uc

from ..._combinatorics.multiindex import position
from ..._simplex import bernstein
from ..._simplex.geometry import barycentric_gradients, edge_vectors, volumes
from ..._simplex.powers import symmetric_powers
from .._base.geometry import Side
from . import quantities
from .graph import Program
from .rules import Rule
from .terminals import ConstantLeaf, FunctionLeaf, GeometryLeaf, Inputs, Source

_Value = TypeVar("_Value")

#: The arrays of so many quadrature points stay in cache while a program runs.
_POINTS_AT_ONCE = 16_000


class Batch:
    """Some entities with a rule. What is computed cell by cell is computed once."""

    def __init__(self, inputs: Inputs, sides: list[Side], rule: Rule) -> None:
        self.inputs, self.sides, self.rule = inputs, sides, rule
        self.size = len(sides[0].cells)
        self._corners = [inputs.geometry.corners(side) for side in sides]
        self._known: dict[tuple, Any] = {}

    def once(self, key: tuple, compute: Callable[[], _Value]) -> _Value:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @property
    def measures(self) -> np.ndarray:
        """The volume of each entity."""
        corners = self._corners[0][:, : self.rule.entity_dim + 1]
        return self.once(("measures",), lambda: volumes(corners))

    def to_physical(self, side: int, order: int) -> np.ndarray:
        """Physical derivatives in terms of reference ones, (cell, physical, reference)."""
        if order == 0:
            return np.ones((self.size, 1, 1))
        inverse = self.once(("inverse", side), lambda: barycentric_gradients(self._corners[side]))
        return self.once(
            ("powers", side, order), lambda: symmetric_powers(inverse[:, :, 1:], order)[-1]
        )

    def coordinates(self, rows: slice = slice(None), axes: Any = slice(None)) -> np.ndarray:
        """The points (coordinate, cell, point)."""
        corners = self._corners[0][rows]
        edges = np.moveaxis(edge_vectors(corners), 2, 0)[axes]
        return edges @ self.rule.points[:, 1:].T + corners[:, 0].T[axes, :, None]

    def evaluate(self, program: Program, rows: slice = slice(None)) -> list[np.ndarray]:
        return program.run(lambda leaf: self._leaf(leaf, rows))

    def pieces(self, program: Program) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Evaluate a program on a few cells at a time."""
        step = 1 + _POINTS_AT_ONCE // len(self.rule.points)
        for start in range(0, self.size, step):
            rows = slice(start, start + step)
            yield rows, self.evaluate(program, rows)

    def _leaf(self, leaf: FunctionLeaf | ConstantLeaf | GeometryLeaf, rows: slice) -> Any:
        if isinstance(leaf, ConstantLeaf):
            return float(self.inputs.constants[leaf.number].value[leaf.component])
        if isinstance(leaf, FunctionLeaf):
            coefficients = self.once(leaf, lambda: self._derivative(leaf))[rows]
            degree = leaf.source.field.degree - sum(leaf.derivative)
            return coefficients @ self.rule.values(degree).T if degree else coefficients
        if leaf.kind is uc.SpatialCoordinate:
            return self.coordinates(rows, leaf.component[0])
        values = self.once((leaf.kind, leaf.side), lambda: self._quantity(leaf.kind, leaf.side))
        return values[(rows, None, *leaf.component)]

    def _quantity(self, kind: type, side: int) -> np.ndarray:
        if kind in quantities.OF_FACET:
            return quantities.OF_FACET[kind](self._corners[side])
        return quantities.OF_CELL[kind](self.inputs.geometry.vertices[self.sides[side].cells])

    def _derivative(self, leaf: FunctionLeaf) -> np.ndarray:
        """The coefficients (cell, coefficient) of one derivative of a function."""
        source, component, side, derivative = leaf
        order = sum(derivative)
        key = (source, component, side, order)
        return self.once(key, lambda: self._derivatives(*key))[
            :, int(position(np.array(derivative)))
        ]

    def _derivatives(self, source: Source, component: int, side: int, order: int) -> np.ndarray:
        field = source.field
        polynomials = self.once(
            (source, side), lambda: field.polynomials(source.array, self.sides[side])
        )
        # Differences come first, so that a large value does not drown a small derivative.
        reference = bernstein.differentiate(
            polynomials[:, :, component], field.dim, field.degree, order
        )
        return (
            self.to_physical(side, order) @ np.ascontiguousarray(reference) if order else reference
        )


def batches(inputs: Inputs, sides: list[Side], rule: Rule, size: int) -> Iterator[Batch]:
    for start in range(0, len(sides[0].cells), size):
        yield Batch(inputs, [side.select(slice(start, start + size)) for side in sides], rule)
