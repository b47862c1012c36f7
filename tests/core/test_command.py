import json
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

from basix_cm._cli import main


def output(capsys, line):
    assert main(line.split()) == 0
    return capsys.readouterr().out


def test_dofs_gives_the_papers_table(capsys):
    table = json.loads(output(capsys, "dofs --dim 3 --smoothness 3 --degree 27 --json"))
    assert table["by_order"][2] == [28, 45, 63, 82]
    assert (table["dof_counts"], table["total"]) == ([455, 168, 218, 360], 4060)
    rows = [line.split() for line in output(capsys, "dofs -n 3 -m 3 -k 27").splitlines()]
    assert ["edge", "5", "42", "112"] in rows


def test_indices_shows_who_took_the_rest(capsys):
    lines = output(capsys, "indices -n 3 --entity 0 1 2 --order 0").splitlines()
    assert "owns 1 of 55" in lines[0]
    assert lines[1] == "  (3, 3, 3, 0)"
    assert {"  (5, 2, 2, 0) taken by vertex (0,)", "  (4, 1, 4, 0) taken by edge (0, 2)"} < set(
        lines
    )


def test_verify_certifies(capsys):
    assert "3D C^2-P17 is unisolvent" in output(capsys, "verify -n 3 -m 2")


@pytest.mark.parametrize("what", ["-n 2 -m 2", "-n 3", "-n 2 --basis 0 18"])
def test_plot_draws_in_colour(capsys, tmp_path, what):
    output(capsys, f"plot {what} -o {tmp_path / 'plot.png'}")
    image = matplotlib.image.imread(tmp_path / "plot.png")
    assert (abs(image[..., 0] - image[..., 2]) > 0.3).mean() > 0.005


@pytest.mark.parametrize(
    "line",
    [
        "",
        "dofs -n 3 -k 1 -m 9",
        "dofs -n 3 -m 1.5",
        "dofs -n -3",
        "dofs -n 3 -m 999999",
        "indices -n 7 --entity 0",
        "indices -n 2 --entity 0 5",
        "indices -n 2 --entity 0 1 --order 2",
        "verify -n 5",
        "plot -n 4 -o plot.png",
        "plot -n 2 -o no/such/folder.png",
        "plot -n 2 -o plot.unknown",
    ],
)
def test_failure_is_one_line_and_a_status(line, tmp_path):
    command = [Path(sys.executable).with_name("basix-cm"), *line.split()]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode != 0
    assert result.stderr.startswith("basix-cm: ")
    assert (result.stderr.count("\n"), result.stdout) == (1, "")
