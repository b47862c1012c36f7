"""What the problems take."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import dolfinx.fem
import ufl

from .._conditions.conditions import Condition
from .._spaces.space import FunctionSpace

Space: TypeAlias = FunctionSpace | dolfinx.fem.FunctionSpace
#: One form, or one for each block with None for empty ones.
Linear: TypeAlias = ufl.BaseForm | Sequence[ufl.BaseForm | None]
Bilinear: TypeAlias = ufl.BaseForm | Sequence[Sequence[ufl.BaseForm | None]]
Functions: TypeAlias = dolfinx.fem.Function | Sequence[dolfinx.fem.Function]
Conditions: TypeAlias = Sequence[Condition | dolfinx.fem.DirichletBC] | None
PetscOptions: TypeAlias = Mapping[str, str | float | bool | None] | None
