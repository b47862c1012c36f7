"""Progress of long work: on a terminal, from rank 0, and silent otherwise."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

#: The seconds before a bar appears, so that quick work shows none.
_DELAY = 3.0


class _Bar(tqdm):
    # tqdm's monitor would leave a thread running in the user's process.
    monitor_interval = 0


#: Making a bar takes as long as a small assembly.
_SILENT = _Bar(disable=True)


def _wanted() -> bool:
    # mpiexec hides the terminal behind a pipe, so the variable can overrule.
    setting = os.environ.get("BASIX_CM_PROGRESS", "")
    if not (setting != "0" if setting else sys.stderr is not None and sys.stderr.isatty()):
        return False
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0


def progress(label: str, total: int | None = None, unit: str = " cells") -> tqdm:
    """A bar that appears once the work has taken a few seconds."""
    if not _wanted():
        return _SILENT
    return _Bar(desc=label, miniters=1, total=total, unit=unit, delay=_DELAY, leave=False)


@contextmanager
def announce(label: str, long: bool) -> Iterator[None]:
    """Name one blocking call while it runs, if it is expected to take long."""
    shown = long and _wanted()
    with _Bar(desc=label, bar_format="{desc} ...", leave=False) if shown else _SILENT:
        yield
