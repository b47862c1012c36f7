"""Two-level Schwarz with vertex patches [Schöberl et al.], as a Python preconditioner of PETSc.

With B_0 the inverse on the coarse space and B_i that on a patch, the additive method is Σ B_i. The
multiplicative one corrects by each in turn, z += B_i (r - A z), there and back so that it is
symmetric. Patches of one colour do not couple, and take their turn together. That costs about ten
products with A, and pays only for C^2 and smoother spaces in 3D, where it saves three iterations in
four. The patches of a solid use scalar operators; see `components`.

One space needs a matrix whose symmetric part is positive definite, and the patches take that part.
With blocks, a patch and the coarse space hold all fields together and are solved by LU. So neither
the signs of the blocks matter nor their units, and a block may be singular by itself. With
multipliers the coarse correction comes before and after the patches, which halves the iterations.
"""

import numpy as np
from petsc4py import PETSc

from .._assembly.storage import Entries, Matrix
from .._assembly.unknowns import Unknowns
from .._base.parallel import PythonContext, anywhere
from .._forms.form import Form
from .coarse import CoarseProblem
from .components import Components, is_solid
from .options import Options
from .patches import Patches
from .stars import colours, vertex_patches

#: The share of its Schur complement's diagonal that a multiplier gets as a stiffness of its own.
#: With less, the patches overshoot on what they cannot determine; with more, they are inexact.
_STABILISATION = 0.03
#: Enough random vectors to find that diagonal within a factor of two or so.
_SAMPLES = 8


def _multipliers(form: Form) -> list[bool]:
    """Whether each block is less smooth than another, and has no derivatives in its own terms."""
    pairs = [pair for integrand in form.integrands for pair in integrand.terms]
    stiff = {v.block for v, u in pairs if v and u and v.block == u.block and any(v.derivative)}
    highest = max(field.smoothness for field in form.fields[0])
    lower = [field.smoothness < highest for field in form.fields[0]]
    return [is_lower and not anywhere(form.comm, i in stiff) for i, is_lower in enumerate(lower)]


def _entries(matrix: Matrix) -> Entries:
    assert isinstance(matrix, Entries)
    return matrix


class Schwarz(PythonContext):
    """Call `prepare` and then `build` whenever the form's data has changed. Collective."""

    def __init__(self, form: Form, unknowns: Unknowns, options: Options) -> None:
        super().__init__(unknowns.comm)
        self._unknowns, self._multipliers = unknowns, _multipliers(form)
        self.has_blocks, self.has_multipliers = len(form.fields[0]) > 1, any(self._multipliers)
        patches = vertex_patches(form, unknowns)
        high_order = form.geometry.dim == 3 and any(f.smoothness >= 2 for f in form.fields[0])
        # Terms on interior facets couple patches of one colour.
        jumps = any(each.kind == "interior_facet" for each in form.integrands)
        coloured = high_order and not anywhere(unknowns.comm, jumps)
        self._colours = colours(patches, unknowns) if coloured else [patches]
        self._components = Components(unknowns, patches) if is_solid(form) else None
        #: The same while they are in use.
        self.shared: Components | None = None
        #: For each colour, the patches that use the matrix itself.
        self._exact: list[Patches] = []
        self.coarse = CoarseProblem(form, unknowns, options)

    def prepare(self, form: Form) -> np.ndarray | None:
        """Assemble a solid's scalar operators. If they spare A's entries, return its scaling."""
        self._exact, self.shared = [], None
        if self._components and self._components.assemble(form):
            self.shared = self._components
        return self.shared.scale() if self.shared and not self.shared.coupled else None

    def build(self, matrix: Matrix, scale: np.ndarray, symmetric: bool) -> None:
        """For the matrix of the unknowns as they are scaled by `scale`."""
        self._matrix, self._scale = matrix, scale
        shift = self._stabilisation(_entries(matrix)) if self.has_blocks else None
        # In this order the patches reuse the memory that the coarse matrix needs only briefly.
        self.coarse.build(matrix, scale, shift, symmetric)
        sets = self._colours
        if self.shared:
            self.shared.factorise_patches()
            sets = [self.shared.coupled] if self.shared.coupled else []
        for colour in sets:
            self._exact.append(patches := Patches(colour, self._unknowns))
            patches.factorise(_entries(matrix), shift, symmetric)

    def _stabilisation(self, matrix: Entries) -> np.ndarray:
        """A diagonal for multipliers. A patch may not determine them, though the whole mesh does.

        With A for the other blocks, random vectors sample the diagonal of -C diag(A)⁻¹ B.
        """
        unknowns, signs = self._unknowns, np.sign(matrix.diagonal())
        rows, schur = unknowns.by_block(self._multipliers), np.zeros(unknowns.size)
        for seed in range(_SAMPLES * self.has_multipliers):
            noise = ~rows * unknowns.random(seed)
            schur -= matrix.multiply(signs * noise) * matrix.multiply(noise, True) / _SAMPLES
        return _STABILISATION * schur * rows

    def precondition(self, residual: np.ndarray, transpose: bool = False) -> np.ndarray:
        result = self.coarse.solve(residual, transpose)
        if self.shared:
            result += self.shared.solve(residual / self._scale) / self._scale
        if len(self._exact) <= 1 and not self.has_multipliers:
            return sum((each.solve(residual, transpose) for each in self._exact), result)
        # The largest patches are in the middle, and so are solved once.
        turns: list[Patches | CoarseProblem] = [*self._exact[:0:-1], *self._exact, self.coarse]
        for solver in turns:
            result += solver.solve(residual - self._matrix.multiply(result, transpose), transpose)
        return result

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.precondition(residual.array_r.copy())

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.precondition(residual.array_r.copy(), transpose=True)
