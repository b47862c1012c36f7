"""Known answers, and what tests of the core share."""

import json
from itertools import permutations, product
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def orders(dim, total):
    """Multi-orders of one total, in the order in which Basix lists derivatives."""
    return [o for o in product(range(total, -1, -1), repeat=dim) if sum(o) == total]


def all_orders(dim, highest):
    return [o for total in range(highest + 1) for o in orders(dim, total)]


def random_simplex(dim, seed):
    """A regular simplex of unit size, distorted and turned at random."""
    random = np.random.default_rng(seed)
    axes = np.linalg.svd(np.eye(dim + 1) - 1 / (dim + 1))[0][:, :dim]
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    return (axes + random.uniform(-0.1, 0.1, axes.shape)) @ turn + random.normal(size=dim)


def kuhn_grid(dim, n):
    """The unit cube cut into n^dim cubes of dim! simplices each."""
    corners = np.array(list(product(range(n), repeat=dim)))
    steps = np.vstack([np.zeros(dim, dtype=int), np.eye(dim, dtype=int)])
    paths = np.array([steps[[0, *p]].cumsum(axis=0) for p in permutations(range(1, dim + 1))])
    cells = (corners[:, None, None] + paths) @ (n + 1) ** np.arange(dim)[::-1]
    return np.array(list(product(range(n + 1), repeat=dim))) / n, cells.reshape(-1, dim + 1)
