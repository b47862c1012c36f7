"""The constants of the penalty terms, from the form's coefficients and the cell's shape.

Let c_st bound the coefficients of the terms with derivatives of orders s and t. By Cauchy and
Schwarz, the square of their flux of order l on a facet is at most c_st C(s + t - 1 - 2l) times the
cell's energy, where C(2r + 1) is the constant C_r of `inverse_estimates`. If n fluxes share a
cell's energy, the penalty

    σ_l = 1.5 n (Σ_st √(c_st C))²

leaves a third of it, so a definite form stays definite, even one with a large kernel such as Δu Δv.
"""

from collections import defaultdict
from functools import cached_property, partial, reduce

import numpy as np

from ..._simplex import bernstein
from ..._simplex.inverse_estimates import orthonormal_bases, trace_constants
from ..._simplex.projection import collapsed_rule
from .._base.parallel import anywhere, collective_errors
from .._forms.by_parts import multiplicity
from .._forms.graph import Graph, Program, Scalar
from .._forms.leaves import Source, Table, TableLeaf, reading
from .._forms.rules import Rule
from .._forms.sampling import Scalars
from .._forms.terminals import Inputs
from .facets import WeakFacets
from .jets import Bilinear

_MARGIN = 1.5
#: A facet that the space nearly bridges takes this share of a cell's energy, where one with a
#: condition takes 1. Its jumps are tiny, while a large penalty on the boundary locks at kinks.
_INNER_SHARE = 0.2
#: A term without a flux for a trace holds it by a penalty this much larger than itself: if no
#: other term has one either, and if another term or block has.
_HOLD_ALONE, _HOLD = 1e6, 1e3
#: A coefficient that varies over a cell needs its spread as a factor, up to this much.
_MAX_SPREAD = 1e4
#: Within Newton's method the constants stay while they are within these factors of what is needed,
#: and a leading coefficient that depends on the solution is given room to grow.
_KEPT_BETWEEN = (0.75, 4)
_HEADROOM = 3
#: Up to this ratio of stiffness the two sides of an interface have equal shares in the flux.
_CONTRAST = 100.0
_TINY = 1e-150

#: Test block and component, trial block, and the two orders.
_Kind = tuple[int, int, int, int, int]


