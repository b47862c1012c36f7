"""The cases for NGSolve, which runs in an environment of its own. Each starts from a mesh."""

import itertools
import time

import ngsolve as ng
import numpy as np
from netgen.occ import Box, Circle, Cylinder, OCCGeometry, Pnt, X, Z
from ngsolve.meshes import MakeStructured3DMesh


def _solve(a: ng.BilinearForm, f: ng.LinearForm, space: ng.FESpace) -> ng.GridFunction:
    """By static condensation and NGSolve's own sparse Cholesky factorisation."""
    a.Assemble()
    f.Assemble()
    solution = ng.GridFunction(space)
    inverse = a.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    f.vec.data += a.harmonic_extension_trans * f.vec
    solution.vec.data = inverse * f.vec
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * f.vec
    return solution


def cube(n: int, degree: int, hexahedra: bool, penalty: float) -> dict[str, float]:
    """The clamped cube, by hybridised C0 interior penalty."""
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**9)
    mesh, axes = MakeStructured3DMesh(hexes=hexahedra, nx=n, ny=n, nz=n), (ng.x, ng.y, ng.z)
    cosines = [ng.cos(2 * ng.pi * x) for x in axes]
    squares = [(1 - cosine) / 2 for cosine in cosines]
    exact = squares[0] * squares[1] * squares[2]
    terms = (cosines[i] * (cosines[i - 1] - squares[i - 1]) * squares[i - 2] for i in range(3))
    load = (8 * ng.pi**4 * sum(terms)).Compile()
    start = time.perf_counter()
    slopes = ng.NormalFacetFESpace(mesh, order=degree - 1, dirichlet=".*")
    space = ng.H1(mesh, order=degree, dirichlet=".*") * slopes
    (u, u_slope), (v, v_slope) = space.TnT()
    normal, facets = ng.specialcf.normal(3), ng.dx(element_boundary=True)
    u_jump, v_jump = (ng.grad(u) - u_slope) * normal, (ng.grad(v) - v_slope) * normal
    u_hessian, v_hessian = u.Operator("hesse"), v.Operator("hesse")
    u_nn, v_nn = (ng.InnerProduct(normal, hessian * normal) for hessian in (u_hessian, v_hessian))
    a = ng.BilinearForm(space, symmetric=True, condense=True)
    a += ng.InnerProduct(u_hessian, v_hessian) * ng.dx
    jumps = penalty * degree**2 * n * u_jump * v_jump - u_nn * v_jump - u_jump * v_nn
    a += jumps.Compile() * facets
    f = ng.LinearForm(load * v * ng.dx(bonus_intorder=4))
    uh = _solve(a, f, space).components[0]
    seconds = time.perf_counter() - start
    hessian = ng.CF(tuple(exact.Diff(x).Diff(y) for x in axes for y in axes), dims=(3, 3))
    error = uh.Operator("hesse") - hessian.Compile()
    energy = ng.Integrate(ng.InnerProduct(error, error), mesh, order=2 * degree + 4) ** 0.5
    return {"seconds": seconds, "dofs": space.ndof, "energy": energy}


def disc(size: float, degree: int, geometry: int) -> dict[str, float]:
    """The supported unit disc under a unit load; "again" is a second one in the same process."""
    return _disc(size, degree, geometry) | {"again": _disc(size, degree, geometry)["seconds"]}


