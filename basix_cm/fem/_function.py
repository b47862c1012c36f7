"""Functions of a C^m space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import dolfinx.fem
import numpy as np
import numpy.typing as npt
import ufl

from .._combinatorics.family import member, whole_number
from .._simplex import bernstein, evaluation
from .._simplex.limits import check_size
from ._base.compat import NotStock, vector
from ._base.geometry import require_unmoved
from ._base.parallel import collective_errors, one_thread_per_rank
from ._base.search import Search, checked_points
from ._base.shapes import barycentric
from ._interpolation import interpolant
from ._spaces.space import FunctionSpace


class Function(NotStock, dolfinx.fem.Function):
    """A function of a C^m space, zero at first. It can be used in UFL forms.

    Attributes:
        function_space: Its space.
        x: Its DOFs, owned and then ghost, as a `dolfinx.la.Vector`.
        name: The name that `to_lagrange` passes on.
    """

    _instead = "Pass uh.to_lagrange(), which is the same function as a dolfinx.fem.Function."

    # It derives from the stock class only so that every stock call ends at `_cpp_object`.
    _V = NotStock._cpp_object
    function_space: FunctionSpace = None  # type: ignore[assignment]
    name, dtype = "f", np.dtype(np.float64)

    def __new__(cls, *args: Any, **keywords: Any) -> Function:
        # UFL's own __new__ cannot take the space by keyword.
        return object.__new__(cls)

    def __init__(self, V: FunctionSpace, *, name: str | None = None) -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(
                f"Expected a space from basix_cm.fem.functionspace, not {type(V).__name__}. "
                "For a stock space, use dolfinx.fem.Function."
            )
        ufl.Coefficient.__init__(self, V)
        self.function_space, self.name = V, "f" if name is None else name
        self._x = vector(V.dofmap.index_map, V.dofmap.bs, np.float64)

    def copy(self) -> Function:
        """A function with the same name and its own copy of the DOFs."""
        twin = Function(self.function_space, name=self.name)
        twin.x.array[:] = self.x.array
        return twin

    @one_thread_per_rank()
    def interpolate(self, u0: Any, symbols: Sequence[Any] | None = None) -> None:
        """Set the function to an interpolant of optimal order. Collective.

        Args:
            u0: A callable of points (3, point) as in DOLFINx, a UFL expression, a smooth or
                stock `Function`, a number, or a SymPy expression (a list or matrix of them for
                a vector space). A smooth `Function` may live on another mesh.
            symbols: For SymPy, the symbol of each coordinate; by default those named x, y, z.
        """
        space, source = self.function_space, u0
        if isinstance(u0, Function) and u0.function_space.ufl_domain() != space.ufl_domain():

            def source(x: np.ndarray) -> np.ndarray:
                return np.moveaxis(u0.eval(x.T), 0, -1)

        field = space._field
        self.x.array[:] = field.stored(interpolant(field, space.value_shape, source, symbols))

    @one_thread_per_rank()
    def eval(
        self,
        x: npt.ArrayLike,
        cells: npt.ArrayLike | None = None,
        derivative: Sequence[int] | None = None,
    ) -> np.ndarray:
        """Evaluate the function or one of its derivatives. Collective unless `cells` is given.

        Args:
            x: Points (point, coordinate). Each rank may ask for its own, anywhere in the mesh.
            cells: The local cell of each point.
            derivative: The number of derivatives along each axis, such as (0, 1, 0).

        Returns:
            (point,) + value shape.
        """
        geometry = self.function_space._field.geometry
        require_unmoved([geometry], collective=cells is None)
        if cells is not None:
            points, orders = _checked(x, derivative, geometry.dim)
            holders = evaluation.checked_cells(cells, len(points), len(geometry.vertices))
            evaluation.require_inside(geometry.depth(holders, points), holders, points)
            return self._evaluate(holders, points, orders)
        with collective_errors(geometry.comm):
            points, orders = _checked(x, derivative, geometry.dim)
        if len(set(geometry.comm.allgather(orders))) > 1:
            raise ValueError("All ranks must ask for the same derivative.")
        search = Search(geometry, points)
        return search.answer(self._evaluate(search.cells, search.points, orders))

    def _evaluate(
        self, cells: np.ndarray, points: np.ndarray, orders: tuple[int, ...]
    ) -> np.ndarray:
        field = self.function_space._field
        arguments = (field.degree, field.geometry.vertices, cells, points, orders, field.components)
        values = evaluation.evaluate(self._polynomials(), *arguments)
        return values.reshape(len(points), *self.ufl_shape)

    def _polynomials(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from cells to the function's present coefficients on them."""
        field = self.function_space._field
        array = field.expanded(self.x.array)
        return lambda cells: field.polynomials(array, field.geometry.whole_cells(cells))

    @one_thread_per_rank()
    def to_lagrange(self, degree: int | None = None) -> dolfinx.fem.Function:
        """The function in a stock continuous Lagrange space, for output and storage. Collective.

        Args:
            degree: By default the element's, which on straight cells makes it the same function.
        """
        space, field = self.function_space, self.function_space._field
        require_unmoved([field.geometry])
        degree = field.degree if degree is None else whole_number("degree", degree, 1)
        if degree not in space._lagrange_spaces:
            check_size(member(field.dim, degree, 0))
            element = ("Lagrange", degree, space.value_shape or None)
            space._lagrange_spaces[degree] = dolfinx.fem.functionspace(space.mesh, element)
        target = space._lagrange_spaces[degree]
        result = dolfinx.fem.Function(target, name=self.name)
        geometry, nodes = field.geometry, barycentric(target.element.interpolation_points)
        table = bernstein.tabulate(field.degree, nodes)
        values = result.x.array.reshape(-1, field.components)
        on_cells = self._polynomials()
        for cells in field.cell_batches():
            polynomials, curved = on_cells(cells), geometry.is_curved[cells]
            at_nodes = np.tensordot(polynomials, table, (1, 1))
            moved = geometry.curved(geometry.whole_cells(cells[curved])).straight_coordinates(nodes)
            at_nodes[curved] = (bernstein.tabulate(field.degree, moved) @ polynomials[curved]).mT
            values[target.dofmap.list[cells]] = at_nodes.mT
        result.x.scatter_forward()
        return result

    def evaluate(self, *arguments: Any) -> NoReturn:
        # UFL calls this for uh((x, y)).
        raise TypeError("Use uh.eval(points) for values at points.")


def _checked(x: Any, derivative: Any, dim: int) -> tuple[np.ndarray, tuple[int, ...]]:
    if np.shape(derivative) == (3,) and not any(derivative[dim:]):
        derivative = derivative[:dim]
    return checked_points(x, dim), evaluation.checked_derivative(derivative, dim)
