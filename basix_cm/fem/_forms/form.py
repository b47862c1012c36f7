"""A UFL form, or blocks of them, as terms on domains with quadrature rules."""

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.utils.sorting import canonicalize_metadata

from .._base.compat import mesh_of
from .._base.geometry import Geometry, Side, require_unmoved
from .._spaces.fields import Field, SmoothField
from . import domains
from .expansion import Expander, Factor, Terms, lower
from .graph import Program
from .rules import Rule, quadrature
from .terminals import FunctionLeaf, Inputs, Source, field_of

_NEEDS = (
    "no test or trial function",
    "a test function and no trial function",
    "a test and a trial function",
)


class Integral(NamedTuple):
    kind: str
    sides: list[Side]
    rule: Rule
    #: The test and trial factors of each output of the program.
    pairs: list[tuple[Any, Any]]
    program: Program
    cellwise: bool


class Form:
    """A compiled form of rank 0, 1 or 2. Collective.

    Attributes:
        spaces: For the test and then the trial function, the space of each block.
        fields: The same as fields.
    """

    def __init__(self, form: Any, rank: int, spaces: list[list[Any]] | None = None) -> None:
        """Compile `form`; `spaces` are those that the rest of a problem has fixed."""
        self.rank = rank
        blocks = list(_blocks(form, rank))
        self.spaces = _block_spaces(blocks, rank, spaces)
        self.fields = [[field_of(space) for space in row] for row in self.spaces]
        self.inputs = Inputs(Geometry(_mesh(blocks, self.spaces)))
        self.comm = self.inputs.geometry.comm
        for row in self.fields:
            for field in row:
                self.inputs.watch(field)
        self.integrals = [i for group in _groups(blocks) for i in self._compile(*group)]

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

    def _compile(
        self, kind: str, marker: Any, data: Any, metadata: dict, members: list
    ) -> Iterator[Integral]:
        geometry, estimate, parts = self.inputs.geometry, 0, []
        for place, integrand in members:
            terminals = partial(self.inputs.expand, kind, partial(self._argument, place))
            expander = Expander(self.inputs.graph, terminals)
            integrand = lower(integrand)
            estimate = max(estimate, estimate_total_polynomial_degree(integrand))
            parts.append(expander.expand(integrand))
        terms = {pair: c for pair, c in expander.total(parts).items() if c != 0}
        if any(
            (test is None, trial is None) != (self.rank < 1, self.rank < 2) for test, trial in terms
        ):
            raise _wrong_rank(self.rank)
        program, cellwise = Program(terms.values()), bool(metadata.get("cellwise"))
        if isinstance(data, domains.Points):
            if marker != "everywhere":
                raise ValueError("A point_measure has no tags: create one for each set of points.")
            pieces = [([side], rule) for side, rule in domains.point_rules(geometry, data)]
        else:
            fields = [f for row in self.fields for f in row] + [
                s.field for s in self.inputs.sources
            ]
            highest = max((field.degree for field in fields), default=0)
            entity_dim = domains.entity_dim(kind, geometry.dim)
            rule = quadrature(geometry.dim, entity_dim, metadata, estimate, highest)
            sides = domains.sides(geometry, kind, marker, data)
            smooth = [field for field in fields if isinstance(field, SmoothField)]
            if (
                smooth
                and kind == "cell"
                and rule.degree >= estimate
                and _is_cellwise_constant(program)
            ):
                # The result is exact in any order of the vertices, and the basis's own is fastest.
                sides = [smooth[0].sorted_cells.select(sides[0].cells)]
            pieces = [(sides, rule)]
        for sides, rule in pieces if terms else ():
            yield Integral(kind, sides, rule, list(terms), program, cellwise)

    def _argument(self, place: tuple, argument: ufl.Argument) -> tuple[int, Field]:
        block = _block_of(place, argument)
        return block, self.fields[argument.number()][block]

    def nonconforming(self) -> str | None:
        """A complaint if cells take derivatives that the spaces lack and no dS term makes up."""
        if any(integral.kind == "interior_facet" for integral in self.integrals):
            return None
        for integral in self.integrals:
            checked = integral.kind == "cell" and not integral.cellwise
            for pair in integral.pairs if checked else ():
                factor: Factor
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


