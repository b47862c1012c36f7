"""Bad input raises on every rank, names its cause, and leaves the user's function alone."""

from functools import cache
from types import SimpleNamespace

import basix.ufl
import dolfinx.fem.petsc
import dolfinx.plot
import numpy as np
import pytest
import sympy
import ufl
from dolfinx import fem
from meshes import COMM, box, energy, plate, slanted, space, wall
from ufl import div, dS, ds, dx, grad

import basix_cm
from basix_cm import fem as cm


@cache
def setting():
    mesh, other = box(2, 4, 0.1), box(2, 9)
    V, W = space(mesh), space(other)
    u = cm.Function(V)
    u.interpolate(lambda x: x[0])
    left = wall(mesh, 0, 0)
    return SimpleNamespace(
        mesh=mesh,
        other=other,
        V=V,
        W=W,
        uh=u,
        left=left,
        u=ufl.TrialFunction(V),
        v=ufl.TestFunction(V),
        x=ufl.SpatialCoordinate(mesh),
        P=fem.functionspace(mesh, ("Lagrange", 2)),
        tags=dolfinx.mesh.meshtags(mesh, 1, left, 1),
        other_tags=dolfinx.mesh.meshtags(other, 1, wall(other, 0, 0), 1),
    )


def solve(s, a=None, L=None, bcs=None, **options):
    a, L = energy(s.V) if a is None else a, s.v * dx if L is None else L
    return cm.LinearProblem(
        a, L, bcs=[cm.clamped(s.V)] if bcs is None else bcs, u=s.uh, **options
    ).solve()


def newton(s, source, bcs=None, **options):
    F = (ufl.inner(grad(grad(s.uh)), grad(grad(s.v))) - source * s.v) * dx
    return cm.NonlinearProblem(
        F, s.uh, [cm.clamped(s.V)] if bcs is None else bcs, **options
    ).solve()


def nan_in_one_corner(x):
    return np.where(x[0] + x[1] < 0.2, np.nan, 0)


def fails_in_one_corner(x):
    return {False: x[0]}[bool(np.any(x[0] + x[1] < 0.2))]


def macro_function(s, mixed=False):
    element = basix.ufl.element("iso", "triangle", 1)
    element = basix.ufl.mixed_element([s.P.ufl_element(), element]) if mixed else element
    return fem.Function(fem.functionspace(s.mesh, element))


