"""Checks of counts against their family: more scatter than it allows, and more zeros."""

import numpy as np
from scipy.special import chdtrc, expit, ndtr

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.nesting import gather
from bayesjoint.families.base import ExponentialFamily
from bayesjoint.families.observations import Observations
from bayesjoint.likelihoods.base import Shifted
from bayesjoint.numerics.linear_algebra import square_root
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification

#: An excess is reported if it is beyond chance, and matters: this much variance widens standard errors by a tenth.
_HIGHEST_P_VALUE = 0.001
_LEAST_RATIO = 1.2
_LEAST_ZERO_RATIO = 1.05
_STEP = 1e-20
#: Gauss-Hermite's rule of three points.
_NODES = np.sqrt(3) * np.array([0, -1, 1])
_WEIGHTS = np.array([4, 1, 1]) / 6


def count_checks(specification: MultilevelSpecification, marginal: Laplace, estimate: Estimate) -> list[str]:
    """Say if the counts vary more than their family allows or have more zeros, and name what to try."""
    family = specification.family
    if not family.discrete or family.categories is not None or (mode := marginal.mode(estimate.coefficients)) is None:
        return []
    zeros = ""
    if not specification.equations.zeros and (marginal.loglik.response[0] == 0).any():
        found, expected, p_value = zeros_test(marginal, mode)
        if found > _LEAST_ZERO_RATIO * expected and p_value < _HIGHEST_P_VALUE:
            zeros = f"{found:,.0f} zeros where the {family} family expects {expected:,.0f}"
    if scatter := _overdispersion(specification, marginal, mode, estimate):
        return [scatter + f" They have {zeros}; if that remains, add zero_inflation='~ 1'." * bool(zeros)]
    return [f"The counts have excess zeros: {zeros}. Add zero_inflation='~ 1', or a formula for them."] * bool(zeros)


def _overdispersion(specification: MultilevelSpecification, marginal: Laplace, mode: Mode, estimate: Estimate) -> str:
    family = specification.family
    seen = Observations(*marginal.loglik.response)
    effect_for_each_row = len(marginal.nesting.cluster) == len(seen.y)
    if not isinstance(family, ExponentialFamily) or not family.dispersion_rows(seen).any() or effect_for_each_row:
        return ""
    ratio, p_value = dispersion_test(marginal, mode, estimate.full_covariance, family)
    if not (ratio > _LEAST_RATIO and p_value < _HIGHEST_P_VALUE):
        return ""
    cure = "number the rows in a column and add (1 | row)"
    if (marginal.loglik.weights != 1).any():
        cure = f"repeat the rows in place of their weights, {cure}"
    other = "" if family.takes_trials else " use family='negative_binomial',"
    return (
        f"The counts are overdispersed: within their groups they have {ratio:,.1f} times the {family} variance, so"
        f" standard errors and intervals are too small. Look for a missing term,{other} or add an observation-level"
        f" effect: {cure}."
    )


def _at_zero(marginal: Laplace, mode: Mode, shifts: Floats) -> Shifted:
    """Give the log-likelihood that one repeat of each row would have if it were 0."""
    response = marginal.loglik.response * [[0], [1]]
    return marginal.loglik.likelihood.shifted(mode.fixed, response, np.ones(len(shifts)), shifts)


def zeros_test(marginal: Laplace, mode: Mode) -> tuple[float, float, float]:
    """Give the number of zeros, its expectation over the effects given the data, and the p-value of the excess.

    Its variance leaves out the share that the scores of the intercepts explain, since the fit has set those to zero.
    """
    weights = marginal.loglik.weights
    spreads = np.sqrt(_effect_variances(mode))
    chances = np.exp(_at_zero(marginal, mode, mode.shifts[:, None] + np.outer(spreads, _NODES)).along[0]) @ _WEIGHTS
    gaps = (marginal.loglik.response[0] == 0) - chances
    scores = mode.partials[0] / weights
    explained = np.linalg.lstsq(scores * weights @ scores.T, scores @ (weights * gaps))[0] @ scores
    variance = weights @ (gaps - explained) ** 2
    p_value = ndtr(-(weights @ gaps - 0.5) / np.sqrt(variance)) if variance > 0 else np.nan
    return float(weights @ (gaps + chances)), float(weights @ chances), float(p_value)


def dispersion_test(
    marginal: Laplace, mode: Mode, covariance: Floats, family: ExponentialFamily
) -> tuple[float, float]:
    """Give the ratio of the rows' variance to the family's, and the p-value of its being 1.

    This is the score test of Dean (1992), corrected for leverage. Each row is divided by its variance plus one, so
    that neither the largest means nor the smallest decide it.
    """
    seen = Observations(*marginal.loglik.response)
    weights = marginal.loglik.weights
    mean = family.link.inverse(mode.fixed[0] + mode.shifts)
    variance = seen.trials * family.variance(mean)
    skew = family.variance(mean + _STEP * 1j).imag / _STEP  # The variance function's slope, by a complex step.
    residual = seen.y - seen.trials * mean
    leverage = np.clip(_predictor_variances(marginal, mode, covariance) * -mode.rows[2] / weights, 0, 1)
    scale = family.dispersion_rows(seen) / (1 + variance)
    if len(mode.fixed) > 1:  # A zero counts by its chance of not being an extra one.
        log_chances = _at_zero(marginal, mode, mode.shifts[:, None]).along[0, :, 0]
        weights = weights * np.where(seen.y == 0, 1 - expit(mode.fixed[1]) / np.exp(log_chances), 1)
    expected = scale * variance * (1 - leverage)
    excess = weights @ (scale * (residual**2 - skew * residual) - expected)
    # Rare events make the statistic skewed, so a shifted chi-square is matched to its first three cumulants.
    second = weights @ (2 * (scale * variance) ** 2 * (1 - leverage))
    third = weights @ (4 * scale**3 * variance**2 * (1 + 2 * variance) * (1 - leverage))
    if not weights @ expected > 0:
        return np.nan, np.nan
    degrees = 8 * second**3 / third**2
    p_value = chdtrc(degrees, max(degrees + excess * 4 * second / third, 0))
    return float(1 + excess / (weights @ expected)), float(p_value)


def _effect_variances(mode: Mode) -> Floats:
    """Give the variance of each row's group effect, given the data and the coefficients."""
    return np.asarray((mode.curvature.solve_by_row(mode.loadings) * mode.loadings).sum(axis=1))


def _predictor_variances(marginal: Laplace, mode: Mode, covariance: Floats) -> Floats:
    """Give the variance of each row's predictor: through its effects, and through the coefficients."""
    variances = _effect_variances(mode)
    columns = marginal.loglik.design.predictors[0]
    for change in square_root(covariance).T:
        effects = gather(marginal.nesting.columns, mode.loadings, marginal.response_to(mode, change))
        variances += (columns(change) - columns.offset + effects) ** 2
    return np.asarray(variances)
