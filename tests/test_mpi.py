"""The DOLFINx tests again on several ranks, where a hang is a failure too."""

import json
import os
import re
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from known import ROOT, slow


def on_ranks(ranks, *arguments, **variables):
    """Run Python on each rank, with `{rank}` in the arguments filled in."""
    command = [Path(sys.executable).with_name("mpiexec")]
    for rank in range(ranks):
        own = [argument.replace("{rank}", str(rank)) for argument in arguments]
        command += [*[":"] * (rank > 0), "-n", "1", sys.executable, *own]
    environment = os.environ | {"MPIEXEC_TIMEOUT": "800"} | variables
    result = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-5000:]
    return result


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_several_ranks_give_the_numbers_of_one(ranks):
    one, more = (json.loads(on_ranks(n, "tests/figures_by_rank.py").stdout) for n in (1, ranks))
    assert len(one) == 15
    assert more == pytest.approx(one, rel=1e-9, abs=0)


#: Those in which ranks talk most, or could leave each other waiting.
QUICK = (
    "test_errors or test_refine.py or test_seams or test_periodic or test_fillets or test_output "
    "or test_blocks.py or test_system or rank_without or dropped or springs or clamps_a_beam "
    "or thermoelastic or the_route_follows or test_cholesky"
)


@pytest.mark.parametrize(
    ("ranks", "selection"), [(2, QUICK), slow(2, ""), slow(3, "")], ids=["2, quick", "2", "3"]
)
def test_the_dolfinx_tests_pass(ranks, selection, tmp_path):
    # Ranks that share a temporary folder race to clean it.
    own_folder = f"--basetemp={tmp_path}/{{rank}}"
    options = ["-q", "-x", "-p", "no:cacheprovider", own_folder, "-k", selection]
    limit = {"MPIEXEC_TIMEOUT": "5000"} if ranks > 2 else {}
    printed = on_ranks(ranks, "-m", "pytest", "tests/fem", *options, **limit).stdout
    assert printed.count(" passed") == ranks


ONE_RANK_ALONE = """
import sys
sys.path.insert(0, "tests")
from meshes import COMM, MPI, box, cm, energy, space
if COMM.rank == 0:
    V = space(box(1, 40, 0.2, comm=MPI.COMM_SELF), degree=7)
    print(cm.EigenProblem(energy(V), energy(V, 0), [cm.clamped(V)]).solve(1)[0][0])
"""


def test_the_job_ends_if_one_rank_alone_finds_eigenvalues():
    printed = on_ranks(2, "-c", ONE_RANK_ALONE, MPIEXEC_TIMEOUT="60").stdout
    assert float(printed) == pytest.approx(4.730040744862704**4, rel=1e-9)


def test_a_checkpoint_of_two_ranks_restarts_on_three(tmp_path):
    """With the manual's own code: its solve, and then its writing or its reading."""
    script = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "output.md").read_text(), re.S)
    start = f"import os; os.chdir({str(tmp_path)!r})\n"
    on_ranks(2, "-c", start + script[0] + script[-2])
    printed = on_ranks(3, "-c", start + script[0] + script[-1]).stdout.split()
    assert "".join(printed) == "[0.0012653]" * 3


SHOW_PROGRESS = """
import sys
sys.path.insert(0, "tests")
from meshes import box, plate, space
import basix_cm._progress
basix_cm._progress._DELAY = 0
plate(space(box(2, 4)), method="iterative").solve()
"""


def test_progress_comes_from_rank_0_and_only_if_wanted():
    assert on_ranks(2, "-c", SHOW_PROGRESS, BASIX_CM_PROGRESS="").stderr == ""
    shown = on_ranks(2, "-c", SHOW_PROGRESS, BASIX_CM_PROGRESS="1").stderr
    assert shown.count("Assembling:   0%") == 1
    assert "Solving" in shown


def test_progress_shows_on_a_terminal():
    reader, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run([sys.executable, "-c", SHOW_PROGRESS], cwd=ROOT, stderr=terminal, check=True)
    assert b"Assembling" in os.read(reader, 10_000)
    os.close(reader)
    os.close(terminal)