PROBLEMS = [
    ("singular", lambda s: solve(s, bcs=[])),
    ("singular", lambda s: solve(s, bcs=[cm.simply_supported(s.V, s.left)])),
    (
        "singular",
        lambda s: solve(s, L=(s.x[0] - 0.5) * s.v * dx, bcs=[cm.dirichletbc(s.V, (None, 0))]),
    ),
    (
        "singular",
        lambda s: solve(
            s, L=(s.x[0] - 0.5) * s.v * dx, bcs=[cm.dirichletbc(s.V, (None, 0))], method="iterative"
        ),
    ),
    ("singular", lambda s: solve(s, bcs=[cm.point_support(s.V, [[0, 0], [1, 1]])], refine=False)),
    ("singular", lambda s: solve(s, a=s.u * s.v * ds)),
    ("singular", lambda s: newton(s, 0, bcs=[])),
    (
        "did not converge: DIVERGED_MAX_IT",
        lambda s: solve(s, method="iterative", petsc_options={"ksp_max_it": 2}),
    ),
    ("positive definite", lambda s: solve(s, a=-energy(s.V), method="iterative")),
    ("method must be one of", lambda s: solve(s, method="fast")),
    ("Newton's method did not converge", lambda s: newton(s, 1e4 * ufl.exp(s.uh))),
    (
        "Newton's method did not converge",
        lambda s: newton(s, s.uh**3 + 1e4, petsc_options={"snes_max_it": 1}),
    ),
    ("does not depend on u", lambda s: cm.NonlinearProblem(s.v * dx, s.uh)),
    (
        "one Function for each block",
        lambda s: cm.NonlinearProblem(s.uh * s.v * dx, cm.Function(s.W)),
    ),
    (
        "zero data",
        lambda s: cm.EigenProblem(energy(s.V), energy(s.V, 0), [cm.dirichletbc(s.V, (1,))]).solve(),
    ),
    (
        "symmetric forms",
        lambda s: cm.EigenProblem(energy(s.V) + s.u.dx(0) * s.v * dx, energy(s.V, 0)).solve(),
    ),
    (
        "not supported",
        lambda s: cm.EigenProblem(energy(s.V), energy(s.V, 0), petsc_options={"eps_target": 5}),
    ),
    ("only 206 free", lambda s: cm.EigenProblem(energy(s.V), energy(s.V, 0)).solve(1000)),
    (
        "sign of b",
        lambda s: cm.EigenProblem(
            energy(s.V), -energy(s.V, 0), [cm.clamped(s.V)], petsc_options={"eps_max_it": 2}
        ).solve(2),
    ),
]
CONDITIONS = [
    ("order 2, but a C.1 space", lambda s: cm.dirichletbc(s.V, (0, 0, 0))),
    ("prescribes nothing", lambda s: cm.dirichletbc(s.V, (None, None))),
    ("empty on all ranks", lambda s: cm.clamped(s.V, [])),
    (
        "interior",
        lambda s: cm.clamped(s.V, dolfinx.mesh.locate_entities(s.mesh, 1, lambda x: x[0] < 0.4)),
    ),
    ("another mesh", lambda s: cm.clamped(s.V, wall(s.other, 0, 1))),
    ("array of facet numbers", lambda s: cm.clamped(s.V, s.tags)),
    ("not in the problem", lambda s: solve(s, bcs=[cm.clamped(s.W)])),
    ("must be a list", lambda s: solve(s, bcs=cm.clamped(s.V))),
    ("first argument must be a space", lambda s: cm.clamped(s.P)),
    ("tolerance is an angle", lambda s: cm.clamped(s.V, tolerance=-1)),
    ("has shape", lambda s: cm.dirichletbc(s.V, (s.x,))),
    ("must return shape", lambda s: solve(s, bcs=[cm.dirichletbc(s.V, (lambda x: x,))])),
    ("not a vertex", lambda s: cm.point_support(s.V, [[0.1, 0]])),
    ("contradicts", lambda s: solve(s, bcs=[cm.clamped(s.V), cm.point_support(s.V, [[0, 0]], 1)])),
    ("no components", lambda s: s.V.sub(0)),
    (
        "fits several blocks",
        lambda s: cm.LinearProblem(
            [[energy(s.V), None], [None, energy(s.V)]], [s.v * dx] * 2, [cm.clamped(s.V)]
        ),
    ),
]
DATA = [
    ("NaN", lambda s: solve(s, bcs=[cm.dirichletbc(s.V, (nan_in_one_corner,))])),
    ("NaN", lambda s: cm.dirichletbc(s.V, (np.nan if COMM.rank == 0 else 0,))),
    ("basis functions on a cell", lambda s: s.uh.to_lagrange(1000)),
    ("NaN", lambda s: solve(s, L=ufl.sqrt(s.x[0] + s.x[1] - 0.2) * s.v * dx)),
    ("NaN", lambda s: solve(s, a=fem.Constant(s.mesh, np.nan) * energy(s.V))),
    ("NaN", lambda s: newton(s, ufl.ln(s.x[0] - 0.1))),
    ("NaN", lambda s: s.uh.interpolate(nan_in_one_corner)),
    ("NaN", lambda s: cm.integrate(ufl.ln(s.x[0] - 0.1) * dx)),
    ("True", lambda s: s.uh.interpolate(fails_in_one_corner)),
    ("omplex", lambda s: solve(s, L=1j * s.v * dx)),
    ("omplex", lambda s: solve(s, L=fem.Constant(s.mesh, 1j) * s.v * dx)),
    ("omplex", lambda s: solve(s, L=fem.Function(s.P, dtype=complex) * s.v * dx)),
    ("omplex", lambda s: solve(s, L=ufl.as_ufl(2j) * s.v * dx)),
    ("omplex", lambda s: solve(s, L=ufl.imag(fem.Function(s.P)) * s.v * dx)),
    ("omplex", lambda s: s.uh.interpolate(lambda x: 1j * x[0])),
    ("not among the coordinates", lambda s: s.uh.interpolate(sympy.Symbol("t"))),
    ("another mesh", lambda s: solve(s, L=cm.Function(s.W) * s.v * dx(s.mesh))),
    ("another mesh", lambda s: s.uh.interpolate(ufl.SpatialCoordinate(s.other)[0])),
    ("outside the mesh", lambda s: s.uh.eval([[0.5, 0.5 + (COMM.rank == COMM.size - 1)]])),
    ("outside the 2D mesh", lambda s: s.uh.eval([[0.5, 0.5, 0.5]])),
    ("must have shape", lambda s: s.uh.eval(np.zeros((3, 5)))),
    ("each of 2 axes", lambda s: s.uh.eval([0.5, 0.5], derivative=1)),
    ("outside the mesh", lambda s: cm.point_measure(s.mesh, [[2, 2]])),
    ("not a basix_cm element", lambda s: cm.functionspace(s.mesh, ("Lagrange", 2))),
    ("not a basix_cm element", lambda s: cm.functionspace(s.mesh, s.P.ufl_element())),
    ("basis functions on a cell", lambda s: space(s.mesh, degree=1000)),
]
FORMS = [
    ("order 4 of a C.1", lambda s: solve(s, a=div(grad(div(grad(s.u)))) * s.v * dx)),
    ("order 3 of a C.1", lambda s: solve(s, a=energy(s.V, 3))),
    ("ufl.lhs", lambda s: cm.assemble_matrix((s.u - 1) * s.v * dx)),
    ("ufl.lhs", lambda s: cm.integrate(s.v * dx)),
    ("not linear", lambda s: cm.assemble_matrix(ufl.sin(s.u) * s.v * dx)),
    ("Multiply it by a measure", lambda s: cm.integrate(s.uh)),
    ("needs MeshTags", lambda s: cm.integrate(s.uh * ds(1))),
    ("is empty", lambda s: cm.integrate(s.uh * ds(2, subdomain_data=s.tags))),
    ("is empty", lambda s: cm.integrate(s.uh * dS(1, subdomain_data=s.tags))),
    ("another mesh", lambda s: cm.integrate(s.uh * ds(1, subdomain_data=s.other_tags))),
    ("dimension 2, not 1", lambda s: cm.integrate(s.uh * dx(1, subdomain_data=s.tags))),
    ("Unknown metadata", lambda s: cm.integrate(s.uh * dx(metadata={"degre": 3}))),
    ("out of reach", lambda s: cm.integrate(s.uh**400 * dx)),
    ("two values on dS", lambda s: cm.integrate(div(grad(s.uh)) * dS)),
    ("need the measure dS", lambda s: cm.integrate(s.uh("+") * ds)),
    ("only on facets", lambda s: cm.integrate(ufl.FacetNormal(s.mesh)[0] * dx)),
    (
        "no value at a point",
        lambda s: cm.integrate(s.uh.dx(0, 0) * cm.point_measure(s.mesh, [0.5, 0.5])),
    ),
    ("Macro elements such as 'iso'", lambda s: cm.integrate(macro_function(s) * dx)),
    ("Macro elements", lambda s: cm.integrate(macro_function(s, mixed=True)[1] * dx)),
    ("Macro elements", lambda s: s.uh.interpolate(macro_function(s))),
    (
        "Macro elements",
        lambda s: cm.assemble_vector(ufl.TestFunction(macro_function(s).function_space) * dx),
    ),
    ("CellAvg", lambda s: cm.integrate(ufl.cell_avg(s.uh) * dx)),
    (
        "CoordinateDerivative",
        lambda s: cm.integrate(
            ufl.derivative(s.uh * dx, s.x, fem.Function(fem.functionspace(s.mesh, ("P", 1, (2,)))))
        ),
    ),
    ("ridge integrals", lambda s: cm.integrate(s.uh * ufl.Measure("ridge"))),
    (
        "Quadrature elements",
        lambda s: cm.integrate(
            fem.Function(
                fem.functionspace(s.mesh, basix.ufl.quadrature_element("triangle", degree=2))
            )
            * dx
        ),
    ),
    (
        "Lagrange or DG",
        lambda s: cm.assemble_vector(
            ufl.TestFunction(fem.functionspace(s.mesh, ("RT", 1)))[0] * dx
        ),
    ),
]


