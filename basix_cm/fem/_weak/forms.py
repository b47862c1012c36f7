"""Forms with the terms that curved facets need. On a straight mesh they stay as they are."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import NamedTuple

import dolfinx.fem
import numpy as np

from .._conditions.constraint import Constraint
from .._forms.calculus import substitute
from .._forms.form import Form, applied
from .._forms.integrals import Integrand
from .._forms.leaves import Leaf, SampleLeaf, Source, TraceLeaf
from .._forms.spatial import linearised
from .._forms.steps import Steps
from .facets import weak_facets
from .nitsche import Nitsche, by_weakness
from .penalty import Penalty


class Completed(NamedTuple):
    """A bilinear form or a Jacobian, with its weak terms."""

    form: Form
    #: For a Jacobian, its residual. For a bilinear form, its twin whose `action` has the data too.
    with_data: Form
    penalties: Iterable[Penalty] = ()
    #: Whether every prescribed trace on a curved facet has a term.
    imposes_conditions: bool = True
    #: One warning of theirs is enough.
    steps: Sequence[Steps] = ()

    def update(self, only_if_needed: bool = False) -> bool:
        """Fit the penalties to the present data, and say if they changed. Collective."""
        if any(steps.check() for steps in self.steps):
            for steps in self.steps:
                steps.silence()
        if self.penalties:
            self.with_data.prepare()
        return any([penalty.update(only_if_needed) for penalty in self.penalties])


class WeakTerms:
    """Completes the forms of one problem, given the conditions on each block. Collective."""

    def __init__(
        self, tests: Sequence[Constraint], trials: Sequence[Constraint] | None = None
    ) -> None:
        self._tests = [weak_facets(constraint) for constraint in tests]
        by_field = dict(zip((constraint.field for constraint in tests), self._tests, strict=True))
        self._trials = self._tests
        if trials is not None and trials is not tests:
            self._trials = [by_field.get(each.field) or weak_facets(each) for each in trials]
        self._needed = any((*self._tests, *self._trials))

    def linear(self, form: Form) -> Form:
        if not any(self._tests):
            return form
        weak = Nitsche(form, form.integrands, [], (self._tests, []))
        return _with(form, self._elsewhere(form), weak.integrands)

    def bilinear(self, form: Form, penalise: bool = True, hold: bool = True) -> Completed:
        """`hold` gives a large penalty to the prescribed traces that the form has no flux for."""
        steps = [Steps(form, alone=hold)] if penalise and form.is_square else []
        if not self._needed:
            return Completed(form, form, steps=steps)
        graph, trial = form.inputs.graph, [Source(field, np.empty(0)) for field in form.fields[1]]
        action = [
            each._replace(terms=applied(graph, each.terms, trial)) for each in form.integrands
        ]
        weak = Nitsche(form, action, trial, (self._tests, self._trials), penalise, hold)

        matrix, elsewhere = [], self._elsewhere(form)
        for integrand in weak.integrands:
            terms = substitute(graph, integrand.terms.values(), _without_data)
            homogeneous = integrand._replace(terms=dict(zip(integrand.terms, terms, strict=True)))
            matrix.append(
                _jacobian(form, homogeneous, trial)._replace(action=(trial, homogeneous.terms))
            )
        completed = _with(form, elsewhere, matrix)
        # The penalty must multiply u - g. Its two large parts would not cancel in the vector.
        with_data, pairs = copy(completed), zip(matrix, weak.integrands, strict=True)
        with_data.integrands = elsewhere + [
            i._replace(action=(trial, full.terms)) for i, full in pairs
        ]
        penalties = [*weak.penalties.values()]
        return Completed(completed, with_data, penalties, weak.imposes_conditions, steps)

    def nonlinear(
        self,
        residual: Form,
        jacobian: Form | None,
        functions: Sequence[dolfinx.fem.Function],
        hold: bool = True,
    ) -> Completed:
        """Whatever the given Jacobian is, its weak terms are the exact ones of the residual."""
        steps = [Steps(jacobian, alone=True)] if jacobian else []
        steps.append(Steps(residual, False, residual.inputs.sources_among(functions)))
        if not self._needed:
            return Completed(jacobian or residual, residual, steps=steps)
        unknowns = [residual.inputs.source_of(function) for function in functions]
        facets, lasting = (self._tests, self._trials), jacobian is not None
        weak = Nitsche(residual, residual.integrands, unknowns, facets, hold=hold, lasting=lasting)
        linear = _with(residual, self._elsewhere(residual), weak.integrands)
        if jacobian:
            matrix = [_jacobian(residual, integrand, unknowns) for integrand in weak.integrands]
            jacobian = _with(jacobian, self._elsewhere(jacobian), matrix)
        return Completed(
            jacobian or linear, linear, [*weak.penalties.values()], weak.imposes_conditions, steps
        )

    def _elsewhere(self, form: Form) -> list[Integrand]:
        """The form's terms, without the parts that lie on weak facets."""
        blocks = (*self._tests, *self._trials)
        parts = (part for each in form.integrands for part in by_weakness(each, blocks))
        return [integrand for traces, integrand in parts if not any(traces)]


def _without_data(leaf: Leaf) -> float | None:
    is_data = isinstance(leaf, TraceLeaf) or (isinstance(leaf, SampleLeaf) and leaf.is_data)
    return 0.0 if is_data else None


def _jacobian(form: Form, integrand: Integrand, unknowns: list[Source]) -> Integrand:
    rows = linearised(form.inputs.graph, integrand.terms.values(), unknowns)
    pairs = zip(integrand.terms, rows, strict=True)
    terms = {(test, trial): c for (test, _), row in pairs for trial, c in row.items()}
    return integrand._replace(terms=terms)  # type: ignore[arg-type]


def _with(form: Form, kept: list[Integrand], weak: list[Integrand]) -> Form:
    completed = form.with_integrands(kept + weak)
    for integral in completed.integrals:
        completed.inputs.adopt(integral.program)
    return completed
