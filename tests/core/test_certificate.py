import numpy as np
import pytest

from basix_cm._combinatorics.family import element_parameters
from basix_cm._simplex.certificate import certify, exact_rank


@pytest.mark.parametrize(
    ("dim", "smoothness"), [(2, m) for m in range(1, 7)] + [(3, m) for m in range(1, 5)] + [(4, 1)]
)
def test_three_lowest_degrees_are_unisolvent(dim, smoothness):
    for extra in range(3):
        certificate = certify(element_parameters(dim, 2**dim * smoothness + 1 + extra, smoothness))
        assert certificate.unisolvent


def test_singular_points_are_found_out():
    quadratics = np.array([[2, 0, 0], [1, 1, 0], [1, 0, 1], [0, 2, 0], [0, 1, 1], [0, 0, 2]])
    on_a_conic = np.array([[1, t, t * t] for t in range(1, 7)])
    assert exact_rank(on_a_conic, quadratics)[0] == 5
    assert exact_rank(quadratics, quadratics)[0] == 6


def test_a_degree_too_low_gets_no_certificate():
    assert not certify(element_parameters(2, 5, 1)._replace(degree=4)).unisolvent
