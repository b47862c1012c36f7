r"""The driven cavity, by its stream function

With $u = \operatorname{curl} \psi$ and $\psi$ in a $C^1$ space, the velocity is continuous and
free of divergence, and the pressure drops out of the Navier-Stokes equations
$(\nabla u) u - \Delta u / \mathrm{Re} + \nabla p = 0$. On the walls $\psi = \partial_n \psi = 0$,
but $\partial_n \psi = 1$ on the lid. For $v = \operatorname{curl} \varphi$ and all clamped
$\varphi$,

$$\int \frac{1}{\mathrm{Re}} \nabla u : \nabla v + (\nabla u) u \cdot v \,dx = 0.$$

![The stream function at Reynolds number 1000](../docs/images/cavity.png)
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import report, save
from ufl import curl, dot, dx, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24, diagonal=mesh.DiagonalType.crossed)
msh.geometry.x[:] = (1 - np.cos(np.pi * msh.geometry.x)) / 2  # Finer towards the walls.
V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))

psi, reynolds = cm.Function(V), fem.Constant(msh, 1.0)
u, v = curl(psi), curl(ufl.TestFunction(V))
F = (inner(grad(u), grad(v)) / reynolds + dot(grad(u) * u, v)) * dx

# The lid's speed is ∂ψ/∂n. At its corners the data disagree, and ψ = 0 has precedence.
lid = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
problem = cm.NonlinearProblem(F, psi, bcs=[cm.clamped(V), cm.dirichletbc(V, (0, 1), lid)])
for reynolds.value in (100, 400, 1000):
    problem.solve()
    report(f"Re = {float(reynolds):4.0f}: {problem.solver.getIterationNumber()} Newton steps")

(vortex,) = psi.eval([0.5308, 0.5652])
report(f"ψ at the centre of the main vortex: {vortex:.5f}")
levels = [-0.12, -0.11, -0.09, -0.07, -0.05, -0.03, -0.01, -1e-5, 1e-5, 1e-4, 5e-4, 1e-3, 2e-3]
save(cm.plot(psi, title="stream function, Re = 1000", levels=levels), "cavity.png")
