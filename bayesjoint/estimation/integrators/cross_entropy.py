"""Maximizing a sampled likelihood by the cross-entropy method (Bee, Espa, Giuliani and Santi 2016, Algorithm 2)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice, check_count, check_positive
from bayesjoint.estimation.estimate import Estimate, Fault, conclude
from bayesjoint.estimation.importance import Scorer
from bayesjoint.estimation.integrators.base import Blocks, Parameters
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator, with_positive_diagonals, without_groups
from bayesjoint.estimation.integrators.quadrature import Quadrature, takes_default_nodes
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.objective import remembering
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.secant import differenced
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics.linear_algebra import square_root
from bayesjoint.parameters.covariance import uncentred

type Score = Literal["marginal", "single_draw"]
type Schedule = Literal["bee", "rubinstein"]
#: How many of its standard errors each coefficient's first sampling distribution spans.
_FIRST_SPREAD = 4.0
#: The spread of the best scores at which a search has closed in, and the log-likelihood that it may leave.
_RESOLUTION = 0.002
_SHORTFALL = 0.03
_MOST_SEARCHES = 5


@dataclass(frozen=True)
class Settings:
    """The algorithm's settings. Those with a symbol have the paper's values as their defaults."""

    score: Score = "marginal"
    importance_draws: int = 32
    candidates: int = 1000  # N
    rarity: float = 0.04  # ρ
    location_smoothing: float = 1.0  # α
    scale_smoothing: float = 0.975  # β
    scale_exponent: float = 10  # q
    schedule: Schedule = "bee"
    p_value: float = 0.05
    window: int = 20  # n_b
    window_growth: float = 0.5  # v_b
    max_iterations: int = 1000

    @classmethod
    def read(cls, options: dict[str, Any]) -> Self:
        """Check the user's settings."""
        for name, value in options.items():
            check_choice("cross_entropy setting", name, [field.name for field in fields(cls)])
            if name in ("score", "schedule"):
                check_choice(name, value, get_args((Score if name == "score" else Schedule).__value__))
            elif name in ("importance_draws", "candidates", "window", "max_iterations"):
                check_count(name, value, 10 if name == "window" else 2)
            else:
                check_positive(name, value)
                if name != "scale_exponent" and value > 1:
                    raise InputError(f"{name} must be at most 1, not {value!r}.")
        settings = cls(**options)
        if settings.candidates * settings.rarity < 2:
            raise InputError("candidates times rarity must be 2 or more, to have a spread to update.")
        return settings

    def scale_weight(self, iteration: int) -> float:
        """Give the weight of the new variances: the paper's equation 15, or Rubinstein and Kroese's usual form."""
        decay = (1 - 1 / iteration) ** self.scale_exponent
        return float(self.scale_smoothing * (decay if self.schedule == "bee" else 1 - decay))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last sampling distribution, a row of trace for each iteration, and whether the stopping rule was met."""

    mean: Floats
    variance: Floats
    trace: pd.DataFrame
    stopped: bool


def _variance_of_mean(values: Floats) -> float:
    """Allow for autocorrelation as a first-order autoregression would."""
    centred = values - values.mean()
    lagged = centred[1:] @ centred[:-1] / (centred @ centred + 1e-300)
    return float(values.var(ddof=1) / len(values) * (1 + lagged) / (1 - lagged))


def geweke_p_value(series: Floats) -> float:
    """Test that the first 30% and the last 40% of a series have the same mean."""
    early = series[: math.ceil(0.3 * len(series))]
    late = series[-math.ceil(0.4 * len(series)) :]
    with np.errstate(over="ignore", invalid="ignore"):  # A search that has run away gets NaN, and does not stop.
        spread = math.sqrt(_variance_of_mean(early) + _variance_of_mean(late) + 1e-300)
        return float(2 * ndtr(-abs(early.mean() - late.mean()) / spread))


def search(
    score: Callable[[Floats, Floats], Floats],
    mean: Floats,
    variance: Floats,
    settings: Settings,
    rng: np.random.Generator,
    resolution: float = np.inf,
) -> Outcome:
    """Move independent normal distributions towards the top of ``score(candidates, their mean)``.

    Log-normal and logit-normal distributions are normal ones in the caller's coordinates. The search also goes
    on until the best candidates' scores lie within ``resolution`` of each other.
    """
    elite = int(settings.rarity * settings.candidates)
    levels = []
    rows = []
    for iteration in range(1, settings.max_iterations + 1):
        candidates = mean + np.sqrt(variance) * rng.normal(size=(settings.candidates, len(mean)))
        scores = np.nan_to_num(score(candidates, mean), nan=-np.inf)
        best = np.argsort(-scores)[:elite]
        mean = mean + settings.location_smoothing * (candidates[best].mean(axis=0) - mean)
        variance = variance + settings.scale_weight(iteration) * (candidates[best].var(axis=0) - variance)
        levels.append(scores[best[-1]])
        first = int((1 - settings.window_growth) * (iteration - settings.window))
        p_value = geweke_p_value(np.array(levels[first:])) if iteration > settings.window else np.nan
        rows.append((levels[-1], scores[best[0]], math.sqrt(variance.max()), p_value))
        stopped = p_value > settings.p_value and scores[best[0]] - levels[-1] <= resolution
        if stopped:
            break
    index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
    return Outcome(mean, variance, pd.DataFrame(rows, index, ["level", "best", "spread", "geweke_p"]), stopped)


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
        unknown = free & ~self.axes.any(axis=1)
        self.axes[unknown, unknown] = 1
        for c in marginal.covariances:
            self.origin[c.positions] = c.to_coordinates(self.origin[c.positions, None])[:, 0]
            self.axes[c.positions, c.positions] = 1

    def __call__(self, points: Floats) -> Floats:
        values = self.origin + points @ self.axes.T
        for c in self.marginal.covariances:
            values[:, c.positions] = c.from_coordinates(values[:, c.positions].T).T
        return self.marginal.within_groups(values)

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

    def marginal(self, loglik: GroupedRows, parameters: Parameters) -> Laplace:
        laplace = super().marginal(loglik, parameters)
        return Quadrature(laplace) if takes_default_nodes(laplace) else laplace

    def maximize(
        self, loglik: GroupedRows, parameters: Parameters, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        if loglik.survey_weights is not None:
            raise InputError("the cross-entropy method takes no survey weights. Use method='laplace' or 'quadrature'.")
        settings = self.settings
        marginal = self.marginal(loglik, parameters)
        strengths = smoothing.fixed
        if np.isnan(strengths).any():
            laplace = LaplaceIntegrator(reml=self.reml)
            strengths = laplace.maximize(loglik, parameters, problem, start, smoothing).smoothing_parameters
        pilot, problem = without_groups(problem, start, Smoothing(smoothing.criterion, strengths), marginal)
        criterion = self.criterion(loglik, parameters).under(problem.prior_precision(pilot))
        problem = replace(problem, loglik=remembering(lambda point: differenced(criterion, point)))
        rng = np.random.default_rng(self.random_seed)
        reaches_top = settings.score == "marginal"
        sampled_only = reaches_top and marginal.nodes == 1 and not loglik.likelihood.quadratic
        scorer = Scorer(marginal, rng)
        space = _Space(pilot, problem, marginal)
        priors = [term for block in parameters.blocks for term in block.log_prior_terms()]
        penalty = strengths @ problem.penalties

        def score(points: Floats, mean: Floats) -> Floats:
            candidates = space(points)
            prior = sum(term(candidates.T[at]) for at, term in priors) - candidates**2 @ penalty / 2
            centre = space(mean[None])[0]
            if self.reml:  # Its correction changes slowly, and so is taken as linear among the candidates.
                prior = prior + (candidates - centre) @ (criterion(centre)[1] - marginal(centre)[1])
            if reaches_top:
                return np.asarray(prior + scorer.marginal(candidates, centre, settings.importance_draws))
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
        estimate = criterion.concluded(with_positive_diagonals(estimate, marginal.covariances), problem)
        return replace(estimate, faults=faults, method=f"REML. {method}" if self.reml else method, trace=trace)
