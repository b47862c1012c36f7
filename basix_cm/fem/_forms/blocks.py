"""The blocks of a form: nested lists, or the parts of a `ufl.MixedFunctionSpace`."""

from collections.abc import Iterator
from typing import Any

import ufl
from ufl.algorithms import extract_arguments

from .._base.compat import mesh_of

#: A UFL form with its place in nested lists; () for a form that stands alone.
Placed = tuple[tuple[int, ...], Any]

_NEEDS = (
    "no test or trial function",
    "a test function and no trial function",
    "a test and a trial function",
)


def flatten(form: Any, rank: int, place: tuple = ()) -> Iterator[Placed]:
    if isinstance(form, list | tuple) and len(place) < rank:
        for number, entry in enumerate(form):
            if entry is not None:
                yield from flatten(entry, rank, (*place, number))
    elif isinstance(form, ufl.Form | ufl.ZeroBaseForm) and len(place) in (0, rank):
        yield place, form
    else:
        hint = " Multiply it by a measure such as ufl.dx." * isinstance(form, ufl.core.expr.Expr)
        nested = ("", ", or a list of them", ", or a list of lists of them")[rank]
        raise TypeError(f"Expected a UFL form{nested}, not {type(form).__name__}.{hint}")


def integrals_of(form: Any) -> tuple:
    return form.integrals() if isinstance(form, ufl.Form) else ()


def block_of(place: tuple, argument: ufl.Argument) -> int:
    return place[argument.number()] if place else argument.part() or 0


def wrong_rank(rank: int) -> ValueError:
    return ValueError(
        f"Every term of this form must have {_NEEDS[rank]}. If it mixes bilinear and linear "
        "terms, split it with ufl.lhs and ufl.rhs."
    )


def block_spaces(blocks: list[Placed], rank: int, known: list[list[Any]] | None) -> list[list[Any]]:
    """For the test and then the trial function, the space of each block."""
    found = [dict(enumerate(row)) for row in known or [[]] * rank]
    for place, form in blocks:
        for argument in extract_arguments(form) if isinstance(form, ufl.Form) else form.arguments():
            if argument.number() >= rank:
                raise wrong_rank(rank)
            row, space = found[argument.number()], argument.ufl_function_space()
            block = block_of(place, argument)
            if (known and block not in row) or row.setdefault(block, space) is not space:
                raise ValueError(
                    f"The forms disagree on the space of block {block}. Take all test and trial "
                    "functions of one block from the same space object."
                )
    if any(not row for row in found):
        raise wrong_rank(rank)
    if any(max(row) >= len(row) for row in found):
        raise ValueError("A row or column of blocks is empty; each needs at least one form.")
    return [[row[block] for block in range(len(row))] for row in found]


def common_mesh(blocks: list[Placed], spaces: list[list[Any]]) -> Any:
    used = [space.ufl_domain() for row in spaces for space in row]
    used += [integral.ufl_domain() for _, form in blocks for integral in integrals_of(form)]
    if len({id(domain.ufl_cargo()) for domain in used}) != 1:
        raise ValueError(
            "The form must live on exactly one mesh, but it is empty or has a space or measure of "
            "another mesh. Submeshes are not supported."
        )
    return mesh_of(used[0])
