"""`make accuracy`: what double precision leaves of each element. Writes docs/accuracy.md."""

from harness import DOCS, machine, megabytes, run, table

ELEMENTS = (
    [(1, 2 * m + 1, m) for m in (1, 5, 12, 20)]
    + [(2, 4 * m + 1, m) for m in range(1, 9)]
    + [
        (2, 28, 1),
        (3, 9, 1),
        (3, 20, 1),
        (3, 17, 2),
        (3, 25, 3),
        (3, 27, 3),
        (3, 33, 4),
        (4, 17, 1),
    ]
)
BY_BASIX = (
    [(1, 3, 1), (1, 25, 12), (1, 31, 15)]
    + [(2, 4 * m + 1, m) for m in range(1, 7)]
    + [(2, 28, 1), (2, 32, 1), (3, 9, 1), (3, 13, 1), (3, 20, 1), (3, 17, 2), (3, 18, 2)]
)

PAGE = """# Accuracy

`make accuracy` writes this page. Machine: {machine}, one thread.

## Our basis

*Round trip*: a polynomial with random Bernstein coefficients in [-1, 1] is turned into its DOFs
and back; this is the largest change in its values. *Jump*: a function with random DOFs on two
neighbouring simplices; this is the largest relative jump of a derivative up to order m. Both are
the worst of five pairs of regular simplices, with vertices moved by up to 7% of an edge.

{ours}
Every space and basis makes the round trip on its own thinnest cells when it is created. It warns
above 1e-7 and refuses above 1e-2. Thin cells lose about their aspect ratio to the power
2^(dim-1) m, unless they are aligned with the axes. Derivative m is uncertain by about
2^m k!/(k-m)! ulps of the function, which explains the large jumps in 1D; a warning comes when
that passes 1e-7, which at the lowest degree is from m = 7 in 1D and m = 6 in 2D.

## Basix's basis

Basix inverts a dense dual matrix. *Error* is the largest difference from `NodalBasis` at 100
points, relative to the largest value. Nothing in `basix_cm.fem` uses this basis.

{basix}
`create_element` and `custom_element_args` refuse what would have fewer than five digits or take
more than 3 GB. They accept degrees up to 28 in 1D (m ≤ 12) and 2D (m ≤ 5); in 3D, up to 20 for
m ≤ 1 and 18 for m = 2.
"""


def rows(case: str, elements: list[tuple[int, int, int]]) -> list[tuple[str, dict[str, float]]]:
    return [
        (f"{dim}D C^{m}-P{k}", run(case, dim=dim, degree=k, smoothness=m)) for dim, k, m in elements
    ]


if __name__ == "__main__":
    ours = [
        (name, f"{r['round_trip']:.0e}", f"{r['jump']:.0e}")
        for name, r in rows("core.rounding", ELEMENTS)
    ]
    basix = [
        (name, f"{r['error']:.0e}", f"{r['seconds']:.2f} s", megabytes(r))
        for name, r in rows("core.basix_element", BY_BASIX)
    ]
    page = PAGE.format(
        machine=machine(),
        ours=table(["Element", "Round trip", "Jump"], ours),
        basix=table(["Element", "Error", "Time", "Peak memory"], basix),
    )
    (DOCS / "accuracy.md").write_text(page)
