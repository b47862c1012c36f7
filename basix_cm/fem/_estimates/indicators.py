"""The error of a solution, cell by cell."""

from collections.abc import Sequence

import dolfinx.fem

from .._conditions.constraint import Constraint
from .._forms.form import Form


def indicators(
    constraints: Sequence[Constraint],
    functions: list[dolfinx.fem.Function],
    operator: Form,
    others: list[tuple[float, Form]],
) -> dolfinx.fem.Function:
    raise NotImplementedError("Error estimates are not available yet.")
