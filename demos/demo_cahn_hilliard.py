r"""The Cahn-Hilliard equation in primal form

The concentration follows $\partial_t c = \Delta (c^3 - c - \varepsilon^2 \Delta c)$, with one
unknown and no chemical potential. On the walls $\partial_n c = 0$ is imposed, and zero flux is
natural. A step of size $\tau$ takes the concave part of the energy from the last state $c_0$:

$$\int \frac{c - c_0}{\tau} v + \nabla (c^3 - c_0) \cdot \nabla v
+ \varepsilon^2 \Delta c \, \Delta v \,dx = 0.$$

![A mixture separates](../docs/images/cahn_hilliard.png)
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from support import panels, report, save
from ufl import div, dot, dx, grad

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))
epsilon, step = 0.03, 2e-3

c, v = cm.Function(V), ufl.TestFunction(V)
waves = np.random.default_rng(1).normal(size=(8, 8))
cosines = np.pi * np.arange(8)[:, None]
c.interpolate(lambda x: 0.02 * np.sum(waves @ np.cos(cosines * x[0]) * np.cos(cosines * x[1]), 0))
start, before = c.copy(), c.copy()

F = (
    (c - before) / step * v * dx
    + dot(grad(c**3 - before), grad(v)) * dx
    + epsilon**2 * div(grad(c)) * div(grad(v)) * dx
)
problem = cm.NonlinearProblem(F, c, bcs=[cm.dirichletbc(V, (None, 0))])
free_energy = ((c**2 - 1) ** 2 / 4 + epsilon**2 / 2 * dot(grad(c), grad(c))) * dx

masses, energies = [cm.integrate(c * dx)], [cm.integrate(free_energy)]
for _ in range(40):
    before.x.array[:] = c.x.array
    problem.solve()
    masses.append(cm.integrate(c * dx))
    energies.append(cm.integrate(free_energy))

report(f"The energy fell from {energies[0]:.4f} to {energies[-1]:.4f}.")
report(f"The mass changed by {np.ptp(masses):.1e}.")
figure, axes = panels(2)
cm.plot(start, title="t = 0", axes=axes[0])
cm.plot(c, title=f"t = {40 * step:g}", axes=axes[1])
save(figure, "cahn_hilliard.png")
