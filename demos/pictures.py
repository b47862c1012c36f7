"""Pictures for the demos. They are written to output/, from rank 0."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)
ON_RANK_0 = MPI.COMM_WORLD.rank == 0


def report(line: str) -> None:
    if ON_RANK_0:
        print(line, flush=True)


def save(figure: Figure, name: str) -> None:
    if ON_RANK_0:
        figure.savefig(OUTPUT / name, dpi=110, bbox_inches="tight")
        report(f"Wrote {OUTPUT / name}")


def contours(
    name: str,
    fields: dict[str, Callable[[np.ndarray], np.ndarray]],
    place: Callable[[np.ndarray, np.ndarray], tuple] = lambda s, t: (s, t),
    levels: int | list[float] = 15,
) -> None:
    """Draw functions of plane points (point, 2), on the unit square as `place` maps it."""
    x, y = place(*np.meshgrid(*[np.linspace(0, 1, 121)] * 2))
    points = np.column_stack([x.ravel(), y.ravel()])
    figure = Figure(figsize=(3.8 * len(fields), 3.3), layout="constrained")
    for number, (title, field) in enumerate(fields.items(), start=1):
        # Evaluation is collective, but only rank 0 needs values.
        values = field(points if ON_RANK_0 else points[:0])
        if ON_RANK_0:
            axes = figure.add_subplot(1, len(fields), number, aspect="equal", title=title)
            norm = None if isinstance(levels, int) else BoundaryNorm(levels, 256)
            figure.colorbar(axes.contourf(x, y, values.reshape(x.shape), levels, norm=norm))
    save(figure, name)
