"""The rows of the benchmark's page, section by section."""

from collections.abc import Callable, Iterable, Iterator

from bench import Bench, require
from curves import COMPLIANCE, cubes, curves
from harness import Figures
from phrases import Row, cost, duration, speed, speed_and_memory, took

#: The dimension, the steps, our n and that of the reference, and the split form's n and degree.
TIME_STEPS = {
    "3D Cahn-Hilliard, C^1-P9": (3, 10, 2, 3, 4, 4),
    "2D Cahn-Hilliard, Argyris": (2, 40, 16, 32, 32, 3),
    "1D Kuramoto-Sivashinsky, Hermite": (1, 200, 64, 512, 64, 2),
}
#: The split form gets a new Jacobian after so many iterations. The last is too many in 1D.
LAGS = (15, 40, 1000)
#: The split form's (n, degree) on PFHub's square.
SPLIT_SQUARES = ((40, 3), (32, 4))
SOLVED_MANY_TIMES = {
    "cahn_hilliard": "Ten steps of 3D Cahn-Hilliard",
    "modes": "Six modes of the cube",
}
NGSOLVE_DISCS = ((0.5, 6, 8), (0.4, 5, 8), (0.3, 5, 7))


def fastest(runs: Iterable[Figures], key: str, bound: float) -> Figures:
    good = [figures for figures in runs if figures[key] <= bound]
    require(bool(good), f"no run has an error below {bound}")
    return min(good, key=lambda figures: figures["seconds"])


def agree(first: Figures, second: Figures, key: str, tolerance: float, what: str) -> None:
    require(abs(first[key] / second[key] - 1) < tolerance, f"{what} differ")


def cube(bench: Bench, n: int, **options: object) -> Figures:
    """The clamped cube by CG."""
    return bench("ours.solve", 1 + (n <= 8), dim=3, n=n, method="iterative", **options)


def time_steps(bench: Bench) -> Iterator[Row]:
    for name, (dim, steps, n, finer, their_n, degree) in TIME_STEPS.items():
        common, repeats = {"dim": dim, "steps": steps}, 1 if dim == 3 else 2
        ours = bench("transient.primal", 2, n=n, **common)
        exact = bench("transient.primal", n=finer, **common)["value"]
        newton, *lagged = (
            bench("transient.split", repeats, n=their_n, degree=degree, lag=lag, **common)
            for lag in (1, *(LAGS if dim > 1 else LAGS[:2]))
        )
        best = min(lagged, key=lambda figures: figures["seconds"])
        for method, peer in (("Newton", newton), ("lagged Jacobian", best)):
            agree(ours, peer, "value", 1e-2, "the primal and the split form")
            mine, theirs = (
                f"{duration(r['seconds'])}, {r['dofs']:,} DOFs, "
                f"error {abs(r['value'] / exact - 1):.0e}"
                for r in (ours, peer)
            )
            against = f"split P{degree}, n = {their_n}, {method}: {theirs}"
            yield f"{name}, n = {n}, mean of {steps} steps", mine, against, speed(ours, peer)


def coarsening(bench: Bench) -> Iterator[Row]:
    exact = bench("spinodal.spectral", n=192, steps=(0.1, 0.25, 0.5))
    require(abs(exact["energy 100"] / 129.88 - 1) < 1e-3, "the spectral energy is off")

    def described(run: Figures) -> str:
        errors = ", ".join(
            f"{abs(run[key] / exact[key] - 1):.2%}" for key in exact if "energy" in key
        )
        return f"{took(run)}, {run['dofs']:,} DOFs, {run['steps']} steps, errors {errors}"

    ours = bench("spinodal.primal", n=40)
    for n, degree in SPLIT_SQUARES:
        peer = bench("spinodal.split", n=n, degree=degree)
        against = f"split P{degree}, n = {n}: {described(peer)}"
        yield "Argyris, n = 40, to t = 10⁴", described(ours), against, speed(ours, peer)


