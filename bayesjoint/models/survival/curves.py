"""One equation's survival curves on given rows, as functions of the coefficients."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from bayesjoint.arrays import Floats, Integers
from bayesjoint.likelihoods.survival import cumulative_hazard, hazard_factor, predictor_at
from bayesjoint.results.drawn import RowFunction
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.design import Columns

CURVES = ("survival", "hazard", "cumulative_hazard")


@dataclass(frozen=True, eq=False)
class Curves:
    """g(S(t | x)) = baseline(t) + columns(x). ``positions`` are those of the baseline's coefficients."""

    link: str
    baseline: Baseline
    positions: Integers
    columns: Columns

    def _parts(self, coefficients: Floats, rows: slice) -> tuple[Floats, Floats]:
        return self.baseline.slopes(coefficients[:, self.positions]), self.columns.take(rows)(coefficients)

    def at(self, kind: str, times: Floats, *, own: bool = False) -> RowFunction:
        """Give one of `CURVES` at each time, or with ``own`` each row's at its own time."""
        at_start = (times == 0) & self.baseline.log_time
        usable = np.where(at_start, 1.0, times)
        values, rates = self.baseline.values(usable), self.baseline.rates(usable)

        def evaluate(coefficients: Floats, rows: slice) -> Floats:
            slopes, covariates = self._parts(coefficients, rows)
            chosen, axis = (rows, 2) if own else (slice(None), 1)
            base = np.where(at_start[chosen], -np.inf, slopes @ values[chosen].T)
            predictor = covariates[..., None] + np.expand_dims(base, axis)
            if kind == "hazard":
                return hazard_factor(self.link, predictor) * np.expand_dims(slopes @ rates[chosen].T, axis)
            cumulative = cumulative_hazard(self.link, predictor)
            return np.exp(-cumulative) if kind == "survival" else cumulative

        return evaluate

    def time_of(self, cumulative: Floats) -> RowFunction:
        """Give the time at which each row's cumulative hazard reaches its value."""
        wanted = predictor_at(self.link, cumulative)

        def evaluate(coefficients: Floats, rows: slice) -> Floats:
            slopes, covariates = self._parts(coefficients, rows)
            return self.baseline.invert(slopes, wanted[rows] - covariates)[..., None]

        return evaluate

    def restricted_mean(self, horizons: Floats) -> RowFunction:
        """Give the area under the survival curve up to each horizon."""
        # Panels end at the knots, and shrink towards time 0, where S can fall like a root of t.
        last = horizons.max()
        marks = [
            horizons,
            self.baseline.times_at(self.baseline.knots),
            last * 0.5 ** np.arange(14),
            np.linspace(0, last, 7),
        ]
        edges = np.unique(np.minimum(np.concatenate(marks), last))
        nodes, weights = roots_legendre(5)
        panels = [
            (
                self.at("survival", low + (high - low) * (nodes + 1) / 2),
                np.outer(weights * (high - low) / 2, high <= horizons),
            )
            for low, high in itertools.pairwise(edges)
        ]

        def evaluate(coefficients: Floats, rows: slice) -> Floats:
            zero = np.zeros((len(coefficients), len(self.columns.offset[rows]), len(horizons)))
            return sum((survival(coefficients, rows) @ shares for survival, shares in panels), zero)

        return evaluate

    def draw(self, coefficients: Floats, entries: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row's time, given that it is after its entry."""
        everyone = coefficients[None], slice(None)
        spent = self.at("cumulative_hazard", entries, own=True)(*everyone)[0, :, 0] * (entries > 0)
        return np.asarray(self.time_of(spent + rng.exponential(size=len(entries)))(*everyone)[0, :, 0])
