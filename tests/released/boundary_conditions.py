from mpi4py import MPI

import ufl
from dolfinx import mesh
from ufl import dot, dx, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(grad(grad(u)), grad(grad(v))) * dx

# u = xy, from its value and slope on the boundary.
x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
bc = cm.dirichletbc(V, (lambda x: x[0] * x[1], dot(grad(x[0] * x[1]), n)))
uh = cm.LinearProblem(a, ufl.ZeroBaseForm((v,)), bcs=[bc]).solve()
print(uh.eval([[0.3, 0.6]]).round(12))  # [0.18]

# The same twist, from three supported corners and a force on the fourth.
corners = cm.point_support(V, [[0, 0], [1, 0], [0, 1]])
uh = cm.LinearProblem(a, 2 * v * cm.point_measure(msh, [[1, 1]]), bcs=[corners]).solve()
print(uh.eval([[0.3, 0.6]]).round(10))  # [0.18]
