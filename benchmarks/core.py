"""Benchmark cases that need no DOLFINx."""

import time
from itertools import combinations

import basix
import numpy as np

import basix_cm


def matrix_product(size: int = 1500) -> dict[str, float]:
    """The speed of the machine."""
    matrix, start = np.random.default_rng(0).random((size, size)), time.perf_counter()
    matrix @ matrix
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "gigaflops": 2e-9 * size**3 / seconds}


def index_sets(dim: int, smoothness: int) -> dict[str, float]:
    start = time.perf_counter()
    sets = basix_cm.index_sets(dim, smoothness=smoothness)
    entities = [e for size in range(dim + 1) for e in combinations(range(dim + 1), size + 1)]
    indices = sum(len(sets.indices(entity)) for entity in entities)
    return {"seconds": time.perf_counter() - start, "indices": indices}


def nodal_basis(dim: int, degree: int, smoothness: int) -> dict[str, float]:
    """Build the basis on the reference simplex, and tabulate it with gradients at 100 points."""
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 100)[:, 1:]
    start = time.perf_counter()
    basis = basix_cm.NodalBasis(np.eye(dim + 1)[:, 1:], degree, smoothness)
    basis.tabulate(1, points)
    return {"seconds": time.perf_counter() - start, "functions": basis.dim}


def basix_element(dim: int, degree: int, smoothness: int) -> dict[str, float]:
    """Basix's own construction, past the limits of `create_element` too, against NodalBasis."""
    from basix_cm._basix_element import _build
    from basix_cm._combinatorics.family import element_parameters

    start = time.perf_counter()
    element, _ = _build(element_parameters(dim, degree, smoothness))
    seconds = time.perf_counter() - start
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 100)[:, 1:].copy()
    basis = basix_cm.NodalBasis(basix.geometry(element.cell_type), degree, smoothness)
    ours, theirs = basis.tabulate(0, points)[0], element.tabulate(0, points)[0, :, :, 0]
    return {"seconds": seconds, "error": np.abs(ours - theirs).max() / np.abs(ours).max()}


def rounding(dim: int, degree: int, smoothness: int) -> dict[str, float]:
    """The worst of five distorted pairs of simplices: round trip, and jumps up to order m."""
    from basix_cm._combinatorics.family import element_parameters
    from basix_cm._combinatorics.multiindex import multiindices
    from basix_cm._simplex.limits import rounding_errors

    random, round_trips, jumps = np.random.default_rng(0), [], []
    regular = np.linalg.svd(np.eye(dim + 1) - 1 / (dim + 1))[0][:, :dim]
    pair = np.vstack([regular, 2 * regular[1:].mean(axis=0) - regular[0]])
    for _ in range(5):
        points = pair + random.uniform(-0.1, 0.1, pair.shape)
        cells = np.array([np.arange(dim + 1), np.arange(dim + 1) + 1])
        round_trips.append(
            rounding_errors(element_parameters(dim, degree, smoothness), points[cells]).max()
        )
        space = basix_cm.SimplicialSpace(points, cells, degree, smoothness)
        dofs, x = random.normal(size=space.dim), random.dirichlet(np.ones(dim), 20) @ points[1:-1]
        for total in range(smoothness + 1):
            orders = multiindices(dim, total)
            left, right = (np.array([space.eval(dofs, x, c, o) for o in orders]) for c in (0, 1))
            jumps.append(np.abs(left - right).max() / np.abs(left).max())
    return {"round_trip": max(round_trips), "jump": max(jumps)}
