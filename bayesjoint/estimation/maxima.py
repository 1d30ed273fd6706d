"""The highest of several local maxima, found along the profiles of the coefficients that can cause them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate, Peak
from bayesjoint.estimation.objective import remembering
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.profile import Effort, Point, Profile, ProfileCoordinates, Surface
from bayesjoint.estimation.smoothing import Smoothing

#: Maxima further below the highest than this, a likelihood ratio of 150, are of no interest.
_NEGLIGIBLE = 5.0
#: A lesser peak must rise this far above the valley before it. Near the end of a range the profile has ripples.
_PROMINENCE = 0.1
#: The coarse grid with the effort at each node. Several profiles get less, as they cross each other's ground.
_ALONE = np.array([-0.95, -0.8, -0.53, -0.19, 0.19, 0.53, 0.8, 0.95]), Effort(2.0, 4, 3.0)
_SEVERAL = np.array([-0.86, -0.6, -0.21, 0.21, 0.6, 0.86]), Effort(2.0, 2, 25.0)
#: The error of a rough step grows with the data, so this share of the log-likelihood is added to its tolerance.
_COARSE_SHARE = 2e-3
_POLISH = Effort(2e-3, 12)
#: Maxima are the same if they are this near in each coordinate, and equally high if they differ by this little.
_SAME_PLACE = 0.06
_SAME_HEIGHT = 1e-4


def fit_highest(problem: Problem, start: Floats, smoothing: Smoothing, change: ProfileCoordinates | None) -> Estimate:
    """Fit from ``start``, then look for other maxima along the profiles that ``change`` names, and give the best.

    The estimate is the highest maximum at its own smoothing parameters. If those chosen at two maxima each favour
    their own, the lower AIC decides.
    """
    problem = replace(problem, loglik=remembering(problem.loglik))
    first = fit_penalized(problem, start, smoothing)
    if change is None:
        return first
    search = _Search(problem, change, first)
    peaks = search.polished(search.guesses())
    if not peaks:
        return first
    if not np.isnan(smoothing.fixed).any():
        return search.highest(peaks)
    fits = [] if search.is_beaten(peaks) else [search.highest(peaks)]
    for peak in peaks[:2]:
        if peak.height > first.penalized_loglik - _NEGLIGIBLE / 2:
            again = fit_penalized(problem, peak.coefficients, replace(smoothing, start=first.smoothing_parameters))
            anew = _Search(problem, change, again)
            moved = anew.polished([search.own, *(other for other in peaks if other is not peak)], every=True)
            if not anew.is_beaten(moved) and not search.is_known(again.coefficients, []):
                fits.append(anew.highest(moved))
    return min(fits, key=lambda estimate: estimate.aic) if fits else search.highest(peaks)


@dataclass(frozen=True, eq=False)
class _Search:
    """A search for the other maxima at one estimate's smoothing parameters."""

    problem: Problem
    change: ProfileCoordinates
    estimate: Estimate

    @cached_property
    def _surface(self) -> Surface:
        return Surface.of(self.problem, self.estimate.smoothing_parameters, self.change)

    @property
    def own(self) -> Peak:
        """The estimate's maximum."""
        return Peak(self.estimate.coefficients, self.estimate.penalized_loglik)

    def guesses(self) -> list[Peak]:
        """Locate the peaks of each coarse profile."""
        surface = self._surface
        found = []
        nodes, effort = _ALONE if len(self.change.profiled) == 1 else _SEVERAL
        effort = replace(effort, tolerance=effort.tolerance + _COARSE_SHARE * abs(self.own.height))
        for position in self.change.profiled:
            grid = np.unique(np.clip(nodes, surface.lower[position], surface.upper[position]))
            for walk in Profile(surface, position).trace(self.change.coordinates(self.own.coefficients), grid, effort):
                for vector, height in _interpolated_peaks(walk):
                    inside = np.clip(vector, surface.lower, surface.upper)
                    found.append(Peak(self.change.coefficients(inside), height))
        return found

    def polished(self, guesses: Sequence[Peak], *, every: bool = False) -> list[Peak]:
        """Climb from each guess that can matter, or from ``every`` one. Give the new maxima, the highest first."""
        peaks: list[Peak] = []
        top = self.own.height
        for guess in sorted(guesses, key=lambda guess: -guess.height):
            hopeless = not every and guess.height < top - _NEGLIGIBLE - _COARSE_SHARE / 10 * abs(top)
            if hopeless or self.is_known(guess.coefficients, peaks):
                continue
            if found := self._surface.maximize(self.change.coordinates(guess.coefficients), _POLISH):
                # A coordinate that stops at its bound can still rise over the rest of its range.
                at = self.change.positions
                rest = np.minimum(1 - np.abs(found.point[at]), np.abs(found.point[at])) * ~found.free[at]
                height = found.derivatives.value + float(np.abs(found.derivatives.gradient[at]) @ rest)
                peak = Peak(self.change.coefficients(found.point), height)
                if not self.is_known(peak.coefficients, peaks) and (found.decrement < 0.05 or height > top):
                    peaks.append(peak)
                    top = max(top, height)
        return sorted((peak for peak in peaks if peak.height > top - _NEGLIGIBLE), key=lambda peak: -peak.height)

    def is_beaten(self, peaks: Sequence[Peak]) -> bool:
        """Tell whether the first of these peaks is above the estimate."""
        return bool(peaks) and peaks[0].height > self.own.height + _SAME_HEIGHT

    def highest(self, peaks: Sequence[Peak]) -> Estimate:
        """Give the estimate at the highest maximum, with the others."""
        best = self.estimate
        others = list(peaks)
        if self.is_beaten(peaks):
            held = Smoothing("aic", self.estimate.smoothing_parameters)
            exact = _Search(self.problem, self.change, fit_penalized(self.problem, peaks[0].coefficients, held))
            higher, lower = (exact, self) if self.is_beaten([exact.own]) else (self, exact)
            best = higher.estimate
            others = [peak for peak in (lower.own, *peaks[1:]) if not higher.is_known(peak.coefficients, [])]
        near = [peak for peak in others if peak.height > best.penalized_loglik - _NEGLIGIBLE]
        return replace(best, other_maxima=sorted(near, key=lambda peak: -peak.height))

    def is_known(self, coefficients: Floats, peaks: Sequence[Peak]) -> bool:
        """Tell whether a vector is at the estimate or at one of these peaks."""
        place = self.change.coordinates(coefficients)
        gaps = (self.change.coordinates(peak.coefficients) - place for peak in (self.own, *peaks))
        return any(np.abs(gap[self.change.positions]).max() < _SAME_PLACE for gap in gaps)


