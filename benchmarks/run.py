"""`make bench`: basix-cm beside its peers. Writes docs/benchmark.md and its plot.

Each case's figures are saved in output/benchmark as it ends. After a failure, --resume runs only
the cases that have no file there; delete a file to run its case again.
"""

import argparse
import subprocess
import sys
import time

from bench import SAVED, Bench
from harness import DOCS, machine, table
from rows import SECTIONS

PAGE = """# Benchmark

`{command}` writes this page from one run; [performance.md](performance.md) has the method.
Machine: {machine}, one thread per process.
Peers: {peers}.
"""
HEADER = ("Measure", "basix-cm", "Compared with", "Ratio")


def version(python: str, package: str) -> str:
    script = f"from importlib.metadata import version; print(version({package!r}))"
    return subprocess.check_output([python, "-c", script], text=True).strip()


def main() -> None:
    names = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fealpy", required=True, help="a Python that has FEALPy")
    parser.add_argument("--ngsolve", required=True, help="a Python that has NGSolve")
    parser.add_argument("--slow", action="store_true", help="add the largest and slowest cases")
    parser.add_argument("--resume", action="store_true", help="keep the figures saved so far")
    parser.add_argument("--only", nargs="+", choices=names, help="print these, and write no page")
    options = parser.parse_args()
    for path in () if options.resume else SAVED.glob("*.json"):
        path.unlink()
    bench = Bench({"fealpy_peer": options.fealpy, "ngsolve_peer": options.ngsolve}, options.slow)
    peers = (
        f"NGSolve {version(options.ngsolve, 'ngsolve')}, "
        f"FEALPy {version(options.fealpy, 'fealpy')}, "
        f"DOLFINx's FFCx {version(sys.executable, 'fenics-ffcx')}"
    )
    command = "make bench" + " ARGS=--slow" * options.slow
    page, failures = PAGE.format(command=command, machine=machine(), peers=peers), []
    for section, (heading, text) in SECTIONS.items():
        if section.__name__ not in (options.only or names):
            continue
        start = time.perf_counter()
        try:
            page += f"\n## {heading}\n\n{text}\n\n{table(HEADER, list(section(bench)))}"
        except (subprocess.SubprocessError, RuntimeError) as error:
            failures.append(f"{section.__name__}: {error}")
        print(f"{heading}: {time.perf_counter() - start:.0f} s", flush=True)
    print(page)
    if failures:
        raise SystemExit("\n".join([*failures, "No page was written. Go on with --resume."]))
    if not options.only:
        (DOCS / "benchmark.md").write_text(page)


if __name__ == "__main__":
    main()