def small(bench: Bench) -> Iterator[Row]:
    best = fastest([bench("ours.disc", 3, size=size) for size in (1.1, 0.8)], "error", 1e-9)
    discs = (
        bench("ngsolve_peer.disc", 3, size=h, degree=p, geometry=q) for h, p, q in NGSOLVE_DISCS
    )
    peer = fastest(discs, "error", 1e-9)
    for key, measure in (
        ("seconds", "Supported disc, centre to 1e-9"),
        ("again", "The same, a second time in the process"),
    ):
        mine, theirs = (
            f"{duration(r[key])}, {r['cells']} cells, error {r['error']:.0e}" for r in (best, peer)
        )
        yield measure, mine, f"NGSolve: {theirs}", speed(best, peer, key)
    refined, plain = (
        bench("ours.solve", dim=2, n=32, smoothness=2, refine=refine) for refine in (True, False)
    )
    mine, theirs = (f"{took(r)}, L² error {r['l2']:.0e}" for r in (refined, plain))
    yield "2D C^2-P9 triharmonic, n = 32", mine, f"`refine=False`: {theirs}", speed(refined, plain)


def size(bench: Bench) -> Iterator[Row]:
    ours, direct = cube(bench, 6), bench("ours.solve", dim=3, n=6, method="direct")
    agree(ours, direct, "l2", 5e-3, "CG and MUMPS")
    measure = f"Cube n = 6, {ours['dofs']:,} DOFs"
    yield measure, cost(ours), f"MUMPS LU: {took(direct)}", speed_and_memory(ours, direct)
    one, two = cube(bench, 8), cube(bench, 8, ranks=2)
    agree(one, two, "l2", 5e-3, "two ranks and one")
    yield "Cube n = 8 on 2 ranks", f"{took(two)} a rank", f"1 rank: {took(one)}", speed(two, one)
    block = bench("solid.block", size=0.8, circle_points=7)
    require(abs(block["value"] / COMPLIANCE - 1) < 2e-3, "the block's compliance is off")
    yield f"Block, {block['cells']} cells, {block['dofs']:,} DOFs", cost(block), "", ""


def iterations(bench: Bench) -> Iterator[Row]:
    def row(name: str, run: Figures) -> Row:
        count = f"{run['iterations']:,} iterations, {duration(run['seconds'])}"
        return f"{name}, {run['cells']:,} cells, {run['dofs']:,} DOFs", count, "", ""

    for n in (6, 8):
        yield row(f"Cube n = {n}", cube(bench, n))
    for kind, name in (("perturbed", "Perturbed cube"), ("gmsh", "Cube from Gmsh")):
        yield row(name, bench("ours.solve", dim=3, n=8, kind=kind, method="iterative"))
    yield row("Thin turned sheet from Gmsh, supported", bench("ours.hard_mesh", name="sheet"))
    yield row("C^2-P17 on a sheared, perturbed cube", bench("ours.hard_mesh", name="sheared"))
    yield row("Block, strongly curved", bench("solid.block", size=1.2, circle_points=6))
    bisected = bench("solid.block", size=0.8, circle_points=7, bisect=True)
    require(abs(bisected["value"] / COMPLIANCE - 1) < 2e-3, "the bisected block is off")
    yield row("Block, bisected at its hole", bisected)


def largest(bench: Bench) -> Iterator[Row]:
    def row(name: str, run: Figures) -> Row:
        return f"{name}, {run['dofs']:,} DOFs", cost(run), "", ""

    stock = bench("stock.interior_penalty", n=2, degree=9, penalty=1)
    ours = {"seconds": cubes(bench)[0].time_to(stock["energy"])}
    against = f"stock DOLFINx, interior penalty of degree 9: {took(stock)}"
    measure = f"Cube to an H² error of {stock['energy']:.0e}"
    yield measure, duration(ours["seconds"]), against, speed(ours, stock)
    large = cube(bench, 17)
    require(large["l2"] < 1e-9, "the L2 error of the largest cube is off")
    yield row("Cube n = 17", large)
    for case, name in SOLVED_MANY_TIMES.items():
        large, coarse = (bench(f"solvers.{case}", n=n, method="iterative") for n in (12, 6))
        agree(large, coarse, "value", 1e-5, f"the two meshes for {case}")
        yield row(f"{name}, n = 12", large)
    large, coarse = (bench("solvers.clamped", dim=2, n=n, method="auto") for n in (472, 200))
    agree(large, coarse, "value", 1e-7, "the two plates")
    yield row('"auto" on the clamped 2D box, n = 472', large)


def largest_solid(bench: Bench) -> Iterator[Row]:
    block = bench("solid.block", size=0.13, circle_points=7)
    require(abs(block["value"] / COMPLIANCE - 1) < 1e-4, "the block's compliance is off")
    yield f"Block, {block['cells']:,} cells, {block['dofs']:,} DOFs", cost(block), "", ""


