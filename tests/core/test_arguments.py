import tracemalloc

import numpy as np
import pytest
import sympy
from known import kuhn_grid, random_simplex

import basix_cm

FACTORIES = [basix_cm.create_element, basix_cm.custom_element_args, basix_cm.ufl.element]
x, y, z = sympy.symbols("x y z")


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("tetrahedron", 8, 1), "lowest degree is 9"),
        (("triangle", 8, 2), "lowest degree is 9"),
        (("tetrahedron", 1, 9), "swapped"),
        (("triangle", -5), "at least 0"),
        (("triangle", 5, -1), "at least 0"),
        (("triangle", 5.5), "must be an integer"),
        (("triangle", 5, True), "must be an integer"),
        (("triangle", None, 10**30), "too large"),
        (("quadrilateral",), "quadrilateral is not a simplex.*triangles"),
        (("hexahedron",), "hexahedron is not a simplex.*tetrahedra"),
        (("tet",), "Unknown cell"),
    ],
)
def test_factories_name_the_cause(factory, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        factory(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: basix_cm.index_sets(6, smoothness=2), r"would need [\d,]+ MB"),
        (lambda: basix_cm.NodalBasis(random_simplex(4, 0), smoothness=2), "66,045 basis functions"),
        (lambda: basix_cm.NodalBasis([[0], [1]], 5000), "double precision"),
        (lambda: basix_cm.NodalBasis(random_simplex(3, 0)).tabulate(10**4, np.zeros(3)), "MB"),
        (lambda: basix_cm.SimplicialSpace(*kuhn_grid(3, 1), 10**6), r"[\d,]+ MB"),
        (lambda: basix_cm.create_element("tetrahedron", 25, 3), r"\d+ GB.*ufl.element.*NodalBasis"),
        (lambda: basix_cm.create_element("triangle", 25, 6), "digits.*NodalBasis"),
        (lambda: basix_cm.dof_counts(30), "steps"),
    ],
)
def test_oversized_requests_are_refused_before_allocating(call, message):
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_lost_precision_is_warned_of_and_then_refused():
    with pytest.warns(RuntimeWarning, match="derivatives of order 12"):
        basix_cm.NodalBasis([[0], [1]], smoothness=12)
    with pytest.warns(RuntimeWarning, match="relative errors up to"):
        basix_cm.NodalBasis([[0], [1]], smoothness=25)
    with pytest.raises(ValueError, match="relative errors up to"):
        basix_cm.NodalBasis([[0], [1]], smoothness=40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: basix_cm.NodalBasis([[0, 0], [1, 1], [2, 2]]), "flat"),
        (lambda s: basix_cm.NodalBasis([[0, 0], [1, 0]]), "shape"),
        (lambda s: basix_cm.NodalBasis([[0], [np.nan]]), "finite"),
        (lambda s: basix_cm.SimplicialSpace([[0], [1]], [[0, 2]]), "vertices 0 to 1"),
        (lambda s: basix_cm.SimplicialSpace([[0], [1]], [[0, 0]]), "flat"),
        (lambda s: basix_cm.SimplicialSpace([[0], [1]], [[0, 1], [1, 0]]), "twice"),
        (lambda s: basix_cm.SimplicialSpace([[0], [1]], [[0.0, 1.0]]), "integers"),
        (lambda s: basix_cm.index_sets(2).indices((0, 3)), "distinct vertices"),
        (lambda s: basix_cm.dof_counts(5, x, y), "up to 4D"),
        (lambda s: basix_cm.ufl.element("triangle", shape=2), "tuple"),
        (lambda s: s.interpolate(x * z, (x, y)), "not among the coordinates"),
        (lambda s: s.interpolate(x, (x,)), "2 distinct symbols"),
        (lambda s: s.interpolate("x", (x, y)), "SymPy expression"),
        (lambda s: s.interpolate(sympy.sqrt(x), (x, y)), "finite"),
        (lambda s: s.interpolate(sympy.I * x, (x, y)), "complex"),
        (lambda s: s.interpolate(sympy.Function("g")(x), (x, y)), "cannot evaluate"),
        (lambda s: s.eval(np.ones(3), [[0.5, 0.5]]), "DOFs must have shape"),
        (lambda s: s.eval(np.ones(s.dim), [[0.5, 1.5]]), "outside"),
        (lambda s: s.eval(np.ones(s.dim), [[0.1, 0.9]], [0]), "not in the cell"),
        (lambda s: s.eval(np.ones(s.dim), [[0.9, 0.1]], [-1]), "between 0 and 1"),
        (lambda s: s.eval(np.ones(s.dim), [[0.5, 0.5, 0.5]]), "shape"),
        (lambda s: s.eval(np.ones(s.dim), [[0.5, 0.5]], derivative=(1,)), "each of 2 axes"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(basix_cm.SimplicialSpace(*kuhn_grid(2, 1)))
