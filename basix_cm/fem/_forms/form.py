"""A UFL form, or blocks of them, as terms on domains with quadrature rules."""

from collections import defaultdict
from copy import copy
from functools import partial
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
import ufl
from ufl.utils.sorting import canonicalize_metadata

from .._base.geometry import Geometry, require_unmoved
from .._base.parallel import anywhere, free_dropped
from .._spaces.fields import Field, SmoothField
from .._spaces.space import FunctionSpace
from . import domains
from .blocks import (
    Bilinear,
    Linear,
    Placed,
    Space,
    block_of,
    block_spaces,
    common_mesh,
    flatten,
    integrals_of,
    wrong_rank,
)
from .calculus import substitute
from .degrees import curved_degree, estimated_degree
from .expansion import Expander, Terms, lower
from .graph import Graph, Scalar
from .integrals import Integral, Integrand, integrals
from .leaves import FunctionLeaf, Leaf, Source
from .rules import has_own_rule, quadrature
from .terminals import Inputs, field_of


class _Group(NamedTuple):
    """Integrands with the same domain and metadata. As in FFCx, they share one rule."""

    kind: str
    marker: int | str
    data: object
    metadata: dict
    integrands: list[Placed]


class Form:
    """A compiled form of rank 0, 1 or 2. Collective.

    Attributes:
        spaces: For the test and then the trial function, the space of each block.
        fields: The same as fields.
        integrands: The terms, as they can be integrated by parts.
        integrals: The same, ready for assembly.
    """

    def __init__(
        self, form: Linear | Bilinear, rank: int, spaces: list[list[Space]] | None = None
    ) -> None:
        """Compile `form`; `spaces` are those that the rest of a problem has fixed."""
        self.rank = rank
        blocks = list(flatten(form, rank))
        self.spaces = block_spaces(blocks, rank, spaces)
        self.fields = [[field_of(space) for space in row] for row in self.spaces]
        self.geometry = geometry_of(blocks, self.spaces)
        self.inputs, self.comm = Inputs(self.geometry), self.geometry.comm
        for field in chain(*self.fields):
            self.inputs.watch(field)
        self.integrands = [i for group in _groups(blocks) for i in self._compile(group)]
        self.integrals = self._integrals(self.integrands)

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
        free_dropped(self.comm)

    def with_integrands(self, integrands: list[Integrand], rank: int | None = None) -> Self:
        """A form with other terms on the same spaces, or on the test spaces alone. Collective."""
        other = copy(self)
        other.rank = self.rank if rank is None else rank
        other.spaces, other.fields = self.spaces[: other.rank], self.fields[: other.rank]
        other.integrands, other.integrals = integrands, self._integrals(integrands)
        return other

    def action(self, arrays: list[np.ndarray]) -> "Form":
        """The linear form a(u, ·), where u has the DOFs that `arrays` hold when it is assembled."""
        sources = [Source(*pair) for pair in zip(self.fields[1], arrays, strict=True)]
        graph = self.inputs.graph

        def terms(integrand: Integrand) -> Terms:
            if not integrand.action:
                return applied(graph, integrand.terms, sources)
            stand_ins, linear = integrand.action
            actual = dict(zip(stand_ins, sources, strict=True))

            def replace(leaf: Leaf) -> Scalar | None:
                if isinstance(leaf, FunctionLeaf) and leaf.source in actual:
                    return graph.leaf(leaf._replace(source=actual[leaf.source]))
                return None

            return dict(zip(linear, substitute(graph, linear.values(), replace), strict=True))

        return self.with_integrands([i._replace(terms=terms(i)) for i in self.integrands], rank=1)

    def _integrals(self, integrands: list[Integrand]) -> list[Integral]:
        geometry, graph, fields = self.geometry, self.inputs.graph, self.all_fields
        return [
            i for integrand in integrands for i in integrals(geometry, graph, integrand, fields)
        ]

    def _compile(self, group: _Group) -> list[Integrand]:
        estimate, parts = 0, []
        for place, integrand in group.integrands:
            terminals = partial(self.inputs.expand, group.kind, partial(self._argument, place))
            expander = Expander(self.inputs.graph, terminals)
            integrand = lower(integrand)
            estimate = max(estimate, estimated_degree(integrand))
            parts.append(expander.expand(integrand))
        terms = {pair: c for pair, c in expander.total(parts).items() if c != 0}
        absent = (self.rank < 1, self.rank < 2)
        if any((test is None, trial is None) != absent for test, trial in terms):
            raise wrong_rank(self.rank)
        found = self._on_domains(group, terms, estimate)
        return found if terms else []

    def _on_domains(self, group: _Group, terms: Terms, estimate: int) -> list[Integrand]:
        geometry, kind, metadata = self.geometry, group.kind, group.metadata
        if isinstance(group.data, domains.Points):
            if group.marker != "everywhere":
                raise ValueError("A point_measure has no tags: create one for each set of points.")
            rules = domains.point_rules(geometry, group.data)
            return [Integrand(kind, [s], terms, rule, rule, is_local=True) for s, rule in rules]
        highest = max((field.degree for field in self.all_fields), default=0)
        entity_dim = domains.entity_dim(kind, geometry.dim)
        rule = curved_rule = quadrature(geometry.dim, entity_dim, metadata, estimate, highest)
        if geometry.has_curves and not has_own_rule(metadata):
            degree = curved_degree(geometry, entity_dim, estimate)
            curved_rule = quadrature(geometry.dim, entity_dim, metadata, degree, highest)
        exact, cellwise = rule.degree >= estimate, bool(metadata.get("cellwise"))
        return [
            Integrand(kind, sides, terms, rule, curved_rule, exact, cellwise)
            for sides in domains.sides(geometry, kind, group.marker, group.data)
        ]

    def _argument(self, place: tuple, argument: ufl.Argument) -> tuple[int, Field]:
        block = block_of(place, argument)
        return block, self.fields[argument.number()][block]

    def nonconforming(self) -> str | None:
        """A complaint if cells take derivatives that the spaces lack and no dS term makes up."""
        if any(integrand.kind == "interior_facet" for integrand in self.integrands):
            return None
        for integrand in self.integrands:
            checked = integrand.kind == "cell" and not integrand.cellwise
            for pair in integrand.terms if checked else ():
                for fields, factor in zip(self.fields, pair, strict=False):
                    assert factor is not None
                    order, smoothness = sum(factor.derivative), fields[factor.block].smoothness
                    if smoothness >= 0 and order > smoothness + 1:
                        return (
                            f"The form takes derivatives of order {order} of a C^{smoothness} test "
                            "or trial function, which exist only cell by cell. Integrate by parts, "
                            f"or use smoothness={order - 1}. If it is meant cell by cell, say so "
                            'with ufl.dx(metadata={"cellwise": True}).'
                        )
        return None


