"""PETSc options that belong to one problem and leave no trace in the global database."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from petsc4py import PETSc

_numbers = count()


class Options:
    def __init__(self, given: Mapping[str, Any] | None, prefix: str | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError('petsc_options must be a dict, such as {"ksp_rtol": 1e-12}.')
        self.given = {key.lstrip("-"): value for key, value in (given or {}).items()}
        self.prefix = f"basix_cm_{next(_numbers)}_" if prefix is None else prefix
        self._unused = set(self.given)

    @contextmanager
    def visible(self, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Show them to PETSc, which reads some only when it factorises or solves."""
        database = PETSc.Options(self.prefix)
        merged = {**(defaults or {}), **self.given}
        before = {key: database.getString(key) for key in merged if database.hasName(key)}
        for key, value in merged.items():
            if key in self.given or key not in before:
                database[key] = value
        try:
            yield
        finally:
            self._unused = {key for key in self._unused if not database.used(self.prefix + key)}
            for key in merged:
                del database[key]
            for key, value in before.items():
                database[key] = value

    def report_unused(self) -> None:
        if self._unused:
            warnings.warn(f"PETSc did not use the options {sorted(self._unused)}.", stacklevel=4)
        self._unused = set()
