"""`make bench`: basix-cm beside its peers. Writes docs/benchmark.md and its plot."""

import argparse
from collections.abc import Iterator

from harness import DOCS, machine, megabytes, run, table
from matplotlib.figure import Figure

Figures = dict[str, float]
#: A measure, our figure, what it is compared with, the result, the target, and whether it is met.
Row = tuple[str, str, str, str, str, bool]

#: L2 errors on the clamped cube, from tests/reference.json.
KNOWN_ERRORS = {1: 2.01052e-1, 2: 1.44342e-4, 4: 5.53946e-7, 8: 7.27e-10}
#: Of the penalties 0.5, 1, 2 and 4, this gives the smallest H2 error at degrees 3 and 6.
PENALTY = 1
PENALTY_RUNS = {3: (4, 8, 12), 6: (2, 3, 4, 5), 9: (1, 2)}
SLOW_PENALTY_RUNS = {3: (16,), 6: (6,), 9: (3,)}

PAGE = """# Benchmark

`make bench` writes this page from one run; [performance.md](performance.md) has the method.
Machine: {machine}, one thread per process.

{table}
![Error against time](images/error_against_time.png)
"""


def require(condition: bool, what: str) -> None:
    if not condition:
        raise SystemExit(f"The benchmark got a wrong result: {what}.")


def took(figures: Figures, key: str = "seconds") -> str:
    return f"{figures[key]:.3g} s, {megabytes(figures)}"


def assembly_rows() -> Iterator[Row]:
    p9, p17, p5 = (
        run("ours.assembly", repeats, dim=dim, n=n, smoothness=m)
        for repeats, dim, n, m in ((7, 3, 6, 1), (2, 3, 2, 2), (3, 2, 224, 1))
    )
    require(max(r["check"] for r in (p9, p17, p5)) < 1e-5, "a polynomial's energy is off")
    ffcx = run("stock.assembly", 3, dim=3, n=6, family="DG", degree=9)
    ours, theirs, large = (1e3 * r["seconds"] / r["cells"] for r in (p9, ffcx, p17))
    yield (
        "3D C^1-P9, space and Hessian matrix, per cell",
        f"{ours:.2f} ms, {megabytes(p9)}",
        f"FFCx on DG9: {theirs:.1f} ms, {megabytes(ffcx)}",
        f"{theirs / ours:.1f} times faster",
        "35 times",
        theirs / ours >= 35,
    )
    yield (
        "3D C^2-P17, space and matrix, per cell",
        f"{large:.0f} ms, {megabytes(p17)}",
        "our C^1-P9 cell",
        f"{large / ours:.0f} times the time",
        "under 150",
        large / ours < 150,
    )
    stock = run("stock.assembly", 3, dim=2, n=224, family="Lagrange", degree=5)
    ratio = p5["seconds"] / stock["seconds"]
    measure = f"2D Argyris, {p5['cells']:,} cells, space and Hessian matrix"
    yield (
        measure,
        took(p5),
        f"Lagrange P5: {took(stock)}",
        f"{ratio:.2f} times the time",
        "under 2",
        ratio < 2,
    )


def fealpy_rows(python: str) -> Iterator[Row]:
    ours, peer = run("ours.system", 3, n=4), run("fealpy_peer.system", 2, python=python, n=4)
    require(ours["unknowns"] == peer["unknowns"], "FEALPy has other free DOFs")
    speed, memory = (peer[key] / ours[key] for key in ("seconds", "bytes"))
    yield (
        "Cube n = 4: space, matrix, load and conditions",
        took(ours),
        f"FEALPy 3.4.0: {took(peer)}",
        f"{speed:.0f} times faster, 1/{memory:.0f} of the memory",
        "20 times, 1/5",
        speed >= 20 and memory >= 5,
    )


def accuracy_rows(iterative: dict[int, Figures], slow: bool) -> Iterator[Row]:
    ours = {n: run("ours.solve", 3, dim=3, n=n) for n in (1, 2, 3, 4)}
    ours |= {n: iterative[n] for n in (6, 8, 10, 12)}
    for n, error in KNOWN_ERRORS.items():
        require(abs(ours[n]["l2"] / error - 1) < 5e-3, f"the L2 error for n = {n} is off")
    curves = {"basix-cm, $C^1$-$P_9$": list(ours.values())}
    for degree, sizes in PENALTY_RUNS.items():
        curves[f"interior penalty, $P_{degree}$"] = [
            run("stock.interior_penalty", n=n, degree=degree, penalty=PENALTY) | {"degree": degree}
            for n in sizes + SLOW_PENALTY_RUNS[degree] * slow
        ]
    plot(curves)
    first, *others = curves.values()
    best, peer = (
        min((r for r in runs if r["energy"] <= 1e-2), key=lambda r: r["seconds"])
        for runs in (first, [r for curve in others for r in curve])
    )
    speed = peer["seconds"] / best["seconds"]
    yield (
        "Time to an H² error of 1e-2 on the clamped cube",
        f"{took(best)}, error {best['energy']:.1e}",
        f"interior penalty P{peer['degree']}: {took(peer)}, error {peer['energy']:.1e}",
        f"{speed:.0f} times faster",
        "25 times",
        speed >= 25,
    )
    refined, plain = (run("ours.solve", dim=2, n=32, smoothness=2, refine=r) for r in (True, False))
    yield (
        "2D C^2-P9 triharmonic, n = 32",
        took(refined),
        f"without refinement: L² error {plain['l2']:.0e}",
        f"L² error {refined['l2']:.0e}",
        "below 1e-12",
        refined["l2"] < 1e-12,
    )


