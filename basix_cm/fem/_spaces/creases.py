"""The creases between constrained facets: which are rounding, and which will lock.

At a crease the conditions of both facets hold for one smooth function, which forces its gradient
or Hessian to vanish there. At a true corner that is right. On a polygon that stands for a curve it
is wrong at every vertex, however fine the mesh.
"""

import numpy as np
import scipy.sparse.csgraph

from ..._combinatorics.family import entities
from ..._simplex.geometry import barycentric_gradients
from .._base.geometry import Geometry
from .._base.parallel import offset
from .planes import Planes
from .skeleton import Skeleton

#: Facets that turn by less than this meet in a shallow crease: a heptagon's do, a hexagon's don't.
_SHALLOW = np.radians(55)
#: Between curved facets, smaller angles come from the degree of the geometry.
KINK = 0.25
#: By dimension, the root mean square from which they cost about a per cent, unless clamped.
_HARMFUL_KINKS = {2: 0.05, 3: 0.02}
#: Under a given curvature, a kink counts so many times more, divided by its relative size.
_CURVATURE_FELT = 50
#: A vertex rounded to 4 decimals on a unit domain is within this distance of its wall.
_WALL_DISTANCE = 1.3e-4
_MAX_TILT = 0.1
#: A corner counts as resolved once the error that its cells leave is about this small.
_RESOLVED = 3e-3
#: So many creases are no accident.
_MANY = 6


def extent(geometry: Geometry) -> float:
    """The longest side of the mesh's bounding box. Collective."""
    vertices = geometry.vertices
    box = vertices.min((0, 1), initial=np.inf), -vertices.max((0, 1), initial=-np.inf)
    return float(-np.min(geometry.comm.allgather(box), axis=0).sum(axis=0).min())


