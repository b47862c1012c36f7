"""Any UFL expression as a stock function."""

import dolfinx.fem
import numpy as np
from ufl.core.expr import Expr

from ..._combinatorics.family import element_parameters, whole_number
from ..._simplex.evaluation import real_array
from ..._simplex.limits import check_size
from .._base.parallel import collective_errors, one_thread_per_rank
from .._base.shapes import barycentric
from .expression import Expression

#: By dimension, the highest default degree, unless a function in the expression has a higher one.
_HIGHEST = {1: 20, 2: 12, 3: 6}


@one_thread_per_rank()
def to_lagrange(expression: Expr, degree: int | None = None) -> dolfinx.fem.Function:
    """Interpolate an expression into a stock discontinuous Lagrange space. Collective.

    This is how moments, shear forces and stresses get to DOLFINx's writers. Nothing is compiled,
    and where the expression jumps, each cell keeps its own values.

    Args:
        expression: A UFL expression of any shape, with smooth or stock functions in it.
        degree: By default the expression's own, which is exact for derivatives on straight cells.

    Example:
        >>> moments = to_lagrange(-stiffness * grad(grad(uh)))
    """
    values = Expression(expression)
    geometry = values.geometry
    if degree is None:
        own = min(values.degree, max(_HIGHEST[geometry.dim], values.element_degree))
        # A writer draws the cells through the function's nodes.
        degree = max(own, geometry.degree if geometry.has_curves else 1)
    check_size(element_parameters(geometry.dim, max(whole_number("degree", degree), 1), 0))
    space = dolfinx.fem.functionspace(geometry.mesh, ("DG", degree, values.shape or None))
    result = dolfinx.fem.Function(space, name=getattr(expression, "name", None))
    nodes, array = barycentric(space.element.interpolation_points), result.x.array
    with collective_errors(geometry.comm):
        found = values(geometry.whole_cells(np.arange(len(geometry.vertices))), nodes)
        real_array("The expression, at the nodes of the Lagrange space,", found)
    array.reshape(-1, len(found))[space.dofmap.list] = np.moveaxis(found, 0, 2)
    return result
