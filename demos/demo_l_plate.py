r"""Adaptive refinement of an L-shaped plate

The clamped plate vibrates with $\Delta^2 w = \lambda w$ and $w = \partial_n w = 0$. For all
clamped $v$,

$$\int \nabla^2 w : \nabla^2 v \,dx = \lambda \int w v \,dx.$$

The moments are infinite at the inner corner, so uniform refinement is slow whatever the degree.
Refining where the estimate is large brings the element's order back. The square of the estimate
is about the error of $\lambda$.

![The mode, its mesh, and the error against the DOFs](../docs/images/l_plate.png)
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from support import panels, report, save
from ufl import dx, grad, inner

import basix_cm
from basix_cm import fem as cm

square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [2, 2])
cells = mesh.locate_entities(square, 2, lambda x: (x[0] <= 0) | (x[1] <= 0))
msh, history = mesh.create_submesh(square, 2, cells)[0], []

while True:
    V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = cm.EigenProblem(inner(grad(grad(w)), grad(grad(v))) * dx, w * v * dx, [cm.clamped(V)])
    (value,), (mode,) = problem.solve(count=1)
    eta = problem.error_indicators()
    estimate = cm.integrate(eta**2 / ufl.CellVolume(msh) * dx)
    history.append((V.dim, value, estimate))
    if estimate < 1e-6 * value:
        break
    msh, _ = cm.refine(msh, eta)

dofs, values, estimates = np.transpose(history)
errors = values - 418.97529285  # As tabulated in the fem4m toolbox.
report(f"λ = {value:.6f} with {V.dim} DOFs: error {errors[-1]:.1e}, estimate {estimate:.1e}")

figure, axes = panels(2)
cm.plot(abs(mode), mesh=True, title="first mode", axes=axes[0])
axes[1].loglog(dofs, errors, "o-", label="error of λ")
axes[1].loglog(dofs, estimates, "k:", label="estimate")
axes[1].set(xlabel="DOFs")
axes[1].legend()
save(figure, "l_plate.png")
