"""The rows of a survival model's likelihood."""

from collections.abc import Callable, Mapping

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.survival import SURVIVAL_LINKS, SurvivalLink, survival_rows
from bayesjoint.numerics.links import link_codes
from bayesjoint.specifications.survival.times import TimeColumns
from bayesjoint.terms.assembly import design_on
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.blocks import Indexed, cheapest
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.layout import Layout


def survival_loglik(
    layout: Layout,
    columns: TimeColumns,
    links: Mapping[str, SurvivalLink],
    rows: FittedRows,
    design: Design | None = None,
) -> LogLikelihood:
    """Give the likelihood of some rows. Its design is linear in the baselines' slopes, not in their coefficients."""
    seen = columns.read(rows.frame)
    predictors = []
    late = seen.entries > 0
    baselines = [(placed.term, placed.positions) for placed in layout.smooths if isinstance(placed.term, Baseline)]
    for (baseline, at), terms in zip(baselines, (design or design_on(layout, rows.frame)).predictors, strict=True):
        predictors += [terms + _columns(baseline.values, seen.times, at), _columns(baseline.rates, seen.times, at)]
        if late.any():
            predictors.append(terms + _columns(baseline.values, np.where(late, seen.entries, seen.times), at))
    likelihood = Likelihood(survival_rows, np.array(link_codes([SURVIVAL_LINKS[link] for link in links.values()])))
    response = np.array([*map(seen.ended, links), late], dtype=float)
    return LogLikelihood(likelihood, Design(predictors), response, rows.weights)


def _columns(function: Callable[[Floats], Floats], times: Floats, positions: Integers) -> Columns:
    points, index = np.unique(times, return_inverse=True)
    return Columns(((cheapest(Indexed(function(points), len(points), index)), positions),), np.zeros(len(times)))
