"""Binary margins and a copula, put together into a row kernel.

The predictors are the margins' and then the copula's. A response is the sign 2y - 1, or 0 if it is left out.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.copulas.gaussian_kernel import orthant_rows
from bayesjoint.copulas.pairs import quadrant_rows
from bayesjoint.families.base import Family
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.links import PROBIT, log_odds, log_tail, normal_score
from bayesjoint.numerics.orthants import EXACT
from bayesjoint.numerics.row_derivatives import Rows, chain_rule, zero_rows


def binary_likelihood(families: Sequence[Family], copula: Copula, tolerance: float = EXACT) -> Likelihood:
    """Give the likelihood, in which a probability may have a relative error of ``tolerance``."""
    settings = np.array([*(family.link.code for family in families), tolerance])
    if isinstance(copula, Independence):
        return Likelihood(_independent_rows, settings)
    if (form := copula.form) is not None:
        return Likelihood(_pair_rows, np.append(settings, form))
    return Likelihood(_gaussian_rows if isinstance(copula, Gaussian) else partial(_copula_rows, copula), settings)


@compiled
def _independent_rows(predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    value, gradient, hessian = zero_rows(predictors, order)
    for m in range(len(signs)):
        for n in range(len(value)):
            if signs[m, n] != 0:
                term, first, second, _ = log_tail(int(settings[m]), signs[m, n], predictors[m, n])
                value[n] += term
                if order > 0:
                    gradient[m, n] = first
                if order > 1:
                    hessian[m, m, n] = second
    return value, gradient, hessian


@compiled
def _gaussian_rows(predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate the Gaussian copula at the margins' normal scores."""
    if settings[0] == settings[1] == settings[-2] == PROBIT:  # The predictors are the scores.
        return orthant_rows(predictors, signs, order, settings[-1])
    point = predictors.copy()
    slopes = np.zeros(signs.shape)
    curvatures = np.zeros(signs.shape)
    for m in range(len(signs)):
        for n in range(signs.shape[1]):
            if signs[m, n] != 0:
                point[m, n], slopes[m, n], curvatures[m, n] = normal_score(int(settings[m]), predictors[m, n])
    return chain_rule(orthant_rows(point, signs, order, settings[-1]), slopes, curvatures)


@compiled
def _as_log_odds(predictors: Floats, settings: Floats, margins: int) -> tuple[Floats, Floats, Floats]:
    """Put the margins' log odds in place of their predictors, and give their slopes and curvatures."""
    point = predictors.copy()
    slopes = np.empty((margins, predictors.shape[1]))
    curvatures = np.empty((margins, predictors.shape[1]))
    for m in range(margins):
        for n in range(predictors.shape[1]):
            point[m, n], slopes[m, n], curvatures[m, n] = log_odds(int(settings[m]), predictors[m, n])
    return point, slopes, curvatures


@compiled
def _pair_rows(predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate a copula whose form follows the two links and the tolerance."""
    point, slopes, curvatures = _as_log_odds(predictors, settings, len(signs))
    return chain_rule(quadrant_rows(settings[3:], point, signs, order, settings[2]), slopes, curvatures)


def _copula_rows(copula: Copula, predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate a copula that is not compiled."""
    point, slopes, curvatures = _as_log_odds(predictors, settings, len(signs))
    with np.errstate(all="ignore"):  # Branches that are not taken may overflow.
        return chain_rule(copula.log_probability(point, signs, order, settings[-1]), slopes, curvatures)
