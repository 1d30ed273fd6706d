"""Maximizing an importance-sampled marginal likelihood by the cross-entropy method."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.estimation.cross_entropy import Outcome, Settings, search
from bayesjoint.estimation.estimate import Estimate, Fault, conclude
from bayesjoint.estimation.importance import Scorer
from bayesjoint.estimation.integrators.base import Blocks
from bayesjoint.estimation.integrators.laplace import (
    LaplaceIntegrator,
    by_gradient,
    with_positive_diagonals,
    within_groups,
    without_groups,
)
from bayesjoint.estimation.integrators.quadrature import Quadrature, takes_default_nodes
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.estimation.objective import remembering
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.secant import differenced
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.covariance import uncentred

#: How many of its standard errors each coefficient's first sampling distribution spans.
_FIRST_SPREAD = 4.0
#: The spread of the best scores at which a search has closed in, and the log-likelihood that it may leave.
_RESOLUTION = 0.002
_SHORTFALL = 0.03
_MOST_SEARCHES = 5


class _Space:
    """The coordinates in which candidates are independent normals.

    Coefficients lie along axes on which the fit without groups makes them independent. Standard deviations are
    log-normal, and partial correlations logit-normal, which keeps every matrix valid. With a latent error the
    coefficients also grow with the variances, as they must to keep the population's means: without that the
    likelihood is a curved ridge that independent distributions cannot follow.
    """

    def __init__(self, pilot: Estimate, problem: Problem, marginal: Laplace) -> None:
        free = problem.lower < problem.upper
        self.marginal = marginal
        self.origin = pilot.coefficients.copy()
        self.axes = _FIRST_SPREAD * square_root(pilot.covariance * np.outer(free, free))
        for c in marginal.covariances:
            self.origin[c.positions] = c.to_coordinates(self.origin[c.positions, None])[:, 0]
            self.axes[c.positions, c.positions] = 1

    def __call__(self, points: Floats) -> Floats:
        values = self.origin + points @ self.axes.T
        for c in self.marginal.covariances:
            values[:, c.positions] = c.from_coordinates(values[:, c.positions].T).T
        return within_groups(values, self.marginal)

    def estimate(self, outcome: Outcome) -> Floats:
        """Give the coefficients that a search ended at. A standard deviation's is its log-normal's mean."""
        mean = outcome.mean.copy()
        sds = np.concatenate([c.positions[: len(c.sd_priors)] for c in self.marginal.covariances])
        mean[sds] += outcome.variance[sds] / 2
        return np.asarray(self(mean[None])[0])


@dataclass(frozen=True)
class CrossEntropyIntegrator(LaplaceIntegrator):
    """A search without derivatives. Smoothing parameters are those of the Laplace fit.

    Standard errors and the units' scores come from quadrature where that is possible, and otherwise from Laplace.
    """

    cross_entropy: Mapping[str, object] | None = None
    random_seed: int = 0

    unbiased = True

    @cached_property
    def settings(self) -> Settings:
        """The user's settings, checked."""
        return Settings.read(dict(self.cross_entropy or {}))

    def parametrized(self, blocks: Blocks) -> Blocks:
        return uncentred(blocks)

    def marginal(self, loglik: GroupedRows, blocks: Blocks) -> Laplace:
        laplace = super().marginal(loglik, blocks)
        return Quadrature(laplace) if takes_default_nodes(laplace) else laplace

    def maximize(
        self, loglik: GroupedRows, blocks: Blocks, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        settings = self.settings
        marginal = self.marginal(loglik, blocks)
        strengths = smoothing.fixed
        if np.isnan(strengths).any():
            strengths = by_gradient(problem, start, smoothing, super().marginal(loglik, blocks)).smoothing_parameters
        pilot, problem = without_groups(problem, start, Smoothing(smoothing.criterion, strengths), marginal)
        problem = replace(problem, loglik=remembering(lambda point: differenced(marginal, point)))
        rng = np.random.default_rng(self.random_seed)
        reaches_top = settings.score == "marginal"
        sampled_only = reaches_top and marginal.nodes == 1
        scorer = Scorer(marginal, rng)
        space = _Space(pilot, problem, marginal)
        priors = [term for block in blocks for term in block.log_prior_terms()]
        penalty = strengths @ problem.penalties

        def score(points: Floats, mean: Floats) -> Floats:
            candidates = space(points)
            prior = sum(term(candidates.T[at]) for at, term in priors) - candidates**2 @ penalty / 2
            if reaches_top:
                return np.asarray(prior + scorer.marginal(candidates, space(mean[None])[0], settings.importance_draws))
            return np.asarray(prior + scorer.single_draw(candidates))

        traces: list[pd.DataFrame] = []
        mean = np.zeros(len(start))
        while len(traces) < _MOST_SEARCHES:  # Independent distributions can close in too early.
            outcome = search(score, mean, np.ones(len(start)), settings, rng, _RESOLUTION if reaches_top else np.inf)
            traces.append(outcome.trace)
            found = problem.maximize(space.estimate(outcome), strengths, tolerance=np.inf)
            arrived = not reaches_top or found.decrement / 2 < _SHORTFALL
            if sampled_only:  # There is no exact gradient to consult, so ask whether this search improved on the last.
                both = np.array([mean, outcome.mean])
                arrived = len(traces) > 1 and np.diff(score(both, outcome.mean))[0] < _SHORTFALL
            mean = outcome.mean
            if arrived or not outcome.stopped:
                break
        value = problem.loglik(found.point).value
        if sampled_only:
            value = float(scorer.marginal(found.point[None], found.point, 8 * settings.importance_draws)[0])
        estimate = conclude(found, problem.working_model(found.point, found.free, strengths), value, strengths, True)
        faults = np.where(found.free, Fault.NONE if arrived and outcome.stopped else Fault.UNFINISHED, Fault.AT_LIMIT)
        trace = pd.concat(traces, keys=range(1, len(traces) + 1), names=["search"]).reset_index()
        method = f"Cross-entropy with the {settings.score.replace('_', '-')} score, {len(trace)} iterations"
        estimate = replace(estimate, faults=faults, method=method, nodes=marginal.nodes, trace=trace)
        return with_positive_diagonals(estimate, marginal.covariances)
