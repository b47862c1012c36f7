"""The smooth curve that a polygon in the plane stands for.

Drawings consist mostly of lines and circular arcs, whose junctions a spline would smear. So
these are recognised first, and are then exact: from three points in line, from five on a circle,
or from fewer that continue a neighbour's tangent. What is left is split at its corners and
interpolated by splines of degree up to 7. Their parameter is iterated to the arc length, without
which unevenly spaced points give only fourth order (Floater, 2006).

Points are complex numbers. Edge i runs from point i to point i + 1.
"""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

#: A sharper turn is always a corner. It lies between those of a heptagon and a hexagon.
CORNER = np.radians(55)
#: By default Gmsh lets the edges of an arc turn by up to 60°.
_COARSEST_ARC = np.radians(65)


def smooth_edges(points: np.ndarray, ends: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Points (edge, fraction, coordinate) of the curve, at fractions of each edge's length.

    Args:
        points: What is known of each edge, (edge, point, coordinate), from end to end.
        ends: The numbers (edge, 2) of their vertices.
        fractions: From 0 to 1.
    """
    known, pieces = points @ [1, 1j], points.shape[1] - 1
    result = np.empty((len(points), len(fractions)), dtype=complex)
    rounding = _rounding(points)
    for edges, forward, closed in _chains(ends):
        path = np.where(forward[:, None], known[edges], known[edges, ::-1])
        outline = _Outline(np.append(path[:, :-1], path[-1, -1]), closed, pieces, rounding)
        result[edges] = outline.sample(np.where(forward[:, None], fractions, 1 - fractions))
    return np.stack([result.real, result.imag], axis=-1)


def doubtful_corners(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Those (corner, coordinate) that may lie on an arc which has too few edges to be seen."""
    found = [np.empty(0, dtype=complex)]
    # A lone hexagon is meant as one, and edges of higher order show their arcs.
    for edges, forward, _ in _chains(ends) if len(ends) > 6 and points.shape[1] == 2 else ():
        path = np.where(forward[:, None], points[edges] @ [1, 1j], points[edges, ::-1] @ [1, 1j])
        chords = path[:, 1] - path[:, 0]
        ratios = chords / np.roll(chords, 1)
        turns = np.abs(np.angle(ratios))
        alone = np.minimum(np.roll(turns, 1), np.roll(turns, -1)) > 0.1
        even = np.abs(np.abs(ratios) - 1) < 1e-3
        found.append(path[alone & even & (turns > CORNER) & (turns < _COARSEST_ARC), 0])
    corners = np.concatenate(found)
    return np.column_stack([corners.real, corners.imag])


def _rounding(points: np.ndarray) -> float:
    """How far the points may have moved, if their digits show that they were rounded."""
    values = np.unique(np.abs(points[points != 0]))
    magnitudes = 10 ** np.floor(np.log10(values))
    scale = magnitudes.max()

    def multiples(of: np.ndarray | float) -> np.ndarray:
        return np.abs(values - of * np.round(values / of)) < 1e-14 * scale

    # Numbers of few digits are those of a drawing, and exact.
    long = ~multiples(1e-3 * scale)
    if long.any() and multiples(1e-10 * magnitudes).all():
        # Fields of a fixed width give some numbers fewer digits than others.
        for unit in scale / 10.0 ** np.arange(4, 12):
            if multiples(unit)[long].mean() > 0.25:
                return unit
    if long.any() and (values.astype(np.float32) == values).all():
        return 1e-7 * values.max()
    return 1e-14 * values.max()


def _chains(ends: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Edges in a row, whether each runs forward, and whether the row closes smoothly."""
    at: dict[int, list[int]] = {}
    pairs = ends.tolist()
    for edge, pair in enumerate(pairs):
        for vertex in pair:
            at.setdefault(vertex, []).append(edge)
    unused = np.ones(len(ends), dtype=bool)
    for start in sorted(at, key=lambda vertex: (len(at[vertex]) == 2, vertex)):
        for edge in at[start]:
            vertex, edges, forward = start, [], []
            while unused[edge]:
                unused[edge] = False
                edges.append(edge)
                forward.append(pairs[edge][0] == vertex)
                vertex = sum(pairs[edge]) - vertex
                if len(at[vertex]) == 2:
                    edge = sum(at[vertex]) - edge
            if edges:
                yield np.array(edges), np.array(forward), len(at[start]) == 2


def _runs(joined: np.ndarray) -> list[np.ndarray]:
    """The longest cyclic rows of indices in which each is `joined` to the one before."""
    starts, size = np.flatnonzero(~joined), len(joined)
    if not len(starts):
        return [np.arange(size)]
    stops = np.append(starts[1:], starts[0] + size)
    return [np.arange(start, stop) % size for start, stop in zip(starts, stops, strict=True)]


class _Outline:
    """A loop, in which each given edge consists of `pieces` edges."""

    def __init__(self, points: np.ndarray, closed: bool, pieces: int, rounding: float) -> None:
        self.points, self.chords, self.pieces = points[:-1], np.diff(points), pieces
        self.size, self.lengths = len(self.chords), np.abs(self.chords)
        before, shorter = np.roll(self.chords, 1), np.roll(self.lengths, 1)
        self.turns = np.angle(self.chords / before)
        self.corners = np.abs(self.turns) > CORNER
        self.corners[0] |= not closed
        self.corners[np.arange(self.size) % pieces > 0] = False
        #: At each point: that of the circle through it and its neighbours.
        self.curvatures = 2 * np.sin(self.turns) / np.abs(self.chords + before).clip(1e-300)
        # Single precision leaves no trace in the digits once a mesh has been turned or scaled.
        single = np.minimum(1e-7 * np.abs(points).max(), 1e-5 * np.minimum(self.lengths, shorter))
        self.noise = np.maximum(rounding, single)
        self.uncertainty = 4 * self.noise / (self.lengths * shorter)
        #: Of each edge on a line or an arc: half the angle that it turns through. Otherwise NaN.
        self.angles = np.full(self.size, np.nan)
        self.splines: list[tuple[np.ndarray, BSpline, np.ndarray]] = []

        self._find_lines()
        self._find_arcs()
        self._follow_tangents()
        self._find_shallow_corners()
        unknown = np.isnan(self.angles)
        for run in _runs(unknown & np.roll(unknown, 1) & ~self.corners):
            if unknown[run[0]]:
                self._interpolate(run)

    def _points_of(self, run: np.ndarray) -> np.ndarray:
        return np.append(self.points[run], self.points[run[-1]] + self.chords[run[-1]])

    def _circle(self, run: np.ndarray, line: bool = False) -> tuple[float, float, float]:
        """A circle through a run: its curvature, its misfit, and the least misfit just beyond."""
        points = self._points_of(run)
        last = len(run) if line or len(run) < 6 else 2 * len(run) // 3
        a, b, c = points[0], points[last // 2], points[min(last, self.size - 1)]
        if a == b or b == c:
            return 0.0, np.inf, 0.0
        curvature = 0.0 if line else 2 * np.sin(np.angle((c - b) / (b - a))) / abs(c - a)
        tangent = (c - a) / abs(c - a)
        if not line:
            tangent *= np.exp(-1j * np.angle((c - b) / (b - a)))

        def misfit(z: np.ndarray) -> np.ndarray:
            local = (z - a) / tangent
            return np.abs(local.imag - curvature * np.abs(local) ** 2 / 2)

        stop = (run[-1] + 1) % self.size
        beyond = misfit(self.points[[run[0] - 1, (stop + 1) % self.size]])
        beyond[self.corners[[run[0], stop]] | (len(run) == self.size)] = np.inf
        return curvature, misfit(points).max(), beyond.min()

    def _accept(self, run: np.ndarray, line: bool) -> None:
        """Take a run for a line or an arc if it is one, and does not fade into another curve."""
        curvature, misfit, beyond = self._circle(run, line)
        noise = self.noise[run].max()
        if misfit <= 4 * noise and beyond > max(30 * misfit, 4 * noise):
            self._set_arc(run, curvature)

    def _set_arc(self, run: np.ndarray, curvature: float) -> None:
        self.angles[run] = np.arcsin(np.clip(curvature * self.lengths[run] / 2, -1, 1))

    def _find_lines(self) -> None:
        for run in _runs((np.abs(self.curvatures) <= self.uncertainty) & ~self.corners):
            ends = [run[0], (run[-1] + 1) % self.size]
            # Three points around an inflection can be in line by symmetry.
            inflection = self.turns[ends].prod() < 0 and not self.corners[ends].any()
            if len(run) > 1 + inflection:
                self._accept(run, line=True)

    def _find_arcs(self) -> None:
        unknown = np.isnan(self.angles)
        smooth = unknown & np.roll(unknown, 1) & ~self.corners
        change = np.abs(self.curvatures - np.roll(self.curvatures, 1))
        same = (
            smooth
            & np.roll(smooth, 1)
            & (change <= self.uncertainty + np.roll(self.uncertainty, 1))
        )
        for inner in sorted(_runs(same), key=len, reverse=True):
            run = inner if len(inner) == self.size else np.append(inner[0] - 1, inner) % self.size
            # Four points can be on a circle by symmetry.
            if len(run) > 3 and np.isnan(self.angles[run]).all():
                self._accept(run, line=False)

    def _follow_tangents(self) -> None:
        """Find short lines and arcs, by a tangent that they share with a neighbour."""
        slack = 2 * self.uncertainty * (self.lengths + np.roll(self.lengths, 1))
        while True:
            unknown = np.isnan(self.angles)
            known = np.nan_to_num(self.angles)
            for side in (1, -1):
                # Each edge is tried with its neighbour on one side, and the next on the other.
                edges = np.arange(self.size)
                neighbour, onward = (edges - side) % self.size, (edges + side) % self.size
                joint, middle = (edges, onward) if side == 1 else (neighbour, edges)
                needed = self.turns[joint] - known[neighbour]
                open_ = np.isnan(self.angles) & ~self.corners[joint]
                line = open_ & (known[neighbour] != 0) & (np.abs(needed) <= slack[joint])
                self.angles[line] = 0
                bend = np.sin(known[neighbour]) / self.lengths[neighbour]
                same = np.arcsin(np.clip(bend * self.lengths, -1, 1))
                onto = open_ & ~line & (bend != 0) & (np.abs(needed - same) <= slack[joint])
                self.angles[onto] = same[onto]
                own = np.arcsin(np.clip(self.curvatures[middle] * self.lengths / 2, -1, 1))
                arc = open_ & ~line & ~self.corners[middle] & (np.abs(own) > 20 * slack[joint])
                # Next to an inflection, an arc can touch a mere chord by chance. So it must also
                # go on at its far end, or stop there at a corner or another tangent.
                far, beyond = middle[onward], onward[onward]
                last = np.arcsin(np.clip(self.curvatures[middle] * self.lengths[onward] / 2, -1, 1))
                arc &= (
                    ~unknown[neighbour]
                    | self.corners[far]
                    | (
                        np.abs(self.curvatures[far] - self.curvatures[middle])
                        <= 2 * self.uncertainty[far]
                    )
                    | (np.abs(self.turns[far] - known[beyond] - last) <= slack[far])
                )
                for edge in np.flatnonzero(arc & (np.abs(needed - own) <= slack[joint])):
                    run = np.array([edge, onward[edge]])
                    if np.isnan(self.angles[run]).all():
                        self._set_arc(run, self.curvatures[middle[edge]])
            if np.array_equal(unknown, np.isnan(self.angles)):
                return

    def _find_shallow_corners(self) -> None:
        """A corner is a spike in the curvature, far above its changes on either side."""
        k = {shift: np.roll(self.curvatures, -shift) for shift in range(-2, 3)}
        unknown = np.isnan(self.angles)
        smooth = unknown & np.roll(unknown, 1) & ~self.corners
        changes = np.abs(k[1] - k[-1]) / 2
        for side in (1, -1):
            further = np.abs(k[2 * side] - k[side]) * np.roll(smooth, -2 * side)
            changes = np.maximum(changes, further)
        spike = np.abs(k[0] - (k[1] + k[-1]) / 2) > 8 * changes + 4 * self.uncertainty
        spike &= smooth & np.roll(smooth, 1) & np.roll(smooth, -1)
        spike &= np.roll(smooth, 2) | np.roll(smooth, -2)
        self.corners |= spike & (np.arange(self.size) % self.pieces == 0)

    def _interpolate(self, run: np.ndarray) -> None:
        closed = len(run) == self.size and not self.corners.any()
        if len(run) <= 2 and self.pieces == 1:
            # Nothing shows that these are not the sides of a polygon.
            self.angles[run] = 0
            return
        curvature, misfit, _ = self._circle(run)
        if misfit <= 4 * self.noise[run].max():
            self._set_arc(run, curvature)
            return
        points = self._points_of(run) - self.points[run[0]]
        degree = 7 if len(run) >= 12 else min(5, len(run))
        tangents: list[complex | None] = [None, None]
        if closed:
            points[-1], degree = 0, degree - 1 + degree % 2
        else:
            tangents = self._end_tangents(run, points, degree)
        spline, sites = _spline(points, degree, closed, tangents)
        if degree > 3 and (np.diff(sites) > 1.1 * self.lengths[run]).any():
            # Too few points for the detail make a high degree swing.
            spline, sites = _spline(points, 3, closed, tangents)
        self.splines.append((run, spline, sites))

    def _end_tangents(
        self, run: np.ndarray, points: np.ndarray, degree: int
    ) -> list[complex | None]:
        """The tangents of the lines or arcs next to a run, where it meets them within its error."""
        fits = [_spline(points, k, False, [None, None]) for k in (degree, max(degree - 2, 1))]
        stop, tangents = (run[-1] + 1) % self.size, list[complex | None]()
        for end, joint, edge, sign in ((0, run[0], run[0] - 1, 1), (-1, stop, stop, -1)):
            fine, rough = (complex(spline(sites[end], 1)) for spline, sites in fits)
            smooth = not self.corners[joint] and not np.isnan(self.angles[edge])
            angle = sign * np.nan_to_num(self.angles[edge])
            tangent = self.chords[edge] / self.lengths[edge] * np.exp(1j * angle)
            error = (
                2 * abs(np.angle(fine / rough)) + 4 * self.uncertainty[joint] * self.lengths[edge]
            )
            tangents.append(tangent if smooth and abs(np.angle(fine / tangent)) <= error else None)
        return tangents

    def sample(self, fractions: np.ndarray) -> np.ndarray:
        """Points at fractions (given edge, point) of the arc length."""
        angles = np.nan_to_num(self.angles)
        arcs = self.lengths / np.sinc(angles / np.pi)
        for run, _, sites in self.splines:
            arcs[run] = np.diff(sites)
        stops = np.cumsum(arcs.reshape(-1, self.pieces), axis=1)
        along = fractions * stops[:, -1:]
        edges = (along[:, :, None] > stops[:, None, :-1]).sum(axis=2)
        edges += self.pieces * np.arange(len(stops))[:, None]
        along -= stops.ravel()[edges] - arcs[edges]
        t, angle = along / arcs[edges], angles[edges]
        ratio = t * np.sinc(t * angle / np.pi) / np.sinc(angle / np.pi)
        result = self.points[edges] + self.chords[edges] * ratio * np.exp(1j * angle * (t - 1))
        for run, spline, sites in self.splines:
            starts = np.full(self.size, np.nan)
            starts[run] = sites[:-1]
            on = ~np.isnan(starts[edges])
            result[on] = self.points[run[0]] + spline(starts[edges[on]] + along[on])
        return result


def _spline(
    points: np.ndarray, degree: int, closed: bool, tangents: list[complex | None]
) -> tuple[BSpline, np.ndarray]:
    """A spline through the points by arc length, and its parameter at each."""
    gauss, weights = np.polynomial.legendre.leggauss(8)
    chords = arcs = np.abs(np.diff(points))
    pairs = np.column_stack([points.real, points.imag])
    slopes = [None if t is None else [(1, np.array([t.real, t.imag]))] for t in tangents]
    for _ in range(30):
        sites = np.append(0, np.cumsum(arcs))
        if closed:
            real = make_interp_spline(sites, pairs, degree, bc_type="periodic")
        else:
            # De Boor's averages of the sites suit any degree and any conditions at the ends.
            given = [sites[end] for end, slope in zip((0, -1), slopes, strict=True) if slope]
            repeated = np.sort(np.append(sites, given))
            means = np.convolve(repeated, np.full(degree, 1 / degree), "valid")[1:-1]
            knots = np.concatenate([np.zeros(degree + 1), means, np.full(degree + 1, sites[-1])])
            real = make_interp_spline(sites, pairs, degree, knots, tuple(slopes))
        spline = BSpline(real.t, real.c @ [1, 1j], degree)
        speeds = np.abs(spline(sites[:-1, None] + arcs[:, None] * (1 + gauss) / 2, 1))
        previous, arcs = arcs, np.minimum(arcs * (speeds @ weights) / 2, 2 * chords)
        if np.abs(arcs / previous - 1).max() < 1e-12:
            break
    return spline, sites
