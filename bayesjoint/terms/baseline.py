"""An increasing function of time: a cubic spline whose derivative has positive B-spline coefficients."""

import re
from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics.jit import compiled, inlined
from bayesjoint.terms.bases.base import natural_form
from bayesjoint.terms.bases.cubic import extend_linearly
from bayesjoint.terms.bases.p_spline import b_splines, difference_spectrum

_DEFAULT_SIZE = 15
_LEAST_SIZE = 4
_MOST_SIZE = 200
_STEPS_PER_INTERVAL = 128


@dataclass(frozen=True, eq=False)
class Baseline:
    """The baseline Σ slope_j I_j(u), with u the standardized time or log time.

    The slopes are exp(rotation · coefficients). The penalty is on differences of their logarithms, so it
    shrinks towards a straight line in u. A spline is zero at the median event time, so that the intercept
    does not depend on the ill-determined slopes at the ends. A linear baseline has one slope and no knots.
    """

    log_time: bool
    centre: float
    scale: float
    knots: Floats
    rotation: Floats
    anchor: Floats

    @classmethod
    def learn(cls, kind: object, log_time: bool, times: Floats, ended: Floats, weights: Floats) -> "Baseline":
        """Put the end knots at the first and last time, and the others at quantiles of the distinct event times."""
        values = np.log(times) if log_time else times
        centre = float(np.average(values, weights=weights))
        scale = float(np.sqrt(np.average((values - centre) ** 2, weights=weights)))
        if np.ptp(times) == 0:
            raise InputError(f"every time is {times[0]:g}. For one fixed horizon, use JointBinary.")
        standard = (values - centre) / scale
        distinct, index = np.unique(standard[ended == 1], return_inverse=True)
        size = _read_size(kind, len(distinct))
        if size is None:
            return cls(log_time, centre, scale, np.empty(0), np.ones((1, 1)), np.zeros(1))
        knots = np.r_[standard.min(), np.quantile(distinct, np.linspace(0, 1, size - 2)[1:-1]), standard.max()]
        raw = cls(log_time, centre, scale, knots, np.eye(size - 1), np.zeros(size - 1))
        shares = np.bincount(index, weights[ended == 1]) / weights[ended == 1].sum()
        at_events = b_splines(knots, 2)(distinct)
        spectrum = difference_spectrum(size - 1, 1)
        gram = at_events.T * shares @ at_events
        rotation = natural_form(spectrum.vectors, spectrum.penalties, gram, raw.rotation[-1])[0]
        median = distinct[np.searchsorted(shares.cumsum(), [0.5 - 1e-9])]
        return replace(raw, rotation=rotation, anchor=raw._at(median)[0])

    @property
    def linear(self) -> bool:
        return len(self.knots) == 0

    def standardize(self, times: Floats) -> Floats:
        """Give u."""
        with np.errstate(divide="ignore"):
            return ((np.log(times) if self.log_time else times) - self.centre) / self.scale

    def times_at(self, standard: Floats) -> Floats:
        """Invert `standardize`. On the linear scale, what would fall before time 0 happens at time 0."""
        with np.errstate(over="ignore"):
            values = self.centre + self.scale * standard
            return np.exp(values) if self.log_time else np.maximum(values, 0)

    def _at(self, standard: Floats) -> Floats:
        if self.linear:
            return standard[:, None]
        return extend_linearly(b_splines(self.knots, 2).antiderivative(), standard, *self.knots[[0, -1]]) - self.anchor

    def values(self, times: Floats) -> Floats:
        """Give each I_j (columns) at each positive time. They continue as straight lines outside the knots."""
        return self._at(self.standardize(times))

    def rates(self, times: Floats) -> Floats:
        """Give the derivatives of `values` with respect to time itself."""
        pace = (1 / times if self.log_time else np.ones_like(times))[:, None] / self.scale
        standard = self.standardize(times)
        return pace if self.linear else pace * b_splines(self.knots, 2)(np.clip(standard, *self.knots[[0, -1]]))

    def invert(self, slopes: Floats, multipliers: Floats, targets: Floats) -> Floats:
        """Give the times at which rows' baselines reach ``targets`` (draws, n).

        A row's baseline is its ``multipliers`` (n, V) times the curves that have the ``slopes`` (draws, V, size).
        """
        first, last = (slopes[..., end] @ multipliers.T for end in (0, -1))
        if self.linear:
            return self.times_at(targets / first)
        places = np.linspace(0, len(self.knots) - 1, _STEPS_PER_INTERVAL * (len(self.knots) - 1) + 1)
        grid = np.interp(places, np.arange(len(self.knots)), self.knots)
        curves = slopes @ self._at(grid).T
        inside = _crossings(grid, curves, np.ascontiguousarray(multipliers), np.ascontiguousarray(targets))
        before = np.minimum(targets - curves[..., 0] @ multipliers.T, 0) / first
        return self.times_at(inside + before + np.maximum(targets - curves[..., -1] @ multipliers.T, 0) / last)

    @property
    def origin(self) -> float:
        """The time at which the baseline is zero."""
        return float(self.invert(np.ones((1, 1, len(self.rotation))), np.ones((1, 1)), np.zeros((1, 1)))[0, 0])


@compiled
def _crossings(grid: Floats, curves: Floats, multipliers: Floats, targets: Floats) -> Floats:
    """Bisect the grid for each draw and row, and interpolate. A target beyond it gets its end."""
    out = np.empty(targets.shape)
    for draw in range(len(targets)):
        for row in range(targets.shape[1]):
            low = 0
            high = len(grid) - 1
            while high - low > 1:
                middle = (low + high) // 2
                if _height(curves, multipliers, draw, row, middle) < targets[draw, row]:
                    low = middle
                else:
                    high = middle
            foot = _height(curves, multipliers, draw, row, low)
            share = (targets[draw, row] - foot) / (_height(curves, multipliers, draw, row, high) - foot)
            out[draw, row] = grid[low] + (grid[high] - grid[low]) * (min(share, 1.0) if share > 0 else 0.0)
    return out


@inlined
def _height(curves: Floats, multipliers: Floats, draw: int, row: int, place: int) -> float:
    total = 0.0
    for curve in range(multipliers.shape[1]):
        total += multipliers[row, curve] * curves[draw, curve, place]
    return total


def _read_size(kind: object, distinct: int) -> int | None:
    stated = re.fullmatch(r"spline\(\s*(\d+)\s*\)", str(kind))
    if not stated:
        check_choice("baseline", kind, ("spline", "linear"))
    if kind == "linear":
        return None
    if distinct < _LEAST_SIZE:
        raise InputError(f"a spline needs {_LEAST_SIZE} distinct event times, not {distinct}. Use baseline='linear'.")
    if stated and not _LEAST_SIZE <= int(stated[1]) <= min(distinct, _MOST_SIZE):
        raise InputError(f"the size in {kind!r} must be from {_LEAST_SIZE} to {min(distinct, _MOST_SIZE)}.")
    # More functions than distinct times would let the density rise into spikes at the ties.
    return int(stated[1]) if stated else int(np.clip(distinct - 1, _LEAST_SIZE, _DEFAULT_SIZE))
