"""One equation's survival curves on given rows."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from scipy.special import roots_legendre

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.likelihoods.survival import SurvivalLink
from bayesjoint.numerics.row_functions import RowFunction, Selection, averaged, difference, row_slices
from bayesjoint.specifications.groups.specification import Unknown, variance_of
from bayesjoint.specifications.survival.baselines import Baselines
from bayesjoint.specifications.survival.frailty import population_hazard, population_predictor
from bayesjoint.terms.design import Columns

type Curve = Literal["survival", "hazard", "cumulative_hazard"]
type Kind = Curve | Literal["restricted_mean"]

CURVES = get_args(Curve.__value__)
_NODES, _WEIGHTS = roots_legendre(5)
#: Survival does nearly all of its falling while the predictor is within this distance of zero.
_REACH = 10
_MOST_STEPS = 200
_WIDEST_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Curves:
    """g(S(t | x)) = multipliers(x) · baselines(t) + columns(x), averaged over any ``unknown`` frailties."""

    link: SurvivalLink
    baselines: Baselines
    multipliers: Floats
    columns: Columns
    unknown: Unknown = ()
    #: The time to which the rows are known to have survived.
    survived: float = 0.0

    def take(self, rows: slice | Integers) -> "Curves":
        unknown = [(covariance, matrix[rows]) for covariance, matrix in self.unknown]
        return replace(self, multipliers=self.multipliers[rows], columns=self.columns.take(rows), unknown=unknown)

    def frailty_sd(self, coefficients: Floats, rows: Selection) -> Floats:
        """Give that of what is averaged over, in a shape that broadcasts to (draws, rows)."""
        return np.sqrt(variance_of(self.unknown, coefficients, rows))

    def _combined(self, basis: Floats, own: bool) -> RowFunction:
        """Give the rows' sums (draws, rows, times) of some basis functions, under their slopes."""

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            slopes = self.baselines.slopes(coefficients)
            multipliers = self.multipliers[rows]
            if own:
                products = multipliers[:, :, None] * basis[rows, None]
                return np.tensordot(slopes, products, ((1, 2), (1, 2)))[..., None]
            return slopes @ basis.T if multipliers.shape[1] == 1 else multipliers @ (slopes @ basis.T)

        return evaluate

    def predictor(self, times: Floats, *, own: bool = False) -> RowFunction:
        """Give ξ at each time, or with ``own`` each row's at its own time.

        All are alive at time 0. On the linear time scale, what the baseline puts before it happens just after.
        """
        baseline = self._combined(self.baselines.basis.values(np.where(times == 0, 1.0, times)), own)
        floors = np.where(times == 0, -np.inf, 0)

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            level = baseline(coefficients, rows) + (floors[rows, None] if own else floors)
            return self.columns.take(rows)(coefficients)[..., None] + level

        return evaluate

    def _cumulative(self, times: Floats, own: bool, derivative: Literal[0, 1] = 0) -> RowFunction:
        predictor = self.predictor(times, own=own)
        return lambda coefficients, rows: population_hazard(
            self.link, predictor(coefficients, rows), self.frailty_sd(coefficients, rows)[..., None], derivative
        )

    def at(self, kind: Curve, times: Floats, *, own: bool = False) -> RowFunction:
        """Give a curve at the times of `predictor`."""
        if kind == "hazard":
            slope = self._cumulative(times, own, derivative=1)
            rate = self._combined(self.baselines.basis.rates(times) * (times >= self.survived)[:, None], own)
            return lambda coefficients, rows: slope(coefficients, rows) * rate(coefficients, rows)
        cumulative = self._cumulative(np.maximum(times, self.survived), own)
        if self.survived:
            cumulative = difference(cumulative, self._cumulative(np.array([self.survived]), own=False))
        return cumulative if kind == "cumulative_hazard" else lambda *where: np.exp(-cumulative(*where))

    def of_kind(self, kind: Kind, times: Floats, typical: Floats) -> RowFunction:
        """Give a curve or a restricted mean, for coefficients near ``typical``."""
        return self.restricted_mean(times, typical) if kind == "restricted_mean" else self.at(kind, times)

    def time_of(self, cumulative: Floats) -> RowFunction:
        """Give the time at which each row's cumulative hazard reaches its value."""
        spent = self._cumulative(np.array([self.survived]), own=False)

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            wanted = cumulative[rows] + spent(coefficients, rows)[..., 0] if self.survived else cumulative[rows]
            levels = population_predictor(self.link, wanted, self.frailty_sd(coefficients, rows))
            levels = levels - self.columns.take(rows)(coefficients)
            slopes = self.baselines.slopes(coefficients)
            return self.baselines.basis.invert(slopes, self.multipliers[rows], levels)[..., None]

        return evaluate

    def rising(self, coefficients: Floats) -> Mask:
        """Mark the rows whose survival would rise somewhere, as a time-varying term beyond its range can make it."""
        slopes = self.multipliers @ self.baselines.slopes(coefficients[None])[0]
        rows = np.flatnonzero((slopes <= 0).any(axis=1))
        basis = self.baselines.basis
        places = np.linspace(0, len(basis.knots) - 1, 20 * len(basis.knots))
        times = (
            np.ones(1) if basis.linear else basis.times_at(np.interp(places, np.arange(len(basis.knots)), basis.knots))
        )
        return np.isin(np.arange(len(slopes)), rows[(slopes[rows] @ basis.rates(times).T <= 0).any(axis=1)])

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
        if not horizons.any() or not len(self.multipliers):
            return np.unique(np.r_[0, horizons])
        covariates = self.columns(typical[None])
        known = covariates[np.isfinite(covariates)]
        safest, riskiest = np.quantile(known if len(known) else 0.0, [0, 1])
        steps = min(int(riskiest - safest) + 2 * _REACH, _MOST_STEPS)
        levels = np.linspace(-riskiest - _REACH, -safest + _REACH, steps + 1)
        basis = self.baselines.basis
        extremes = self.multipliers[np.unique([self.multipliers.argmin(axis=0), self.multipliers.argmax(axis=0)])]
        targets = np.tile(levels, (1, len(extremes)))
        marks = basis.invert(self.baselines.slopes(typical[None]), extremes.repeat(len(levels), axis=0), targets)[0]
        scales = np.r_[horizons, marks[targets[0] >= -riskiest]]
        first = max(1e-5 * scales[scales > 0].min(), np.finfo(float).tiny)
        last = horizons.max()
        ladder = np.exp(np.arange(np.log(first), np.log(last), np.log(_WIDEST_RATIO)))
        cuts = np.r_[ladder, marks, basis.times_at(basis.knots), self.survived]
        return np.unique(np.r_[0, horizons, cuts[(cuts >= first) & (cuts < last)]])

    def of_mixture(self, kind: Curve, times: Floats, weights: Floats, coefficients: Floats) -> Floats:
        """Give the hazard or the cumulative hazard (draws, times) of the rows' average survival curve."""
        cumulative = self.at("cumulative_hazard", times)
        hazard = self.at("hazard", times)
        width = max(len(times), 5)
        # Survival is taken relative to the safest row's, since far out every row's own is too small for a float.
        parts = row_slices(len(weights), len(coefficients) * width)
        least = np.min([cumulative(coefficients, rows).min(axis=1) for rows in parts], axis=0)[:, None]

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

    def spent(self, coefficients: Floats, times: Floats) -> Floats:
        """Give each row's cumulative hazard at its own time, under one vector."""
        return self.at("cumulative_hazard", times, own=True)(coefficients[None], slice(None)).ravel()

    def draw(self, coefficients: Floats, entries: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row's time, given that it is after its entry."""
        cumulative = self.spent(coefficients, entries) + rng.exponential(size=len(entries))
        return self.time_of(cumulative)(coefficients[None], slice(None)).ravel()


def _gauss_legendre(low: float, high: float) -> tuple[Floats, Floats]:
    """Give a panel's times and weights: in log time, in which a power of t is smooth, unless it starts at 0."""
    if low == 0:
        return high * (_NODES + 1) / 2, _WEIGHTS * high / 2
    half = np.log(high / low) / 2
    times = low * np.exp(half * (_NODES + 1))
    return times, _WEIGHTS * half * times