@pytest.mark.parametrize(("message", "call"), PROBLEMS + CONDITIONS + DATA + FORMS)
def test_bad_input(message, call):
    s = setting()
    before = s.uh.x.array.copy()
    with pytest.raises((ValueError, TypeError, RuntimeError, KeyError), match=message):
        call(s)
    assert np.array_equal(s.uh.x.array, before)


def test_cellwise_derivatives_are_warned_of_in_assembly():
    with pytest.warns(UserWarning, match="cell by cell"):
        cm.assemble_matrix(energy(setting().V, 3))


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_a_hinged_slanted_block_is_singular(method):
    V = space(slanted(3, 2))
    one_facet = dolfinx.mesh.exterior_facet_indices(V.mesh.topology)[: int(COMM.rank == 0)]
    with pytest.raises(RuntimeError, match="singular"):
        plate(
            V, [cm.simply_supported(V, one_facet)], fem.Constant(V.mesh, 0.0), method=method
        ).solve()


def test_a_problem_recovers_after_a_failed_solve():
    s = setting()
    stiffness = fem.Constant(s.mesh, np.nan)
    problem = cm.LinearProblem(stiffness * energy(s.V), s.v * dx, bcs=[cm.clamped(s.V)])
    for stiffness.value in (np.nan, 0.0):
        with pytest.raises((ValueError, RuntimeError)):
            problem.solve()
    stiffness.value = 1.0
    assert problem.solve().eval([0.5, 0.5]) == pytest.approx(0.001265319, rel=1e-3)