def methods(bench: Bench) -> Iterator[Row]:
    def both(case: str, repeats: int = 1, **arguments: object) -> tuple[Figures, Figures]:
        ours, direct = (
            bench(f"solvers.{case}", repeats, method=method, **arguments)
            for method in ("iterative", "direct")
        )
        agree(ours, direct, "value", 1e-7, f"the two methods for {case}")
        return ours, direct

    def row(name: str, ours: Figures, direct: Figures | None = None) -> Row:
        against = (
            (f"direct: {took(direct)}", speed_and_memory(ours, direct)) if direct else ("", "")
        )
        return f"{name}, {ours['dofs']:,} DOFs", cost(ours), *against

    for case, name in SOLVED_MANY_TIMES.items():
        yield row(f"{name}, n = 6", *both(case, n=6))
    for dim, sizes in ((2, (16, 32, 64)), (3, (2, 3, 4))):
        for n in sizes[:2]:
            yield row(f"Flexoelectric, {dim}D, n = {n}", *both("flexoelectric", dim=dim, n=n))
        large = bench("solvers.flexoelectric", dim=dim, n=sizes[2], method="iterative")
        yield row(f"Flexoelectric, {dim}D, n = {sizes[2]}", large)
    for dim, n in ((2, 100), (2, 200), (3, 3), (3, 4), (3, 5)):
        ours, direct = both("clamped", 1 + (n < 200), dim=dim, n=n)
        auto = bench("solvers.clamped", 1 + (n < 200), dim=dim, n=n, method="auto")
        chosen = "direct" if auto["iterations"] == 1 else "iterative"
        # The choice costs nothing, so a second run of that method only adds noise.
        runs = {"iterative": ours, "direct": direct}
        runs[chosen] = auto = min(auto, runs[chosen], key=lambda figures: figures["seconds"])
        (other,) = runs.keys() - {chosen}
        yield (
            f'"auto" on the clamped {dim}D box, n = {n}, {auto["dofs"]:,} DOFs',
            f"{chosen}: {took(auto)}",
            f"{other}: {took(runs[other])}",
            speed(auto, runs[other]),
        )
    layered, plain = (
        bench("solvers.clamped", dim=3, n=6, method="iterative", layered=flag)
        for flag in (True, False)
    )
    yield (
        f"Cube with an interface, n = 6, {layered['dofs']:,} DOFs",
        cost(layered),
        f"without: {cost(plain)}",
        speed_and_memory(layered, plain),
    )


def curved(bench: Bench) -> Iterator[Row]:
    ours, straight = (bench("ours.clamped_ball", size=0.22, curved=c) for c in (True, False))
    require(ours["error"] < 1e-5, "the centre of the ball is off")
    mine, theirs = (
        f"{took(r)}, {r['iterations']} iterations, error at the centre {r['error']:.0e}"
        for r in (ours, straight)
    )
    time, count = (ours[key] / straight[key] for key in ("seconds", "iterations"))
    ratios = f"{time:.1f} times the time, {count:.1f} times the iterations"
    yield f"Clamped ball by CG, {ours['cells']:,} cells", mine, f"straight cells: {theirs}", ratios


def adaptive(bench: Bench) -> Iterator[Row]:
    for dim, dofs, name in ((2, 10_000, "L, Argyris"), (3, 15_000, "Fichera corner, C^1-P9")):
        r = bench("ours.adaptive", dim=dim, dofs=dofs)
        require(r["gain"] > 1, "refinement did not lower the estimate")
        yield (
            f"Clamped {name}, {r['rounds']} rounds to {r['dofs']:,} DOFs",
            f"estimating {duration(r['estimate'])}, refining {duration(r['refine'])}",
            f"solving: {duration(r['seconds'])}",
            f"{(r['estimate'] + r['refine']) / r['seconds']:.2f} times the time",
        )


