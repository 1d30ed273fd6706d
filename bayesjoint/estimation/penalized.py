"""The penalized fit: trust-region steps for the coefficients, in turn with the smoothing parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.estimation.eliminated import EliminatedModel
from bayesjoint.estimation.estimate import Estimate, Fault, conclude
from bayesjoint.estimation.objective import Derivatives, Objective, added, remembering, sum_of_terms
from bayesjoint.estimation.smoothing import Schedule, Search, Smoothing, WorkingModel, rougher_values
from bayesjoint.estimation.trust_region import TOLERANCE, Maximum, maximize
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.numerics.sparse.bordered import Bordered, Matrix, restricted, with_diagonal
from bayesjoint.numerics.sparse.elimination import log_determinant
from bayesjoint.numerics.sparse.levels import Sparsity

#: The search ends when new smoothing parameters move the fit by under a thousandth of a standard error.
_SCHEDULE = Schedule(tolerance=1e-6, most_rounds=80, undamped_rounds=12, exploring_rounds=3)
#: A difference in the criterion too small to choose a rougher fit for.
_CLOSE = 1.0
#: What a fit that is not at an ordinary maximum must gain to replace one that is. Only a wild value gives so much.
_FAULT_HANDICAP = 50.0


@dataclass(frozen=True, eq=False)
class LassoPenalty:
    """A lasso penalty Σ |f_j|, where each f_j is smooth and has the sign of coefficient ``positions[j]``."""

    positions: Integers
    function: Analytic


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximize loglik(β) + log_prior(β) - β' diag(λ' penalties) β / 2, less any lasso penalty, within bounds."""

    loglik: Objective
    penalties: Floats
    lower: Floats
    upper: Floats
    log_prior: Objective | None = None
    lasso: LassoPenalty | None = None
    #: Gives the variance of the log-likelihood's gradient under a sampling design, if there is one.
    score_variance: Callable[[Floats], Floats] | None = None
    #: Marks the coefficients that their bounds hold because they are no parameters.
    constant: Mask | None = None
    #: Marks coefficients that share no expected information with the others. The choice of smoothness uses that.
    orthogonal: Mask | None = None
    #: The Newton decrement at which a fit ends.
    tolerance: float = TOLERANCE
    #: That of the likelihood's Hessian, and of the prior's.
    sparsity: Sparsity | None = None

    def prior_precision(self, estimate: Estimate) -> Floats:
        """Give the curvature that the smoothing penalties and the priors add at an estimate."""
        penalty = np.diag(estimate.smoothing_parameters @ self.penalties)
        return penalty - self.log_prior(estimate.coefficients).hessian if self.log_prior else penalty

    def smooth_part(self, smoothing_parameters: Floats) -> Objective:
        """Give the objective but for any lasso penalty."""
        unpenalized = added(self.loglik, self.log_prior)
        penalty = smoothing_parameters @ self.penalties
        return lambda point: unpenalized(point).penalized(penalty, point)

    def maximize(self, start: Floats, smoothing_parameters: Floats, tolerance: float = TOLERANCE) -> Maximum:
        """Find the coefficients for given smoothing parameters."""
        if self.lasso:
            return self._maximize_across(self.lasso, start, smoothing_parameters, tolerance)
        return maximize(self.smooth_part(smoothing_parameters), start, self.lower, self.upper, tolerance=tolerance)

    def _on_side(self, lasso: LassoPenalty, signs: Floats) -> "Problem":
        """Give the smooth problem in which the kinks are bounds."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        penalty = sum_of_terms([(lasso.positions, lambda values: -signs @ lasso.function(values))], self.sparsity)
        lower[lasso.positions[signs > 0]] = upper[lasso.positions[signs < 0]] = 0
        return replace(self, lower=lower, upper=upper, log_prior=added(penalty, self.log_prior), lasso=None)

    def _maximize_across(self, lasso: LassoPenalty, start: Floats, smoothing: Floats, tolerance: float) -> Maximum:
        """Solve on one side of each kink, and cross those from which the other side leads uphill."""
        at = lasso.positions
        signs = np.where(start[at] < 0, -1.0, 1.0)
        for _ in range(2 ** len(at) + 1):
            found = self._on_side(lasso, signs).maximize(start, smoothing, tolerance)
            start = found.point
            stuck = ~found.free[at] & (found.point[at] == 0)
            other = np.where(stuck, -signs, signs)
            crossing = stuck & self._on_side(lasso, other).maximize(start, smoothing, np.inf).free[at]
            if not crossing.any():
                break
            signs[crossing] *= -1
        return found

    def working_model(
        self, coefficients: Floats, free: Mask, smoothing_parameters: Floats
    ) -> WorkingModel | EliminatedModel:
        """Approximate the problem in the free coefficients."""
        if self.lasso:
            smooth = self._on_side(self.lasso, np.sign(coefficients[self.lasso.positions]))
            return smooth.working_model(coefficients, free, smoothing_parameters)
        loglik = self.loglik(coefficients)
        if self.orthogonal is not None:
            loglik = replace(loglik, hessian=loglik.hessian * (self.orthogonal == self.orthogonal[:, None]))
        loglik = _restricted(loglik, free)
        prior = _restricted(self.log_prior(coefficients), free) if self.log_prior else None
        if isinstance(loglik.hessian, Bordered) and self.score_variance is None:
            return EliminatedModel.at(coefficients[free], loglik, self.penalties[:, free], smoothing_parameters, prior)
        loglik = _in_full(loglik)
        prior = prior and _in_full(prior)
        return WorkingModel.at(coefficients[free], loglik, self.penalties[:, free], smoothing_parameters, prior)


def _restricted(found: Derivatives[Any], free: Mask) -> Derivatives[Any]:
    return Derivatives(found.value, found.gradient[free], restricted(found.hessian, free))


def _in_full(found: Derivatives[Any]) -> Derivatives[Floats]:
    return replace(found, hessian=np.asarray(found.hessian))


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A fit that is only as exact as the smoothing parameters' last move calls for."""

    problem: Problem
    smoothing: Floats
    found: Maximum
    shift: float = np.inf

    def working_model(self) -> WorkingModel | EliminatedModel:
        point = self.found.point
        free = self.found.free
        model = self.problem.working_model(point, free, self.smoothing)
        if self.problem.score_variance is None or isinstance(model, EliminatedModel):
            return model
        return model.under_design(self.problem.score_variance(point)[np.ix_(free, free)], self.smoothing)

    def refit(self, smoothing: Floats) -> Self:
        shift = self.problem.maximize(self.found.point, smoothing, tolerance=np.inf).decrement
        if shift < _SCHEDULE.tolerance:
            return replace(self, smoothing=smoothing, shift=shift)
        found = self.problem.maximize(self.found.point, smoothing, tolerance=min(0.1, shift / 10))
        return replace(self, smoothing=smoothing, found=found, shift=np.nan if found.step is None else shift)


