from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import dx, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = cm.functionspace(msh, basix_cm.ufl.element("triangle", degree=5, smoothness=1))
print(V.dim)  # 694

left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
bcs = [cm.clamped(V, left), cm.simply_supported(V, right)]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
load = fem.Constant(msh, 1.0)
a = inner(grad(grad(u)), grad(grad(v))) * dx
problem = cm.LinearProblem(a, load * v * dx, bcs=bcs)
uh = problem.solve()

print(192 * uh.eval([[0.5, 0.3]]).round(12))  # [1.]
print(uh.eval([[0.0, 0.3]], derivative=(2, 0)).round(9))  # [0.125]
print(round(320 * cm.integrate(uh * dx), 9))  # 1.0

load.value = 2.0
print(round(320 * cm.integrate(problem.solve() * dx), 9))  # 2.0

with io.VTXWriter(msh.comm, "plate.bp", uh.to_lagrange()) as file:
    file.write(0.0)

values, modes = cm.EigenProblem(a, u * v * dx, bcs=bcs).solve(count=3)
print(round(values[0] ** 0.25, 5))  # 3.9266

w = cm.Function(V)
F = ufl.action(a, w) + (1e6 * w**3 - load) * v * dx
cm.NonlinearProblem(F, w, bcs=bcs).solve()
print(cm.integrate(w * dx) < cm.integrate(uh * dx))  # True
