"""Which integrals of a form have the same data from one assembly to the next."""

import numpy as np

from .._forms.form import Form
from .._forms.integrals import Integral

#: An integral that has changed so often is expected to change again.
_CHANGES = 2


class History:
    """Compares the data itself, since any of it may be written in place.

    Attributes:
        same_split: Whether the last split found the same steady integrals as the one before.
    """

    def __init__(self) -> None:
        self.same_split = False
        self._form: Form | None = None
        self._inputs: list[list[np.ndarray]] = []
        self._changes = self._steady = np.zeros(0, dtype=int)

    def split(self, form: Form) -> tuple[list[Integral], list[Integral]]:
        """The integrals whose sum is worth keeping, and the others. Collective."""
        if len(form.integrals) < 2:
            self.same_split, self._form = False, None
            return [], form.integrals
        now = [integral.inputs() for integral in form.integrals]
        steady = np.zeros(len(now), dtype=bool)
        if form is self._form:
            pairs = zip(self._inputs, now, strict=True)
            differ = np.array([not all(map(np.array_equal, *pair)) for pair in pairs], dtype=int)
            changed = form.comm.allreduce(differ) > 0
            self._changes = self._changes + changed
            steady = ~changed & (self._changes < _CHANGES)
        else:
            self._form, self._changes = form, np.zeros(len(now), dtype=int)
        self.same_split = bool(steady.any()) and np.array_equal(steady, self._steady)
        self._steady = steady
        distinct = {id(array): array for arrays in now for array in arrays}
        copies = {key: array.copy() for key, array in distinct.items()}
        self._inputs = [[copies[id(array)] for array in arrays] for arrays in now]
        flagged = list(zip(form.integrals, steady, strict=True))
        return [i for i, flag in flagged if flag], [i for i, flag in flagged if not flag]