def fit_penalized(problem: Problem, start: Floats, smoothing: Smoothing) -> Estimate:
    """Fit the coefficients, and the smoothing parameters that are not fixed."""
    problem = replace(problem, loglik=remembering(problem.loglik))
    if not smoothing.design_based:
        problem = replace(problem, score_variance=None)
    if not np.isnan(smoothing.fixed).any():
        return _finish(problem, start, smoothing.fixed, settled=True)
    start = np.clip(start, problem.lower, problem.upper)
    information = -problem.loglik(start).hessian
    search = Search.of(smoothing, problem.penalties, information)
    estimate = _choose_smoothing(problem, start, search)
    if np.isin(estimate.faults, [Fault.UNBOUNDED, Fault.FLAT]).any():
        return estimate  # An unbounded coefficient would grow with each further fit, until rounding hid it.
    return _search_rougher(problem, search, information, estimate)


def _search_rougher(problem: Problem, search: Search, information: Matrix, estimate: Estimate) -> Estimate:
    """Look for a better fit at the tiny smoothing parameters that an unevenly spread covariate can need."""
    smoothing = search.smoothing
    handicap = 0 if estimate.faults.any() else _FAULT_HANDICAP
    rough = estimate
    for j in np.flatnonzero(np.isnan(smoothing.fixed)).tolist():
        fits = [rough]
        start = rough
        for value in rougher_values(problem.penalties[j], information, estimate.smoothing_parameters[j]):
            chosen = start.smoothing_parameters.copy()
            chosen[j] = value
            fits.append(_finish(problem, start.coefficients, chosen, settled=True))
            start = start if fits[-1].faults.any() else fits[-1]  # The last ordinary maximum.
        if len(fits) > 1:
            rough = _best_of(problem, smoothing, fits, handicap)
    if rough is estimate:
        return estimate
    refined = _choose_smoothing(problem, rough.coefficients, search.restarted(rough.smoothing_parameters))
    return _best_of(problem, smoothing, [refined, rough], handicap)


