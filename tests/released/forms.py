from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import basix_cm
from basix_cm import fem as cm

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))
Q = fem.functionspace(msh, ("Lagrange", 2))
W = ufl.MixedFunctionSpace(V, Q)
(w, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

# A plate under a pressure p that solves p - Δp = 1.
a = (inner(grad(grad(w)), grad(grad(v))) - p * v + p * q + dot(grad(p), grad(q))) * dx
wh, ph = cm.LinearProblem(a, q * dx, bcs=[cm.clamped(V)]).solve()
print(wh.eval([[0.5, 0.5]]).round(7))  # [0.0012653]
