"""Whole curves of time against error, for basix-cm and for NGSolve."""

from collections.abc import Callable, Iterator

import numpy as np
from bench import Bench, require
from harness import DOCS, Figures
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from phrases import Row, duration, ratio

#: L2 errors on the clamped cube with C^1-P9, from tests/reference.json.
KNOWN_ERRORS = {1: 2.01052e-1, 2: 1.44342e-4, 4: 5.53946e-7}
#: The n and the degree. NGSolve has hexahedra, since its tetrahedra are slower at each error.
OUR_CUBES = ((1, 9), (2, 9), (4, 9), (2, 10), (2, 11), (2, 12), (2, 13), (3, 11), (2, 15))
NGSOLVE_CUBES = ((1, 6), (2, 5), (1, 8), (2, 7), (1, 10), (2, 9), (1, 12))
#: The block's compliance, from C^1-P9 on 8,475 cells.
COMPLIANCE = 13.9572
#: The size of the cells, the points on the hole, and CG's tolerance in the energy norm. Stopping
#: early lowers the compliance, as a coarse mesh does, so the two errors cannot cancel.
OUR_BLOCKS = ((2, 8, 0.1), (2, 8, 0.01), (1, 7, 0.02), (0.6, 4, 0.01))
#: Quadratic cells change the compliance by far less than the mesh does.
BEST_SETTINGS = {"geometry": 2, "method": "iterative", "refine": False}
#: The size, the degree and the penalty. A smaller penalty than 3 is not safely stable.
NGSOLVE_BLOCKS = ((1, 4, 3), (0.5, 4, 3), (0.5, 5, 3), (0.5, 6, 3), (0.5, 7, 4))


class Curve:
    """The runs that no other beats in both time and error, joined by powers."""

    def __init__(self, name: str, runs: list[Figures]) -> None:
        self.name, self.runs, front = name, runs, []
        for run in sorted(runs, key=lambda run: run["seconds"]):
            if not front or run["error"] < front[-1][0]:
                front.append((run["error"], run["seconds"]))
        self.errors, self.seconds = np.array(front[::-1]).T

    def time_to(self, error: float) -> float:
        """For a larger error than any run has, that of the fastest."""
        require(error >= self.errors[0], f"{self.name} does not reach an error of {error:g}")
        return float(np.exp(np.interp(np.log(error), np.log(self.errors), np.log(self.seconds))))


def _compared(name: str, ours: Curve, peer: Curve, errors: tuple[float, ...]) -> Iterator[Row]:
    for error in errors:
        mine, theirs = ours.time_to(error), peer.time_to(error)
        yield f"{name} of {error:g}", duration(mine), duration(theirs), ratio(theirs / mine)
    corners = [e for e in (*errors, *ours.errors, *peer.errors) if errors[-1] <= e <= errors[0]]
    gains = [peer.time_to(error) / ours.time_to(error) for error in corners]
    span = f"from {ratio(min(gains))} to {ratio(max(gains))}"
    yield f"{name} from {errors[0]:g} to {errors[-1]:g}", "", "", span


def _repeats(is_short: bool) -> int:
    return 5 if is_short else 1


def cubes(bench: Bench) -> tuple[Curve, Curve]:
    ours = [bench("ours.solve", _repeats(n * p < 30), dim=3, n=n, degree=p) for n, p in OUR_CUBES]
    for (n, degree), run in zip(OUR_CUBES, ours, strict=True):
        if degree == 9:
            require(abs(run["l2"] / KNOWN_ERRORS[n] - 1) < 5e-3, f"the L2 error for n = {n} is off")
    theirs = [
        bench("ngsolve_peer.cube", _repeats(n * p < 15), n=n, degree=p, hexahedra=True, penalty=4)
        for n, p in NGSOLVE_CUBES
    ]
    return _pair(ours, theirs, lambda run: run["energy"])


def _blocks(bench: Bench) -> tuple[Curve, Curve]:
    def ours_on(h: float, n: int, rtol: float) -> Figures:
        rough = {"ksp_rtol": rtol, "ksp_norm_type": "natural"}
        options = {"size": h, "circle_points": n, "petsc_options": rough, **BEST_SETTINGS}
        return bench("solid.block", 2 if h >= 1 else 1, **options)

    ours = [ours_on(*each) for each in OUR_BLOCKS]
    theirs = [
        bench("ngsolve_peer.block", 2 if p < 7 else 1, size=h, degree=p, penalty=c)
        for h, p, c in NGSOLVE_BLOCKS
    ]
    return _pair(ours, theirs, lambda run: abs(run["value"] / COMPLIANCE - 1))


def _pair(
    ours: list[Figures], theirs: list[Figures], error: Callable[[Figures], float]
) -> tuple[Curve, Curve]:
    return tuple(
        Curve(name, [run | {"error": error(run)} for run in runs])
        for name, runs in (("basix-cm", ours), ("NGSolve", theirs))
    )


def curves(bench: Bench) -> Iterator[Row]:
    cube, block = cubes(bench), _blocks(bench)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = ("Clamped cube", "$H^2$ error"), ("Strain-gradient block", "error of the compliance")
    for axes, pair, (title, label) in zip(
        figure.subplots(1, 2), (cube, block), titles, strict=True
    ):
        for curve, style in zip(pair, ("C0o", "C1s"), strict=True):
            axes.loglog(curve.seconds, curve.errors, style + "-", label=curve.name)
            points = ([run[key] for run in curve.runs] for key in ("seconds", "error"))
            axes.loglog(*points, style, fillstyle="none")
        axes.set(title=title, xlabel="seconds, one thread", ylabel=label)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3, which="both")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(DOCS / "images" / "error_against_time.png", dpi=110)
    yield from _compared("Cube, to an H² error", *cube, (1e-1, 1e-2, 1e-3, 1e-4, 1e-5))
    yield from _compared("Block, to a relative error", *block, (1e-2, 4e-3, 2e-3))
