"""What the problems take."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import dolfinx.fem

from .._conditions.conditions import Condition
from .._forms.blocks import Bilinear, Linear, Space

__all__ = ["Bilinear", "Conditions", "Functions", "Linear", "PetscOptions", "Space"]

Functions: TypeAlias = dolfinx.fem.Function | Sequence[dolfinx.fem.Function]
Conditions: TypeAlias = Sequence[Condition | dolfinx.fem.DirichletBC] | None
PetscOptions: TypeAlias = Mapping[str, str | float | bool | None] | None
