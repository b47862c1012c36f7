r"""A round plate, supported or clamped

A Kirchhoff plate of unit stiffness and radius under a unit load solves $\Delta^2 w = 1$. On a
simple support $w = 0$ and $M_{nn} = 0$; at a clamp $w = \partial_n w = 0$. For all $v$ with the
same conditions,

$$\int M(w) : \nabla^2 v \,dx = \int v \,dx, \qquad
M(w) = (1 - \nu) \nabla^2 w + \nu \Delta w \, I.$$

The mesh has only 16 edges, and `cm.curve` bends them onto the circle. On the polygon, the
supported plate would get about the clamped one's deflection.

![The two deflections](../docs/images/disc.png)
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from support import gmsh_model, meshed, panels, report, save
from ufl import div, dx, grad, inner

import basix_cm
from basix_cm import fem as cm

with gmsh_model(size=0.4) as model:
    model.occ.addDisk(0, 0, 0, 1, 1)
    polygon = meshed(model, 2).mesh
msh = cm.curve(polygon, lambda x: x / np.linalg.norm(x, axis=0))
V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))

poisson = 0.3
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
moments = (1 - poisson) * grad(grad(w)) + poisson * div(grad(w)) * ufl.Identity(2)
a = inner(moments, grad(grad(v))) * dx

cases = {
    "supported": (cm.simply_supported(V), (5 + poisson) / (1 + poisson) / 64),
    "clamped": (cm.clamped(V), 1 / 64),
}
(figure, axes), errors = panels(2), {}
for (name, (condition, exact)), panel in zip(cases.items(), axes, strict=True):
    wh = cm.LinearProblem(a, v * dx, bcs=[condition]).solve()
    errors[name] = abs(wh.eval([0, 0])[0] / exact - 1)
    report(f"Relative error at the centre, {name}: {errors[name]:.0e}")
    cm.plot(wh, mesh=True, title=name, axes=panel)
save(figure, "disc.png")
