"""The symmetric Nitsche terms of a residual F(u; v), linear in u or not.

Let f(u) be its fluxes, from `by_parts`, and f*(v) those of its adjoint linearisation. Let P keep
the part of the derivatives that the prescribed traces determine, and let g have the given traces.
On a curved facet with a condition, F gains

    -f(u) · P v - f*(v) · (P u - g) + σ (P u - g) · P v.

On a curved interior facet the fluxes are averaged, and jumps replace P u - g and P v. The method
is Nitsche's (1971), and between cells Baker's (1977).
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._base.shapes import OrientedCells
from .._forms.by_parts import ByParts, cell_terms, derivatives_of, multiplicity
from .._forms.calculus import substitute
from .._forms.degrees import curved_degree
from .._forms.expansion import Factor, Terms
from .._forms.form import Form
from .._forms.graph import Scalar
from .._forms.integrals import Integrand
from .._forms.leaves import FunctionLeaf, Leaf, Source, TableLeaf
from .._forms.rules import quadrature
from . import jets
from .corner_forces import CornerForces
from .facets import Traces, WeakFacets
from .penalty import Penalty
from .rib_ends import RibEnds
from .ridges import by_state

Blocks = Sequence[WeakFacets | None]

#: Jumps across a facet that the space nearly bridges are tiny, so few extra points will do.
_EXTRA_DEGREE_INSIDE = 2


class Nitsche:
    """Builds the terms. Collective.

    Args:
        form: The form whose inputs and test functions the residual has.
        residual: Its integrands.
        unknowns: The function in it that stands for each block of trial functions.
        facets: The weak facets of the test blocks, and of the trial blocks.
        penalise: Whether to add penalty terms.
        hold: Whether traces that have no flux get one too.
        lasting: Whether their constants must last while the unknowns change.

    Attributes:
        integrands: The new terms, and the residual's own on the weak facets.
        penalties: The constants in them, to be updated before assembly.
        imposes_conditions: Whether every prescribed trace has a term.
    """

    def __init__(
        self,
        form: Form,
        residual: list[Integrand],
        unknowns: list[Source],
        facets: tuple[Blocks, Blocks],
        penalise: bool = True,
        hold: bool = True,
        lasting: bool = False,
    ) -> None:
        self._inputs, self._graph, self._geometry = form.inputs, form.inputs.graph, form.geometry
        self._v = [Source(field, np.empty(0)) for field in form.fields[0]]
        self._u, (self._tests, self._trials), self._hold = unknowns, facets, hold
        self._degree = max((i.rule.degree for i in residual if i.kind == "cell"), default=0) + 1
        terms = cell_terms(form.inputs, residual)
        adjoint = jets.adjoint(self._graph, terms, self._v, unknowns)
        self._fluxes, self._adjoint = ByParts(form.inputs, terms), ByParts(form.inputs, adjoint)
        bilinear = jets.bilinear(self._graph, terms, unknowns)
        self.penalties = {
            block: Penalty(form.inputs, bilinear, block, weak, hold, unknowns if lasting else [])
            for block, weak in enumerate(self._tests)
            if penalise and weak and weak in self._trials
        }
        self.imposes_conditions = True
        self.integrands = [i for each in residual for i in self._with_traces_removed(each)]
        for weak in dict.fromkeys(each for each in (*self._tests, *self._trials) if each):
            for traces, sides in weak.groups():
                total = self._facet_terms(weak, traces, len(sides))
                if terms_there := jets.as_terms(self._graph, total, self._v):
                    self.integrands.append(self._integrand(weak, traces, sides, terms_there))
            if weak.ridges:
                by_parts, blocks = (self._fluxes, self._adjoint), self._blocks(weak)
                corners = CornerForces(form.inputs, residual, (self._v, unknowns), by_parts)
                penalty = None if blocks[0] is None else self.penalties.get(blocks[0])
                self.integrands += corners.integrands(weak, blocks, penalty, self._degree)
        ends = RibEnds(form.inputs, (self._v, unknowns), facets, penalise)
        every = (*self._tests, *self._trials)
        for each in residual:
            if each.kind == "vertex" and not each.is_local:
                self.integrands += ends.of_points(each)
            for states, part in by_weakness(each, every) if each.kind == "interior_facet" else ():
                if penalise and hold:
                    self._refuse_shells(part, states[: len(self._tests)])
                self.integrands += ends.of_rib(part, dict(zip(every, states, strict=True)))

    def _refuse_shells(self, integrand: Integrand, states: list[Traces | None]) -> None:
        """Their moments would need terms between the four cells at each curved edge."""
        for test, _ in integrand.terms if self._geometry.dim == 3 else ():
            weak = test and states[test.block] and self._tests[test.block]
            if test and weak and sum(test.derivative) > weak.field.smoothness:
                raise NotImplementedError(
                    f"In 3D, dS terms on curved facets may have derivatives of the test function "
                    f"up to order {weak.field.smoothness}. Mesh a stiff shell as a layer of cells "
                    "between interfaces, or restrict the term to flat facets."
                )

    def _blocks(self, weak: WeakFacets) -> list[int | None]:
        """Its place among the test blocks, and among the trial blocks."""
        return [each.index(weak) if weak in each else None for each in (self._tests, self._trials)]

    def _integrand(
        self, weak: WeakFacets, traces: Traces, sides: list[OrientedCells], terms: Terms
    ) -> Integrand:
        dim, degree = self._geometry.dim, self._degree + _EXTRA_DEGREE_INSIDE
        if traces.held or dim < 3:
            # The terms are consistent if the fluxes of a smooth u are integrated well.
            degree = max(
                curved_degree(self._geometry, dim - 1, self._degree - 1), 2 * weak.field.degree
            )
        rule = quadrature(dim, dim - 1, {}, degree, weak.field.degree)
        return Integrand(
            ("exterior_facet", "interior_facet")[len(sides) - 1], sides, terms, rule, rule
        )

    def _facet_terms(self, weak: WeakFacets, traces: Traces, sides: int) -> Scalar:
        """The integrand on one side of a facet with conditions, or on both of a coupled one."""
        graph, total = self._graph, 0.0
        test, trial = self._blocks(weak)

        def weights(component: int) -> list[Scalar]:
            if sides == 2 and traces.held and test in self.penalties:
                return [self.penalties[test].flux_weight(graph, component, s) for s in (0, 1)]
            return [1 / sides] * sides

        def mean(flux: Callable[[Factor], Scalar], factor: Factor) -> Scalar:
            values = [flux(factor._replace(side=side)) for side in range(sides)]
            return graph.dot(weights(factor.component), values)

        def constant(factor: Factor) -> Scalar:
            table = self.penalties[factor.block].table(factor.component, sum(factor.derivative))
            values = [graph.leaf(TableLeaf(table, side)) for side in range(sides)]
            squares = [graph.multiply(weight, weight) for weight in weights(factor.component)]
            return graph.multiply(multiplicity(factor.derivative), graph.dot(squares, values))

        for component, mask in enumerate(traces.prescribed if sides == 1 else traces.coupled):
            orders = max(
                0 if test is None else self._fluxes.order(test, component),
                0 if trial is None else self._adjoint.order(trial, component),
                mask.bit_length() if traces.held and self._hold else 0,
            )
            self.imposes_conditions &= not traces.held or orders >= mask.bit_length()
            for derivative in derivatives_of(self._geometry.dim, *range(orders)):
                summands = []
                if test is not None:
                    of_v = Factor(test, component, 0, derivative)
                    v = self._projected(self._v, sides, of_v, mask)
                    summands.append((-1.0, mean(self._fluxes.flux, of_v), v))
                if trial is not None:
                    of_u = Factor(trial, component, 0, derivative)
                    u = self._projected(self._u, sides, of_u, mask)
                    u = (
                        graph.subtract(u, jets.given(graph, weak.boundary, of_u, mask))
                        if sides == 1
                        else u
                    )
                    summands.append((-1.0, mean(self._adjoint.flux, of_u), u))
                if test in self.penalties and v != 0:
                    summands.append((constant(of_v), u, v))  # type: ignore[arg-type]
                for weight, first, second in summands:
                    total = graph.add(total, graph.multiply(graph.multiply(weight, first), second))  # type: ignore[assignment]
        return total

    def _with_traces_removed(self, integrand: Integrand) -> list[Integrand]:
        """A facet term of the user's, as strong conditions and shared DOFs would have it act."""
        result = []
        for states, part in by_weakness(integrand, (*self._tests, *self._trials)):
            if any(states):
                sources = (*self._v, *self._u)
                replace = partial(self._constrained, dict(zip(sources, states, strict=True)))
                terms = {test: c for (test, _), c in integrand.terms.items() if test}
                (total,) = substitute(
                    self._graph, [jets.tested(self._graph, terms, self._v)], replace
                )
                result.append(
                    part._replace(terms=jets.as_terms(self._graph, total, self._v), exact=False)
                )
        return result

    def _constrained(self, states: dict[Source, Traces | None], leaf: Leaf) -> Scalar | None:
        if not isinstance(leaf, FunctionLeaf) or not (traces := states.get(leaf.source)):
            return None
        graph, functions = self._graph, self._v if leaf.source in self._v else self._u
        factor = Factor(functions.index(leaf.source), *leaf[1:])
        mask, coupled = traces.prescribed[leaf.component], traces.coupled[leaf.component]
        given = self._projected(functions, 1, factor, mask)
        value = graph.subtract(graph.leaf(leaf), given)
        if functions is self._u and (weak := self._trials[factor.block]):
            value = graph.add(
                value, jets.given(graph, weak.boundary, factor._replace(side=0), mask)
            )
        jump = self._projected(functions, 2, factor._replace(side=0), coupled)
        return graph.add(value, graph.multiply(leaf.side - 0.5, jump))

    def _jump(self, functions: list[Source], sides: int, factor: Factor) -> Scalar:
        """A factor on its side, less its value on the second side if there are two."""
        graph = self._graph
        beyond = jets.value(graph, functions, factor._replace(side=1)) if sides == 2 else 0.0
        return graph.subtract(jets.value(graph, functions, factor), beyond)

    def _projected(self, functions: list[Source], sides: int, factor: Factor, mask: int) -> Scalar:
        return jets.projected(self._graph, partial(self._jump, functions, sides), factor, mask)


def by_weakness(
    integrand: Integrand, blocks: Blocks
) -> list[tuple[list[Traces | None], Integrand]]:
    """An integrand in parts, on each of which every block has the same weak traces. Collective."""
    present = [weak for weak in blocks if weak]
    if "facet" not in integrand.kind:
        return [([None] * len(blocks), integrand)]
    states = [weak.states[integrand.sides[0].facets] for weak in present]
    ends, parts = np.cumsum([state.shape[1] for state in states]), []
    for state, rows in by_state(present[0].field, np.hstack(states)):
        own = {
            weak: state[end - s.shape[1] : end]
            for weak, s, end in zip(present, states, ends, strict=True)
        }
        traces = [weak.traces(own[weak]) if weak and any(own[weak]) else None for weak in blocks]
        parts.append((traces, integrand.select(rows)))
    return parts
