"""The warning that a form's stiffness jumps where its space is too smooth to follow."""

from collections import defaultdict

import numpy as np
import ufl

from ..._simplex.projection import collapsed_rule
from .._base.halo import facet_pairs
from .._base.parallel import anywhere
from .._base.shapes import OrientedCells
from .._base.warn import warn
from .._spaces.fields import SmoothField
from .by_parts import summed_over_cells
from .calculus import PIECEWISE_CONSTANT, substitute
from .evaluator import Evaluator
from .form import Form
from .graph import Node, Program, Scalar, ancestors
from .leaves import ConstantLeaf, FunctionLeaf, GeometryLeaf, Leaf, TableLeaf, reading
from .rules import Rule
from .spatial import from_inside, on_second_side

#: The moments next to a smaller step are off by less than this share.
_SMALLEST_STEP = 0.01
_SAMPLES_ALONG = 24


class Steps:
    """Watches the leading coefficients of a bilinear form. Collective.

    Args:
        form: The form.
        alone: Whether it is a whole operator. If not, only terms of order m + 1 are leading.
    """

    def __init__(self, form: Form, alone: bool) -> None:
        self._form, self._seen = form, list[np.ndarray]()
        self._watched: list[tuple[SmoothField, int, list[Scalar]]] = []
        kept = [integrand for integrand in form.integrands if not integrand.cellwise]
        own: dict[int, dict[int, list[Scalar]]] = defaultdict(lambda: defaultdict(list))
        for (test, trial), c in summed_over_cells(form.inputs, kept).items():
            if test and trial and test.block == trial.block:
                own[test.block][min(sum(test.derivative), sum(trial.derivative))].append(c)
        for block, by_order in own.items():
            field, order = form.fields[0][block], max(by_order)
            if not isinstance(field, SmoothField) or not (alone or order > field.smoothness):
                continue
            leading = list(dict.fromkeys(by_order[order]))
            if 0 < order <= field.element.radius(0) and _can_jump(leading):
                self._watched.append((field, order, leading))

    def check(self) -> None:
        """Warn, at most once, if the present coefficients jump."""
        if not self._watched:
            return
        self._form.prepare()
        leaves = Program(c for *_, leading in self._watched for c in leading).leaves
        now = [leaf.constant.value for leaf in leaves if isinstance(leaf, ConstantLeaf)]
        now += [leaf.source.array for leaf in reading(leaves) if not _is_smooth(leaf)]
        same = bool(self._seen) and all(map(np.array_equal, self._seen[1:], now))
        if not anywhere(self._form.comm, not same):
            return
        self._seen = [np.empty(0), *map(np.copy, now)]
        for field, order, leading in self._watched:
            places = self._form.comm.allgather(self._places(field, order, leading)[:1])
            if len(found := np.concatenate(places)):
                self._watched = []
                lower = f", and use smoothness={order - 1}" * (order <= field.smoothness)
                warn(
                    f"The leading coefficient of the form jumps near {found[0].round(6)}, where "
                    "the space is too smooth to follow: moments will be wrong on any mesh. Let "
                    "facets follow the jump, pass them to functionspace as interfaces="
                    + lower
                    + "."
                )
                return

    def _places(self, field: SmoothField, order: int, leading: list[Scalar]) -> np.ndarray:
        geometry, graph, dim = field.geometry, self._form.inputs.graph, field.dim
        evaluator, found = Evaluator(self._form.inputs, field.polynomials_per_cell), []

        def on_first_side(leaf: Leaf) -> Scalar | None:
            """What jumps because the mesh or the solution is discrete is no material's step."""
            if isinstance(leaf, FunctionLeaf) and _is_smooth(leaf):
                return graph.leaf(leaf._replace(side=0))
            if isinstance(leaf, GeometryLeaf) and leaf.kind is not ufl.SpatialCoordinate:
                return graph.leaf(GeometryLeaf(leaf.kind, leaf.component, 0))
            return None

        def note(side: OrientedCells, rows: np.ndarray, vertices: int) -> None:
            found.append(geometry.corners(side.select(rows))[:, :vertices].mean(axis=1))

        beyond = substitute(graph, on_second_side(graph, leading), on_first_side)
        both, rule = from_inside(graph, leading + beyond), Rule(dim, *collapsed_rule(dim - 1, 2))
        relaxed = field.interfaces & (order > field.smoothness)
        for sides in facet_pairs(geometry, ~geometry.exterior & ~relaxed):
            for rows, values, _ in evaluator.pieces(both, sides, rule):
                gaps = np.abs(values[: len(leading)] - values[len(leading) :]).max(axis=0)
                note(
                    sides[0],
                    rows[np.any(gaps > _SMALLEST_STEP * np.abs(values).max(axis=0), axis=1)],
                    dim,
                )
        if _switches(leading):
            # A step inside a cell shows on the lines from its centre towards its vertices.
            along = np.linspace(0, 0.9, _SAMPLES_ALONG)[:, None]
            lines = (1 - along) / (dim + 1) + along * np.eye(dim + 1)[:, None]
            cells = geometry.whole_cells(np.arange(geometry.owned_cells))
            for rows, values, _ in evaluator.pieces(
                leading, [cells], Rule(dim, np.concatenate(lines))
            ):
                values = values.reshape(*values.shape[:2], dim + 1, -1)
                gaps, sizes = np.abs(np.diff(values)).max(axis=0), np.abs(values).max(axis=0)
                near = np.maximum(np.roll(gaps, 1, axis=2), np.roll(gaps, -1, axis=2))
                steps = gaps > np.maximum(10 * near, _SMALLEST_STEP * sizes[:, :, 1:])
                note(cells, rows[steps[:, :, :-1].any(axis=(1, 2))], dim + 1)
        return np.concatenate([np.empty((0, dim)), *found])


def _is_smooth(leaf: Leaf) -> bool:
    return isinstance(leaf, FunctionLeaf) and isinstance(leaf.source.field, SmoothField)


def _switches(scalars: list[Scalar]) -> list[Node]:
    """The conditionals that the data decides, and not a smooth function such as the solution."""
    tests = [node for node in ancestors(scalars) if node.operation in PIECEWISE_CONSTANT]
    return [test for test in tests if not any(map(_is_smooth, Program([test]).leaves))]


def _can_jump(scalars: list[Scalar]) -> bool:
    return bool(_switches(scalars)) or any(
        isinstance(leaf, TableLeaf)
        or (
            isinstance(leaf, FunctionLeaf)
            and not _is_smooth(leaf)
            and sum(leaf.derivative) > leaf.source.field.smoothness
        )
        for leaf in Program(scalars).leaves
    )
