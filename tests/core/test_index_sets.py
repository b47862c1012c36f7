from itertools import combinations
from math import comb

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from known import REFERENCE, orders

import basix_cm
from basix_cm._combinatorics.counts import counts_by_order
from basix_cm._combinatorics.family import element_parameters


@st.composite
def elements(draw):
    dim = draw(st.integers(1, 4))
    smoothness = draw(st.integers(0, (5, 4, 2, 1)[dim - 1]))
    return dim, 2**dim * smoothness + 1 + draw(st.integers(0, 3)), smoothness


def all_entities(dim):
    return [e for size in range(1, dim + 2) for e in combinations(range(dim + 1), size)]


def as_set(indices):
    return set(map(tuple, indices.tolist()))


def test_appendix_output_of_the_paper():
    sets = basix_cm.index_sets(dim=3, degree=27, smoothness=3)
    printed = {
        (0,): [1, 3, 6, 10, 15, 21, 28, 36, 45, 55, 66, 78, 91],
        (0, 1): [2, 6, 12, 20, 30, 42, 56],
        (0, 1, 2): [28, 45, 63, 82],
        (0, 1, 2, 3): [360],
    }
    for entity, counts in printed.items():
        assert [len(sets.indices(entity, s)) for s in range(len(counts) + 1)] == [*counts, 0]
    samples = [sets.indices((0, 1, 2), order=s)[0].tolist() for s in range(4)]
    assert samples == [[7, 7, 13, 0], [6, 6, 14, 1], [5, 6, 14, 2], [4, 6, 14, 3]]
    totals = [comb(4, d + 1) * count for d, count in enumerate(sets.dof_counts)]
    assert (totals, sum(totals)) == ([1820, 1008, 872, 360], 4060)


@pytest.mark.parametrize("key", [key for key in REFERENCE["dof_counts"] if key != "source"])
def test_counts_of_the_papers_program(key):
    dim, smoothness, degree = map(int, key.split(","))
    expected = tuple(REFERENCE["dof_counts"][key])
    assert basix_cm.index_sets(dim, degree, smoothness).dof_counts == expected
    assert basix_cm.dof_counts(dim, degree, smoothness) == expected


@pytest.mark.parametrize(("dim", "highest"), [(1, 6), (2, 6), (3, 5), (4, 3), (5, 1), (6, 0)])
def test_formulas_equal_enumeration(dim, highest):
    for smoothness in range(highest + 1):
        for extra in range(4):
            numbers = dim, 2**dim * smoothness + 1 + extra, smoothness
            enumerated = basix_cm.index_sets(*numbers).dof_counts
            assert basix_cm.dof_counts(*numbers) == enumerated
            assert tuple(map(sum, counts_by_order(element_parameters(*numbers)))) == enumerated


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_closed_forms_sum_to_dim_pk_identically(dim):
    m, k = sympy.symbols("m k")
    counts = basix_cm.dof_counts(dim, k, m)
    total = sum(comb(dim + 1, d + 1) * count for d, count in enumerate(counts))
    assert sympy.expand(total - sympy.expand_func(sympy.binomial(k + dim, dim))) == 0
    assert tuple(c.subs({m: 2, k: 40}) for c in counts) == basix_cm.dof_counts(dim, 40, 2)


def test_corrections_to_the_papers_dof_4_3():
    m, k1, i, j = sympy.symbols("m k1 i j")
    ours = basix_cm.dof_counts(4, 16 * m + 1 + k1, m)[3]
    printed = (m + 1) * (
        m * (2945 * m**2 - 491 * m + 6) / 24
        + (546 * m**2 - 105 * m + 4) * k1 / 12
        + (19 * m - 2) * k1**2 / 4
        + k1**3 / 6
    )
    assert sympy.expand(printed - ours - k1 * (m - 1) * m * (m + 1)) == 0

    def dim_p(degree):
        return (degree + 1) * (degree + 2) * (degree + 3) / 6

    layers = sympy.summation(
        dim_p(8 * m + k1 - 3 + 3 * i) - 4 * dim_p(2 * m + 2 * i - 3), (i, 0, m)
    )
    wedges = sympy.summation((i - j + 1) * (4 * m + 2 - j + k1), (j, 2, i), (i, 2, m))
    assert sympy.expand(layers - 6 * wedges - ours) == 0


@given(elements())
def test_sets_are_disjoint_and_cover_the_lattice(numbers):
    dim, degree, _ = numbers
    sets = basix_cm.index_sets(*numbers)
    indices = np.concatenate([sets.indices(entity) for entity in all_entities(dim)])
    assert indices.min() >= 0
    assert np.all(indices.sum(axis=1) == degree)
    assert len(indices) == len(as_set(indices)) == comb(degree + dim, dim)


@given(elements(), st.randoms())
def test_sets_are_symmetric_under_vertex_permutations(numbers, random):
    dim, sets = numbers[0], basix_cm.index_sets(*numbers)
    image = random.sample(range(dim + 1), dim + 1)
    for entity in all_entities(dim):
        moved = sets.indices([image[v] for v in entity])
        assert as_set(moved[:, image]) == as_set(sets.indices(entity))


@pytest.mark.parametrize("numbers", [(2, 10, 2), (3, 18, 2)])
def test_sets_equal_the_greedy_definition(numbers):
    dim, degree, smoothness = numbers
    sets, free = basix_cm.index_sets(*numbers), set(orders(dim + 1, degree))
    for entity in all_entities(dim):
        radius = smoothness * 2 ** (dim - len(entity))
        taken = {a for a in free if degree - sum(a[v] for v in entity) <= radius}
        assert as_set(sets.indices(entity)) == taken
        free -= taken
