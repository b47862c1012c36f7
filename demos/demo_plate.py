r"""A plate with clamped, supported and free edges

A Kirchhoff plate of unit stiffness and mass solves $\Delta^2 w = 1$ under a unit load, and
$\Delta^2 w = \omega^2 w$ as it vibrates. It is clamped at $y = 0$, supported at $x = 0$ and
$x = 1$, and free at $y = 1$. For all $v$ with the same conditions,

$$\int M(w) : \nabla^2 v \,dx = \int v \,dx \quad \text{or} \quad \omega^2 \int w v \,dx, \qquad
M(w) = (1 - \nu) \nabla^2 w + \nu \Delta w \, I.$$

![The deflection and two modes](../docs/images/plate.png)
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from support import panels, report, save
from ufl import div, dx, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V = cm.functionspace(msh, basix_cm.ufl.element("triangle", degree=5))  # Argyris

# Bending stiffness, mass per area and load are 1.
poisson = 0.3
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
moments = (1 - poisson) * grad(grad(w)) + poisson * div(grad(w)) * ufl.Identity(2)
a = inner(moments, grad(grad(v))) * dx

# The edge y = 1 gets no condition: zero moment and zero shear are natural.
bottom = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
sides = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [cm.clamped(V, bottom), cm.simply_supported(V, sides)]

wh = cm.LinearProblem(a, v * dx, bcs=bcs).solve()
(sag,) = wh.eval([0.5, 1.0])
report(f"Deflection in the middle of the free edge: {sag:.7f}")

eigenvalues, modes = cm.EigenProblem(a, w * v * dx, bcs=bcs).solve(count=3)
frequencies = np.sqrt(eigenvalues)
report(f"Angular frequencies: {frequencies.round(4)}")

figure, axes = panels(3)
cm.plot(wh, title="deflection", axes=axes[0])
for omega, mode, panel in zip(frequencies[1:], modes[1:], axes[1:], strict=True):
    cm.plot(mode, title=f"ω = {omega:.3f}", axes=panel)
save(figure, "plate.png")