class Creases:
    """Every rank knows those of the whole boundary. Collective.

    Args:
        geometry: The mesh.
        skeleton: The nodes of the space.
        smoothness: Its m.
        planes: This rank's constrained facets. Those of a rounded wall are given its normal.
        prescribed: Their traces (facet, component), as bit masks.
        guess: Whether each may be taken for part of a rounded wall.
    """

    def __init__(
        self,
        geometry: Geometry,
        skeleton: Skeleton,
        smoothness: int,
        planes: Planes,
        prescribed: np.ndarray,
        guess: np.ndarray,
    ) -> None:
        dim, comm, side, tolerances = geometry.dim, geometry.comm, planes.side, planes.tolerances
        self._smoothness, self._dim = smoothness, dim
        own = slice(start := offset(comm, len(side.cells)), start + len(side.cells))
        ridges = entities(dim - 1, dim - 2)
        local = skeleton.at(side.cells, side.order[:, ridges]).astype(np.int32)
        numbers = skeleton.index_maps[dim - 2].local_to_global(local.ravel())
        # The ends and the middle of each ridge.
        ends = np.eye(dim + 1)[np.array(ridges)]
        points = np.concatenate([ends, ends.mean(axis=1, keepdims=True)], axis=1)
        cells = geometry.curved(side)
        normals = cells.normals(points.reshape(-1, dim + 1)).reshape(-1, dim, dim)
        self._extent = extent(geometry)
        of_facets = (cells.corners[:, :-1], geometry.curved_facets[side.facets], prescribed)
        gathered = comm.allgather((numbers, normals, *of_facets, tolerances, guess))
        numbers, normals, *rest = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
        self._corners, self._curved, self._prescribed, tolerances, self._guess = rest

        order = np.argsort(numbers, kind="stable")
        first = np.flatnonzero(np.diff(numbers[order]) == 0)
        meeting = np.array([order[first], order[first + 1]])
        #: The two facets (2, crease) of each crease.
        self._facets, self._normals = meeting // dim, normals[::dim, -1]
        chords = np.linalg.norm(normals[meeting[0]] - normals[meeting[1]], axis=2).max(axis=1)
        self._angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
        self._places = np.einsum(
            "cv,cvx->cx", points[meeting[0] % dim, -1, :-1], self._corners[self._facets[0]]
        )
        self._heights = 1 / np.linalg.norm(barycentric_gradients(self._corners), axis=1).max(axis=1)
        self._flat = self._angles <= tolerances[self._facets].max(axis=0)
        self._walls = np.full(self._normals.shape, np.nan)
        self._find_walls()
        on_wall = ~np.isnan(self._walls[own, 0])
        planes.normals[on_wall] = self._walls[own][on_wall]

    def _find_walls(self) -> None:
        """A fine circle has creases as slight as a rounded wall's, but it leaves its plane."""
        distance = _WALL_DISTANCE * self._extent
        tilts = np.minimum(distance / self._heights * (self._dim - 1), _MAX_TILT)
        eligible = (self._guess & ~self._curved)[self._facets].all(axis=0)
        linked = eligible & (self._angles <= tilts[self._facets].sum(axis=0))
        if not (doubtful := linked & ~self._flat).any():
            return
        entries = np.ones(linked.sum()), tuple(self._facets[:, linked])
        graph = scipy.sparse.coo_array(entries, (len(tilts),) * 2)
        patches = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        for patch in np.unique(patches[self._facets[0, doubtful]]):
            members = np.flatnonzero(patches == patch)
            points = self._corners[members].reshape(-1, self._dim)
            # A few slight creases may be meant, unless the coordinates are seen to be rounded.
            digits = points * 10.0 ** (7 - np.ceil(np.log10(np.abs(points) + (points == 0))))
            rounded = np.abs(digits - digits.round()).max() < 1e-4
            if not rounded and np.sum(patches[self._facets[0, doubtful]] == patch) < _MANY:
                continue
            points = points - points.mean(axis=0)
            normal = np.linalg.svd(points, full_matrices=False)[2][-1]
            normal *= np.sign(normal @ self._normals[members[0]])
            level = np.abs(points @ normal).max() <= distance
            if level and np.all(self._normals[members] @ normal >= np.cos(_MAX_TILT)):
                self._walls[members] = normal
                self._flat |= linked & (patches[self._facets[0]] == patch)

    def any_shallow_and_straight(self) -> bool:
        straight = ~self._curved[self._facets].any(axis=0)
        return bool(np.any(straight & ~self._flat & (self._angles < _SHALLOW)))

    def complaint(self) -> str | None:
        """Why the solution will be locked, if it will."""
        masks, angles = self._prescribed[self._facets], self._angles
        shared = masks.all(axis=0)
        clamped = np.all((masks == 2 ** (self._smoothness + 1) - 1).all(axis=0) | ~shared, axis=1)
        curved = self._curved[self._facets].any(axis=0)
        kinks = shared.any(axis=1) & curved & (angles < KINK)
        shallow = shared.any(axis=1) & ~self._flat & ~kinks & (angles < _SHALLOW)
        sizes = self._heights[self._facets].max(axis=0) / self._extent
        # At a corner of angle ω = π - θ the error goes as h^(2θ/ω).
        unresolved = sizes ** np.where(clamped, 1, 2 * angles / (np.pi - angles + 1e-9)) > _RESOLVED
        twice = np.bincount(self._facets[:, shallow].ravel(), minlength=len(self._heights)) > 1
        faceted = shallow & twice[self._facets].any(axis=0)
        if self._distinct(faceted) > 1 or self._distinct(shallow & unresolved) >= _MANY:
            return self._at(shallow) + (
                "which lock a smooth space: the result can be far off on any such mesh. If they "
                "stand for a curve, use a mesh of higher order or basix_cm.fem.curve. If they are "
                "a flat wall with rounded coordinates, pass tolerance= above that angle to the "
                "condition. If they are true corners, refine with error_indicators() and "
                "basix_cm.fem.refine."
            )
        if (corners := shallow & unresolved & ~clamped).any():
            return self._at(corners) + (
                "an obtuse corner where the solution is singular and may be several per cent off. "
                "Refine there, with error_indicators() and basix_cm.fem.refine. If the facets "
                "stand for a curve, use basix_cm.fem.curve; if for a flat wall, pass tolerance= "
                "above that angle to the condition."
            )
        loose = kinks & ~clamped
        # Where a normal derivative is free and a higher one given, kinks act as curvature does.
        gaps = np.any((masks >= 4) & (masks & 2 == 0), axis=(0, 2))
        felt = angles * np.where(gaps, _CURVATURE_FELT / sizes, 1)
        if loose.any() and np.mean(felt[loose] ** 2) > _HARMFUL_KINKS[self._dim] ** 2:
            return self._at(loose) + (
                "because the geometry's degree is too low for so few cells. These kinks stiffen "
                "the solution by a per cent or more. Use basix_cm.fem.curve with the surfaces, or "
                "a finer mesh."
            )
        return None

    def _distinct(self, creases: np.ndarray) -> int:
        """How many pairs of planes meet in them; in 3D one crease spans many edges."""
        first, second = self._normals[self._facets[:, creases]]
        return len(np.unique(np.round((first + second) * 1e6 + 0.123), axis=0))

    def _at(self, creases: np.ndarray) -> str:
        worst = np.flatnonzero(creases)[np.argmax(self._angles[creases])]
        return (
            f"Facets with conditions or interfaces meet in shallow creases of up to "
            f"{self._angles[worst]:.2g} radians, as at {self._places[worst].round(6)}, "
        )
