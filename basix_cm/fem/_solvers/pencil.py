"""A positive definite combination K = A - σ B of two symmetric forms, and a solver for it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._assembly.storage import Entries
from .._base.parallel import largest_magnitude
from .._forms.form import Form
from .failures import IterationFailed, Singular
from .operator import Operator
from .options import Options
from .schwarz import Schwarz
from .workarounds import cholesky

#: Shifts to try, relative to the diagonals' ratio. The nearer σ is to the lowest eigenvalue,
#: the faster the search.
_SHIFTS = [0.0] + [-(100.0**power) for power in range(-6, 3)]
#: Relative rounding errors of the shifted matrix.
_CLEAN, _USABLE = 1e-7, 1e-2
#: Beyond this ratio between the μ that are sought, the largest spoil the smallest.
_MAX_SPREAD = 1e3
#: σ then falls by this share of its distance from the last eigenvalue, which narrows that ratio.
_BACK_OFF = 0.1


class _Shifted(Entries):
    """A - σ B, with no entries of its own."""

    def __init__(self, a: Entries, b: Entries, shift: float) -> None:
        self.rows, self._a, self._b, self._shift = a.rows, a, b, shift

    def multiply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._a.multiply(values) - self._shift * self._b.multiply(values)

    def diagonal(self) -> np.ndarray:
        return self._a.diagonal() - self._shift * self._b.diagonal()

    def diagonal_blocks(self, numbers: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
        pairs = zip(*(m.diagonal_blocks(numbers, sizes) for m in (self._a, self._b)), strict=True)
        return (a - self._shift * b for a, b in pairs)

    def galerkin_product(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        product = self._a.galerkin_product(prolongation)
        product.axpy(-self._shift, self._b.galerkin_product(prolongation))
        return product


def _shifted_form(a: Form, b: Form, shift: float) -> Form:
    if not shift:
        return a
    times = partial(a.inputs.graph.multiply, -shift)
    others = [
        each._replace(terms={pair: times(c) for pair, c in each.terms.items()})
        for each in b.integrands
    ]
    return a.with_integrands(a.integrands + others)


class Pencil:
    """Assembles both operators with one scaling. Collective.

    Attributes:
        shift: σ, below all eigenvalues that are sought.
        rounding: The relative rounding error of K's weakest modes.
        shifted: K, if it is factorised. The iterative method has only a preconditioner for it.
    """

    _ksp: PETSc.KSP

    def __init__(self, a: Operator, b: Operator, iterative: bool, options: Options) -> None:
        self._a, self._b, self.unknowns = a, b, a.unknowns
        self._options, self._can_back_off = options, True
        for operator in (a, b):
            operator.allocate(for_petsc=not iterative)
        a.assemble()
        b.assemble(a.scale)
        if not (a.is_symmetric() and b.is_symmetric()):
            raise NotImplementedError(
                "EigenProblem needs symmetric forms. Either a or b is not, or very thin cells "
                "have spoilt its symmetry in double precision."
            )
        if not (heaviest := largest_magnitude(a.unknowns.comm, b.stored.diagonal())):
            raise ValueError("The form b is zero on the free DOFs.")
        self._schwarz = Schwarz(a.form, a.unknowns, options) if iterative else None
        self._shifts, self.shift = [relative / heaviest for relative in _SHIFTS], np.inf
        self.lower_shift()

    @property
    def may_be_nearly_singular(self) -> bool:
        return bool(self.shift) or self.rounding > _CLEAN

    def lower_shift(self) -> None:
        """Take the next shift that seems to make K definite. Only a factorisation can be sure."""
        # Rigid modes that tower over the others would spread their rounding errors to them. But
        # an error that a far larger shift does not lower is the matrix's own.
        previous = np.inf
        for shift in [shift for shift in self._shifts if shift < self.shift]:
            self._set_shift(shift)
            own = previous / 30 < self.rounding < _USABLE
            if self.rounding < (_CLEAN if shift else _USABLE) or own:
                return
            previous = self.rounding
        raise ValueError(
            "No shift makes a - σ b positive definite. Either a must be positive definite (add "
            "conditions), or b must be; saddle point problems are not supported."
        )

    def back_off(self, found: np.ndarray) -> bool:
        """Lower σ if nearly rigid modes tower over the other μ, given descending; say if it was."""
        # Without a shift only a gap tells them from the wide spectrum of a beam.
        higher, lower = (found[:1], found[-1:]) if self.shift else (found[:-1], found[1:])
        if not (self._can_back_off and found[-1] > 0 and np.any(higher > _MAX_SPREAD * lower)):
            return False
        before, allowed = self.shift, max(_CLEAN, 10 * self.rounding)
        self._set_shift(before - _BACK_OFF / found[-1])
        # An indefinite B allows only a narrow range of shifts.
        if not self.rounding < allowed:
            self._can_back_off = False
            self._set_shift(before)
        return self._can_back_off

    def solve(self, right: np.ndarray) -> np.ndarray:
        """With K, or with its preconditioner."""
        if self._schwarz:
            return self._schwarz.precondition(right)
        solution = np.empty_like(right)
        self._ksp.solve(self.unknowns.vector(right), self.unknowns.vector(solution))
        return solution

    def with_images(self, vectors: np.ndarray) -> np.ndarray:
        """Some rows, their products with K, and those with B."""
        a, b = (np.array([op.matrix.multiply(x) for x in vectors]) for op in (self._a, self._b))
        return np.array([vectors, a - self.shift * b, b])

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with K, as a Python preconditioner of PETSc."""
        self._ksp.solve(right, solution)

    applyTranspose = apply

    def _set_shift(self, shift: float) -> None:
        """The rounding error is infinite if K proves not to be definite."""
        a, b, dot, noise = self._a, self._b, self.unknowns.dot, self.unknowns.random()
        self.shift, self.rounding = shift, np.inf
        matrix = _Shifted(a.stored, b.stored, shift) if shift else a.matrix
        if self._schwarz:
            try:
                self._schwarz.prepare(_shifted_form(a.form, b.form, shift))
                self._schwarz.build(matrix, a.scale, symmetric=True)
            except (IterationFailed, Singular):
                return
            mode = self._schwarz.coarse.solve(noise)
            assembled = dot(mode, matrix.multiply(mode))
        elif self._factorise():
            assembled = dot(mode := self.solve(noise), noise)
        else:
            return
        if assembled == 0:
            # A tiny mesh has no coarse space.
            self.rounding = 0.0
        elif assembled > 0:
            self.rounding = abs(dot(mode, a.apply(mode) - shift * b.apply(mode)) / assembled - 1)

    def _factorise(self) -> bool:
        """Says if K is definite."""
        self.shifted = self._a.matrix.petsc
        if self.shift:
            self.shifted = self.shifted.copy()
            self.shifted.axpy(-self.shift, self._b.matrix.petsc)
        self._ksp, is_definite = cholesky(self.shifted, self._options)
        return is_definite
