"""One run of the benchmark: its peers, and the figures that it has saved so far."""

import io
import json
import re
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import HERE, Figures, run

#: The earlier version that is measured beside this one.
COMMIT = "bd58341"
SAVED = HERE.parent / "output" / "benchmark"


@dataclass
class Bench:
    #: The Python of each peer that has an environment of its own, by module.
    pythons: dict[str, str]
    slow: bool

    def __call__(self, case: str, repeats: int = 1, **arguments: object) -> Figures:
        """A case's figures, from its file if it has one. `old=True` runs it on COMMIT."""
        words = (f"{key}={value}" for key, value in sorted(arguments.items()))
        path = SAVED / (re.sub(r"[^\w.=-]+", "_", "-".join([case, *words])) + ".json")
        if not path.exists():
            python = self.pythons.get(case.split(".")[0], sys.executable)
            package = self._old_package if arguments.pop("old", False) else HERE.parent
            figures = run(case, repeats, python=python, package=package, **arguments)
            SAVED.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(figures))
        return json.loads(path.read_text())

    @cached_property
    def _old_package(self) -> Path:
        self._folder = TemporaryDirectory()
        archive = subprocess.check_output(["git", "archive", COMMIT, "basix_cm"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(self._folder.name, filter="data")
        folder = Path(self._folder.name)
        imported = Path(str(run("ours.package", package=folder)["path"]))
        require(imported.is_relative_to(folder), f"{imported} was imported in place of {COMMIT}")
        return folder


def require(condition: bool, what: str) -> None:
    if not condition:
        raise RuntimeError(f"The benchmark got a wrong result: {what}.")
