"""The bound of the Jacobian, against maps whose least Jacobian is known or densely sampled."""

import basix
import numpy as np
import pytest

from basix_cm._combinatorics.multiindex import multiindices
from basix_cm._simplex.bernstein import tabulate
from basix_cm._simplex.jacobian import least_jacobians

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def lagrange(dim, degree):
    """A Basix element, and the map from values at its nodes to control points."""
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, CELLS[dim], degree, variant)
    at = np.column_stack([1 - element.points.sum(axis=1), element.points])
    return element, np.linalg.inv(tabulate(degree, at))


@pytest.mark.parametrize(("dim", "degree"), [(1, 4), (2, 2), (2, 8), (3, 2), (3, 3), (3, 6)])
def test_the_bound_is_just_below_the_sampled_minimum(dim, degree):
    random, (element, to_control) = np.random.default_rng(degree), lagrange(dim, degree)
    shakes = random.normal(size=(60, element.dim, dim)) * np.geomspace(1e-6, 0.3, 60)[:, None, None]
    nodes = (element.points + shakes) @ random.normal(size=(60, dim, dim)) + 5
    points = basix.create_lattice(CELLS[dim], 72 // dim, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    sampled = np.linalg.det(np.stack([slope @ nodes for slope in slopes], axis=2))
    sampled = (sampled / np.linalg.det(nodes[:, 1 : dim + 1] - nodes[:, :1])[:, None]).min(axis=1)
    bounds, valid = least_jacobians(to_control @ nodes, degree), sampled > 0
    assert 1 <= (~valid).sum() < 30
    assert (bounds <= sampled + 1e-9).all()
    assert (bounds[valid] >= 0.78 * sampled[valid]).all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("least", [1e-3, 1e-7, -1e-7, -1e-3])
def test_a_tiny_fold_between_any_samples_is_found(dim, least):
    """The map (f, y, z) with ∂f/∂x = |X - centre|² + least."""
    element, to_control = lagrange(dim, 3)
    nodes, away = element.points.copy(), element.points - np.array([0.3137, 0.2718, 0.1414])[:dim]
    nodes[:, 0] = away[:, 0] ** 3 / 3 + away[:, 0] * ((away[:, 1:] ** 2).sum(axis=1) + least)
    exact = least / np.linalg.det(nodes[1 : dim + 1] - nodes[0])
    (bound,) = least_jacobians((to_control @ nodes)[None], 3)
    assert 0.8 * exact <= bound <= exact if least > 0 else bound < 0


def test_straight_flat_and_missing_cells():
    straight = multiindices(3, 4) / 4
    cells = [[[0, 0], [0, 2], [3, 0]], [[0, 0], [1, 1], [2, 2]], [[0, 0], [1, 0], [0, np.nan]]]
    assert least_jacobians(straight @ cells, 4) == pytest.approx([1, -np.inf, -np.inf], abs=1e-13)
    assert least_jacobians(np.zeros((0, 15, 2)), 4).shape == (0,)
    with pytest.raises(ValueError, match="15 control points"):
        least_jacobians(np.zeros((1, 15, 2)), 3)
