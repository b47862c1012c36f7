"""Each demo runs, draws its picture, and gets a number that is known from elsewhere."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from known import REFERENCE, ROOT


@pytest.fixture
def demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "demos")
    sys.modules.pop("pictures", None)

    def run(name):
        results = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
        assert list(Path("output").glob(f"{name}*.png"))
        return SimpleNamespace(**results)

    return run


def known_errors(smoothness):
    rows = REFERENCE["polyharmonic"]["rows"]
    return [row["errors"] for row in rows if (row["dim"], row["m"]) == (3, smoothness)]


def test_biharmonic(demo):
    assert np.allclose(demo("biharmonic").errors, known_errors(1)[:3], rtol=1e-4, atol=0)
    assert list(Path("output/biharmonic.bp").iterdir())


def test_triharmonic(demo):
    assert demo("triharmonic").error == pytest.approx(known_errors(2)[0][0], rel=1e-4)


def levy_determinant(omega, waves, poisson):
    """Zero where sin(waves π x) Y(y) is a mode that is clamped at y = 0 and free at y = 1."""
    k2 = (waves * np.pi) ** 2
    equation = np.eye(4, k=1)
    equation[3] = [omega**2 - k2**2, 0, 2 * k2, 0]
    moment_and_shear = [[-poisson * k2, 0, 1, 0], [0, (poisson - 2) * k2, 0, 1]]
    return np.linalg.det(moment_and_shear @ scipy.linalg.expm(equation)[:, 2:])


def test_plate(demo):
    plate = demo("plate")
    exact = [
        scipy.optimize.brentq(levy_determinant, low, high, (waves, plate.poisson))
        for waves, low, high in ((1, 10, 20), (1, 20, 50), (2, 40, 50))
    ]
    assert plate.frequencies == pytest.approx(exact, rel=1e-7)


def test_cahn_hilliard(demo):
    run = demo("cahn_hilliard")
    assert np.ptp(run.masses) < 1e-14
    assert np.all(np.diff(run.energies) < 0)
    assert run.energies[-1] < 0.6 * run.energies[0]
    residuals = []
    run.problem.solver.setMonitor(lambda snes, step, residual: residuals.append(residual))
    run.before.x.array[:] = run.c.x.array
    run.problem.solve()
    first, second, third = np.log(residuals[:3])
    assert (third - second) / (second - first) > 1.8


def test_cavity(demo):
    # Botella and Peyret's spectral value (1998), as it is commonly quoted.
    assert demo("cavity").vortex == pytest.approx(-0.1189366, rel=1e-4)


def test_strain_gradient(demo):
    assert demo("strain_gradient").stiffening == pytest.approx(1 / (1 - 0.2 * np.tanh(5)), rel=1e-8)


def test_disc(demo):
    errors = demo("disc").errors
    assert errors["Nitsche"] < 1e-6 < 1e-3 < errors["strong"] < 0.1


def test_interpolation_4d(demo):
    run = demo("interpolation_4d")
    assert run.errors[1] < 1e-12 < run.errors[0] < 1e-7
    assert max(run.jumps[:2]) < 1e-9 < 0.01 < run.jumps[2]
