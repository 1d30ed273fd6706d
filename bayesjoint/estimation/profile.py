"""The profile of a penalized likelihood along one coordinate.

It is followed by continuation: a point is predicted from the last ones and corrected by Newton's method. One
evaluation then gives the profile's height and slope, and the direction to the next point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError
from bayesjoint.estimation.coordinates import inverse, mapped, objective_in
from bayesjoint.estimation.objective import Derivatives, Objective, added, remembering, sum_of_terms
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.trust_region import Maximum, maximize
from bayesjoint.numerics.sparse.inverse import inverse_among, unit_columns
from bayesjoint.parameters.transforms.base import Reparametrization

#: A walk ends this far below its start. Valleys deepen with the data, so a share of the log-likelihood is added
#: for each unit of the coordinate that is still ahead.
_DEEPEST_VALLEY = 6.0
_VALLEY_SHARE = 0.002
#: A lasso's corners are rounded by this much log-likelihood, so that the profile has a slope everywhere.
_ROUNDING = 0.02
_FINE_STEP = 0.04
#: A longer step in a new coordinate is refused unseen. It seldom gains, and a likelihood is slow in far corners.
_LONGEST_STEP = 0.4
#: For the same reason, no new coordinate is predicted to move over this many times as far as the profiled one.
_STEEPEST = 1.0


@dataclass(frozen=True, eq=False)
class ProfileCoordinates(Reparametrization):
    """Coordinates between -1 and 1 for some coefficients, in which the others follow them nearly linearly."""

    #: The coordinates that stand for the ends of each range.
    lower: Floats
    upper: Floats
    #: Those of the ``positions`` along which to take profiles.
    profiled: Sequence[int]

    def coordinates(self, coefficients: Floats) -> Floats:
        """Give a coefficient vector in these coordinates, within their range."""
        point = mapped(self, coefficients)
        point[self.positions] = np.clip(point[self.positions], self.lower, self.upper)
        return point

    def coefficients(self, point: Floats) -> Floats:
        """Invert `coordinates`."""
        return mapped(inverse(self), point)


@dataclass(frozen=True)
class Effort:
    """How hard a maximization tries: it stops at a Newton decrement of ``tolerance``, or after ``most_steps``."""

    tolerance: float
    most_steps: int
    #: The curvature of a penalty on moving the new coordinates, which keeps a rough step from running along a ridge.
    damping: float = 0.0


_FINE = Effort(1e-5, 50)


@dataclass(frozen=True, eq=False)
class Surface:
    """A penalized log-likelihood at fixed smoothing parameters, as a function of new coordinates."""

    objective: Objective
    lower: Floats
    upper: Floats
    #: The positions of the new coordinates.
    changed: Integers

    @classmethod
    def of(cls, problem: Problem, smoothing_parameters: Floats, change: ProfileCoordinates) -> "Surface":
        """Put a problem in the coordinates of ``change``."""
        objective = problem.smooth_part(smoothing_parameters)
        if lasso := problem.lasso:
            rounded = lambda x: (_ROUNDING - np.sqrt(lasso.function(x) ** 2 + _ROUNDING**2)).sum(axis=0)  # noqa: E731
            objective = added(objective, sum_of_terms([(lasso.positions, rounded)], problem.sparsity))
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        lower[change.positions] = change.lower
        upper[change.positions] = change.upper
        return cls(remembering(objective_in(change, objective), first=True), lower, upper, change.positions)

    def holding(self, position: int, value: float) -> "Surface":
        """Hold one coordinate."""
        held = np.arange(len(self.lower)) == position
        return replace(self, lower=np.where(held, value, self.lower), upper=np.where(held, value, self.upper))

    def share_allowed(self, point: Floats, step: Floats) -> float:
        """Give the share of a step that stays within the bounds, and is not too long."""
        room = np.where(step > 0, self.upper - point, point - self.lower)
        room[self.changed] = np.minimum(room[self.changed], _LONGEST_STEP / 2)
        moving = step != 0
        return float((room[moving] / np.abs(step[moving])).min(initial=1))

    def maximize(self, start: Floats, effort: Effort) -> Maximum | None:
        """Go uphill from a point. Give None if the likelihood is not finite there."""
        start = np.clip(start, self.lower, self.upper)
        damping = np.zeros(len(start))
        damping[self.changed] = effort.damping
        best = start
        highest = -np.inf

        def objective(point: Floats) -> Derivatives[Any]:
            nonlocal best, highest
            if np.abs(point - best)[self.changed].max() > _LONGEST_STEP:
                return Derivatives.constant(-np.inf, len(point))
            found = self.objective(point).penalized(damping, point - start)
            if found.value > highest:
                best = point
                highest = found.value
            return found

        try:
            return maximize(
                objective, start, self.lower, self.upper, tolerance=effort.tolerance, most_steps=effort.most_steps
            )
        except InputError:
            return None


@dataclass(frozen=True, eq=False)
class Point:
    """The best vector at one coordinate and the height there, each with its derivative along the profile."""

    coordinate: float
    vector: Floats
    tangent: Floats
    height: float
    slope: float
    #: Whether the maximization met its tolerance. If not, the height is too low and the slope says little.
    settled: bool


@dataclass(frozen=True, eq=False)
class Profile:
    """The maximum of a surface over all coordinates but the one at ``position``."""

    surface: Surface
    position: int

    def trace(self, start: Floats, grid: Floats, effort: Effort) -> tuple[list[Point], list[Point]]:
        """Walk from a maximum to each end of a grid, while a return to its height is possible.

        Both walks begin with that maximum. They leave out a node that is nearer to it than half the grid's spacing.
        """
        coordinate = float(start[self.position])
        found = self.surface.holding(self.position, coordinate).maximize(start, effort)
        if found is None:
            return [], []
        origin = self._corrected(found, effort)
        apart = np.abs(grid - coordinate) > np.gradient(grid) / 2
        below = grid[apart & (grid < coordinate)]
        above = grid[apart & (grid > coordinate)]
        return list(self._walk(origin, below[::-1], effort)), list(self._walk(origin, above, effort))

    def region(self, maxima: Sequence[Floats], lowest: float) -> list[tuple[float, float]]:
        """Give the disjoint intervals in which the profile is above ``lowest``. An end of the range is infinite.

        Where other coordinates have several maxima the profile is the highest of several branches, so it is
        traced from each of the ``maxima``.
        """
        first = self.surface.lower[self.position]
        last = self.surface.upper[self.position]
        grid = np.linspace(first, last, round((last - first) / _FINE_STEP))
        found: list[tuple[float, float]] = []
        for start in maxima:
            down, up = self.trace(start, grid, _FINE)
            points = down[::-1] + up[1:]
            ends = [-np.inf for point in points[:1] if point.height > lowest]
            for left, right in pairwise(points):
                if (left.height > lowest) != (right.height > lowest):
                    ends.append(self._crossing(left, right, lowest))
            ends += [np.inf for point in points[-1:] if point.height > lowest]
            found += zip(ends[::2], ends[1::2], strict=True)
        return _union(found)

    def _at(self, coordinate: float, behind: Sequence[Point], effort: Effort) -> Point | None:
        held = self.surface.holding(self.position, coordinate)
        found = held.maximize(_extrapolated(behind, coordinate), effort) or held.maximize(behind[-1].vector, effort)
        return None if found is None else self._corrected(found, effort)

    def _corrected(self, found: Maximum, effort: Effort) -> Point:
        """Take the Newton step that is left, on the quadratic model alone."""
        position = self.position
        free = found.free
        gradient = found.derivatives.gradient
        hessian = found.derivatives.hessian
        column = (hessian @ unit_columns(len(free), np.array([position])))[:, 0]
        step = np.zeros(len(free))
        tangent = np.zeros(len(free))
        if found.step is not None:
            tangent = inverse_among(-hessian, free) @ column
            tangent /= max(1, np.abs(tangent[self.surface.changed]).max() / _STEEPEST)
            step = found.step * self.surface.share_allowed(found.point, found.step)
        tangent[position] = 1
        vector = found.point + step
        height = found.derivatives.value + gradient @ step + step @ hessian @ step / 2
        slope = gradient[position] + column @ step
        settled = found.decrement <= effort.tolerance
        return Point(float(vector[position]), vector, tangent, float(height), float(slope), settled)

    def _walk(self, origin: Point, coordinates: Floats, effort: Effort) -> Iterator[Point]:
        yield origin
        behind = [origin]
        for coordinate in coordinates.tolist():
            point = self._at(coordinate, behind, effort)
            if point is None:
                return
            if not point.settled:
                point = replace(point, slope=(point.height - behind[-1].height) / (coordinate - behind[-1].coordinate))
            yield point
            ahead = coordinates[-1] - coordinate
            recovery = max(point.slope * ahead, 0) + _VALLEY_SHARE * abs(origin.height * ahead)
            if point.height + recovery < origin.height - _DEEPEST_VALLEY:
                return
            behind.append(point)

    def _crossing(self, left: Point, right: Point, level: float) -> float:
        known = {left.coordinate: left, right.coordinate: right}
        inside = max(left, right, key=lambda point: point.height)

        def excess(coordinate: float) -> float:
            point = known.get(coordinate) or self._at(coordinate, [inside], _FINE)
            return -np.inf if point is None else point.height - level

        return float(scipy.optimize.brentq(excess, left.coordinate, right.coordinate, xtol=1e-6))


def _extrapolated(behind: Sequence[Point], coordinate: float) -> Floats:
    """Predict the best vector from the last tangent, and from how that turned since the one before."""
    last = behind[-1]
    distance = coordinate - last.coordinate
    direction = last.tangent
    if len(behind) > 1:
        before = behind[-2]
        direction = direction + (last.tangent - before.tangent) / (last.coordinate - before.coordinate) * distance / 2
    return np.asarray(last.vector + distance * direction)


def _union(intervals: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged
