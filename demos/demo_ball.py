r"""The biharmonic problem on a ball

Find $u$ with $\Delta^2 u = 1$ in the unit ball, and $u = 0$ and $\partial_n^2 u = 0$ on the
sphere. The second condition is natural: for all $v$ that vanish there,

$$\int \nabla^2 u : \nabla^2 v \,dx = \int v \,dx.$$

The solution is $(1 - r^2)(5 - r^2) / 120$. Fifty curved tetrahedra of $C^1$-$P_9$ find it to
about eight digits.

![A slice through the ball](../docs/images/ball.png)
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from support import gmsh_model, meshed, report, save
from ufl import dx, grad, inner

import basix_cm
from basix_cm import fem as cm

with gmsh_model(size=1) as model:
    model.occ.addSphere(0, 0, 0, 1)
    polyhedron = meshed(model, 3).mesh
msh = cm.curve(polyhedron, lambda x: x / np.linalg.norm(x, axis=0))
V = cm.functionspace(msh, basix_cm.ufl.element("tetrahedron"))

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(grad(grad(u)), grad(grad(v))) * dx
uh = cm.LinearProblem(a, v * dx, bcs=[cm.simply_supported(V)]).solve()

(centre,) = uh.eval([0, 0, 0])
report(f"{V.dim} DOFs: u = {centre:.10f} at the centre (exactly {1 / 24:.10f})")
save(cm.plot(uh, mesh=True, title="u at z = 0"), "ball.png")
