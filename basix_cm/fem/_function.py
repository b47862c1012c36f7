"""Functions of a C^m space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NoReturn

import dolfinx.fem
import numpy as np
import numpy.typing as npt
import ufl

from .._combinatorics.family import element_parameters, whole_number
from .._simplex import bernstein, evaluation
from .._simplex.limits import check_size
from ._base.compat import NotStock, same_mesh, vector
from ._base.geometry import require_unmoved
from ._base.parallel import anywhere, collective_errors, one_thread_per_rank, ranks_differ
from ._base.search import Search, checked_points
from ._base.shapes import barycentric
from ._forms.sampling import Data, Sampler
from ._interpolation.interpolant import Samples, interpolant
from ._interpolation.nodal import is_symbolic, nodal_interpolant
from ._interpolation.transfer import from_parents
from ._spaces.space import FunctionSpace

if TYPE_CHECKING:
    import sympy


class Function(NotStock, dolfinx.fem.Function):
    """A function of a C^m space, zero at first. It can be used in UFL forms.

    Attributes:
        function_space: Its space.
        x: Its DOFs, owned and then ghost, as a `dolfinx.la.Vector`.
        name: The name that `to_lagrange` passes on.

    Example:
        >>> uh = Function(V, name="deflection")
    """

    _instead = "Pass uh.to_lagrange(), which is the same function as a dolfinx.fem.Function."

    _stock_names: ClassVar = {
        **dict.fromkeys(
            ("split", "sub", "collapse"),
            "Use uh[i] in forms, or call it on uh.to_lagrange(), which is a stock Function.",
        ),
        "interpolate_nonmatching": "Call uh.interpolate(u0) with a Function of basix_cm.fem.",
    }

    # It derives from the stock class only so that every stock call ends at `_cpp_object`.
    _V = NotStock._cpp_object
    function_space: FunctionSpace = None  # type: ignore[assignment]
    name, dtype = "f", np.dtype(np.float64)

    def __new__(cls, *args: object, **keywords: object) -> Function:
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
    def interpolate(
        self, u0: Data | sympy.Basic, symbols: Sequence[sympy.Symbol] | None = None
    ) -> None:
        """Set the function to a near-best approximation of some data. Collective.

        The data may be rough. A SymPy expression gets the paper's nodal interpolant instead.

        Args:
            u0: A callable of points of shape (3, number of points) as in DOLFINx, a UFL
                expression, a smooth or stock `Function`, a number, or a SymPy expression (a list
                or matrix of them for a vector space). A smooth `Function` may be on another mesh.
            symbols: For SymPy, the symbol of each coordinate; by default those named x, y, z.

        Example:
            >>> uh.interpolate(lambda x: np.sin(x[0]) * x[1])
        """
        space, field = self.function_space, self.function_space._field
        require_unmoved([field.geometry])
        if is_symbolic(u0):
            dofs = nodal_interpolant(field, space.value_shape, u0, symbols)
        elif symbols is not None:
            raise ValueError("symbols= is for SymPy expressions only.")
        elif isinstance(u0, Function) and not same_mesh(u0.function_space.mesh, space.mesh):
            dofs = u0._carried_to(space)
        else:
            dofs = _approximation(space, u0)
        self.x.array[:] = field.stored(dofs)

    def _carried_to(self, space: FunctionSpace) -> np.ndarray:
        own, field = self.function_space._field, space._field
        require_unmoved([own.geometry])
        cells = [each.geometry.topology.index_map(each.dim).size_global for each in (own, field)]
        detail = (cells[0] / cells[1]) ** (1 / field.dim)

        def values(x: np.ndarray) -> np.ndarray:
            return np.moveaxis(self.eval(x.T), 0, -1)

        if (own.dim, own.comm, self.ufl_shape) != (field.dim, field.comm, space.value_shape):
            return _approximation(space, values, detail)
        inherited, strays = from_parents(field, own, own.expanded(self.x.array))
        if not anywhere(field.comm, len(strays) > 0):
            return interpolant(space, inherited, polynomial=own.degree <= field.degree)
        searched = _samples(space, values, strays)

        def sample(degree: int) -> np.ndarray:
            samples = inherited(degree)
            samples[:, strays] = searched(degree)
            return samples

        return interpolant(space, sample, detail=detail)

    @one_thread_per_rank()
    def eval(
        self,
        x: npt.ArrayLike,
        cells: npt.ArrayLike | None = None,
        derivative: Sequence[int] | None = None,
    ) -> np.ndarray:
        """Evaluate the function or one of its derivatives. Collective unless `cells` is given.

        Args:
            x: Points, of shape (number of points, dimension). Each rank may ask for its own,
                anywhere in the mesh.
            cells: The local cell of each point.
            derivative: The number of derivatives along each axis, such as (0, 1, 0).

        Returns:
            An array of shape (number of points,), followed by the value shape.

        Example:
            >>> curvature = uh.eval([[0.5, 0.5]], derivative=(2, 0))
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
        if ranks_differ(geometry.comm, orders):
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

        Example:
            >>> writer = VTXWriter(msh.comm, "u.bp", uh.to_lagrange())
        """
        space, field = self.function_space, self.function_space._field
        require_unmoved([field.geometry])
        degree = field.degree if degree is None else whole_number("degree", degree, 1)
        if degree not in space._kept:
            check_size(element_parameters(field.dim, degree, 0))
            element = ("Lagrange", degree, space.value_shape or None)
            space._kept[degree] = dolfinx.fem.functionspace(space.mesh, element)
        target = space._kept[degree]
        result = dolfinx.fem.Function(target, name=self.name)
        geometry, nodes = field.geometry, barycentric(target.element.interpolation_points)
        table = bernstein.tabulate(field.degree, nodes)
        values = result.x.array.reshape(-1, field.components)
        on_cells = self._polynomials()
        for cells in field.cell_batches():
            polynomials, curved = on_cells(cells), geometry.is_curved[cells]
            at_nodes = np.tensordot(polynomials, table, (1, 1))
            moved = geometry.curved_cells(cells[curved]).straight_coordinates(nodes)
            at_nodes[curved] = (bernstein.tabulate(field.degree, moved) @ polynomials[curved]).mT
            values[target.dofmap.list[cells]] = at_nodes.mT
        result.x.scatter_forward()
        return result

    def split(self) -> NoReturn:
        raise self._no_such("split")

    def sub(self, i: int) -> NoReturn:
        raise self._no_such("sub")

    def collapse(self) -> NoReturn:
        raise self._no_such("collapse")

    def interpolate_nonmatching(self, *arguments: object, **keywords: object) -> NoReturn:
        raise self._no_such("interpolate_nonmatching")

    def evaluate(self, *arguments: object) -> NoReturn:
        # UFL calls this for uh((x, y)).
        raise TypeError("Use uh.eval(points) for values at points.")


def _approximation(space: FunctionSpace, data: Data, detail: float = 1.0) -> np.ndarray:
    owned = slice(space._field.geometry.owned_cells)
    return interpolant(space, _samples(space, data, owned), detail=detail)


def _samples(space: FunctionSpace, data: Data, cells: np.ndarray | slice) -> Samples:
    field = space._field
    sampler = Sampler(field.geometry, "cell", data, space.value_shape)
    side = field.sorted_cells.select(cells)
    return lambda degree: sampler.on_straight(side, field.dim, degree, field.degree)


def _checked(
    x: npt.ArrayLike, derivative: Sequence[int] | None, dim: int
) -> tuple[np.ndarray, tuple[int, ...]]:
    if derivative is not None and np.shape(derivative) == (3,) and not any(derivative[dim:]):
        derivative = derivative[:dim]
    return checked_points(x, dim), evaluation.checked_derivative(derivative, dim)
