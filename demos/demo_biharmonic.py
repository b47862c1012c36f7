"""The clamped biharmonic problem on the unit cube, with the C^1-P9 element.

Find u with Δ²u = f inside, and u = ∂u/∂n = 0 on the boundary. The space is C^1, so the weak
form is the one on paper, (D²u, D²v) = (f, v), with no penalty terms and no second unknown.
"""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import io, mesh
from matplotlib.figure import Figure
from pictures import OUTPUT, contours, report, save
from ufl import div, dx, grad, inner

import basix_cm
from basix_cm import fem as cm

# A Basix custom element, whose 220 DOFs are the point derivatives of Zhang's paper.
element = basix.create_custom_element(
    **basix_cm.custom_element_args("tetrahedron", degree=9, smoothness=1)
)


def solve(n: int) -> tuple[cm.Function, ufl.core.expr.Expr]:
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    V = cm.functionspace(msh, element)

    x, y, z = ufl.SpatialCoordinate(msh)
    exact = (ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) * ufl.sin(ufl.pi * z)) ** 2
    f = div(grad(div(grad(exact))))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    L = f * v * dx
    return cm.LinearProblem(a, L, bcs=[cm.clamped(V)]).solve(), exact


# The errors in u, its gradient and its Hessian tend to orders 10, 9 and 8.
names, sizes, errors = ["L2", "H1", "H2"], np.array([1, 2, 4]), []
report(f"{'n':>2}{'DOFs':>8}" + "".join(f"{name + ' error':>13}{'rate':>6}" for name in names))
for n in sizes:
    uh, exact = solve(n)
    e = uh - exact
    errors.append([cm.integrate(inner(d, d) * dx) ** 0.5 for d in (e, grad(e), grad(grad(e)))])
    rates = [f"{r:.1f}" for r in np.log2(np.divide(*errors[-2:]))] if n > 1 else [""] * 3
    columns = (f"{error:13.4e}{rate:>6}" for error, rate in zip(errors[-1], rates, strict=True))
    report(f"{n:2}{uh.function_space.dim:8}" + "".join(columns))

figure = Figure(figsize=(4.6, 3.6))
axes = figure.add_subplot(xlabel="cells a side", ylabel="error", title="Clamped cube, $C^1$-$P_9$")
for name, column, order in zip(names, np.transpose(errors), (10, 9, 8), strict=True):
    axes.loglog(sizes, column, "o-", label=name)
    axes.loglog(sizes, column[-1] * (sizes[-1] / sizes) ** order, ":", color="grey")
axes.set_xticks(sizes, map(str, sizes))
axes.minorticks_off()
axes.legend(title="dotted: orders 10, 9, 8")
save(figure, "biharmonic_convergence.png")


def on_slice(points: np.ndarray, derivative: tuple[int, int, int] = (0, 0, 0)) -> np.ndarray:
    return uh.eval(np.insert(points, 2, 0.5, axis=1), derivative=derivative)


contours(
    "biharmonic_slice.png",
    {"u at z = 1/2": on_slice, "its x-derivative is continuous": lambda p: on_slice(p, (1, 0, 0))},
)

# DOLFINx's writers take the same function as a stock Lagrange function.
uh.name = "u"
with io.VTXWriter(MPI.COMM_WORLD, OUTPUT / "biharmonic.bp", uh.to_lagrange()) as file:
    file.write(0.0)
report(f"Wrote {OUTPUT / 'biharmonic.bp'}, for ParaView")
