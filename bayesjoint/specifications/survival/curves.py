"""One equation's survival curves on given rows, with warnings where they rest on times that the data do not show."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import roots_legendre

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import DataWarning, warn
from bayesjoint.likelihoods.survival import SurvivalLink, cumulative_hazard, predictor_at
from bayesjoint.numerics.row_functions import RowFunction, Selection, averaged, row_slices
from bayesjoint.parameters.transforms.base import Transform
from bayesjoint.specifications.survival.times import FollowUp
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.design import Columns

type Curve = Literal["survival", "hazard", "cumulative_hazard"]

_NODES, _WEIGHTS = roots_legendre(5)
#: Survival does nearly all of its falling while the predictor is within this distance of zero.
_REACH = 10
_MOST_STEPS = 200
_WIDEST_RATIO = 3.0
#: A time is far beyond the follow-up if it is this many times the last.
_FAR = 1.5
#: A gap with nobody at risk matters if it is this share of the follow-up, or holds this share of the events.
_WIDE_GAP = 0.05
#: A chance, or a share of a mean, below this does not matter.
_SLIGHT = 0.01
#: Nor does the chance before time 0 of a few unusual rows, up to this.
_SLIGHT_FOR_ONE_ROW = 0.1


@dataclass(frozen=True, eq=False)
class Curves:
    """g(S(t | x)) = baseline(t) + columns(x). ``transform`` gives the baseline's slopes."""

    link: SurvivalLink
    baseline: Baseline
    transform: Transform
    columns: Columns

    def take(self, rows: slice | Integers) -> "Curves":
        return replace(self, columns=self.columns.take(rows))

    def _slopes(self, coefficients: Floats) -> Floats:
        return self.transform.backward(coefficients[:, self.transform.positions].T).T

    def at(self, kind: Curve, times: Floats, *, own: bool = False) -> RowFunction:
        """Give a curve at each time, or with ``own`` each row's at its own time.

        All are alive at time 0. On the linear time scale, what the baseline puts before it happens just after.
        """
        at_start = times == 0
        values = self.baseline.values(np.where(at_start, 1.0, times))

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            chosen = rows if own else slice(None)
            axis = 2 if own else 1
            slopes = self._slopes(coefficients)
            baseline = np.where(at_start[chosen], -np.inf, slopes @ values[chosen].T)
            predictor = self.columns.take(rows)(coefficients)[..., None] + np.expand_dims(baseline, axis)
            if kind == "hazard":
                rate = slopes @ self.baseline.rates(times[chosen]).T
                return cumulative_hazard(self.link, predictor, derivative=1) * np.expand_dims(rate, axis)
            cumulative = cumulative_hazard(self.link, predictor)
            return np.exp(-cumulative) if kind == "survival" else cumulative

        return evaluate

    def time_of(self, cumulative: Floats) -> RowFunction:
        """Give the time at which each row's cumulative hazard reaches its value."""
        wanted = predictor_at(self.link, cumulative)

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            levels = wanted[rows] - self.columns.take(rows)(coefficients)
            return self.baseline.invert(self._slopes(coefficients), levels)[..., None]

        return evaluate

    def restricted_mean(self, horizons: Floats, typical: Floats) -> RowFunction:
        """Give the area under the survival curve up to each horizon, for coefficients near ``typical``."""
        edges = self._panel_edges(horizons, typical)
        rules = [_gauss_legendre(low, high) for low, high in itertools.pairwise(edges)]
        panels = [self.at("survival", times) for times, _ in rules]

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            area = np.zeros((len(coefficients), len(self.columns.offset[rows])))
            found = np.zeros((*area.shape, len(horizons)))
            for end, (_, weights), panel in zip(edges[1:], rules, panels, strict=True):
                survival = panel(coefficients, rows)
                area += survival @ weights
                found[..., horizons == end] = area[..., None]
                if not (survival[..., -1] * (edges[-1] - end) > 1e-12 * area).any():
                    found[..., horizons > end] = area[..., None]
                    break
            return found

        return evaluate

    def _panel_edges(self, horizons: Floats, typical: Floats) -> Floats:
        """Cut time at the knots and horizons, and wherever the predictor or log time has grown by about one."""
        if not horizons.any():
            return np.zeros(1)
        covariates = self.columns(typical[None])
        known = covariates[np.isfinite(covariates)]
        safest, riskiest = np.quantile(known if len(known) else 0.0, [0, 1])
        steps = min(int(riskiest - safest) + 2 * _REACH, _MOST_STEPS)
        levels = np.linspace(-riskiest - _REACH, -safest + _REACH, steps + 1)
        marks = self.baseline.invert(self._slopes(typical[None]), levels[None])[0]
        scales = np.r_[horizons, marks[levels >= -riskiest]]
        first = max(1e-5 * scales[scales > 0].min(), np.finfo(float).tiny)
        last = horizons.max()
        ladder = np.exp(np.arange(np.log(first), np.log(last), np.log(_WIDEST_RATIO)))
        cuts = np.r_[ladder, marks, self.baseline.times_at(self.baseline.knots)]
        return np.unique(np.r_[0, horizons, cuts[(cuts >= first) & (cuts < last)]])

    def of_mixture(self, kind: Curve, times: Floats, weights: Floats, coefficients: Floats) -> Floats:
        """Give the hazard or the cumulative hazard (draws, times) of the rows' average survival curve."""
        cumulative = self.at("cumulative_hazard", times)
        hazard = self.at("hazard", times)
        width = max(len(times), 5)
        # Survival is taken relative to the safest row's, since far out every row's own is too small for a float.
        parts = row_slices(len(weights), len(coefficients))
        safest = np.min([self.columns.take(rows)(coefficients).min(axis=1) for rows in parts], axis=0)
        baseline = self._slopes(coefficients) @ self.baseline.values(np.where(times == 0, 1.0, times)).T
        least = cumulative_hazard(self.link, np.where(times == 0, -np.inf, baseline) + safest[:, None])[:, None]

        def relative_survival(coefficients: Floats, rows: Selection) -> Floats:
            own = cumulative(coefficients, rows)
            return np.exp(np.subtract(least, own, out=np.zeros_like(own), where=own > least))

        def relative_density(coefficients: Floats, rows: Selection) -> Floats:
            return hazard(coefficients, rows) * relative_survival(coefficients, rows)

        survival = averaged(relative_survival, weights, None, width)(coefficients)
        if kind == "hazard":
            return np.asarray(averaged(relative_density, weights, None, width)(coefficients) / survival)[:, 0]
        return np.asarray(least - np.log(survival))[:, 0]

    def mixture_influence(self, kind: Curve, times: Floats, weights: Floats, coefficients: Floats) -> Floats:
        """Give the values (rows, times) whose weighted mean moves as `of_mixture` does, under one vector."""
        everyone = coefficients[None], slice(None)
        mixture = self.of_mixture("cumulative_hazard", times, weights, coefficients[None])
        relative_survival = np.exp(mixture - self.at("cumulative_hazard", times)(*everyone)[0])
        if kind != "hazard":
            return np.asarray(-relative_survival)
        excess = self.at("hazard", times)(*everyone)[0] - self.of_mixture(kind, times, weights, coefficients[None])
        return np.asarray(relative_survival * excess)

    def among_those_at_risk(
        self, times: Floats, entries: Floats, exits: Floats, weights: Floats, coefficients: Floats
    ) -> Floats:
        """Give the survival (draws, times) under the mean hazard of the rows at risk, which Kaplan-Meier estimates.

        This is the conditional expected survival of Therneau and Grambsch (2000, chapter 10). ``times`` rise from 0.
        """
        steps = np.zeros((len(coefficients), len(times)))
        for place, (start, end) in enumerate(itertools.pairwise(times), 1):
            middle = (start + end) / 2
            rows = np.flatnonzero((entries < middle) & (middle <= exits))
            if len(rows):
                cumulative = self.take(rows).at("cumulative_hazard", np.array([start, end]))
                steps[:, place] = np.diff(averaged(cumulative, weights[rows], None, 5)(coefficients))[:, 0, 0]
        return np.exp(-steps.cumsum(axis=1))

    def draw(self, coefficients: Floats, entries: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row's time, given that it is after its entry."""
        everyone = coefficients[None], slice(None)
        spent = self.at("cumulative_hazard", entries, own=True)(*everyone)[0, :, 0]
        return np.asarray(self.time_of(spent + rng.exponential(size=len(entries)))(*everyone)[0, :, 0])


def _gauss_legendre(low: float, high: float) -> tuple[Floats, Floats]:
    """Give a panel's times and weights: in log time, in which a power of t is smooth, unless it starts at 0."""
    if low == 0:
        return high * (_NODES + 1) / 2, _WEIGHTS * high / 2
    half = np.log(high / low) / 2
    times = low * np.exp(half * (_NODES + 1))
    return times, _WEIGHTS * half * times


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Judges one equation's curves on some rows, under one coefficient vector."""

    equation: str
    curves: Curves
    coefficients: Floats
    seen: FollowUp

    def check(self, kind: str, times: Floats) -> None:
        """Warn of whatever unseen a report of this kind at these times rests on."""
        times = times[~np.isnan(times)]
        if not len(times) or not len(self._survival(np.zeros(1))):
            return
        if kind != "hazard":
            self.check_time_zero()
        self.check_gaps(times, cumulative=kind != "hazard")
        last = self.seen.times.max()
        if times.max() > _FAR * last and self._depends_on_the_tail(kind, last, times.max()):
            self._warn(
                f"this reaches time {times.max():g}, far beyond the end of follow-up at {last:g}. It rests on"
                " continuing the baseline as a straight line, which its interval does not allow for. Report survival"
                f" or a restricted mean up to {last:g}."
            )

    def check_time_zero(self, weights: Floats | None = None) -> None:
        """Warn if a baseline in linear time gives a real chance to times before 0."""
        if self.curves.baseline.log_time:
            return
        chances = 1 - self._survival(np.array([np.finfo(float).tiny]))[:, 0]
        mean = np.average(chances, weights=weights)
        if mean > _SLIGHT or chances.max() > _SLIGHT_FOR_ONE_ROW:
            self._warn(
                f"with time_scale='linear' the model puts a chance of {mean:.1%} on average, and up to"
                f" {chances.max():.1%}, at or before time 0, so its curves drop at once. Use time_scale='log', in"
                " which they start from 1."
            )

    def check_gaps(self, times: Floats, *, cumulative: bool) -> None:
        """Warn if these times lie in a stretch with nobody at risk, or for a ``cumulative`` report after one."""
        for start, end in self.seen.gaps():
            if not ((times > start) & (cumulative | (times < end))).any():
                continue
            wide = end - start > _WIDE_GAP * self.seen.times.max()
            if wide or -np.diff(self._survival(np.array([start, end]))).mean() > _WIDE_GAP:
                self._warn(
                    f"with these entry times nobody was at risk from {start:g} to {end:g}, so this rests on the"
                    f" baseline's assumed shape there, which its interval does not allow for. Report hazards after"
                    f" {end:g} or survival relative to that at {end:g}, or count time from there."
                )
                return

    def _depends_on_the_tail(self, kind: str, last: float, time: float) -> bool:
        if kind == "survival":
            return bool(self._survival(np.array([last])).max() > _SLIGHT)
        if kind == "restricted_mean":
            areas = self.curves.restricted_mean(np.array([last, time]), self.coefficients)
            within, whole = areas(self.coefficients[None], slice(None))[0].T
            return bool((within < (1 - _SLIGHT) * whole).any())
        return True

    def _survival(self, times: Floats) -> Floats:
        """Give the curves (rows, times) of the rows that have all their covariates."""
        values = self.curves.at("survival", times)(self.coefficients[None], slice(None))[0]
        return np.asarray(values[~np.isnan(values[:, 0])])

    def _warn(self, message: str) -> None:
        warn(f"Equation {self.equation!r}: {message}", DataWarning)
