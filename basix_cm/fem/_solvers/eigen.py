"""The smallest λ of A x = λ B x, found as the largest μ = 1 / (λ - σ) of a pencil."""

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..._progress import progress
from .failures import IterationFailed, NotDefinite, Singular, SolverError, naming_a_suspect
from .lobpcg import lobpcg
from .operator import Operator
from .options import Options
from .pencil import Pencil
from .plan import DIRECT, choose
from .workarounds import reason_name

# SLEPc starts and ends on all ranks together, even if only some of them solve with it.
try:
    from slepc4py import SLEPc
except ImportError:
    SLEPc = None

#: The tolerances of the direct and the iterative method. Eigenvalues have about their squares.
_TOLERANCE, _ITERATIVE_TOLERANCE = 1e-10, 1e-6
#: A mode's error is its residual over the relative gap to the next, which may be this small.
_GAP = 0.1
#: Below this many unknowns per eigenvalue, a Krylov space would be the whole space.
_DENSE_BELOW = 4
#: Eigenvalues of the matrices may differ from the matrix-free ones by this share of the largest.
#: The error of those is about its square.
_MAX_DISCREPANCY = 1e-3
#: How many more modes to find if they do not, until one lies beyond those that are nearly rigid.
_MORE_MODES = (0, 4, 12, 32)
#: A survey cannot tell values of μ apart whose ratio is above this.
_ALIKE = 0.99
_NOT_OPTIONAL = (
    *("st_", "rg_", "eps_nev", "eps_target", "eps_largest", "eps_smallest", "eps_interval"),
    *("eps_all", "eps_which", "eps_threshold", "eps_harmonic", "eps_two_sided"),
)
#: SLEPc's solvers for the largest μ, the default first, and the dense one.
_TYPES = ("krylovschur", "arnoldi", "lanczos", "gd", "jd", "lapack")
#: A μ below this share of the largest is rounding, and stands for an infinite eigenvalue.
_ZERO = 1e-14
#: A further search must exceed the last μ by this share to have found a mode that was missed.
_EQUAL = 1e-8

#: Eigenvalues, and their vectors as rows.
_Pairs = tuple[np.ndarray, np.ndarray]


