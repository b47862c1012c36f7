"""The `basix-cm` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .._combinatorics.family import element_parameters
from . import tables


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"basix-cm: {message}; see `{self.prog} --help`\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="basix-cm", description="Inspect the C^m-P_k elements on simplices.")
    parser.add_argument("--version", action="version", version=f"basix-cm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose)
        sub.add_argument("-n", "--dim", type=int, required=True, help="dimension of the simplex")
        sub.add_argument("-m", "--smoothness", type=int, default=1, help="default: 1")
        sub.add_argument("-k", "--degree", type=int, help="default: the lowest, 2^n m + 1")
        return sub

    dofs = command("dofs", "count the DOFs by sub-simplex and derivative order")
    dofs.add_argument("--json", action="store_true", help="print JSON")
    indices = command("indices", "list a sub-simplex's indices, and who took the others near it")
    indices.add_argument("--entity", type=int, nargs="+", required=True, metavar="VERTEX")
    indices.add_argument("--order", type=int, help="one derivative order; default: all")
    command("verify", "prove in exact arithmetic that the element is unisolvent")
    plot = command("plot", "draw the partition in 2D or 3D, or basis functions in 2D")
    plot.add_argument(
        "--basis", type=int, nargs="*", metavar="DOF", help="draw basis functions: these, or all"
    )
    plot.add_argument("-o", "--output", required=True, help="an image file, such as plot.png")
    return parser


def _run(options: argparse.Namespace) -> None:
    element = element_parameters(options.dim, options.degree, options.smoothness)
    if options.command == "dofs":
        tables.print_dofs(element, options.json)
    elif options.command == "indices":
        tables.print_indices(element, options.entity, options.order)
    elif options.command == "verify":
        tables.print_certificate(element)
    else:
        from . import plots  # Matplotlib is slow to import.

        figure = (
            plots.partition(element)
            if options.basis is None
            else plots.basis(element, options.basis)
        )
        figure.savefig(options.output, dpi=120, bbox_inches="tight")
    sys.stdout.flush()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Any failure is one line and a non-zero status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            _run(options)
    except BrokenPipeError:
        # The reader has had enough; keep the interpreter from flushing into the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        print("basix-cm:", *(str(error) or type(error).__name__).split(), file=sys.stderr)
        return 1
    for warning in caught:
        print("basix-cm: warning:", warning.message, file=sys.stderr)
    return 0
