"""A UFL integrand as a sum of terms c(x) · D^α v · D^β u."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.special
import ufl.classes as uc
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .graph import Graph, Scalar

#: Whole powers up to this become products, which are known to be polynomials.
_HIGHEST_PRODUCT = 8


class Factor(NamedTuple):
    """A derivative of one component of a test or trial function."""

    block: int
    component: int
    side: int
    derivative: tuple[int, ...]


#: The coefficient of each pair of test and trial factors; None where there is none.
Terms = dict[tuple[Factor | None, Factor | None], Scalar]
#: Expands a terminal, given its component, restriction and the axes of its derivatives.
Terminals = Callable[[Expr, tuple[int, ...], str | None, tuple[int, ...]], Terms]

PLAIN = (None, None)

_FUNCTIONS: dict[type, Callable] = {
    uc.Abs: np.abs,
    uc.Sqrt: np.sqrt,
    uc.Exp: np.exp,
    uc.Ln: np.log,
    uc.Cos: np.cos,
    uc.Sin: np.sin,
    uc.Tan: np.tan,
    uc.Cosh: np.cosh,
    uc.Sinh: np.sinh,
    uc.Tanh: np.tanh,
    uc.Acos: np.arccos,
    uc.Asin: np.arcsin,
    uc.Atan: np.arctan,
    uc.Atan2: np.arctan2,
    uc.Erf: scipy.special.erf,
    uc.BesselJ: scipy.special.jv,
    uc.BesselY: scipy.special.yv,
    uc.BesselI: scipy.special.iv,
    uc.BesselK: scipy.special.kv,
    uc.MinValue: np.minimum,
    uc.MaxValue: np.maximum,
    uc.EQ: np.equal,
    uc.NE: np.not_equal,
    uc.LE: np.less_equal,
    uc.GE: np.greater_equal,
    uc.LT: np.less,
    uc.GT: np.greater,
    uc.AndCondition: np.logical_and,
    uc.OrCondition: np.logical_or,
    uc.NotCondition: np.logical_not,
}


def lower(expression: Expr) -> Expr:
    """Let UFL reduce tensor algebra to indices, and move derivatives onto terminals."""
    if any(isinstance(e, uc.Imag | uc.ComplexValue) for e in unique_pre_traversal(expression)):
        raise TypeError(
            "Complex numbers are not supported: write the form for real and imaginary parts."
        )
    return apply_derivatives(apply_algebra_lowering(expression))


class Expander:
    """Expands lowered expressions, one scalar component at a time."""

    def __init__(self, graph: Graph, terminals: Terminals) -> None:
        self._graph, self._terminals = graph, terminals
        self._known: dict[tuple, tuple[Expr, Terms]] = {}

    def expand(
        self,
        expression: Expr,
        component: tuple[int, ...] = (),
        indices: dict[int, int] | None = None,
        side: str | None = None,
    ) -> Terms:
        indices = indices or {}
        key = (id(expression), component, side, *(indices[i] for i in _free(expression)))
        if key not in self._known:
            terms = self._expand(expression, component, indices, side)
            # Holding the expression keeps its id from being reused.
            self._known[key] = expression, {pair: c for pair, c in terms.items() if c != 0}
        return self._known[key][1]

    def _expand(
        self, e: Expr, component: tuple, indices: dict[int, int], side: str | None
    ) -> Terms:
        graph, operands = self._graph, e.ufl_operands

        def part(operand: Expr, at: tuple = (), bound: dict[int, int] | None = None) -> Terms:
            return self.expand(operand, at, indices | bound if bound else indices, side)

        def plain(operand: Expr) -> Scalar:
            terms = part(operand, component if isinstance(e, uc.Abs) else ())
            if terms.keys() - {PLAIN}:
                raise _not_linear(type(e).__name__)
            return terms.get(PLAIN, 0.0)

        match e:
            case uc.Zero():
                return {}
            case uc.RealValue():
                return {PLAIN: float(e)}
            case uc.Identity() | uc.PermutationSymbol():
                return {PLAIN: float(e[component])}
            case uc.Sum():
                return self.total([part(summand, component) for summand in operands])
            case uc.IndexSum():
                index = operands[1][0].count()
                values = range(e.dimension())
                return self.total([part(operands[0], component, {index: i}) for i in values])
            case uc.Product():
                return self._product(part(operands[0]), part(operands[1]))
            case uc.Division():
                divisor = plain(operands[1])
                return {p: graph.apply(np.divide, c, divisor) for p, c in part(operands[0]).items()}
            case uc.Power():
                return {PLAIN: self._power(plain(operands[0]), plain(operands[1]))}
            case uc.Indexed():
                at = (
                    int(i) if isinstance(i, uc.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return part(operands[0], tuple(at))
            case uc.ComponentTensor():
                bound = zip((i.count() for i in operands[1]), component, strict=True)
                return part(operands[0], (), dict(bound))
            case uc.ListTensor():
                return part(operands[component[0]], component[1:])
            case uc.Variable() | uc.Conj() | uc.Real():
                return part(operands[0], component)
            case uc.Restricted():
                return self.expand(operands[0], component, indices, e.side())
            case uc.Conditional():
                test, true, false = plain(operands[0]), *(part(o, component) for o in operands[1:])
                return {
                    pair: graph.apply(np.where, test, true.get(pair, 0.0), false.get(pair, 0.0))
                    for pair in true | false
                }
            case uc.EQ() | uc.NE() if any(o.ufl_shape or o.ufl_free_indices for o in operands):
                # UFL checks this in a conditional's outermost condition only.
                raise ValueError(
                    "ufl.eq and ufl.ne compare scalars without free indices. Compare each "
                    "component, such as k[0], and join the results with ufl.And or ufl.Or."
                )
            case uc.Grad() | uc.ReferenceGrad() | uc.Terminal():
                while isinstance(e, uc.Grad | uc.Restricted):
                    side = e.side() if isinstance(e, uc.Restricted) else side
                    e = e.ufl_operands[0]
                rank = len(e.ufl_shape)
                return self._terminals(e, component[:rank], side, component[rank:])
        if type(e) not in _FUNCTIONS:
            raise unsupported(e)
        return {PLAIN: graph.apply(_FUNCTIONS[type(e)], *map(plain, operands))}

    def total(self, summands: list[Terms]) -> Terms:
        result: Terms = {}
        for terms in summands:
            for pair, coefficient in terms.items():
                result[pair] = self._graph.add(result.get(pair, 0.0), coefficient)
        return result

    def _product(self, left: Terms, right: Terms) -> Terms:
        products = []
        for (test, trial), a in left.items():
            for (other_test, other_trial), b in right.items():
                if (test and other_test) or (trial and other_trial):
                    raise _not_linear("Product")
                products.append(
                    {(test or other_test, trial or other_trial): self._graph.multiply(a, b)}
                )
        return self.total(products)

    def _power(self, base: Scalar, exponent: Scalar) -> Scalar:
        if isinstance(exponent, float) and exponent in range(_HIGHEST_PRODUCT + 1):
            return reduce(self._graph.multiply, [1.0, *[base] * int(exponent)])
        return self._graph.apply(np.power, base, exponent)


def unsupported(expression: Expr) -> NotImplementedError:
    return NotImplementedError(
        f"basix_cm does not support ufl's {type(expression).__name__}. Express it by other "
        "means, or interpolate that part of the form into a stock Function."
    )


def _not_linear(operation: str) -> ValueError:
    return ValueError(
        f"The form is not linear in its test or trial function, which appears in a {operation}. "
        "For a nonlinear problem, use a Function and NonlinearProblem."
    )


def _free(expression: Expr) -> tuple[int, ...]:
    # Conditions have no index bookkeeping of their own, and `_expand` refuses any free index.
    return () if isinstance(expression, uc.Condition) else expression.ufl_free_indices
