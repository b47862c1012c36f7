"""The benchmark case for FEALPy, which runs in an environment of its own."""

import time

import numpy as np
from fealpy.decorator import cartesian
from fealpy.fem import BilinearForm, DirichletBC, LinearForm, ScalarSourceIntegrator
from fealpy.fem.mthlaplace_integrator import MthLaplaceIntegrator
from fealpy.functionspace import CmConformingFESpace3d
from fealpy.mesh import TetrahedronMesh


@cartesian
def _load(points: np.ndarray) -> np.ndarray:
    """Δ² of Π sin²(π x_i)."""
    cosine = np.moveaxis(np.cos(2 * np.pi * points), -1, 0)
    square = (1 - cosine) / 2
    return (
        8
        * np.pi**4
        * sum(cosine[i] * (cosine[i - 1] - square[i - 1]) * square[i - 2] for i in range(3))
    )


def system(n: int) -> dict[str, float]:
    """Space, matrix, load and conditions by its fast path, which needs cells of one volume."""
    mesh = TetrahedronMesh.from_box([0, 1] * 3, n, n, n)
    start = time.perf_counter()
    space = CmConformingFESpace3d(mesh, 9, 1)
    bilinear, linear = BilinearForm(space), LinearForm(space)
    bilinear.add_integrator(MthLaplaceIntegrator(m=2, method="without_numerical_integration"))
    # 14 points in each direction, as in our rule of degree 26.
    linear.add_integrator(ScalarSourceIntegrator(_load, q=14))
    zeros = [
        lambda p, r=r: np.zeros((*p.shape[:-1], (r + 1) * (r + 2) // 2)[: p.ndim - (r == 0)])
        for r in range(5)
    ]
    DirichletBC(space, gd=zeros).apply(bilinear.assembly(), linear.assembly())
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "unknowns": int(np.sum(~space.is_boundary_dof()))}
