from mpi4py import MPI  # before dolfinx

import ufl
from dolfinx import mesh
from ufl import dx, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
V = cm.functionspace(msh, basix_cm.create_element("tetrahedron", degree=9, smoothness=1))

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(grad(grad(u)), grad(grad(v))) * dx
uh = cm.LinearProblem(a, 1 * v * dx, bcs=[cm.clamped(V)]).solve()

print(uh.eval([[0.5, 0.5, 0.5]]).round(6))  # [0.000846]
