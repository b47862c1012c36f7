"""A bilinear form on the free unknowns, both as a matrix and matrix-free."""

from functools import cache, partial

import numpy as np

from .._assembly import matrices
from .._assembly.action import Action
from .._assembly.csr import CSRMatrix
from .._assembly.dense_blocks import DenseBlockMatrix, suits_dense_blocks
from .._assembly.history import fingerprint
from .._assembly.matrix_free import MatrixFree
from .._assembly.storage import Matrix, StoredMatrix
from .._assembly.unknowns import Unknowns
from .._base.parallel import anywhere, free_dropped
from .._forms.form import Form

#: A matrix is symmetric if its transpose gives the same product to this relative error.
_SYMMETRY = 1e-11


class Operator:
    """S Zᵀ A Z S. The scaling S evens out DOFs that differ by powers of the cell size. Collective.

    The matrix loses digits as h^(-2m-2), and `apply` only as h^(-m-1), since it goes through
    the derivatives of the function at quadrature points.

    Attributes:
        matrix: It exists after `allocate`, and has its entries after `assemble`.
    """

    matrix: StoredMatrix | MatrixFree

    def __init__(self, form: Form, unknowns: Unknowns, with_data: Form | None = None) -> None:
        """`with_data` is the form to apply with a lift, if curved facets have data too."""
        free_dropped(form.comm)
        self.form, self.unknowns = form, unknowns
        self.scale = np.ones(unknowns.size)
        self._action = Action(form)
        twin = with_data if with_data and with_data is not form else None
        self._lifted_action = cache(partial(Action, twin)) if twin else None
        self._kind: type[Matrix] | None = None
        self._assembled_with = b""

    @property
    def is_matrix_free(self) -> bool:
        return isinstance(self.matrix, MatrixFree)

    @property
    def stored(self) -> StoredMatrix:
        """The matrix, for those who know that it has entries."""
        assert isinstance(self.matrix, StoredMatrix)
        return self.matrix

    def allocate(self, for_petsc: bool, entries: bool = True) -> bool:
        """Store the matrix as PETSc's solvers need it, as suits ours, or not. Says if it is new."""
        form, unknowns = self.form, self.unknowns
        compact = not for_petsc and suits_dense_blocks(form)
        kind = (DenseBlockMatrix if compact else CSRMatrix) if entries else MatrixFree
        if kind is self._kind:
            return False
        self._kind, self._assembled_with = kind, b""
        if not entries:
            self.matrix = MatrixFree(form, self._action, unknowns)
        elif compact:
            self.matrix = DenseBlockMatrix(form, unknowns)
        else:
            self.matrix = CSRMatrix(form, unknowns, unknowns)
        return True

    def fingerprint(self) -> bytes:
        """Of this rank's share of the form's present constants and functions."""
        self.form.prepare()
        return fingerprint(self.form.inputs.values())

    def has_data(self, known: bytes) -> bool:
        """Whether the data is still that of a fingerprint, on all ranks."""
        return not anywhere(self.form.comm, known != self.fingerprint())

    def is_current(self) -> bool:
        return self.has_data(self._assembled_with)

    def assemble(self, scale: np.ndarray | None = None) -> None:
        """Assemble with the given scaling, or with one that makes the diagonal ±1."""
        self._assembled_with = b""
        if isinstance(self.matrix, StoredMatrix):
            matrices.fill(self.matrix, self.form)
        self.scale = self._equilibration() if scale is None else scale
        self.matrix.scale(self.scale)
        self._assembled_with = self.fingerprint()

    def _equilibration(self) -> np.ndarray:
        diagonal = np.abs(self.stored.diagonal())
        scale = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=np.zeros_like(diagonal))
        if anywhere(self.form.comm, not diagonal.all()):
            # Multipliers have no diagonal; random vectors sample the norms of their rows.
            samples = [self.matrix.multiply(scale * self.unknowns.random(i)) for i in range(8)]
            squares = np.mean(np.square(samples), axis=0)
            scale[diagonal == 0] = 1 / np.sqrt(np.where(squares > 0, squares, 1))[diagonal == 0]
        return scale

    def is_symmetric(self) -> bool:
        if self.is_matrix_free:
            return True
        values, norm = self.unknowns.random(), self.unknowns.norm
        product, transposed = (self.matrix.multiply(values, flag) for flag in (False, True))
        return norm(product - transposed) <= _SYMMETRY * norm(product)

    def dofs(self, values: np.ndarray, lift: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """g + Z S y for each block."""
        return self.unknowns.extend(self.scale * values, lift)

    def apply(self, values: np.ndarray, lift: list[np.ndarray] | None = None) -> np.ndarray:
        """S Zᵀ A (g + Z S y), without the matrix."""
        action = self._lifted_action() if lift and self._lifted_action else self._action
        return self.scale * self.unknowns.restrict(action(self.dofs(values, lift)))