def _interpolated_peaks(walk: Sequence[Point]) -> Iterator[tuple[Floats, float]]:
    """Guess the peaks of a walk from a maximum: between its points, and beyond an end that still rises."""
    if len(walk) < 2:
        return
    origin = walk[0]
    last = walk[-1]
    valley = origin.height
    for near, far in pairwise(walk):
        left, right = sorted((near, far), key=lambda point: point.coordinate)
        knots = [left.coordinate, right.coordinate]
        secant = (right.height - left.height) / (right.coordinate - left.coordinate)
        if secant and all(0 <= point.slope / secant <= 3 for point in (left, right)):
            valley = min(valley, far.height)  # The cubic is monotone (Fritsch and Carlson 1980).
            continue
        heights = scipy.interpolate.CubicHermiteSpline(knots, [left.height, right.height], [left.slope, right.slope])
        turns = heights.derivative().roots(extrapolate=False)
        for place in sorted(turns[np.isfinite(turns)], key=lambda place: abs(place - near.coordinate)):
            height = float(heights(place))
            if heights(place, 2) < 0 and height > min(valley + _PROMINENCE, origin.height):
                path = scipy.interpolate.CubicHermiteSpline(
                    knots, [left.vector, right.vector], [left.tangent, right.tangent]
                )
                yield path(place), height
            valley = min(valley, height)
        valley = min(valley, far.height)
    ahead = np.copysign(1, last.coordinate - origin.coordinate) - last.coordinate
    height = last.height + last.slope * ahead
    if height > last.height and height > min(valley + _PROMINENCE, origin.height):
        yield last.vector, height
