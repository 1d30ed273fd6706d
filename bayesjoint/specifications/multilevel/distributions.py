"""The distribution of a multilevel model's response on some rows, as a function of the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.families.base import Family
from bayesjoint.families.observations import Observations
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics.quantile_residuals import within_jump
from bayesjoint.numerics.row_functions import Selection
from bayesjoint.specifications.groups.specification import Unknown, variance_of
from bayesjoint.specifications.multilevel.equations import Equations
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Layout


@dataclass(frozen=True, eq=False)
class Distribution:
    """A family at predictors of shape (draws, rows)."""

    family: Family
    predictor: Floats
    second: Floats
    #: The logit of the chance of an extra zero.
    zeros: Floats | None

    def means(self, variance: Floats) -> Floats:
        """Give the mean, or each category's probability, on a last axis. The predictor has noise of this variance."""
        if isinstance(self.family, Ordinal):
            return self.family.probabilities(self.predictor, self.second, variance)
        mean = self.family.expectation(self.predictor, self.second, variance)
        return (mean if self.zeros is None else mean * expit(-self.zeros))[..., None]

    def simulate(self, trials: Floats, rng: np.random.Generator) -> Numbers:
        """Draw responses, with categories by number."""
        drawn = self.family.simulate(self.predictor, self.second, trials, rng)
        return drawn if self.zeros is None else np.where(rng.logistic(size=drawn.shape) < self.zeros, 0, drawn)

    def residuals(self, seen: Observations, shares: Floats) -> Floats:
        """Give the quantile residuals, at these ``shares`` of the way up each jump."""
        scores = np.array(self.family.score_limits(seen, self.predictor, self.second))
        below = log_ndtr(scores)
        above = log_ndtr(-scores)
        if self.zeros is not None:
            past_zero = np.array([seen.y > 0, seen.y >= 0])[:, None]
            below = np.where(past_zero, np.logaddexp(self.zeros, below) + log_expit(-self.zeros), -np.inf)
            above = np.where(past_zero, above + log_expit(-self.zeros), 0)
        return within_jump(below, above, shares)


@dataclass(frozen=True, eq=False)
class Distributions:
    """Each equation's columns on some rows. The mean's include the effects of the groups that are known."""

    equations: Equations
    layout: Layout
    columns: Mapping[str, Columns]
    unknown: Unknown = ()

    def at(self, coefficients: Floats, rows: Selection = slice(None)) -> Distribution:
        """Evaluate under vectors (draws, p), with no unknown effects."""
        margin = self.equations.margin
        found: dict[str | None, Floats] = {name: x.take(rows)(coefficients) for name, x in self.columns.items()}
        second = margin.second(self.layout, coefficients, found.get(margin.dispersion))
        return Distribution(margin.family, found[margin.name], second, found.get(self.equations.zeros))

    def means(self, coefficients: Floats, rows: Selection) -> Floats:
        """Give `Distribution.means`, averaged over the unknown effects."""
        return self.at(coefficients, rows).means(variance_of(self.unknown, coefficients, rows))
