"""Testing smooths that vary between groups, with their smoothness and the group variances both chosen by REML.

A fit's variances are those around its fitted curves. A curve that bends to follow some groups by chance lowers their
variance, which makes the bends look significant. So these tests come from the linear mixed model that approximates
the fit (Breslow and Clayton 1993), with all coefficients integrated out, and allow for the error of its variances.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
from scipy.linalg import LinAlgError, eigh
from scipy.special import chdtri, fdtrc

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.nesting import Factored, gather, scatter
from bayesjoint.estimation.smoothing import Search, Smoothing, WorkingModel
from bayesjoint.numerics.linear_algebra import forced_inverse
from bayesjoint.reports.smooth_test import smooth_p_value
from bayesjoint.terms.design import Design
from bayesjoint.terms.layout import Placed

_STEP = 1e-4
#: A term varies between groups if, along some direction, they can absorb all but this share of its information.
_WITHIN = 0.25
#: A standardized effect with this standard deviation is as good as fixed.
_UNSHRUNK = 100.0


class LinearMixedModel:
    """A marginal likelihood with each row's log-likelihood taken as quadratic around its fitted predictor.

    It is a function of ``entries``, the parameters of the group effects' covariances. The coefficients that are not
    ``fixed`` effects of the mean stay as they are.
    """

    def __init__(self, marginal: Laplace, mode: Mode, estimate: Estimate, penalties: Floats, fixed: Integers) -> None:
        self.marginal = marginal
        self.estimate = estimate
        self.fixed = fixed
        self.penalties = penalties[:, self.fixed]
        self.coefficients = estimate.coefficients[self.fixed]
        self._weights = np.maximum(-mode.rows[2], 0)  # An extra zero can curve up.
        self._slopes = mode.rows[1]
        self._group_part = mode.shifts
        columns = marginal.loglik.design.predictors[0]
        within = []
        between = []
        for unit in np.eye(len(estimate.coefficients))[self.fixed]:
            weighted = self._weights * (columns(unit) - columns.offset)
            within.append(self._by_fixed(weighted))
            between.append(scatter(marginal.nesting.columns, marginal.matrix, weighted, marginal.size))
        #: X'WX and X'WZ.
        self.gram = np.array(within)
        self._cross = np.array(between)

    def _by_fixed(self, values: Floats) -> Floats:
        design = Design(self.marginal.loglik.design.predictors[:1])
        return design.gradient(values[None], len(self.estimate.coefficients))[self.fixed]

    def at(self, entries: Floats) -> tuple[float, Floats, Floats]:
        """Give the log-likelihood at the fit's coefficients, and its gradient and information with respect to them."""
        marginal = self.marginal
        point = self.estimate.coefficients.copy()
        columns = marginal.nesting.columns
        point[marginal.positions] = entries
        loadings = marginal.matrix @ marginal.factors(point)
        curvature = Factored.of(marginal.nesting, loadings, self._weights)
        pull = self._slopes + self._weights * self._group_part
        effects = curvature.solve(scatter(columns, loadings, pull, marginal.size))
        change = gather(columns, loadings, effects) - self._group_part
        penalty = self._weights @ change**2 + effects @ effects + curvature.log_determinants.sum()
        cross = np.empty_like(self._cross)
        for c in marginal.covariances:
            at = c.effects - marginal.first_effect
            cross[:, at] = self._cross[:, at] @ c.factor(point[c.positions, None])[..., 0]
        information = self.gram - cross @ np.array([curvature.solve(row) for row in cross]).T
        gradient = self._by_fixed(self._slopes - self._weights * change)
        return float(self._slopes @ change - penalty / 2), gradient, (information + information.T) / 2

    def working_model(self, entries: Floats) -> WorkingModel:
        """Give the likelihood of the coefficients, for the choice of smoothness."""
        _, gradient, information = self.at(entries)
        target = information @ self.coefficients + gradient
        return WorkingModel(information, target, information, target, self.penalties)

    def reml(self, entries: Floats, penalty: Floats) -> float:
        """Give the log-likelihood with the coefficients integrated out, under a penalty with this diagonal."""
        value, gradient, information = self.at(entries)
        precision = information + np.diag(penalty)
        pull = gradient - penalty * self.coefficients
        prior = np.log(penalty[penalty > 0]).sum() - penalty @ self.coefficients**2
        return float(value + (prior + pull @ forced_inverse(precision) @ pull - np.linalg.slogdet(precision)[1]) / 2)

    def diagonal_entries(self) -> Floats:
        """Give the entries at which every standardized effect is independent with variance 1."""
        return np.isin(self.marginal.positions, self.marginal.diagonals).astype(float)