def plot(curves: dict[str, list[Figures]]) -> None:
    figure = Figure(figsize=(6, 4))
    axes = figure.add_subplot(xlabel="seconds, one thread", ylabel="$H^2$ error")
    for (label, runs), marker in zip(curves.items(), "os^D", strict=True):
        axes.loglog(
            [r["seconds"] for r in runs], [r["energy"] for r in runs], marker=marker, label=label
        )
    axes.set_title("Clamped cube: space, assembly and solve")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(DOCS / "images" / "error_against_time.png", dpi=110, bbox_inches="tight")


def iteration_rows(cube: dict[int, Figures]) -> Iterator[Row]:
    counts = [r["iterations"] for r in cube.values()]
    other = [
        run("ours.solve", dim=3, n=8, kind=k, method="iterative") for k in ("perturbed", "gmsh")
    ]
    yield (
        f"CG iterations, rtol 1e-10, cube n = {', '.join(map(str, cube))}",
        ", ".join(map(str, counts)),
        f"n = 8 perturbed: {other[0]['iterations']}; "
        f"Gmsh, {other[1]['dofs']:,} DOFs: {other[1]['iterations']}",
        f"at most {max(counts)}",
        "at most 130, not growing",
        max(counts) <= 130 and counts[-1] <= 1.05 * counts[1],
    )
    for name, factor in (("Cholesky", "cholesky"), ("LU", "lu")):
        options = {"pc_type": factor, "pc_factor_mat_solver_type": "mumps"}
        direct = run("ours.solve", dim=3, n=8, method="direct", petsc_options=options)
        require(
            all(abs(cube[8][e] / direct[e] - 1) < 5e-3 for e in ("l2", "energy")),
            "CG and MUMPS differ",
        )
        speed = direct["solver"] / cube[8]["solver"]
        yield (
            f"Cube n = 8 ({direct['dofs']:,} DOFs), linear solve",
            f"{took(cube[8], 'solver')}, L² error {cube[8]['l2']:.2e}",
            f"MUMPS {name}: {took(direct, 'solver')}, {direct['l2']:.2e}",
            f"{speed:.1f} times faster",
            "3 times",
            speed >= 3,
        )


def scaling_rows(cube: dict[int, Figures]) -> Iterator[Row]:
    large, small = cube[12], cube[6]
    time, memory = (
        large[k] / large["dofs"] / (small[k] / small["dofs"]) for k in ("seconds", "bytes")
    )
    yield (
        f"Cube n = 12 ({large['dofs']:,} DOFs), whole problem",
        f"{took(large)}, L² error {large['l2']:.0e}",
        f"n = 6 ({small['dofs']:,} DOFs): {took(small)}",
        f"per DOF {time:.2f} times the time, {memory:.2f} times the memory",
        "under 12 GB, 1.5 times",
        large["bytes"] < 12e9 and max(time, memory) <= 1.5,
    )
    two = run("ours.solve", 2, ranks=2, dim=3, n=8, method="iterative")
    require(abs(two["l2"] / cube[8]["l2"] - 1) < 5e-3, "two ranks and one differ")
    speed = cube[8]["seconds"] / two["seconds"]
    yield (
        "Cube n = 8 on 2 ranks, whole problem",
        f"{took(two)} a rank",
        f"1 rank: {took(cube[8])}",
        f"{speed:.2f} times faster",
        "1.6 times",
        speed >= 1.6,
    )


def core_rows() -> Iterator[Row]:
    for dim, m in ((4, 4), (5, 1)):
        r = run("core.index_sets", dim=dim, smoothness=m)
        measure = f"Index sets of {dim}D C^{m}-P{2**dim * m + 1} ({r['indices']:,} indices)"
        yield measure, took(r), "", "", "2 s, 500 MB", r["seconds"] < 2 and r["bytes"] < 5e8
    r = run("core.nodal_basis", dim=4, degree=17, smoothness=1)
    yield (
        "`NodalBasis` of 4D C^1-P17, with gradients at 100 points",
        took(r),
        "",
        "",
        "10 s",
        r["seconds"] < 10,
    )
    r = run("ours.demo")
    yield (
        "The biharmonic demo",
        took(r),
        "",
        "",
        "60 s, 2 GB",
        r["seconds"] < 60 and r["bytes"] < 2e9,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fealpy", required=True, help="a Python that has FEALPy 3.4.0")
    parser.add_argument("--slow", action="store_true", help="add the slowest interior penalty runs")
    options = parser.parse_args()
    rows = [*assembly_rows(), *fealpy_rows(options.fealpy)]
    cube = {
        n: run("ours.solve", 1 + (n <= 8), dim=3, n=n, method="iterative")
        for n in (4, 6, 8, 10, 12)
    }
    rows += [
        *accuracy_rows(cube, options.slow),
        *iteration_rows(cube),
        *scaling_rows(cube),
        *core_rows(),
    ]
    header = ["Measure", "basix-cm", "Compared with", "Result", "Target", "Met"]
    text = table(header, [(*row[:-1], "yes" if row[-1] else "**no**") for row in rows])
    (DOCS / "benchmark.md").write_text(PAGE.format(machine=machine(), table=text))
    print(text)


if __name__ == "__main__":
    main()
