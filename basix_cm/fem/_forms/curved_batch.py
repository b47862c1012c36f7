"""The values of a form's leaves on a batch of curved cells or their facets.

The rule lives on the reference cell, and so do stock functions. Smooth functions are polynomials
in x, so each cell has a table of its own for them.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import ufl.classes as uc

from ..._combinatorics.multiindex import count, multinomials, rank_of
from ..._simplex import bernstein
from ..._simplex.gram import power_sums
from ..._simplex.monomials import monomials
from ..._simplex.series import place
from .._spaces.fields import Field, SmoothField
from .batch import ALL, POINTS_AT_ONCE, Batch, Cells
from .graph import Program
from .kept import Store
from .leaves import BendLeaf, FunctionLeaf, Leaf, NormalLeaf
from .rules import Rule

_Value = TypeVar("_Value")

#: About how many numbers a table of a piece holds.
_TABLE_ENTRIES = 400_000
#: A table with more numbers than this for each cell would crowd out all else that is kept.
_KEPT_ENTRIES = 10_000
#: The moments of so few outputs, as of a load, cost less than a table.
_FEW = 3


class CurvedBatch(Batch):
    # A facet of low degree misses the surface that a conditional names.
    _INSET = 0.05

    def __init__(
        self,
        cells: list[Cells],
        rule: Rule,
        largest: int = 1,
        store: Store | None = None,
        name: Hashable = None,
    ) -> None:
        """`largest` is the most polynomials that a smooth field has on a cell."""
        super().__init__(cells, rule, store, name)
        self.shapes = self.keep("shapes", lambda: [c.shapes.curved(c.side) for c in cells])
        self._largest = largest
        self._rows, self._of_rows = ALL, dict[Hashable, Any]()

    def for_rows(self, key: Hashable, rows: slice, compute: Callable[[], _Value]) -> _Value:
        """As `once`, for arrays too large to keep for more than the latest piece."""
        if rows != self._rows:
            self._rows, self._of_rows = rows, {}
        if key not in self._of_rows:
            self._of_rows[key] = compute()
        return self._of_rows[key]

    def keep_for_rows(self, key: Hashable, rows: slice, compute: Callable[[], _Value]) -> _Value:
        """As `for_rows`, and as `keep` while there is room."""
        return self.for_rows(key, rows, lambda: self._stored((key, rows.start, rows.stop), compute))

    def _piece_size(self, program: Program) -> int:
        return 1 + min(POINTS_AT_ONCE, _TABLE_ENTRIES // self._largest) // len(self.rule.points)

    def weights(self, rows: slice = ALL) -> np.ndarray:
        rule, shapes = self.rule, self.shapes[0].select(rows)
        return self.keep_for_rows(
            "weights", rows, lambda: rule.weights * shapes.stretch(rule.points, rule.entity_dim)
        )

    def straight_coordinates(self, side: int, rows: slice = ALL) -> np.ndarray:
        shapes = self.shapes[side].select(rows)
        return self.keep_for_rows(side, rows, lambda: shapes.straight_coordinates(self.rule.points))

    def arguments(self, field: Field, side: int, rows: slice = ALL) -> np.ndarray:
        """Where a field has its polynomials, (cell, point, vertex); one cell if all agree."""
        if isinstance(field, SmoothField):
            return self.straight_coordinates(side, rows)
        return self.rule.points[None]

    def table(self, field: Field, side: int, degree: int, rows: slice = ALL) -> np.ndarray:
        """Bernstein's basis (cell, point, polynomial), with one cell if all agree."""
        if not isinstance(field, SmoothField):
            return self.rule.values(degree)[None]
        return self._monomials(field, side, rows)[degree].mT * multinomials(field.dim + 1, degree)

    def _monomials(self, field: SmoothField, side: int, rows: slice) -> list[np.ndarray]:
        """The same (cell, polynomial, point) for each degree, but for the multinomials."""

        def compute() -> list[np.ndarray]:
            return monomials(self.straight_coordinates(side, rows), field.degree)

        remember = self.keep_for_rows if self._has_small_tables else self.for_rows
        return remember((side, field.degree), rows, compute)

    @property
    def _has_small_tables(self) -> bool:
        return len(self.rule.points) * self._largest <= _KEPT_ENTRIES

    def means(self, values: np.ndarray, rows: slice) -> np.ndarray:
        return np.sum(values * self.weights(rows), axis=1)

    def moments(
        self, outputs: list[np.ndarray], field: Field, side: int, degree: int, rows: slice
    ) -> list[np.ndarray]:
        weights, distinct = self.weights(rows), {id(values): values for values in outputs}
        weighted = np.stack([values * weights for values in distinct.values()], axis=1)
        if not isinstance(field, SmoothField):
            sums = weighted @ self.rule.values(degree)
        else:
            if degree > field.degree or (len(distinct) <= _FEW and self._lacks_table(field, side)):
                sums = power_sums(degree, self.straight_coordinates(side, rows), weighted)
            else:
                sums = weighted @ self._monomials(field, side, rows)[degree].mT
            sums *= multinomials(field.dim + 1, degree)
        found = dict(zip(distinct, sums.swapaxes(0, 1), strict=True))
        return [found[id(values)] for values in outputs]

    def _lacks_table(self, field: SmoothField, side: int) -> bool:
        """Whether `_monomials` would have to compute a large one."""
        return not self._has_small_tables and (side, field.degree) not in self._of_rows

    def coordinates(self, rows: slice = ALL, axes: int | slice = ALL, side: int = 0) -> np.ndarray:
        shapes = self.shapes[side].select(rows)
        offsets = self.keep_for_rows(
            ("offsets", side), rows, lambda: shapes.offsets(self.rule.points)
        )
        return super().coordinates(rows, axes, side) + np.moveaxis(offsets, 2, 0)[axes]

    def _function(self, leaf: FunctionLeaf, rows: slice) -> np.ndarray:
        source, component, side, derivative = leaf
        field, order = source.field, sum(derivative)
        if not isinstance(field, SmoothField):
            return super()._function(leaf, rows)

        degree = field.degree - order

        def coefficients() -> np.ndarray:
            """Of the monomials, as (cell, component and derivative, ·)."""
            polynomials = self._read(source, side).mT.reshape(-1, field.polynomials_per_cell)
            # Differences come first, so that a large value does not drown a small derivative.
            reference = bernstein.differentiate(polynomials, field.dim, field.degree, order)
            reference = np.multiply(reference, multinomials(field.dim + 1, degree), order="C")
            reference = reference.reshape(self.size, field.components, *reference.shape[1:])
            physical = self.to_physical(side, order)[:, None] @ reference if order else reference
            return physical.reshape(self.size, -1, physical.shape[3])

        def all_derivatives() -> np.ndarray:
            """Of all components, which then read the large table only once."""
            own = self.once((source, side, order), coefficients)[rows]
            values = own @ self._monomials(field, side, rows)[degree]
            return np.ascontiguousarray(values.swapaxes(0, 1))

        values = self.for_rows((source, side, order), rows, all_derivatives)
        return values[component * count(field.dim, order) + rank_of(derivative)]

    def _quantity(self, kind: type, side: int) -> np.ndarray:
        if kind in (uc.CellVolume, uc.FacetArea):
            return self.shapes[side].volumes(self.rule.dim - (kind is uc.FacetArea))
        return super()._quantity(kind, side)

    def _leaf(self, leaf: Leaf, rows: slice) -> np.ndarray | float:
        if isinstance(leaf, BendLeaf):
            _, bends, degree = self.shapes[leaf.side]
            key, polynomials = ("bend", leaf.component, leaf.side), bends[:, :, leaf.component]
            return self._values(key, polynomials, degree, leaf.side, leaf.derivative, rows)
        if isinstance(leaf, NormalLeaf):
            return self._distance(leaf.side, sum(leaf.derivative))[rows, :, place(leaf.derivative)]
        return super()._leaf(leaf, rows)

    def _distance(self, side: int, order: int) -> np.ndarray:
        def compute() -> np.ndarray:
            if order > 1:
                return self._normal_coordinates(side, order).distance()
            return np.insert(self.shapes[side].normals(self.rule.points), 0, 0, axis=2)

        return self.keep(("distance", side, order), compute)