def assembly(bench: Bench) -> Iterator[Row]:
    def per_cell(figures: Figures) -> Figures:
        return figures | {"seconds": figures["seconds"] / figures["cells"]}

    p9, p17, p5 = (
        bench("ours.assembly", repeats, dim=dim, n=n, smoothness=m)
        for repeats, dim, n, m in ((3, 3, 6, 1), (1, 3, 2, 2), (2, 2, 224, 1))
    )
    require(max(r["check"] for r in (p9, p17, p5)) < 1e-5, "a polynomial's energy is off")
    p9, p17 = per_cell(p9), per_cell(p17)
    ffcx = per_cell(bench("stock.assembly", dim=3, n=6, family="DG", degree=9))
    measure = "3D C^1-P9, space and Hessian matrix, per cell"
    yield measure, took(p9), f"FFCx on DG9: {took(ffcx)}", speed(p9, ffcx)
    yield "3D C^2-P17, space and matrix, per cell", took(p17), "our C^1-P9 cell", speed(p17, p9)
    r = bench("ours.jacobian", n=4)
    yield (
        "3D C^1-P9, Jacobian of ∇(c³)·∇v with plain `dx`, per cell",
        duration(r["seconds"] / r["cells"]),
        f"our Hessian matrix on that mesh: {duration(r['hessian'] / r['cells'])}",
        f"{r['seconds'] / r['hessian']:.1f} times the time",
    )
    stock = bench("stock.assembly", 2, dim=2, n=224, family="Lagrange", degree=5)
    measure = f"2D Argyris, {p5['cells']:,} cells, space and Hessian matrix"
    yield measure, took(p5), f"FFCx on Lagrange P5: {took(stock)}", speed(p5, stock)
    ours, peer = bench("ours.system", 3, n=4), bench("fealpy_peer.system", n=4)
    require(ours["unknowns"] == peer["unknowns"], "FEALPy has other free DOFs")
    measure = "Cube n = 4: space, matrix, load and conditions"
    yield measure, took(ours), f"FEALPy: {took(peer)}", speed_and_memory(ours, peer)


def elements(bench: Bench) -> Iterator[Row]:
    for dim, m in ((4, 4), (5, 1)):
        r = bench("core.index_sets", dim=dim, smoothness=m)
        measure = f"Index sets of {dim}D C^{m}-P{2**dim * m + 1}, {r['indices']:,} indices"
        yield measure, took(r), "", ""
    r = bench("core.nodal_basis", dim=4, degree=17, smoothness=1)
    yield "`NodalBasis` of 4D C^1-P17, with gradients at 100 points", took(r), "", ""
    yield "The biharmonic demo", took(bench("ours.demo")), "", ""


#: Each section's heading and text.
SECTIONS: dict[Callable[[Bench], Iterator[Row]], tuple[str, str]] = {
    curves: (
        "Time against error",
        "The peer is NGSolve with hybridised interior penalty. Each side tries several meshes and\n"
        "degrees. Its curve joins the runs that no other beats in both time and error, and the\n"
        "times below are read off the curves.\n\n"
        "![Error against time](images/error_against_time.png)",
    ),
    time_steps: (
        "Nonlinear time steps",
        "The peer is stock DOLFINx, with two Lagrange fields and MUMPS; of several lags, the\n"
        "fastest counts. The error is that of the final energy, or in 1D of ∫u², against our\n"
        "own on a finer mesh.",
    ),
    coarsening: (
        "Steps chosen by their error",
        "PFHub's benchmark 1b. The peer is stock DOLFINx, with two Lagrange fields and MUMPS,\n"
        "under the same BDF formulas, choice of steps and rules for a kept Jacobian. The errors\n"
        "are those of the free energy at t = 100, 1,000 and 10,000, against a spectral solution.\n"
        "The largest of the three is nearest to ours with P4.",
    ),
    small: (
        "Small problems",
        "NGSolve uses the Hellan-Herrmann-Johnson method. The disc's solution is a quartic, which\n"
        "our space holds.",
    ),
    size: ("Solids", "Whole problems with C^1-P9, by CG."),
    iterations: ("CG iterations", "They include those of the refinement."),
    methods: (
        "Iterative against direct",
        "Times are processor times. Cahn-Hilliard's iterations are all those of one time step.",
    ),
    largest: ("The longest runs", "These run only with `--slow`."),
    largest_solid: ("A solid with a million DOFs", "This runs only with `--slow` too."),
    curved: (
        "Curved cells",
        "The time includes `curve`. Straight cells make a polyhedron, whose solution differs.",
    ),
    adaptive: ("Adaptive refinement", "Times are summed over the rounds."),
    assembly: ("Assembly", "FFCx compiles off the clock."),
    elements: ("Elements and the demo", "These have no peer."),
}
