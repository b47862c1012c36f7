"""Power sums, against the powers themselves."""

import numpy as np
import pytest

from basix_cm._combinatorics.multiindex import multiindices
from basix_cm._simplex.gram import lowered, power_sums


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("degree", "lower"), [(0, 0), (5, 4), (16, 12)])
def test_power_sums_and_those_that_follow_from_them(dim, degree, lower):
    random = np.random.default_rng(dim)
    # A curved cell reaches beyond its straight simplex.
    points = 1.2 * random.dirichlet(np.ones(dim + 1), (3, 1100)) - 0.2 / (dim + 1)
    weights = random.uniform(size=(3, 2, 1100))

    def expected(degree):
        return weights @ np.prod(points[:, :, None] ** multiindices(dim + 1, degree), axis=3)

    sums = power_sums(degree, points, weights)
    assert sums == pytest.approx(expected(degree), rel=1e-10)
    found = lowered(sums[:, 0], dim, degree, lower)
    assert found == pytest.approx(expected(lower)[:, 0], rel=1e-10)
