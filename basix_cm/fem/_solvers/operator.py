"""A bilinear form on the free unknowns, both as a matrix and matrix-free."""

from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from .._assembly import matrices, vectors
from .._assembly.target import Target
from .._assembly.triangle import Triangle, suits_triangle
from .._assembly.unknowns import Unknowns
from .._base.parallel import PythonContext, anywhere, free_dropped
from .._forms.form import Form


class _SymmetricProduct(PythonContext):
    """The context of a Python matrix. It must not refer to the operator, which holds it."""

    triangle: Triangle | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.triangle
        y.array[:] = self.triangle.multiply(x.array_r.copy())

    multTranspose = mult


class Operator:
    """S Zᵀ A Z S. The scaling S evens out DOFs that differ by powers of the cell size.

    The matrix loses digits as h^(-2m-2), and `apply` only as h^(-m-1), since it goes through
    the derivatives of the function at quadrature points.
    """

    def __init__(self, form: Form, unknowns: Unknowns, with_data: Form | None = None) -> None:
        """`with_data` is the form to apply with a lift, if curved facets have data too."""
        free_dropped(form.comm)
        self.form, self.unknowns = form, unknowns
        self._target: Target | None = None
        self._product = _SymmetricProduct(form.comm)
        self.scale = np.ones(unknowns.size)
        self._trial = [np.zeros(field.size) for field in form.fields[1]]
        self._action = form.action(self._trial)
        twin = with_data if with_data and with_data is not form else None
        self._lifted_action = cache(partial(twin.action, self._trial)) if twin else None
        self._assembled_with: list[np.ndarray] | None = None

    @property
    def triangle(self) -> Triangle | None:
        """The entries, while only one triangle of them is stored."""
        return self._product.triangle

    @property
    def target(self) -> Target:
        """All entries. They replace the triangle, if there is one. Collective at first."""
        if self._target is None:
            self._product.triangle = None
            self._target = Target(self.form, self.unknowns, self.unknowns)
            if self._assembled_with is not None:
                self.assemble(self.scale)
        return self._target

    @property
    def matrix(self) -> PETSc.Mat:
        return self.target.matrix

    def store_triangle(self) -> PETSc.Mat | None:
        """Store one triangle if that pays, and return a matrix that multiplies by it. Collective.

        It is of no more use once `triangle` is None, as when the terms prove not to be symmetric.
        """
        if self._target or not suits_triangle(self.form):
            return None
        self._product.triangle = self.triangle or Triangle(self.form, self.unknowns)
        sizes = [(self.unknowns.size, self.unknowns.total)] * 2
        return PETSc.Mat().createPython(sizes, self._product, comm=self.form.comm)

    def is_current(self) -> bool:
        """Whether the matrix was assembled with the present constants and functions."""
        self.form.prepare()
        then, now = self._assembled_with, self.form.inputs.values()
        return not anywhere(self.form.comm, then is None or not all(map(np.array_equal, then, now)))

    def assemble(self, scale: np.ndarray | None = None) -> None:
        """Assemble with the given scaling, or with one that makes the diagonal ±1."""
        self._assembled_with = None
        if not self.triangle or anywhere(
            self.form.comm, not matrices.fill(self.triangle, self.form)
        ):
            matrices.fill(self.target, self.form)
        self.scale = self._equilibration() if scale is None else scale
        if self.triangle:
            self.triangle.scale(self.scale)
        else:
            self.matrix.diagonalScale(*[self.unknowns.vector(self.scale)] * 2)
        self._assembled_with = [values.copy() for values in self.form.inputs.values()]

    def _equilibration(self) -> np.ndarray:
        diagonal = np.abs(self.diagonal())
        scale = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=np.zeros_like(diagonal))
        if anywhere(self.form.comm, not diagonal.all()):
            # Multipliers have no diagonal; random vectors sample the norms of their rows.
            squares = np.mean(
                [self.multiply(scale * self.random(i)) ** 2 for i in range(8)], axis=0
            )
            scale[diagonal == 0] = 1 / np.sqrt(np.where(squares > 0, squares, 1))[diagonal == 0]
        return scale

    def diagonal(self) -> np.ndarray:
        if self.triangle:
            return self.triangle.diagonal()
        values = np.empty(self.unknowns.size)
        self.matrix.getDiagonal(self.unknowns.vector(values))
        return values

    def random(self, seed: int = 0) -> np.ndarray:
        return np.random.default_rng([seed, self.form.comm.rank]).normal(size=self.unknowns.size)

    def multiply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The matrix times scaled unknowns."""
        if self.triangle:
            return self.triangle.multiply(values)
        result = np.empty_like(values)
        multiply = self.matrix.multTranspose if transpose else self.matrix.mult
        multiply(self.unknowns.vector(values), self.unknowns.vector(result))
        return result

    def is_symmetric(self) -> bool:
        if self.triangle:
            return True
        values, norm = self.random(), self.unknowns.norm
        product = self.multiply(values)
        return norm(product - self.multiply(values, transpose=True)) <= 1e-11 * norm(product)

    def dofs(self, values: np.ndarray, lift: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """g + Z S y for each block."""
        arrays = self.unknowns.extend(self.scale * values)
        return arrays if lift is None else [a + g for a, g in zip(arrays, lift, strict=True)]

    def load(self, form: Form) -> np.ndarray:
        """S Zᵀ b for a linear form."""
        return self.scale * self.unknowns.restrict(vectors.contributions(form))

    def apply(self, values: np.ndarray, lift: list[np.ndarray] | None = None) -> np.ndarray:
        """S Zᵀ A (g + Z S y), without the matrix."""
        for trial, array in zip(self._trial, self.dofs(values, lift), strict=True):
            trial[:] = array
        return self.load(self._lifted_action() if lift and self._lifted_action else self._action)
