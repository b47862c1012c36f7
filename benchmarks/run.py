"""`make bench`: basix-cm beside its peers. Writes docs/benchmark.md and its plot.

With --only, just those sections are run and replaced. Each section says which run it is from.
Each case's figures are saved in output/benchmark as it ends. After a failure, --resume runs only
the cases that have no file there; delete a file to run its case again.
"""

import argparse
import re
import subprocess
import sys
import time

from bench import SAVED, Bench
from harness import DOCS, machine, run, table
from rows import SECTIONS

INTRODUCTION = """# Benchmark

`make bench` writes this page; [performance.md](performance.md) has the method. Each section
comes from one run, with one thread per process, and names it at its end. Compare times only within
a section.
"""
HEADER = ("Measure", "basix-cm", "Compared with", "Ratio")


def version(python: str, package: str) -> str:
    script = f"from importlib.metadata import version; print(version({package!r}))"
    return subprocess.check_output([python, "-c", script], text=True).strip()


def provenance(bench: Bench, slow: bool, only: str | None) -> str:
    """The command, the commit, the machine, and the versions of the peers that a run has."""
    flags = " ".join(["--slow"] * slow + ["--only", str(only)] * bool(only))
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=DOCS, text=True)
    peers = [f"DOLFINx's FFCx {version(sys.executable, 'fenics-ffcx')}"]
    for name, module in (("NGSolve", "ngsolve"), ("FEALPy", "fealpy")):
        if python := bench.pythons.get(f"{module}_peer"):
            peers.append(f"{name} {version(python, module)}")
    command = "make bench" + f' ARGS="{flags}"' * bool(flags)
    # Virtual machines of one name differ threefold.
    where = f"{machine()}, {run('core.matrix_product', 3)['gigaflops']:.0f} GFlop/s"
    return f"Run: `{command}` at commit {commit.strip()}; {where}; {', '.join(peers)}."


def main() -> None:
    names = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fealpy", help="a Python that has FEALPy, for the section assembly")
    parser.add_argument("--ngsolve", help="a Python that has NGSolve, for the curves and the disc")
    parser.add_argument("--slow", action="store_true", help="add the largest problems")
    parser.add_argument("--resume", action="store_true", help="keep the figures saved so far")
    parser.add_argument("--only", nargs="+", choices=names, help="the sections to run")
    options = parser.parse_args()
    for path in () if options.resume else SAVED.glob("*.json"):
        path.unlink()
    pythons = {"fealpy_peer": options.fealpy, "ngsolve_peer": options.ngsolve}
    bench = Bench({module: python for module, python in pythons.items() if python})
    chosen = options.only or [name for name in names if options.slow or "largest" not in name]
    page, failures, new = DOCS / "benchmark.md", [], {}
    for section, (heading, text) in SECTIONS.items():
        if section.__name__ not in chosen:
            continue
        start = time.perf_counter()
        source = provenance(bench, options.slow, options.only and section.__name__)
        try:
            new[heading] = f"\n{text}\n\n{table(HEADER, list(section(bench)))}\n{source}\n"
            print(new[heading])
        except (subprocess.SubprocessError, RuntimeError) as error:
            failures.append(f"{section.__name__}: {error}")
        print(f"{heading}: {time.perf_counter() - start:.0f} s", flush=True)
    if failures:
        raise SystemExit("\n".join([*failures, "No page was written. Go on with --resume."]))
    _, *parts = re.split(r"\n## (.*)\n", page.read_text())
    bodies = dict(zip(parts[::2], parts[1::2], strict=True)) | new
    headings = [heading for heading, _ in SECTIONS.values() if heading in bodies]
    page.write_text(INTRODUCTION + "".join(f"\n## {each}\n{bodies[each]}" for each in headings))


if __name__ == "__main__":
    main()
