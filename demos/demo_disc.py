"""A clamped disc on an unstructured Gmsh mesh, with Nitsche terms.

Strong conditions solve the polygon's problem, which differs from the disc's by h². Nitsche
terms can instead ask that u and its slope vanish on the circle, a short way beyond each edge,
by Taylor's formula.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import io
from pictures import contours, report
from ufl import div, dot, ds, dx, grad
from ufl.core.expr import Expr

import basix_cm
from basix_cm import fem as cm

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [1])
gmsh.model.mesh.generate(2)
msh = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
gmsh.finalize()

V = cm.functionspace(msh, basix_cm.ufl.element("triangle"))
x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
gap = ufl.sqrt(1 - dot(x, x) + dot(x, n) ** 2) - dot(x, n)  # From x to the circle, along n.


def slope(w: Expr) -> Expr:
    return dot(grad(w), n)


def on_circle(w: Expr) -> Expr:
    return w + gap * slope(w) + gap**2 / 2 * slope(slope(w))


def laplace(w: Expr) -> Expr:
    return div(grad(w))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = laplace(u) * laplace(v) * dx
by_parts = (slope(laplace(u)) * v - laplace(u) * slope(v)) * ds
value_is_zero = on_circle(u) * (slope(laplace(v)) + 1e4 / h**3 * on_circle(v)) * ds
slope_is_zero = on_circle(slope(u)) * (1e2 / h * on_circle(slope(v)) - laplace(v)) * ds

nitsche = cm.LinearProblem(a + by_parts + value_is_zero + slope_is_zero, v * dx).solve()
strong = cm.LinearProblem(a, v * dx, bcs=[cm.clamped(V)]).solve()

errors = {}
for name, uh in (("strong", strong), ("Nitsche", nitsche)):
    errors[name] = abs(64 * uh.eval([0, 0])[0] - 1)  # The disc's deflection is (1 - r²)² / 64.
    report(f"Relative error at the centre, {name}: {errors[name]:.1e}")

contours(
    "disc.png",
    {"deflection": nitsche.eval},
    lambda s, t: (0.99 * s * np.cos(2 * np.pi * t), 0.99 * s * np.sin(2 * np.pi * t)),
)
