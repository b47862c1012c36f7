"""Scalar operators that stand for the components of a solid in the preconditioner.

Korn's inequality makes a solid's energy nearly that of its components one by one, but for
rotations, which the coarse space holds. So the mean S of the terms between each component and
itself can replace A on the patches, at a ninth of the memory and a 27th of the operations.
Components share S if they have the same conditions. A product with S costs far less than one with
A, so several steps on S precondition each step on A. A small problem factorises S whole, which
makes badly shaped cells harmless.
"""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from .._assembly import matrices
from .._assembly.dense_blocks import DenseBlockMatrix, suits_dense_blocks
from .._assembly.unknowns import Overlap, Unknowns
from .._base.parallel import anywhere
from .._forms.expansion import Terms
from .._forms.form import Form
from .chebyshev import Chebyshev
from .cholesky import Cholesky
from .contrast import contrast
from .failures import NotDefinite
from .patches import Patches
from .stars import PatchSet

#: Beyond so many unknowns of S, its factor takes longer than the iterations that it saves.
_MAX_FACTORISED = 30_000
#: The most contrast for which S pays, on the patches and factorised whole. An isotropic solid has
#: these at Poisson's ratios of about 0.46 and 0.497.
_MAX_CONTRAST, _MAX_CONTRAST_FACTORISED = 14.0, 170.0
#: What is added to S's unit diagonal in turn, if rounding has left it indefinite.
_SHIFTS = (0.0, 1e-14, 1e-13, 1e-12)
#: Far above rounding, and far below any difference between conditions.
_SAME = 1e-6


def is_solid(form: Form) -> bool:
    """Whether the unknown is one smooth vector field in 3D."""
    field, *others = form.fields[0]
    return not others and field.dim == 3 and field.components > 1 and suits_dense_blocks(form)


class Components:
    """The local solvers of a solid that use scalar operators. Collective.

    Attributes:
        coupled: The patches that need A, since a roller mixes their components; if any rank has.
        is_whole: Whether S is factorised whole, so that there are no patches at all.
    """

    def __init__(self, unknowns: Unknowns, patches: PatchSet) -> None:
        self._unknowns = unknowns
        mixed = patches.sums(_fetch(unknowns, patches, 1.0 * _mixed(unknowns))) > 0
        self.coupled = patches.select(mixed) if anywhere(unknowns.comm, mixed.any()) else None
        plain = patches.select(~mixed)
        self.groups = [_Group(unknowns, members, plain) for members in _alike(unknowns)]
        self.is_whole = not self.coupled and all(
            group.unknowns.total <= _MAX_FACTORISED for group in self.groups
        )

    def assemble(self, form: Form) -> bool:
        """S for the form's present data, unless its components are too tightly coupled."""
        for group in self.groups:
            group.release()
        limit = _MAX_CONTRAST_FACTORISED if self.is_whole else _MAX_CONTRAST
        if pays := contrast(form, [group.members for group in self.groups]) <= limit:
            for group in self.groups:
                group.assemble(form, self.is_whole)
        return pays

    def factorise_patches(self) -> None:
        for group in () if self.is_whole else self.groups:
            group.factorise_patches()

    def scale(self) -> np.ndarray:
        """The factors that give S a unit diagonal."""
        factors = np.empty(self._unknowns.size)
        for group in self.groups:
            factors[group.rows] = group.scale
        return factors

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """For unknowns that are not scaled."""
        result = np.empty_like(residual)
        for group in self.groups:
            result[group.rows] = group.solve(residual[group.rows])
        return result


class _Group:
    """Components with the same conditions, and the solver for their S.

    Attributes:
        unknowns: Those of the first of them.
        rows: (member, owned unknown of the first): the position among the unknowns of all.
    """

    def __init__(self, every: Unknowns, members: list[int], patches: PatchSet) -> None:
        self.members = members
        self.unknowns = Unknowns(every.constraints, members[0])
        field = every.constraints[0].field
        numbers = every.numbers[0][: field.owned].reshape(-1, field.components).T[members]
        self.rows = numbers[:, numbers[0] >= 0] - every.start
        own = np.full(every.size, -1.0)
        own[self.rows[0]] = self.unknowns.start + np.arange(self.unknowns.size)
        self._patches = patches.renumbered(_fetch(every, patches, own).astype(int))
        self.scale = np.ones(self.unknowns.size)
        self.release()

    def release(self) -> None:
        self._matrix: DenseBlockMatrix | None = None
        self._solver: Chebyshev | Cholesky | None = None

    def assemble(self, form: Form, whole: bool) -> None:
        """If `whole`, S is factorised at once, so that later steps can use its memory."""
        scalar = _mean(form, self.members)
        matrices.fill(matrix := DenseBlockMatrix(scalar, self.unknowns), scalar)
        diagonal = np.abs(matrix.diagonal())
        self.scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
        matrix.scale(self.scale)
        self._matrix, self._solver = (None, _cholesky(matrix)) if whole else (matrix, None)

    def factorise_patches(self) -> None:
        assert self._matrix
        patches = Patches(self._patches, self.unknowns)
        patches.factorise(self._matrix, None, symmetric=True)
        self._solver = Chebyshev(self._matrix, patches)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        assert self._solver
        return self.scale * self._solver.solve(self.scale * residuals)


def _cholesky(matrix: DenseBlockMatrix) -> Cholesky:
    for shift in _SHIFTS:
        with suppress(NotDefinite):
            return Cholesky(matrix, shift)
    raise NotDefinite


def _mean(form: Form, members: list[int]) -> Form:
    """S, as a symmetric form in the first member alone."""
    graph, integrands = form.inputs.graph, []
    for integrand in form.integrands:
        terms: Terms = defaultdict(float)
        for (v, u), c in integrand.terms.items():
            if v and u and v.component == u.component and v.component in members:
                first, second = (factor._replace(component=members[0]) for factor in (v, u))
                for key in ((first, second), (second, first)):
                    terms[key] = graph.add(terms[key], graph.multiply(0.5 / len(members), c))
        integrands.append(integrand._replace(terms=dict(terms), action=None))
    return form.with_integrands(integrands)


def _fetch(unknowns: Unknowns, patches: PatchSet, owned: np.ndarray) -> np.ndarray:
    return Overlap(unknowns, patches.numbers).fetch(owned)


def _mixed(unknowns: Unknowns) -> np.ndarray:
    """For each owned unknown, whether Z takes it to DOFs of other components too."""
    (constraint,) = unknowns.constraints
    count, mixes = constraint.field.components, np.zeros(constraint.field.size)
    if constraint.coupling is not None:
        rows, columns = constraint.coupling.nonzero()
        mixes[columns[(rows - columns) % count != 0]] = 1
    return unknowns.select([constraint.share(mixes, add_ghosts=True)]) > 0


def _alike(unknowns: Unknowns) -> list[list[int]]:
    """The components in groups. Zᵀ w is the same in two, for a random w that is, only if Z is."""
    (constraint,) = unknowns.constraints
    field, groups = constraint.field, list[list[int]]()
    noise = np.random.default_rng(unknowns.comm.rank).normal(size=field.size // field.components)
    images = np.full(field.owned, np.nan)
    images[constraint.free[: field.owned]] = unknowns.restrict([np.repeat(noise, field.components)])
    for component, own in enumerate(by_component := images.reshape(-1, field.components).T):
        for group in groups:
            same = np.allclose(own, by_component[group[0]], rtol=_SAME, atol=0, equal_nan=True)
            if not anywhere(field.comm, not same):
                group.append(component)
                break
        else:
            groups.append([component])
    return groups
