"""Values of the user's data at the points of a rule: numbers, callables and UFL expressions."""

from functools import partial
from typing import Any, NoReturn

import numpy as np
import ufl

from ..._simplex.evaluation import real_array
from .._base.geometry import Geometry, Side, require_unmoved
from .._base.parallel import collective_errors
from .batch import Batch, batches
from .expansion import PLAIN, Expander, lower
from .graph import Program
from .rules import Rule
from .terminals import Inputs


class Sampler:
    """Reads data of a given value shape, anew at each call."""

    def __init__(self, geometry: Geometry, kind: str, data: Any, shape: tuple[int, ...]) -> None:
        if isinstance(data, list | tuple) and any(isinstance(d, ufl.core.expr.Expr) for d in data):
            data = ufl.as_tensor(data)
        self._inputs, self._data, self._shape = Inputs(geometry), data, shape
        self._components = int(np.prod(shape))
        self._program = None
        if isinstance(data, ufl.core.expr.Expr):
            if data.ufl_shape != shape or data.ufl_free_indices:
                raise ValueError(
                    f"The data has shape {data.ufl_shape}, but the space needs {shape}."
                )
            expander = Expander(
                self._inputs.graph, partial(self._inputs.expand, kind, _no_argument)
            )
            data = lower(data)
            self._program = Program(
                expander.expand(data, c).get(PLAIN, 0.0) for c in np.ndindex(shape)
            )
        elif not callable(data):
            with collective_errors(geometry.comm):
                self._numbers()

    @property
    def is_zero(self) -> bool:
        """Whether the data is a plain zero at present."""
        return not (self._program or callable(self._data) or np.any(self._data))

    def __call__(self, side: Side, rule: Rule) -> np.ndarray:
        """Values (component, cell, point). Collective."""
        require_unmoved(self._inputs.geometries)
        self._inputs.refresh()
        values = np.empty((self._components, len(side.cells), len(rule.points)))
        with collective_errors(self._inputs.geometry.comm):
            if self._program:
                self._run(self._program, side, rule, values)
            elif callable(self._data):
                values[:] = self._call(Batch(self._inputs, [side], rule)).reshape(values.shape)
            else:
                values[:] = self._numbers().reshape(-1, 1, 1)
            real_array("The data", values)
        return values

    def _run(self, program: Program, side: Side, rule: Rule, values: np.ndarray) -> None:
        size = 1 + 10**6 // len(rule.points)
        for number, batch in enumerate(batches(self._inputs, [side], rule, size)):
            for rows, outputs in batch.pieces(program):
                for component, output in zip(values, outputs, strict=True):
                    component[number * size : (number + 1) * size][rows] = output

    def _call(self, batch: Batch) -> np.ndarray:
        # One call on every rank, so that the callable may itself be collective.
        x = np.zeros((3, batch.size * len(batch.rule.points)))
        x[: batch.rule.dim] = batch.coordinates().reshape(batch.rule.dim, x.shape[1])
        values, expected = real_array("The data", self._data(x)), (*self._shape, x.shape[1])
        if values.shape not in (expected, (self._components, x.shape[1]), ()):
            raise ValueError(
                f"For x of shape {x.shape} the callable must return shape {expected}, "
                f"not {values.shape}."
            )
        return values if values.shape else np.full(expected, values)

    def _numbers(self) -> np.ndarray:
        values = real_array("Data that is no UFL expression or callable", self._data)
        if values.shape not in ((), self._shape):
            raise ValueError(
                f"The data has shape {values.shape}, but the space needs {self._shape}."
            )
        return values


def _no_argument(argument: Any) -> NoReturn:
    raise ValueError("Data cannot hold a test or trial function; use a Function.")
