"""What cell matrices are added to, whatever the layout of its entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

import numpy as np

from .._base.parallel import anywhere
from .._forms.kept import Store
from .history import History
from .unknowns import Unknowns

#: Adds the matrices (cell, row, column) of some cells of a batch.
Insertion = Callable[[slice, np.ndarray], None]


class Storage(ABC):
    #: This rank's entries.
    values: list[np.ndarray]

    def __init__(self, rows: Unknowns, columns: Unknowns) -> None:
        self.rows, self.columns = rows, columns
        self._is_zero, self._store, self.history = True, Store(), History()
        self._saved: list[np.ndarray] | None = None
        self._has_room: bool | None = None

    def restore(self) -> bool:
        """Start from what `save` kept, if that still holds, and say so; or else from zero."""
        self._store.begin_sweep()
        if not self._is_zero:
            self._clear()
        self._is_zero = False
        if not self.history.same_split:
            self._saved = None
        for values, saved in zip(self.values, self._saved or (), strict=False):
            values[:] = saved
        return self._saved is not None

    def save(self) -> None:
        """Keep the present entries, if all ranks have room. Collective."""
        if self._has_room is None:
            size = sum(values.nbytes for values in self.values)
            self._has_room = not anywhere(self.rows.comm, not self._store.reserve(size))
        if self._has_room:
            self._saved = [values.copy() for values in self.values]

    @abstractmethod
    def insertion(
        self,
        name: Hashable,
        rows: np.ndarray,
        row_runs: np.ndarray,
        columns: np.ndarray,
        column_runs: np.ndarray,
    ) -> Insertion:
        """The insertion for one batch.

        Args:
            name: What tells these rows and columns from all others.
            rows: Unknowns (cell, dof), or -1.
            row_runs: Where each node begins among a cell's DOFs.
            columns: As `rows`.
            column_runs: As `row_runs`.
        """

    @abstractmethod
    def finish(self) -> None:
        """Complete the sums. Collective."""

    @abstractmethod
    def _clear(self) -> None: ...
