"""Fitting a multilevel model by the cross-entropy method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.estimation import cross_entropy
from bayesjoint.estimation.estimate import Estimate, Fault, conclude
from bayesjoint.estimation.importance import Scorer
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.estimation.objective import remembering
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.quadrature import Quadrature
from bayesjoint.estimation.secant import differenced
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.specifications.multilevel.covariances import with_positive_diagonals
from bayesjoint.specifications.multilevel.fitting import by_gradient, within_groups, without_groups

#: How many of its standard errors each coefficient's first sampling distribution spans.
_FIRST_SPREAD = 4.0
#: The spread of the best scores at which a search has closed in, and the log-likelihood that it may leave.
_RESOLUTION = 0.002
_SHORTFALL = 0.03
_MOST_SEARCHES = 5


@dataclass(frozen=True, eq=False)
class _Space:
    """The coordinates in which candidates are independent normals.

    Coefficients lie along axes on which the fit without groups makes them independent. Standard deviations are
    log-normal, and partial correlations logit-normal, which keeps every matrix valid. For a binary link the
    coefficients also grow with the variances, as they must to keep the population's means: without that the
    likelihood is a curved ridge that independent distributions cannot follow.
    """

    origin: Floats
    axes: Floats
    marginal: Quadrature

    @classmethod
    def around(cls, pilot: Estimate, problem: Problem, marginal: Quadrature) -> "_Space":
        free = problem.lower < problem.upper
        origin = pilot.coefficients.copy()
        axes = _FIRST_SPREAD * square_root(pilot.covariance * np.outer(free, free))
        for c in marginal.covariances:
            origin[c.positions] = c.to_coordinates(origin[c.positions, None])[:, 0]
            axes[c.positions, c.positions] = 1
        return cls(origin, axes, marginal)

    def __call__(self, points: Floats) -> Floats:
        values = self.origin + points @ self.axes.T
        for c in self.marginal.covariances:
            values[:, c.positions] = c.from_coordinates(values[:, c.positions].T).T
        return within_groups(values, self.marginal)

    def estimate(self, outcome: cross_entropy.Outcome) -> Floats:
        """Give the coefficients that a search ended at. A standard deviation's is its log-normal's mean."""
        mean = outcome.mean.copy()
        sds = np.concatenate([c.positions[: len(c.sd_priors)] for c in self.marginal.covariances])
        mean[sds] += outcome.variance[sds] / 2
        return np.asarray(self(mean[None])[0])


def by_cross_entropy(
    problem: Problem,
    start: Floats,
    smoothing: Smoothing,
    marginal: Quadrature,
    blocks: Sequence[ParameterBlock],
    settings: cross_entropy.Settings,
    seed: int,
) -> Estimate:
    """Search without derivatives. Standard errors come from the curvature at the end.

    The covariances must be `Covariance.uncentred`. Smoothing parameters are those of the Laplace fit.
    """
    strengths = smoothing.fixed
    if np.isnan(strengths).any():
        strengths = by_gradient(problem, start, smoothing, marginal).smoothing_parameters
    pilot, problem = without_groups(problem, start, Smoothing(smoothing.criterion, strengths), marginal)
    rng = np.random.default_rng(seed)
    size = len(start)
    reaches_top = settings.score == "marginal"
    scorer = Scorer(marginal, rng)
    space = _Space.around(pilot, problem, marginal)
    priors = [term for block in blocks for term in block.log_prior_terms()]
    if exact := marginal.takes_default_nodes:
        marginal.use_nodes(None)
    problem = replace(problem, loglik=remembering(lambda point: differenced(marginal, point)))

    def score(points: Floats, mean: Floats) -> Floats:
        candidates = space(points)
        prior = sum(term(candidates.T[at]) for at, term in priors) - candidates**2 @ (strengths @ problem.penalties) / 2
        if reaches_top:
            return np.asarray(prior + scorer.marginal(candidates, space(mean[None])[0], settings.importance_draws))
        return np.asarray(prior + scorer.single_draw(candidates))

    # Independent distributions can close in too early. Then search again from there.
    traces: list[pd.DataFrame] = []
    mean = np.zeros(size)
    points = []
    while len(traces) < _MOST_SEARCHES:
        outcome = cross_entropy.search(
            score, mean, np.ones(size), settings, rng, _RESOLUTION if reaches_top else np.inf
        )
        traces.append(outcome.trace)
        points.append(mean := outcome.mean)
        found = problem.maximize(space.estimate(outcome), strengths, tolerance=np.inf)
        if exact or not reaches_top:
            arrived = not reaches_top or found.decrement / 2 < _SHORTFALL
        else:  # There is no exact gradient to consult, so ask whether this search improved on the last.
            arrived = len(points) > 1 and np.diff(score(np.array(points[-2:]), mean))[0] < _SHORTFALL
        if arrived or not outcome.stopped:
            break
    loglik = problem.loglik(found.point).value
    if reaches_top and not exact:
        loglik = float(scorer.marginal(found.point[None], found.point, 8 * settings.importance_draws)[0])
    estimate = conclude(found, problem.working_model(found.point, found.free, strengths), loglik, strengths, True)
    faults = np.where(found.free, Fault.NONE if arrived and outcome.stopped else Fault.UNFINISHED, Fault.AT_LIMIT)
    trace = pd.concat(traces, keys=range(1, len(traces) + 1), names=["search"]).reset_index()
    method = f"Cross-entropy with the {settings.score.replace('_', '-')} score, {len(trace)} iterations"
    return with_positive_diagonals(replace(estimate, faults=faults, method=method, trace=trace), marginal.covariances)
