r"""A sixth-order problem on a cube

Find $u$ with $-\Delta^3 u = f$ in the unit cube, and $u = \partial_n u = \partial_n^2 u = 0$ on its
boundary. The element is $C^2$-$P_{17}$. For all clamped $v$,

$$\int \nabla^3 u \,\vdots\, \nabla^3 v \,dx = \int f v \,dx.$$

![Second derivatives are continuous](../docs/images/triharmonic.png)
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from support import report, save
from ufl import div, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
V = cm.functionspace(msh, basix_cm.ufl.element("tetrahedron", degree=17, smoothness=2))

exact = np.prod([ufl.sin(ufl.pi * x) ** 3 for x in ufl.SpatialCoordinate(msh)])
f = -div(grad(div(grad(div(grad(exact))))))

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(grad(grad(grad(u))), grad(grad(grad(v)))) * ufl.dx
# In a C^2 space, clamped means that u and its first two normal derivatives vanish.
uh = cm.LinearProblem(a, f * v * ufl.dx, bcs=[cm.clamped(V)]).solve()

error = cm.integrate((uh - exact) ** 2 * ufl.dx) ** 0.5
report(f"48 cells, {V.dim} DOFs: the L2 error is {error:.4e}")

save(cm.plot(uh.dx(0, 0), mesh=True, title="∂²u/∂x² at z = 1/2"), "triharmonic.png")
