"""Solving to a given relative error."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import dolfinx.fem
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from ..._combinatorics.family import whole_number
from ..._progress import progress
from .._assembly.assemble import integrate
from .._base.compat import same_mesh
from .._base.parallel import collective_errors, one_thread_per_rank, ranks_differ
from .._base.warn import UnresolvedCorner, warn
from .._cad.part import Part
from .._meshes import arrays
from .._meshes.refinement import TooFine, refine_cells
from .._problems.eigen import EigenProblem
from .._problems.linear import LinearProblem
from .._problems.nonlinear import NonlinearProblem
from .._problems.types import Functions
from .._solvers.failures import SolverError
from .first_guess import carried
from .strategy import plan

Problem: TypeAlias = LinearProblem | NonlinearProblem | EigenProblem
Solution: TypeAlias = Functions | tuple[np.ndarray, list[Functions]]
Goal: TypeAlias = Callable[[Functions], ufl.Form]
Domain = TypeVar("Domain", Part, Mesh)

#: An iterative solve leaves this share of the error that its mesh is expected to have.
_ALGEBRAIC = 0.01
#: A round is expected to divide the error by at most this.
_GAIN = 4
#: So many rounds without a new least error end the loop.
_PATIENCE = 4
#: The margin on a goal's error where that is told from how the goal has moved.
_CAUTION = 2.0
#: A goal is zero if its error is still this share of it, after that has fallen by this factor.
_SIGNIFICANT, _VANISHING = 0.1, 1e-6
#: An error is relative to at least this share of itself, since a norm or a goal may be zero.
_LEAST_SIZE = 1e-3
#: The error that a mesh is expected to have at worst, as the first one is.
_MOST_EXPECTED = 0.1


class Round(NamedTuple):
    """The DOFs of one round, and its estimate of the relative error."""

    dofs: int
    estimate: float


@dataclass(frozen=True)
class Result(Generic[Domain]):
    """What `solve_adaptively` has found.

    Attributes:
        solution: What the last problem's `solve` returns: its function or functions, or for an
            eigenproblem the eigenvalues and the modes up to `index`.
        problem: That problem, solved.
        domain: Its part or mesh.
        history: For each round, `dofs` and the `estimate` of the relative error.
    """

    solution: Solution
    problem: Problem
    domain: Domain
    history: list[Round]


class _GoalValue(NamedTuple):
    value: float
    #: The error that its indicators give, and the factor that they are thought to be short by.
    indicated: float
    factor: float
    #: The first round's `indicated`.
    first: float

    def followed_by(self, value: float, indicated: float) -> "_GoalValue":
        """If a goal moves by more than its indicators fall, they see only that part of its error.

        That happens at supported corners of nearly 180°, whose error is spread over many scales.
        """
        fall = self.indicated - indicated
        factor = max(1.0, _CAUTION * abs(value - self.value) / fall) if fall > 0 else self.factor
        return _GoalValue(value, indicated, factor, self.first)

    def require_nonzero(self) -> None:
        if _SIGNIFICANT * abs(self.value) < self.indicated < _VANISHING * self.first:
            raise _Stop(
                f"The goal is zero to within {abs(self.value) + self.indicated:.0e}, as it may be "
                "by symmetry, so it has no relative error."
            )


class _Solved(NamedTuple):
    solution: Solution
    #: The solution alone, or the modes.
    functions: list[Functions]
    #: Of the owned cells. Their 2-norm is the estimate, or for a goal its root.
    indicators: np.ndarray
    estimate: float
    goal: _GoalValue | None = None


@one_thread_per_rank()
def solve_adaptively(
    build: Callable[[Domain], Problem],
    domain: Domain,
    rtol: float,
    *,
    goal: Goal | None = None,
    index: int = 0,
    max_dofs: int = 500_000,
) -> Result[Domain]:
    """Solve, estimate the error and refine, until the relative error is below `rtol`. Collective.

    The error is that in the energy norm, as of moments or stresses in the mean. A compliance or an
    eigenvalue is right to about its square. With a `goal`, it is the error of that one number. If
    the loop has to stop short, it warns with the error that it has reached, and returns the last
    solution.

    Args:
        build: Takes a part or a mesh, and returns a linear, nonlinear or eigenvalue problem on it.
            It is called in each round, so it must create all that belongs to the mesh.
        domain: A part from `read_cad`, or a mesh. It is not changed.
        rtol: The wanted estimate, relative to the energy norm of the solution, or to the goal.
        goal: Takes what a linear or nonlinear problem's `solve` returns, and gives a UFL form in it
            without test or trial function.
        index: For an eigenproblem, the mode to refine for, counted from 0.
        max_dofs: No refined problem with more DOFs is solved.

    Returns:
        An object with the last `solution`, `problem` and `domain`, and the `history` of the rounds.

    Example:
        >>> result = solve_adaptively(bending, read_cad("bracket.step"), rtol=1e-3)
        >>> plot(result.solution)
    """
    _check_arguments(build, domain, rtol, goal, index, max_dofs)

    def solve(problem: Problem, last: _Solved | None) -> _Solved:
        if goal:
            return _solve_for_goal(problem, goal, last)
        guesses, expected = (last.functions, last.estimate / _GAIN) if last else ([], 1.0)
        return _solve(problem, index, guesses, expected, rtol)

    # A goal's error is a product of two, so it adds up over the cells like a squared norm.
    wanted = rtol**0.5 if goal else rtol
    with warnings.catch_warnings(), progress("Refining", unit=" rounds") as bar:
        # To resolve them is what the loop is for.
        warnings.simplefilter("ignore", UnresolvedCorner)
        problem, history, memory = _built(build, domain, index), [], list[MeshTags]()
        solved = solve(problem, None)
        while True:
            history.append(Round(_dofs(problem), solved.estimate))
            bar.set_postfix_str(f"{history[-1].dofs:,} DOFs, error {solved.estimate:.1e}", False)
            bar.update()
            if solved.estimate <= rtol:
                break
            try:
                if solved.goal:
                    solved.goal.require_nonzero()
                _check_progress(history, goal)
                finer, memory = _refined(domain, solved.indicators, wanted, memory)
                # Building takes memory too, so the cells are asked first.
                _check_dofs(history[-1].dofs * _cells(finer) // _cells(domain) // 2, max_dofs)
                following = _built(build, finer, index)
                _check_dofs(_dofs(following), max_dofs)
                solved = solve(following, solved)
            except (_Stop, TooFine, SolverError) as cause:
                warn(
                    f"solve_adaptively stopped at a relative error of about {solved.estimate:.1e} "
                    f"with {history[-1].dofs:,} DOFs, short of rtol={rtol:g}. {cause}"
                )
                break
            problem, domain = following, finer
    return Result(solved.solution, problem, domain, history)


class _Stop(Exception):
    pass


def _check_arguments(
    build: object, domain: object, rtol: float, goal: object, index: int, max_dofs: int
) -> None:
    if not isinstance(domain, Part | Mesh):
        raise TypeError(f"domain must be a part or a mesh, not {type(domain).__name__}.")
    comm = arrays.comm_of(_mesh(domain))
    with collective_errors(comm):
        if not callable(build):
            raise TypeError(
                "build must be a function that takes the part or mesh and returns a problem on it, "
                f"not {type(build).__name__}."
            )
        if goal is not None and (isinstance(goal, ufl.Form) or not callable(goal)):
            raise TypeError(
                "goal must be a function that takes the solution and returns a form, since each "
                "round has a new solution: goal=lambda w: w * ufl.dx."
            )
        if isinstance(rtol, bool) or not isinstance(rtol, Real):
            raise TypeError(f"rtol must be a number, not {rtol!r}.")
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must be between 0 and 1, such as 1e-3, not {rtol}.")
        whole_number("index", index)
        if isinstance(max_dofs, bool) or not isinstance(max_dofs, Real) or not max_dofs >= 1:
            raise ValueError(f"max_dofs must be a positive number, not {max_dofs!r}.")
    if ranks_differ(comm, rtol, index, max_dofs):
        raise ValueError("The ranks differ in rtol, index or max_dofs. Pass the same on all.")


def _check_progress(history: list[Round], goal: Goal | None) -> None:
    estimates = [each.estimate for each in history]
    if len(estimates) - np.argmin(estimates) > _PATIENCE:
        cause = (
            "the goal may be zero, or infinite, like a moment at an inner corner"
            if goal
            else "the solution may have no energy, like a rigid motion, or an infinite one, as "
            "under a point moment"
        )
        raise _Stop(
            f"The error has stopped falling. It may be at the level of rounding, or {cause}."
        )


def _check_dofs(dofs: int, max_dofs: int) -> None:
    if dofs > max_dofs:
        raise _Stop(f"The next mesh would exceed max_dofs={max_dofs:,}; raise that, or the degree.")


def _mesh(domain: Part | Mesh) -> Mesh:
    return domain.mesh if isinstance(domain, Part) else domain


def _cells(domain: Part | Mesh) -> int:
    topology = _mesh(domain).topology
    return topology.index_map(topology.dim).size_global


def _dofs(problem: Problem) -> int:
    return sum(V.dofmap.index_map.size_global * V.dofmap.bs for V in problem._system._spaces)


def _built(build: Callable[[Domain], Problem], domain: Domain, index: int) -> Problem:
    problem = build(domain)
    if not isinstance(problem, Problem):
        raise TypeError(
            "build must return a LinearProblem, NonlinearProblem or EigenProblem of basix_cm.fem, "
            f"not {type(problem).__name__}."
        )
    if not same_mesh(problem._system._spaces[0].mesh, _mesh(domain)):
        raise ValueError(
            "build must return a problem on the very mesh that it is given. Create the spaces "
            "inside it from its argument, and call curve before solve_adaptively."
        )
    if index and not isinstance(problem, EigenProblem):
        raise ValueError("index chooses the mode of an EigenProblem. Leave it out.")
    return problem


def _solve(
    problem: Problem, index: int, last: list[Functions], expected: float, rtol: float
) -> _Solved:
    """No further than the `expected` error of this mesh needs, unless it proves much smaller."""
    spaces, guesses = problem._system._spaces, list[Functions]()
    if problem._uses_guess:
        guesses = [guess for each in last if (guess := carried(each, spaces))]
    accuracy = _ALGEBRAIC * max(min(expected, _MOST_EXPECTED), rtol)
    while True:
        solution: Solution
        if isinstance(problem, EigenProblem):
            values, guesses = problem._solve(accuracy, guesses or None, index + 1)
            solution, eta = (values, guesses), problem.error_indicators(index)
            energy = problem._energy(index)
        else:
            guesses = [problem._solve(accuracy, guesses[0] if guesses else None)]
            solution, eta, energy = guesses[0], problem.error_indicators(), problem._energy()
        indicators, error = _owned(eta)
        norm = max(np.sqrt(abs(energy)), _LEAST_SIZE * error) or 1.0
        needed = _ALGEBRAIC * max(error / norm, rtol)
        if accuracy <= _GAIN * needed:
            return _Solved(solution, guesses, indicators / norm, float(error / norm))
        accuracy = needed


def _solve_for_goal(problem: Problem, goal: Goal, last: _Solved | None) -> _Solved:
    """To full accuracy, since what an iteration leaves enters a goal unsquared."""
    if isinstance(problem, EigenProblem):
        raise ValueError(
            "An EigenProblem takes no goal. Its eigenvalue is right to about the square of rtol."
        )
    spaces = problem._system._spaces
    guess = carried(last.functions[0], spaces) if last and problem._uses_guess else None
    solution = problem._solve(guess=guess)
    indicators, error = _owned(problem.error_indicators(J := goal(solution)))
    if not error:
        return _Solved(solution, [solution], indicators, 0.0)
    value = integrate(J)
    now = (
        last.goal.followed_by(value, error)
        if last and last.goal
        else _GoalValue(value, error, 1, error)
    )
    estimate = now.factor * error / max(abs(value), _LEAST_SIZE * error)
    return _Solved(solution, [solution], indicators / error * estimate**0.5, estimate, now)


def _owned(eta: dolfinx.fem.Function) -> tuple[np.ndarray, float]:
    """The indicators of the owned cells, and the 2-norm of all."""
    dofmap, comm = eta.function_space.dofmap, arrays.comm_of(eta.function_space.mesh)
    indicators = eta.x.array[dofmap.list[: dofmap.index_map.size_local, 0]]
    return indicators, float(np.sqrt(comm.allreduce(float(indicators @ indicators))))


def _refined(
    domain: Domain, indicators: np.ndarray, wanted: float, memory: list[MeshTags]
) -> tuple[Domain, list[MeshTags]]:
    cells, depths, memory = plan(_mesh(domain), indicators, wanted, memory)
    if isinstance(domain, Mesh):
        return refine_cells(domain, cells, [], depths, memory)
    mesh, (regions, faces, *memory) = refine_cells(
        domain.mesh, cells, domain._pieces, depths, memory
    )
    return domain._on(mesh, [regions, faces]), memory
