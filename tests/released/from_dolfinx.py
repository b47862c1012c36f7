from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))
uh = cm.Function(V)
uh.interpolate(lambda x: x[0] ** 7)

stored, restarted = uh.to_lagrange(), cm.Function(V)
restarted.interpolate(stored)
print(cm.integrate((restarted - uh) ** 2 * ufl.dx) < 1e-28)  # True

# A derived quantity, as a stock function.
W = fem.functionspace(msh, ("DG", 3))
curvature = fem.Function(W)
curvature.interpolate(fem.Expression(stored.dx(0, 0), W.element.interpolation_points))
