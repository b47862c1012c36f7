"""Dörfler's marking: the fewest cells that hold a given share of the squared error."""

from mpi4py import MPI

import numpy as np

#: Indicators this close count as equal, so that rounding does not choose among symmetric cells.
_TIE = 1e-6


def mark(comm: MPI.Comm, indicators: np.ndarray, fraction: float) -> np.ndarray:
    """The owned cells to refine. Cells that tie with a marked one are marked too. Collective."""
    pieces, threshold = comm.gather(indicators), 0.0
    if pieces is not None and fraction < 1:
        falling = np.sort(np.concatenate(pieces))[::-1]
        if falling[0] > 0:
            sums = np.cumsum((falling / falling[0]) ** 2)
            threshold = falling[np.searchsorted(sums, (1 - 1e-12) * fraction * sums[-1])]
    return np.flatnonzero(indicators >= (1 - _TIE) * comm.bcast(threshold))