def applied(graph: Graph, terms: Terms, sources: list[Source]) -> Terms:
    """Bilinear terms, with the trial function of each block replaced by a function."""
    linear: Terms = defaultdict(float)
    for (test, trial), c in terms.items():
        assert trial is not None
        value = graph.leaf(FunctionLeaf(sources[trial.block], *trial[1:]))
        linear[test, None] = graph.add(linear[test, None], graph.multiply(c, value))
    return dict(linear)


def geometry_of(blocks: list[Placed], spaces: list[list[Space]]) -> Geometry:
    """That of the form's smooth spaces, if it has any; one periodic space makes it periodic."""
    mesh = common_mesh(blocks, spaces)
    functions = [f for _, form in blocks if isinstance(form, ufl.Form) for f in form.coefficients()]
    geometries = [
        space._field.geometry
        for space in (*chain(*spaces), *(function.ufl_function_space() for function in functions))
        if isinstance(space, FunctionSpace) and space.ufl_domain() == mesh.ufl_domain()
    ]
    if not (periodic := [each for each in geometries if each.is_periodic]):
        return geometries[0] if geometries else Geometry(mesh)
    differ = any(not np.array_equal(each.seam, periodic[0].seam) for each in periodic)
    if anywhere(periodic[0].comm, differ):
        raise ValueError("The spaces of a form have different periods. Give them all the same.")
    own = [field for field in map(field_of, chain(*spaces)) if field.smoothness >= 0 < field.degree]
    if len({isinstance(f, SmoothField) and f.geometry.is_periodic for f in own}) > 1:
        raise ValueError(
            "A periodic space is coupled to a continuous one that is not periodic. Create that "
            "one with basix_cm.fem.functionspace and periodic= too; smoothness=0 is Lagrange."
        )
    return periodic[0]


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