def _blocks(form: Any, rank: int, place: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    """Each form with its place in nested lists; () for a form that stands alone."""
    if isinstance(form, list | tuple) and len(place) < rank:
        for number, entry in enumerate(form):
            if entry is not None:
                yield from _blocks(entry, rank, (*place, number))
    elif isinstance(form, ufl.Form | ufl.ZeroBaseForm) and len(place) in (0, rank):
        yield place, form
    else:
        hint = " Multiply it by a measure such as ufl.dx." * isinstance(form, ufl.core.expr.Expr)
        nested = ("", ", or a list of them", ", or a list of lists of them")[rank]
        raise TypeError(f"Expected a UFL form{nested}, not {type(form).__name__}.{hint}")


def _integrals(form: Any) -> tuple:
    return form.integrals() if isinstance(form, ufl.Form) else ()


def _block_of(place: tuple, argument: ufl.Argument) -> int:
    return place[argument.number()] if place else argument.part() or 0


def _wrong_rank(rank: int) -> ValueError:
    return ValueError(
        f"Every term of this form must have {_NEEDS[rank]}. If it mixes bilinear and linear "
        "terms, split it with ufl.lhs and ufl.rhs."
    )


def _block_spaces(blocks: list, rank: int, known: list[list[Any]] | None) -> list[list[Any]]:
    found = [dict(enumerate(row)) for row in known or [[]] * rank]
    for place, form in blocks:
        for argument in extract_arguments(form) if isinstance(form, ufl.Form) else form.arguments():
            if argument.number() >= rank:
                raise _wrong_rank(rank)
            row, space = found[argument.number()], argument.ufl_function_space()
            block = _block_of(place, argument)
            if (known and block not in row) or row.setdefault(block, space) is not space:
                raise ValueError(
                    f"The forms disagree on the space of block {block}. Take all test and trial "
                    "functions of one block from the same space object."
                )
    if any(not row for row in found):
        raise _wrong_rank(rank)
    if any(max(row) >= len(row) for row in found):
        raise ValueError("A row or column of blocks is empty; each needs at least one form.")
    return [[row[block] for block in range(len(row))] for row in found]


def _mesh(blocks: list, spaces: list[list[Any]]) -> Any:
    used = [space.ufl_domain() for row in spaces for space in row]
    used += [integral.ufl_domain() for _, form in blocks for integral in _integrals(form)]
    if len({id(domain.ufl_cargo()) for domain in used}) != 1:
        raise ValueError(
            "The form must live on exactly one mesh, but it is empty or has a space or measure of "
            "another mesh. Submeshes are not supported."
        )
    return mesh_of(used[0])


def _groups(blocks: list) -> Iterator[tuple[str, Any, Any, dict, list]]:
    """Integrands with the same domain and metadata. As in FFCx, they share one rule."""
    groups: dict[tuple, tuple] = {}
    for place, form in blocks:
        for integral in _integrals(form):
            kind, markers, data = (
                integral.integral_type(),
                integral.subdomain_id(),
                integral.subdomain_data(),
            )
            if kind not in domains.MEASURES:
                supported = ", ".join(domains.MEASURES.values())
                raise NotImplementedError(f"{kind} integrals are not supported, only {supported}.")
            for marker in markers if isinstance(markers, tuple) else (markers,):
                matters = marker != "everywhere" or isinstance(data, domains.Points)
                key = (
                    kind,
                    marker,
                    matters and id(data),
                    canonicalize_metadata(integral.metadata()),
                )
                group = groups.setdefault(key, (kind, marker, data, integral.metadata(), []))
                group[-1].append((place, integral.integrand()))
    yield from groups.values()
