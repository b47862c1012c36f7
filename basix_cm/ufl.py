"""The C^m elements for UFL. Creating one costs nothing, whatever its degree."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import NoReturn

import basix
import ufl

from ._basix_element import create_element, parameters_on, simplex_type
from ._combinatorics.family import ElementParameters, whole_number

__all__ = ["element"]


class _SmoothElement(ufl.AbstractFiniteElement):
    """A C^m-P_k element, or one copy of it per component of `shape`."""

    def __init__(self, parameters: ElementParameters, shape: tuple[int, ...]) -> None:
        self._parameters = parameters
        self._shape = shape

    def __repr__(self) -> str:
        return (
            f"basix_cm.ufl.element({self.cell_type.name!r}, degree={self.degree}, "
            f"smoothness={self.smoothness}, shape={self._shape})"
        )

    def __str__(self) -> str:
        return repr(self)

    def __hash__(self) -> int:
        return hash((self._parameters, self._shape))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SmoothElement) and repr(self) == repr(other)

    @property
    def degree(self) -> int:
        """The polynomial degree k."""
        return self._parameters.degree

    embedded_superdegree = embedded_subdegree = degree

    @property
    def smoothness(self) -> int:
        """The order m of the highest continuous derivative."""
        return self._parameters.smoothness

    @property
    def dim(self) -> int:
        """The number of DOFs on a cell."""
        return self._parameters.size * prod(self._shape)

    @property
    def cell_type(self) -> basix.CellType:
        return simplex_type(self._parameters.dim)

    @property
    def cell(self) -> ufl.Cell:
        return ufl.Cell(self.cell_type.name)

    @property
    def sobolev_space(self) -> ufl.sobolevspace.SobolevSpace:
        return ufl.H2 if self.smoothness else ufl.H1

    @property
    def pullback(self) -> ufl.AbstractPullback:
        return ufl.identity_pullback

    @property
    def reference_value_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def sub_elements(self) -> list[_SmoothElement]:
        return [_SmoothElement(self._parameters, ())] * prod(self._shape) if self._shape else []

    @cached_property
    def basix_element(self) -> basix.finite_element.FiniteElement:
        """The scalar Basix element, built on first use."""
        return create_element(self.cell_type, self.degree, self.smoothness)

    @property
    def is_mixed(self) -> NoReturn:
        # What dolfinx.fem.functionspace and basix.ufl.mixed_element read first.
        raise NotImplementedError(
            "A C^m element would be discontinuous in a stock DOLFINx space. Call "
            "basix_cm.fem.functionspace(mesh, element); couple fields as a block problem."
        )

    is_real = is_quadrature = is_mixed

    def _ufl_signature_data_(self) -> NoReturn:
        # FFCx asks for the signature before it compiles a form or an expression.
        raise NotImplementedError(
            "FFCx cannot compile C^m elements. Instead of dolfinx.fem.form, pass the UFL form to "
            "basix_cm.fem.assemble_matrix, assemble_vector, integrate or LinearProblem. In a "
            "dolfinx.fem.Expression, use uh.to_lagrange() in place of uh."
        )


def element(
    cell: str | basix.CellType,
    degree: int | None = None,
    smoothness: int = 1,
    shape: Sequence[int] | None = None,
) -> _SmoothElement:
    """Create the C^m-P_k element for `basix_cm.fem.functionspace`.

    Args:
        cell: An interval, triangle or tetrahedron, by name or as a `basix.CellType`.
        degree: k; by default the lowest possible, `2**dim * smoothness + 1`.
        smoothness: m.
        shape: The value shape, such as `(3,)`; by default scalar.

    Example:
        >>> displacements = element("tetrahedron", degree=9, smoothness=1, shape=(3,))
    """
    if shape is not None and not isinstance(shape, Sequence):
        raise TypeError(f"shape must be a tuple such as (3,), not {shape!r}.")
    extents = tuple(whole_number("Each entry of shape", n, 1) for n in shape or ())
    return _SmoothElement(parameters_on(cell, degree, smoothness), extents)