class Penalty:
    """σ_l for the components of one block, on each side of its weak facets.

    Args:
        inputs: Those of the form.
        terms: Its bilinear cell terms.
        block: The block.
        facets: Its weak facets.
        hold: Whether traces without a flux get a penalty too.
        unknowns: What stands for the solution, if the constants must last while it changes.
    """

    def __init__(
        self,
        inputs: Inputs,
        terms: Bilinear,
        block: int,
        facets: WeakFacets,
        hold: bool,
        unknowns: list[Source],
    ) -> None:
        self._block, self._field, self._geometry = block, facets.field, facets.field.geometry
        own_terms = facets.states.any(axis=2)
        self._weak = own_terms | facets.at_ridges
        self._side = self._geometry.sides(self._weak)
        self._shares = np.where(facets.states[:, :, -1], 1, _INNER_SHARE) * own_terms
        self._held = facets.states[self._side.facets][:, -1] * hold
        sizes, signs = _sizes(inputs.graph, terms, block)
        self._kinds, self._signed = list(sizes), list(signs)
        self._scalars = Scalars(inputs, [*sizes.values(), *signs.values()])
        own = [max(kind[3:]) for kind in sizes if kind[0] == kind[2] == block]
        self._order = min(max(own, default=0), self._field.degree)
        leading = Program(size for kind, size in sizes.items() if min(kind[3:]) == self._order)
        nonlinear = any(leaf.source in unknowns for leaf in reading(leading.leaves))
        self._headroom = _HEADROOM if nonlinear else 1
        self._tables: dict[tuple[int, int], Table] = {}

    def table(self, component: int, order: int) -> Table:
        """The constants of one order; `update` fills them in."""
        return self._tables.setdefault((component, order), Table(np.zeros(self._weak.shape)))

    def flux_weight(self, graph: Graph, component: int, side: int) -> Scalar:
        """A side's share in the mean flux across an interface: a half, unless it is far stiffer.

        Each side needs its own constant times its share squared. So a rigid insert cannot force
        its penalty on its soft neighbour, which would lock.
        """
        table = self.table(component, 0)
        own, other = (
            graph.add(graph.apply(np.abs, graph.leaf(TableLeaf(table, s))), _TINY)
            for s in (side, 1 - side)
        )
        ratio = graph.apply(np.divide, own, other)
        excess = graph.apply(np.maximum, graph.multiply(1 / _CONTRAST, ratio), 1.0)
        odds = graph.apply(np.minimum, excess, graph.multiply(_CONTRAST, ratio))
        return graph.apply(np.divide, 1.0, graph.add(1.0, graph.apply(np.sqrt, odds)))

    def update(self, only_if_needed: bool = False) -> bool:
        """Work the constants out from the present data, and say if they changed. Collective."""
        if not self._tables:
            return False
        with collective_errors(self._geometry.comm):
            needed = self._needed()
        stale = False
        for key, (least, wanted) in needed.items():
            present, (low, high) = self._tables[key].read(self._side), _KEPT_BETWEEN
            fits = (present * np.sign(wanted) >= low * least) & (abs(present) <= high * abs(wanted))
            stale |= not np.all(fits if only_if_needed else present == wanted)
        if not anywhere(self._geometry.comm, stale):
            return False
        for key, table in self._tables.items():
            table.array[self._side.facets] = needed[key][1]
            table.array[:] = self._geometry.share_cells(table.array)
        return True

    def _needed(self) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """For each table, the least size that will do and the value to give it."""
        dim, cells = self._field.dim, self._side.cells
        on_facet = np.pad(collapsed_rule(dim - 1, 4)[0], ((0, 0), (0, 1)))
        # Just inside, since a coefficient may jump at the facet.
        near_facet = 0.95 * on_facet + 0.05 / (dim + 1)
        rule = Rule(dim, np.concatenate([collapsed_rule(dim, 4)[0], near_facet]))
        # Assembly reports what is not finite.
        values = np.nan_to_num(self._scalars(self._side, rule), nan=0, posinf=0, neginf=0)
        largest = dict(zip(self._kinds, values.max(axis=2), strict=False))
        least = dict(zip(self._kinds, values.min(axis=2), strict=False))
        means = dict(zip(self._signed, values[len(self._kinds) :].mean(axis=2), strict=True))
        share, total = self._shares[self._side.facets], self._shares[cells].sum(axis=1)
        # A facet with terms only on its ridges lives off the third that the others leave.
        parts = np.divide(total, share, where=share > 0, out=np.ones(len(cells)))
        sharing = _MARGIN * max(self._order, 1) * parts
        needed = {}
        for component, order in self._tables:
            roots, held = np.zeros((2, len(cells)))
            for kind, size in largest.items():
                if kind[:3] != (self._block, component, self._block):
                    continue
                if kind[3] == kind[4] == self._order:
                    floor = np.maximum(least[kind], size / _MAX_SPREAD)
                    size = np.divide(size**2, floor, where=floor > 0, out=np.zeros_like(size))
                if (power := sum(kind[3:]) - 1 - 2 * order) >= 0:
                    roots += np.sqrt(size * self._constant(power, max(kind[3:])))
                else:
                    held += size * self._constants[:, 0] ** power
            schur = self._schur(largest, component) * self._constants[:, 0] ** (-1 - 2 * order)
            held = self._held * np.where(
                roots > 0, _HOLD * held, _HOLD_ALONE * held + _HOLD * schur
            )
            # The sign is that of the leading term, so that -a is treated as a is.
            sign = np.ones(len(cells))
            for (own, _), mean in sorted(means.items()):
                sign = np.where((own == component) & (mean != 0), np.sign(mean), sign)
            least_size = np.where(roots > 0, sharing * roots**2, held / 100)
            wanted = sign * (self._headroom * sharing * roots**2 + held)
            needed[component, order] = least_size, wanted
        return needed

    def _schur(self, largest: dict[_Kind, np.ndarray], component: int) -> np.ndarray:
        """The size that the block's terms would have if the other blocks were eliminated."""
        strength: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(len(self._held)))
        for (i, own, j, s, t), size in largest.items():
            if i != self._block or own == component:
                strength[i, j] = strength[i, j] + size * self._constants[:, 0] ** (s + t)
        i, total = self._block, np.zeros(len(self._held))
        for j in {block for pair in list(strength) for block in pair} - {i}:
            both, other = strength[i, j] * strength[j, i], strength[j, j]
            total += np.divide(both, other, where=other > 0, out=np.sqrt(both))
        return total

    def _constant(self, power: int, order: int) -> np.ndarray:
        """C(power) for derivatives of an order; between known ones, their geometric mean."""
        constants, last = self._constants, self._constants.shape[1] - 1
        if power == 0:
            return np.ones(len(constants))
        below, above = min((power - 1) // 2, last), min(power // 2, last)
        beyond = constants[:, 0] ** max(power - 1 - 2 * last, 0)
        degrees = (
            self._field.degree + 1 - min(order, self._order),
            self._field.degree + 1 - self._order,
        )
        growth = (degrees[0] / degrees[1]) ** (2 * power)
        return np.sqrt(constants[:, below] * constants[:, above]) * beyond * growth

    @cached_property
    def _constants(self) -> np.ndarray:
        """C_r (facet, r), for the polynomials that the highest derivatives are."""
        geometry, degree = self._geometry, self._field.degree - self._order
        orders = max(min(self._order, degree + 1), 1)
        constants = np.empty((len(self._side.cells), orders))
        step = 1 + 10**6 // ((degree + 2) ** geometry.dim * self._field.polynomials_per_cell)
        for start in range(0, len(constants), 2 * step):
            side = self._side.select(rows := slice(start, start + 2 * step))
            cells, which = np.unique(side.cells, return_inverse=True)
            bases = orthonormal_bases(geometry.curved(geometry.whole_cells(cells)), degree)
            bases = bernstein.reordered(bases[which], degree, side.order)
            constants[rows] = trace_constants(geometry.curved(side), bases, degree, orders)
        return constants


def _sizes(
    graph: Graph, terms: Bilinear, block: int
) -> tuple[dict[_Kind, Scalar], dict[tuple[int, int], Scalar]]:
    """Gershgorin's bounds on the coefficient tensors, and the traces of the block's own."""
    rows: dict[_Kind, dict[tuple, Scalar]] = defaultdict(lambda: defaultdict(float))
    traces: dict[tuple[int, int], Scalar] = defaultdict(float)
    for (test, trial), c in terms.items():
        orders = sum(test.derivative), sum(trial.derivative)
        weight = (multiplicity(test.derivative) * multiplicity(trial.derivative)) ** -0.5
        sums = rows[test.block, test.component, trial.block, *orders]
        entry = graph.multiply(weight, graph.apply(np.abs, c))
        sums[test.derivative] = graph.add(sums[test.derivative], entry)
        if test == trial and test.block == block:
            traces[test.component, orders[0]] = graph.add(traces[test.component, orders[0]], c)
    larger = partial(graph.apply, np.maximum)
    return {kind: reduce(larger, sums.values()) for kind, sums in rows.items()}, traces
