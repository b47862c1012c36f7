"""A UFL form, or blocks of them, as terms on domains with quadrature rules."""

from collections import defaultdict
from copy import copy
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.utils.sorting import canonicalize_metadata

from .._base.geometry import Geometry, Side, require_unmoved
from .._spaces.fields import Field, SmoothField
from . import domains
from .blocks import Placed, block_of, block_spaces, common_mesh, flatten, integrals_of, wrong_rank
from .expansion import Expander, Terms, lower
from .graph import Program
from .rules import Rule, quadrature
from .terminals import FunctionLeaf, Inputs, Source, field_of


class Integral(NamedTuple):
    kind: str
    sides: list[Side]
    rule: Rule
    #: The test and trial factors of each output of the program.
    pairs: list[tuple[Any, Any]]
    program: Program
    cellwise: bool


class _Group(NamedTuple):
    """Integrands with the same domain and metadata. As in FFCx, they share one rule."""

    kind: str
    marker: Any
    data: Any
    metadata: dict
    integrands: list[Placed]


class Form:
    """A compiled form of rank 0, 1 or 2. Collective.

    Attributes:
        spaces: For the test and then the trial function, the space of each block.
        fields: The same as fields.
    """

    def __init__(self, form: Any, rank: int, spaces: list[list[Any]] | None = None) -> None:
        """Compile `form`; `spaces` are those that the rest of a problem has fixed."""
        self.rank = rank
        blocks = list(flatten(form, rank))
        self.spaces = block_spaces(blocks, rank, spaces)
        self.fields = [[field_of(space) for space in row] for row in self.spaces]
        self.inputs = Inputs(Geometry(common_mesh(blocks, self.spaces)))
        self.comm = self.inputs.geometry.comm
        for field in chain(*self.fields):
            self.inputs.watch(field)
        self.integrals = [i for group in _groups(blocks) for i in self._compile(group)]

    @property
    def all_fields(self) -> list[Field]:
        """Those of the test and trial functions, and of the functions that the form reads."""
        return [*chain(*self.fields), *(source.field for source in self.inputs.sources)]

    @property
    def entities(self) -> int:
        """How many cells, facets and points an assembly visits on this rank."""
        return sum(len(integral.sides[0].cells) for integral in self.integrals)

    @property
    def is_square(self) -> bool:
        """Whether test and trial functions come from the same space objects."""
        return list(map(id, self.spaces[0])) == list(map(id, self.spaces[1]))

    def prepare(self) -> None:
        """Call before each assembly."""
        require_unmoved(self.inputs.geometries)
        self.inputs.refresh()
        PETSc.garbage_cleanup(self.comm)

    def action(self, arrays: list[np.ndarray]) -> "Form":
        """The linear form a(u, ·), where u has the DOFs that `arrays` hold when it is assembled."""
        sources = [Source(*pair) for pair in zip(self.fields[1], arrays, strict=True)]
        graph, linear = self.inputs.graph, copy(self)
        linear.rank, linear.spaces, linear.fields = 1, self.spaces[:1], self.fields[:1]
        linear.integrals = []
        for integral in self.integrals:
            terms: Terms = defaultdict(float)
            for (test, trial), c in zip(integral.pairs, integral.program.outputs, strict=True):
                value = graph.leaf(FunctionLeaf(sources[trial.block], *trial[1:]))
                terms[test, None] = graph.add(terms[test, None], graph.multiply(c, value))
            linear.integrals.append(
                integral._replace(pairs=list(terms), program=Program(terms.values()))
            )
        return linear

    def _compile(self, group: _Group) -> list[Integral]:
        estimate, parts = 0, []
        for place, integrand in group.integrands:
            terminals = partial(self.inputs.expand, group.kind, partial(self._argument, place))
            expander = Expander(self.inputs.graph, terminals)
            integrand = lower(integrand)
            estimate = max(estimate, estimate_total_polynomial_degree(integrand))
            parts.append(expander.expand(integrand))
        terms = {pair: c for pair, c in expander.total(parts).items() if c != 0}
        absent = (self.rank < 1, self.rank < 2)
        if any((test is None, trial is None) != absent for test, trial in terms):
            raise wrong_rank(self.rank)
        program, cellwise = Program(terms.values()), bool(group.metadata.get("cellwise"))
        return [
            Integral(group.kind, sides, rule, list(terms), program, cellwise)
            for sides, rule in self._domains(group, estimate, program)
            if terms
        ]

    def _domains(
        self, group: _Group, estimate: int, program: Program
    ) -> list[tuple[list[Side], Rule]]:
        geometry, kind, fields = self.inputs.geometry, group.kind, self.all_fields
        if isinstance(group.data, domains.Points):
            if group.marker != "everywhere":
                raise ValueError("A point_measure has no tags: create one for each set of points.")
            return [([side], rule) for side, rule in domains.point_rules(geometry, group.data)]
        highest = max((field.degree for field in fields), default=0)
        entity_dim = domains.entity_dim(kind, geometry.dim)
        rule = quadrature(geometry.dim, entity_dim, group.metadata, estimate, highest)
        sides = domains.sides(geometry, kind, group.marker, group.data)
        smooth = [field for field in fields if isinstance(field, SmoothField)]
        exact = rule.degree >= estimate and _is_cellwise_constant(program)
        if smooth and exact and kind == "cell":
            # Any order of the vertices gives the same result, and the basis's own is fastest.
            sides = [smooth[0].sorted_cells.select(sides[0].cells)]
        return [(sides, rule)]

    def _argument(self, place: tuple, argument: ufl.Argument) -> tuple[int, Field]:
        block = block_of(place, argument)
        return block, self.fields[argument.number()][block]

    def nonconforming(self) -> str | None:
        """A complaint if cells take derivatives that the spaces lack and no dS term makes up."""
        if any(integral.kind == "interior_facet" for integral in self.integrals):
            return None
        for integral in self.integrals:
            checked = integral.kind == "cell" and not integral.cellwise
            for pair in integral.pairs if checked else ():
                for fields, factor in zip(self.fields, pair, strict=False):
                    order, smoothness = sum(factor.derivative), fields[factor.block].smoothness
                    if smoothness >= 0 and order > smoothness + 1:
                        return (
                            f"The form takes derivatives of order {order} of a C^{smoothness} test "
                            "or trial function, which exist only cell by cell. Integrate by parts, "
                            f"or use smoothness={order - 1}. If it is meant cell by cell, say so "
                            'with ufl.dx(metadata={"cellwise": True}).'
                        )
        return None


def _is_cellwise_constant(program: Program) -> bool:
    return not any(
        leaf.source.field.degree > sum(leaf.derivative)
        if isinstance(leaf, FunctionLeaf)
        else getattr(leaf, "kind", None) is ufl.SpatialCoordinate
        for leaf in program.leaves
    )


def _groups(blocks: list[Placed]) -> list[_Group]:
    groups: dict[tuple, _Group] = {}
    for place, form in blocks:
        for integral in integrals_of(form):
            kind, metadata = integral.integral_type(), integral.metadata()
            markers, data = integral.subdomain_id(), integral.subdomain_data()
            if kind not in domains.MEASURES:
                supported = ", ".join(domains.MEASURES.values())
                raise NotImplementedError(f"{kind} integrals are not supported, only {supported}.")
            for marker in markers if isinstance(markers, tuple) else (markers,):
                data_matters = marker != "everywhere" or isinstance(data, domains.Points)
                key = (kind, marker, data_matters and id(data), canonicalize_metadata(metadata))
                group = groups.setdefault(key, _Group(kind, marker, data, metadata, []))
                group.integrands.append((place, integral.integrand()))
    return list(groups.values())