def write_xdmf(s, path):
    with dolfinx.io.XDMFFile(COMM, path / "u.xdmf", "w") as file:
        file.write_function(s.uh)


def write_vtk(s, path):
    with dolfinx.io.VTKFile(COMM, path / "u.pvd", "w") as file:
        file.write_function(s.uh)


@pytest.mark.parametrize(
    "call",
    [
        lambda s, _: fem.form(energy(s.V)),
        lambda s, _: fem.form(s.uh * dx),
        lambda s, _: fem.functionspace(s.mesh, basix_cm.ufl.element("triangle")),
        lambda s, _: fem.functionspace(s.mesh, basix.ufl.mixed_element([s.V.ufl_element()] * 2)),
        lambda s, _: fem.Function(s.V),
        lambda s, _: fem.locate_dofs_topological(s.V, 1, s.left),
        lambda s, _: fem.dirichletbc(0.0, np.zeros(0, np.int32), s.V),
        lambda s, _: fem.dirichletbc(s.uh, np.zeros(0, np.int32)),
        lambda s, _: fem.petsc.LinearProblem(energy(s.V), s.v * dx, petsc_options_prefix="stock_"),
        lambda s, _: fem.petsc.NonlinearProblem(
            s.uh * s.v * dx, s.uh, petsc_options_prefix="stock_"
        ),
        lambda s, _: fem.Expression(grad(s.uh), np.zeros((1, 2))),
        lambda s, _: fem.Function(s.P).interpolate(s.uh),
        lambda s, path: dolfinx.io.VTXWriter(COMM, path / "u.bp", s.uh),
        lambda s, path: dolfinx.io.VTXWriter(COMM, path / "u.bp", [s.uh]),
        lambda s, _: cm.Function(space(s.mesh, shape=(2,))).split(),
        lambda s, _: cm.Function(space(s.mesh, shape=(2,))).sub(0),
        lambda s, _: s.uh.collapse(),
        lambda s, _: s.uh.interpolate_nonmatching(s.uh, None, None),
        lambda s, _: s.V.tabulate_dof_coordinates(),
        lambda s, _: s.V.num_sub_spaces,
        lambda s, _: s.V.dofmap.dof_layout,
        lambda s, _: space(s.mesh, shape=(2,)).sub(0).collapse(),
        lambda s, _: fem.Function(space(s.mesh, shape=(2,)).sub(0)),
        lambda s, _: cm.clamped(s.V).dof_indices(),
        lambda s, _: dolfinx.plot.vtk_mesh(s.V),
        write_xdmf,
        write_vtk,
    ],
)
def test_stock_calls_name_the_call_to_use(call, tmp_path):
    # DOLFINx compiles on rank 0, and tells the other ranks only that it failed.
    with pytest.raises(RuntimeError, match=r"basix_cm\.fem|to_lagrange|failed on rank 0"):
        call(setting(), COMM.bcast(tmp_path))