class EigenSolver:
    """Finds the lowest eigenpairs of A x = λ B x, by SLEPc or by LOBPCG. Collective."""

    def __init__(self, a: Operator, b: Operator, method: str, options: Options) -> None:
        options.refuse(
            _NOT_OPTIONAL,
            "EigenProblem chooses the transformation itself, and solve(count) finds the smallest "
            "eigenvalues.",
        )
        self._a, self._b, self._unknowns, self._options = a, b, a.unknowns, options
        self.plan = choose("eigen", a, method, options)
        if self.plan.iterative:
            options.refuse(("eps_type",), 'they belong to method="direct".')
        self._type = options.choice("eps_type", _TYPES)
        self._pencil: Pencil | None = None

    def solve(self, count: int, accuracy: float, guess: np.ndarray) -> _Pairs:
        """Ascending λ and scaled vectors. The rows of `guess` are unknowns before scaling."""
        with naming_a_suspect(self._a.form.geometry):
            try:
                return self._solve(count, accuracy, guess)
            except IterationFailed:
                if not self.plan.may_fall_back:
                    raise
            self.plan, self._pencil = DIRECT, None
            return self._solve(count, accuracy, guess)

    def _solve(self, count: int, accuracy: float, guess: np.ndarray) -> _Pairs:
        a, b, total = self._a, self._b, self._unknowns.total
        if not (a.is_current() and b.is_current() and self._pencil):
            self._pencil = None
            self._pencil = Pencil(a, b, self.plan.iterative, self._options)
        pencil, vectors = self._pencil, guess / a.scale
        default = _ITERATIVE_TOLERANCE if self.plan.iterative else _TOLERANCE
        tolerance = self._options.number("eps_tol", max(default, _GAP * accuracy))
        for wanted in sorted({min(count + more, total) for more in _MORE_MODES}):
            found, vectors = self._search(pencil, wanted, tolerance, vectors)
            finite = found > _ZERO * np.abs(found).max()
            if not finite[:count].all():
                raise ValueError(
                    f"Fewer than {count} eigenvalues are finite and positive. Lower count, or "
                    "check the sign of b."
                )
            values, vectors = self._rayleigh_ritz(vectors[finite])
            discrepancy = np.abs(values - pencil.shift - 1 / found[finite]).max()
            if discrepancy <= _MAX_DISCREPANCY * np.abs(values).max():
                return values[:count], vectors[:count]
        raise Singular("Or eps_tol is too loose." * ("eps_tol" in self._options.in_force()))

    def _rayleigh_ritz(self, vectors: np.ndarray) -> _Pairs:
        """With the matrix-free forms, which keep digits that the matrices lose."""
        stiffness, mass = (
            self._unknowns.dot(vectors, np.array([operator.apply(x) for x in vectors]).T)
            for operator in (self._a, self._b)
        )
        weights = self._unknowns.comm.bcast(scipy.linalg.eigh(stiffness, mass)[1])
        # LAPACK's own values are accurate only relative to the largest.
        values = np.diag(weights.T @ stiffness @ weights)
        return np.sort(values), weights.T[np.argsort(values)] @ vectors

    def _search(self, pencil: Pencil, count: int, tolerance: float, guess: np.ndarray) -> _Pairs:
        """The largest μ, descending."""
        if self._type == "lapack" or self._unknowns.total < _DENSE_BELOW * count + 40:
            found, vectors = self._dense(pencil, count)
            if pencil.back_off(found):
                found, vectors = self._dense(pencil, count)
        elif self.plan.iterative:
            found, vectors = self._by_lobpcg(pencil, count, tolerance, guess)
        else:
            if pencil.may_be_nearly_singular:
                self._by_lobpcg(pencil, count, None, guess)
            found, vectors = self._by_slepc(pencil, count, tolerance)
        largest = np.argsort(-found)[:count]
        return found[largest], vectors[largest]

    def _dense(self, pencil: Pencil, count: int) -> _Pairs:
        """For a tiny problem, with both matrices on every rank."""
        unknowns, comm = self._unknowns, self._unknowns.comm
        owned = slice(unknowns.start, unknowns.start + unknowns.size)
        images = pencil.with_images(np.eye(unknowns.total)[:, owned].copy())
        _, shifted, b = np.concatenate(comm.allgather(images), axis=2)
        while not comm.bcast(np.linalg.eigvalsh(shifted)[0] > 0):
            before = pencil.shift
            pencil.lower_shift()
            shifted += (before - pencil.shift) * b
        values, vectors = comm.bcast(scipy.linalg.eigh(b, shifted))
        return values[::-1][:count], vectors[owned].T[::-1][:count].copy()

    def _by_lobpcg(
        self, pencil: Pencil, count: int, tolerance: float | None, guess: np.ndarray
    ) -> _Pairs:
        """A survey shows whether the shift is good. With no tolerance, that is all."""
        most = int(self._options.number("eps_max_it", self.plan.max_iterations))
        while True:
            try:
                found, vectors = self._survey(pencil, count, guess, most)
                if tolerance is None:
                    return found, vectors
                return lobpcg(pencil, vectors, count, tolerance, most)
            except NotDefinite:
                pencil.lower_shift()

    def _survey(self, pencil: Pencil, count: int, vectors: np.ndarray, most: int) -> _Pairs:
        """Find rough modes, and lower the shift if they call for that.

        If all those sought and the next are alike, they may be nearly rigid. Only a mode beyond
        them tells, so then it looks further.
        """
        room = self._unknowns.total // _DENSE_BELOW - count
        for more in [more for more in _MORE_MODES if more <= room]:
            found, vectors = lobpcg(pencil, vectors, count + more, None, most)
            if found[count + more] < _ALIKE * found[0]:
                break
        pencil.back_off(found[: count + more + bool(more)])
        return found, vectors

    def _by_slepc(self, pencil: Pencil, count: int, tolerance: float) -> _Pairs:
        found, vectors = self._krylov(pencil, count, tolerance, np.empty((0, self._unknowns.size)))
        # One Krylov space can miss copies of an eigenvalue; look again, past those found.
        while True:
            more, others = self._krylov(pencil, 1, tolerance, vectors)
            if more[0] <= max(np.sort(found)[-count] * (1 + _EQUAL), 0):
                return found, vectors
            found, vectors = np.concatenate([found, more]), np.concatenate([vectors, others])

    def _krylov(self, pencil: Pencil, count: int, tolerance: float, known: np.ndarray) -> _Pairs:
        if SLEPc is None:
            raise ImportError("EigenProblem needs SLEPc. Install the slepc4py of your PETSc.")
        unknowns = self._unknowns
        eps = SLEPc.EPS().create(unknowns.comm)
        # Davidson's methods stall on the errors of the vectors that they are to look past.
        kind = _TYPES[0] if len(known) else self._type
        try:
            with (
                self._options.visible({"eps_lanczos_reorthog": "full"}, {"eps_type": kind}),
                progress("Eigenvalues", unit=" restarts") as bar,
            ):
                self._configure(eps, pencil, count, tolerance)
                eps.setDeflationSpace([unknowns.vector(vector) for vector in known])
                eps.setInitialSpace([unknowns.vector(unknowns.random(len(known)))])
                eps.setMonitor(lambda *_: bar.update())
                eps.solve()
            if eps.getConverged() < count:
                raise SolverError(
                    f'The eigensolver "{kind}" found {eps.getConverged()} of {count} '
                    f"eigenvalues: {reason_name(SLEPc.EPS, eps.getConvergedReason())}. Check the "
                    'sign of b, or raise "eps_max_it"; on a very fine mesh, rounding may be the '
                    "cause."
                )
            vectors = np.empty((count, unknowns.size))
            found = [eps.getEigenpair(i, unknowns.vector(vectors[i])).real for i in range(count)]
        finally:
            eps.destroy()
        return np.array(found), vectors

    def _configure(self, eps: "SLEPc.EPS", pencil: Pencil, count: int, tolerance: float) -> None:
        eps.setOptionsPrefix(self._options.prefix)
        eps.setOperators(self._b.matrix.petsc, pencil.shifted)
        eps.setTolerances(tolerance, max_it=300)
        # SLEPc derives the size of the basis from eps_mpd, and refuses one that does not fit it.
        limited = "eps_mpd" in self._options.in_force()
        eps.setDimensions(count, None if limited else count + max(count, 30))
        eps.setFromOptions()
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        # SLEPc would reset a KSP that holds the factorisation, so it gets one that borrows it.
        ksp: PETSc.KSP = eps.getST().getKSP()
        ksp.setType("gmres" if eps.getType() == "jd" else "preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(pencil)