def between_group_p_values(model: LinearMixedModel, rule: Smoothing, terms: Sequence[Placed]) -> dict[Placed, float]:
    """Test those of the terms that vary between groups."""
    within = model.at(_UNSHRUNK * model.diagonal_entries())[2]
    places = {placed: np.searchsorted(model.fixed, placed.positions) for placed in terms}
    places = {placed: at for placed, at in places.items() if _share_within(within, model.gram, at) < _WITHIN}
    if not places:
        return {}
    fixed = np.where(model.penalties.any(axis=1), rule.fixed, model.estimate.smoothing_parameters)
    entries, strengths = _maximize_reml(model, replace(rule, criterion="reml", fixed=fixed))
    penalty = strengths @ model.penalties
    working = model.working_model(entries)
    covariance = forced_inverse(working.information + np.diag(penalty))
    estimate = replace(
        model.estimate, coefficients=covariance @ working.target, covariance=covariance, information=working.information
    )
    hessian = scipy.optimize.approx_fprime(entries, _reml_gradient, 10 * _STEP, model, penalty).reshape(
        len(entries), -1
    )
    error = np.linalg.pinv(-(hessian + hessian.T) / 2, rtol=1e-4)
    found = {}
    for placed, at in places.items():
        slopes = scipy.optimize.approx_fprime(entries, _log_variance, _STEP, model, penalty, at)
        degrees = 2 / np.clip(slopes @ error @ slopes, 1e-8, 2)  # Satterthwaite (1946).
        rank = max(1.0, float((covariance[at] * working.information[at]).sum()))
        statistic = chdtri(rank, smooth_p_value(estimate, at, penalty[at]))
        found[placed] = float(fdtrc(rank, degrees, statistic / rank))
    return found


def _share_within(within: Floats, whole: Floats, at: Integers) -> float:
    """Give the least share of a term's information, over its directions, that lies within groups."""
    block = np.ix_(at, at)
    jitter = 1e-9 * np.diag(np.diag(whole[block]) + 1e-12)  # A direction without data counts as within.
    try:
        return float(eigh(within[block] + jitter, whole[block] + jitter, eigvals_only=True)[0])
    except LinAlgError:
        return 1.0


def _maximize_reml(model: LinearMixedModel, rule: Smoothing) -> tuple[Floats, Floats]:
    """Give the covariances' entries and the smoothing parameters."""
    entries = model.estimate.coefficients[model.marginal.positions]
    entries = entries + 0.1 * model.diagonal_entries()  # At zero the gradient vanishes by symmetry.
    working = model.working_model(entries)
    search = Search.of(rule, model.penalties, working.information)
    log_smoothing = search.improve(working, search.middle, explore=True)

    def objective(entries: Floats) -> tuple[float, Floats]:
        nonlocal log_smoothing
        log_smoothing = search.improve(model.working_model(entries), log_smoothing, explore=False)
        penalty = np.exp(log_smoothing) @ model.penalties
        prior = rule.log_prior(log_smoothing).value if rule.log_prior else 0.0
        return -model.reml(entries, penalty) - prior, -_reml_gradient(entries, model, penalty)

    for _ in range(3):
        entries = scipy.optimize.minimize(
            objective, entries, jac=True, method="BFGS", options={"gtol": 0.01, "maxiter": 100}
        ).x
        before = log_smoothing
        log_smoothing = search.improve(model.working_model(entries), log_smoothing, explore=True)
        if np.abs(log_smoothing - before).max() < 0.1:
            break
    return entries, np.exp(log_smoothing)


def _reml_gradient(entries: Floats, model: LinearMixedModel, penalty: Floats) -> Floats:
    steps = _STEP * np.eye(len(entries))
    rises = [model.reml(entries + step, penalty) - model.reml(entries - step, penalty) for step in steps]
    return np.asarray(np.divide(rises, 2 * _STEP))


def _log_variance(entries: Floats, model: LinearMixedModel, penalty: Floats, at: Integers) -> float:
    """Give the log of a term's variance, summed over the rows."""
    covariance = forced_inverse(model.at(entries)[2] + np.diag(penalty))
    return float(np.log((covariance * model.gram)[np.ix_(at, at)].sum()))
