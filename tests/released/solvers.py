from mpi4py import MPI

import ufl
from dolfinx import mesh

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
V = cm.functionspace(msh, basix_cm.ufl.element("interval", degree=7))
u, v, state = ufl.TrialFunction(V), ufl.TestFunction(V), cm.Function(V)
state.interpolate(ufl.sin(ufl.pi * ufl.SpatialCoordinate(msh)[0]))

step = 1 / ufl.pi**4  # Each backward Euler step of u_t + u_xxxx = 0 halves this mode.
F = ((u - state) * v + step * u.dx(0, 0) * v.dx(0, 0)) * ufl.dx
problem = cm.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=[cm.simply_supported(V)], u=state)
for _ in range(3):
    problem.solve()
print(state.eval([[0.5]]).round(9))  # [0.125]
