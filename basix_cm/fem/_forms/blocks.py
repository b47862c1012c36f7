"""The blocks of a form: nested lists, or the parts of a `ufl.MixedFunctionSpace`."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import dolfinx.fem
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments

from .._base.compat import mesh_of, same_mesh
from .._spaces.space import FunctionSpace

Space: TypeAlias = FunctionSpace | dolfinx.fem.FunctionSpace
#: One form, or one for each block with None for empty ones.
Linear: TypeAlias = ufl.BaseForm | Sequence[ufl.BaseForm | None]
Bilinear: TypeAlias = ufl.BaseForm | Sequence[Sequence[ufl.BaseForm | None]]
#: A UFL form, or None, with its place in nested lists; () for a form that stands alone.
Placed: TypeAlias = tuple[tuple[int, ...], ufl.BaseForm | None]

_NEEDS = (
    "no test or trial function",
    "a test function and no trial function",
    "a test and a trial function",
)


def flatten(form: object, rank: int, place: tuple = ()) -> Iterator[Placed]:
    if isinstance(form, list | tuple) and len(place) < rank:
        for number, entry in enumerate(form):
            yield from flatten(entry, rank, (*place, number))
    elif form is None and place:
        yield place, None
    elif isinstance(form, ufl.Form | ufl.ZeroBaseForm) and len(place) in (0, rank):
        yield place, form
    else:
        hint = " Multiply it by a measure such as ufl.dx." * isinstance(form, ufl.core.expr.Expr)
        nested = ("", ", or a list of them", ", or a list of lists of them")[rank]
        raise TypeError(f"Expected a UFL form{nested}, not {type(form).__name__}.{hint}")


def integrals_of(form: ufl.BaseForm | None) -> tuple:
    return form.integrals() if isinstance(form, ufl.Form) else ()


def block_of(place: tuple, argument: ufl.Argument) -> int:
    return place[argument.number()] if place else argument.part() or 0


def wrong_rank(rank: int) -> ValueError:
    return ValueError(
        f"Every term of this form must have {_NEEDS[rank]}. If it mixes bilinear and linear "
        "terms, split it with ufl.lhs and ufl.rhs."
    )


def _arguments(form: ufl.BaseForm | None) -> Sequence[ufl.Argument]:
    if form is None:
        return ()
    return extract_arguments(form) if isinstance(form, ufl.Form) else form.arguments()


def _is_one_block(blocks: list[Placed], rank: int) -> bool:
    """Whether a form stands alone, and has one part of the test and of the trial function."""
    if [place for place, _ in blocks] != [()]:
        return False
    return (
        len({(argument.number(), argument.part()) for argument in _arguments(blocks[0][1])}) == rank
    )


def block_spaces(
    blocks: list[Placed], rank: int, known: list[list[Space]] | None
) -> list[list[Space]]:
    """For the test and then the trial function, the space of each block.

    An argument knows its part but not its mixed space. So unless several spaces are `known`,
    a form of one block is that block alone, as in DOLFINx, and gets the first place in `blocks`.
    """
    if all(len(row) == 1 for row in known or ()) and _is_one_block(blocks, rank):
        blocks[0] = (0,) * rank, blocks[0][1]
    found = [dict(enumerate(row)) for row in known or [[]] * rank]
    for place, form in blocks:
        for argument in _arguments(form):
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
    for number, row in enumerate(found):
        listed = [] if known else [place[number] for place, _ in blocks if len(place) > number]
        if empty := set(range(max([*row, *listed]) + 1)) - row.keys():
            raise ValueError(
                f"Block {('row', 'column')[number]} {min(empty)} is empty, so its space is "
                "unknown. Give it a term that is multiplied by dolfinx.fem.Constant(mesh, 0.0), "
                "or in a list, a ufl.ZeroBaseForm of its arguments."
            )
    return [[row[block] for block in range(len(row))] for row in found]


def common_mesh(blocks: list[Placed], spaces: list[list[Space]]) -> Mesh:
    forms = [form for _, form in blocks if isinstance(form, ufl.Form)]
    own = [space for row in spaces for space in row]
    used = [space.ufl_domain() for space in own]
    used += [integral.ufl_domain() for form in forms for integral in form.integrals()]
    # Two meshes may share a UFL domain, so the spaces are asked first.
    read = (function.ufl_function_space() for form in forms for function in form.coefficients())
    meshes = [V.mesh for V in (*own, *read) if hasattr(V, "mesh") and V.ufl_domain() in used]
    if len({id(domain.ufl_cargo()) for domain in used}) != 1:
        raise ValueError(
            "The form must live on exactly one mesh, but it is empty or has a space or measure of "
            "another mesh. Submeshes are not supported."
        )
    if not all(same_mesh(mesh, meshes[0]) for mesh in meshes):
        raise ValueError(
            "The form has functions of another mesh that was created with the same ufl.Mesh. "
            "Interpolate them onto this mesh first."
        )
    return meshes[0] if meshes else mesh_of(used[0])
