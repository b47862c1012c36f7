"""The functions that problems fill: one, or a list with one for each block."""

from typing import Any

import dolfinx.fem
import numpy as np

from .._function import Function
from .._spaces.space import FunctionSpace


def new_functions(spaces: list[Any]) -> list[Any]:
    return [(Function if isinstance(V, FunctionSpace) else dolfinx.fem.Function)(V) for V in spaces]


def listed(u: Any) -> list[Any]:
    functions = list(u) if isinstance(u, list | tuple) else [u]
    if not functions or not all(isinstance(f, dolfinx.fem.Function) for f in functions):
        raise TypeError("u must be a Function, or a list with one Function for each block.")
    if any(f.x.array.dtype != np.float64 for f in functions):
        raise TypeError(
            "u must be real and in double precision; complex numbers are not supported."
        )
    return functions


def check_spaces(functions: list[Any], spaces: list[Any]) -> None:
    if [id(f.function_space) for f in functions] != list(map(id, spaces)):
        raise ValueError("u must have one Function for each block, on the test function's space.")


def assign(functions: list[Any], arrays: list[np.ndarray]) -> None:
    for function, array in zip(functions, arrays, strict=True):
        function.x.array[:] = array
