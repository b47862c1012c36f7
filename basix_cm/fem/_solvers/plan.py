"""The choice between the direct and the iterative method."""

from math import inf
from typing import Literal, NamedTuple

from .._assembly.matrix_free import suits_matrix_free
from .._spaces.fields import SmoothField
from .components import is_solid
from .operator import Operator
from .options import Options

_METHODS = ("auto", "direct", "iterative")
#: In 3D the iterative method is the faster one from about this many times a cell's DOFs on: from
#: half as many on uniform meshes, and from half as many again on those of Gmsh. Newton's method
#: and eigenvalues solve many times with each factorisation, which makes that pay for longer.
_ITERATE_FROM = {"linear": 90, "nonlinear": 200, "eigen": 170}
#: In 2D the coarse problem is most of the whole. From so many unknowns on, one solve with a scalar
#: C^1 space takes as long as the direct one, and less memory.
_ITERATE_IN_2D_FROM = 300_000
#: There a factorisation costs about so many iterations.
_PATIENCE_IN_2D = 60
#: The same two for a solid that needs no matrix, the first in multiples of a cell's DOFs.
_ITERATE_SOLID_FROM, _PATIENCE_FOR_SOLID = 30, 100


class Plan(NamedTuple):
    iterative: bool
    #: Whether the direct method takes over if the iterative one fails, or runs out of patience.
    may_fall_back: bool = False
    #: Of one solve.
    max_iterations: int = 1000
    #: After so many iterations with one matrix, its next solve is direct.
    patience: float = inf
    #: Whether to store no matrix, if the preconditioner needs none.
    matrix_free: bool = False


DIRECT = Plan(iterative=False)


def choose(
    kind: Literal["linear", "nonlinear", "eigen"], operator: Operator, method: str, options: Options
) -> Plan:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    fields, total = operator.form.fields[0], operator.unknowns.total
    smooth = [field for field in fields if isinstance(field, SmoothField)]
    if method == "direct":
        return DIRECT
    # Newton's method keeps old matrices, and eigenvalues take very many products.
    free = kind == "linear" and is_solid(operator.form) and suits_matrix_free(operator.form)
    if method == "iterative":
        if not smooth:
            raise ValueError('The iterative method needs a space of basix_cm. Use method="direct".')
        return Plan(iterative=True, max_iterations=3000, matrix_free=free)
    # Such options are written for PETSc's own solvers, which start from the direct method.
    keys = ("ksp_type", "pc_", "mat_", "eps_type", "eps_ncv", "eps_mpd")
    if not smooth or any(key.startswith(keys) for key in options.in_force()):
        return DIRECT
    field, size = smooth[0], max(220, *(field.polynomials_per_cell for field in smooth))
    if field.dim == 3 and total >= _ITERATE_FROM[kind] * size:
        return Plan(iterative=True, may_fall_back=True, matrix_free=free)
    if free and total >= _ITERATE_SOLID_FROM * size:
        return _on_trial(_PATIENCE_FOR_SOLID, matrix_free=True)
    plate = (field.dim, field.smoothness, field.components, len(fields)) == (2, 1, 1, 1)
    if kind == "linear" and plate and total >= _ITERATE_IN_2D_FROM:
        return _on_trial(_PATIENCE_IN_2D)
    return DIRECT


def _on_trial(patience: int, matrix_free: bool = False) -> Plan:
    """The iterative method, until it has cost as much as a factorisation."""
    return Plan(True, True, 2 * patience, patience, matrix_free)