def _best_of(problem: Problem, smoothing: Smoothing, fits: Sequence[Estimate], handicap: float) -> Estimate:
    """Give the first fit whose criterion comes close to the best, once any with a fault has lost ``handicap``."""
    sound = np.array([fit.faults == Fault.NONE for fit in fits])
    values = np.array([_criterion(problem, smoothing, fit, sound.all(axis=0), fits[0].design_effect) for fit in fits])
    values -= handicap * ~sound.all(axis=1)
    return fits[int(np.argmax(values >= values.max() - _CLOSE))]


def _criterion(problem: Problem, smoothing: Smoothing, estimate: Estimate, sound: Mask, effect: float) -> float:
    """Give the smoothing criterion at a fit, as a log-likelihood, so that fits far apart can be compared.

    REML integrates only over penalized and ``sound`` coefficients, since an unbounded one has no finite integral.
    A design ``effect`` puts differences back on the scale of independent rows.
    """
    if smoothing.criterion == "aic":
        return -estimate.aic / 2 / effect
    chosen = estimate.smoothing_parameters
    model = problem.working_model(estimate.coefficients, sound | problem.penalties.any(axis=0), chosen)
    penalty = chosen @ model.penalties
    log_volume = log_determinant(with_diagonal(model.precision, penalty))
    if not np.isfinite(log_volume):
        return -np.inf
    value = estimate.penalized_loglik / effect + float(np.log(penalty[penalty > 0]).sum() - log_volume) / 2
    return value + (smoothing.log_prior(np.log(chosen)).value if smoothing.log_prior else 0)


def _finish(problem: Problem, start: Floats, chosen: Floats, settled: bool) -> Estimate:
    found = problem.maximize(start, chosen, problem.tolerance)
    if problem.lasso:  # A coefficient that a lasso has set to zero is an estimate like any other, with a variance.
        zeroed = np.isin(np.arange(len(start)), problem.lasso.positions) & (found.point == 0)
        found = replace(found, free=found.free | zeroed)
    working = problem.working_model(found.point, found.free, chosen)
    data = problem.loglik(found.point)
    end = found.point
    if found.step is not None and found.decrement <= TOLERANCE and not found.drifting.any():
        # A last Newton step doubles the digits, and is so short that it needs no new evaluation.
        end = np.clip(end + found.step, problem.lower, problem.upper)
    loglik = data.value + float(data.gradient @ (end - found.point))
    estimate = conclude(replace(found, point=end), working, loglik, chosen, settled, problem.constant)
    if problem.score_variance is None:
        return estimate
    return replace(estimate, design_effect=estimate.design_effect_of(problem.score_variance(end)) or 1.0)


def _choose_smoothing(problem: Problem, start: Floats, search: Search) -> Estimate:
    first = np.exp(search.start)
    fit, settled = search.alternate(_Iterate(problem, first, problem.maximize(start, first, tolerance=0.1)), _SCHEDULE)
    fixed = search.smoothing.fixed
    return _finish(problem, fit.found.point, np.where(np.isnan(fixed), fit.smoothing, fixed), settled)
