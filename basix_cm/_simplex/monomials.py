"""Powers λ^γ, which are Bernstein polynomials but for their multinomials."""

from itertools import pairwise

import numpy as np

from .._combinatorics.multiindex import count


def monomials(points: np.ndarray, highest: int) -> list[np.ndarray]:
    """For each degree, those (cell, γ, point) at points (cell, point, coordinate).

    Each costs one product, so this is the fastest way to tables of several degrees.
    """
    coordinates = np.ascontiguousarray(points.transpose(2, 0, 1))
    length, shape = len(coordinates), coordinates.shape[1:]
    values, ends = np.empty((count(length + 1, highest), *shape)), [0, 1]
    values[0] = 1
    for degree in range(highest):
        end = ends[-1]
        # The last ones of the degree before have only this coordinate and later ones.
        for axis, coordinate in enumerate(coordinates):
            size = count(length - axis, degree)
            np.multiply(values[ends[-1] - size : ends[-1]], coordinate, values[end : end + size])
            end += size
        ends.append(end)
    return [values[start:stop].swapaxes(0, 1) for start, stop in pairwise(ends)]