def _disc(size: float, degree: int, geometry: int) -> dict[str, float]:
    """By the hybridised Hellan-Herrmann-Johnson method."""
    ng.SetNumThreads(1)
    nu, face = 0.3, Circle((0, 0), 1).Face()
    face.edges.name = "rim"
    mesh = ng.Mesh(OCCGeometry(face, dim=2).GenerateMesh(maxh=size))
    start = time.perf_counter()
    mesh.Curve(geometry)
    moments = ng.Discontinuous(ng.HDivDiv(mesh, order=degree - 1))
    space = moments * ng.H1(mesh, order=degree, dirichlet="rim")
    space *= ng.NormalFacetFESpace(mesh, order=degree - 1)
    (m, w, w_slope), (t, v, v_slope) = space.TnT()
    normal, facets = ng.specialcf.normal(2), ng.dx(element_boundary=True)
    compliance = (ng.InnerProduct(m, t) - nu / (1 + nu) * ng.Trace(m) * ng.Trace(t)) / (1 - nu)
    a = ng.BilinearForm(space, symmetric=True, condense=True)
    bending = ng.InnerProduct(m, v.Operator("hesse")) + ng.InnerProduct(t, w.Operator("hesse"))
    a += (bending - compliance).Compile() * ng.dx
    m_nn, t_nn = (ng.InnerProduct(normal, moment * normal) for moment in (m, t))
    v_jump, w_jump = (ng.grad(v) - v_slope) * normal, (ng.grad(w) - w_slope) * normal
    a += (-m_nn * v_jump - t_nn * w_jump).Compile() * facets
    wh = _solve(a, ng.LinearForm(v * ng.dx), space).components[1]
    seconds = time.perf_counter() - start
    error = abs(wh(mesh(0, 0)) * 64 * (1 + nu) / (5 + nu) - 1)
    return {"seconds": seconds, "dofs": space.ndof, "cells": mesh.ne, "error": error}


def block(size: float, degree: int, penalty: float) -> dict[str, float]:
    """The strain-gradient block of `solid`, by hybridised C0 interior penalty."""
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**9)
    shape = Box(Pnt(-1, -1, 0), Pnt(1, 1, 1)) - Cylinder(Pnt(0, 0, -1), Z, r=0.4, h=3)
    shape.faces.Min(X).name = "wall"
    mesh = ng.Mesh(OCCGeometry(shape).GenerateMesh(maxh=size, curvaturesafety=1))
    mesh.Curve(2)
    start, normal, lame, length = time.perf_counter(), ng.specialcf.normal(3), 1.5, 0.1
    values = ng.H1(mesh, order=degree, dirichlet="wall")
    slopes = ng.NormalFacetFESpace(mesh, order=degree - 1, dirichlet="wall")
    space = ng.FESpace([values] * 3 + [slopes] * 3)
    (trial, test), a = space.TnT(), ng.BilinearForm(space, symmetric=True, condense=True)
    # A rule two orders below the default halves the time.
    rule, unit = {"bonus_intorder": -2}, np.eye(3)
    for i, j in itertools.product(range(3), repeat=2):
        tensor = (i == j) * unit + lame * np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])
        C, u, v = ng.CF(tuple(tensor.ravel().tolist()), dims=(3, 3)), trial[j], test[i]
        u_hessian, v_hessian = u.Operator("hesse"), v.Operator("hesse")
        energy = ng.grad(v) * (C * ng.grad(u))
        energy += length**2 * ng.InnerProduct(C * u_hessian, v_hessian)
        u_jump, v_jump = (ng.grad(u) - trial[3 + j]) * normal, (ng.grad(v) - test[3 + i]) * normal
        jumps = -(normal * (C * (u_hessian * normal))) * v_jump
        jumps -= (normal * (C.trans * (v_hessian * normal))) * u_jump
        if i == j:
            jumps += penalty * (2 + lame) * degree**2 / ng.specialcf.mesh_size * u_jump * v_jump
        a += energy.Compile() * ng.dx(**rule)
        a += (length**2 * jumps).Compile() * ng.dx(element_boundary=True, **rule)
    uh = _solve(a, ng.LinearForm(test[2] * ng.dx), space).components[2]
    seconds = time.perf_counter() - start
    value = ng.Integrate(uh, mesh, order=2 * degree)
    return {"seconds": seconds, "dofs": space.ndof, "cells": mesh.ne, "value": value}
