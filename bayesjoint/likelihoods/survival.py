"""Right-censored times with S(t) = 1 - F(ξ(t)), in one or two equations, with delayed entry."""

import math
from typing import Literal

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.likelihoods.base import Rows, zero_rows
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.links import log_density, log_tail

type SurvivalLink = Literal["ph", "po", "probit"]

#: The distribution F behind each survival link.
SURVIVAL_LINKS = {"ph": "cloglog", "po": "logit", "probit": "probit"}
#: The order of an equation's predictors.
_EXIT, _RATE, _ENTRY = range(3)


def cumulative_hazard(link: SurvivalLink, predictor: Floats) -> Floats:
    """Give -log S."""
    with np.errstate(over="ignore"):
        if link == "ph":
            return np.exp(predictor)
    return np.asarray(np.logaddexp(0, predictor) if link == "po" else -special.log_ndtr(-predictor))


def hazard_factor(link: SurvivalLink, predictor: Floats) -> Floats:
    """Give the derivative of `cumulative_hazard`, which times dξ/dt is the hazard."""
    if link == "probit":
        return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(predictor / math.sqrt(2)))
    return cumulative_hazard(link, predictor) if link == "ph" else np.asarray(special.expit(predictor))


def predictor_at(link: SurvivalLink, cumulative: Floats) -> Floats:
    """Invert `cumulative_hazard`."""
    if link == "probit":
        return np.asarray(-special.ndtri_exp(-cumulative))
    return np.log(cumulative) if link == "ph" else np.asarray(cumulative + np.log(-np.expm1(-cumulative)))


@compiled
def survival_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Add up log S + δ log(hazard) - log S(entry) over the equations.

    Each equation has the predictors ξ(t), dξ/dt and, if any row enters late, ξ(entry). The response is each
    equation's δ and then whether the row enters late. ``settings`` has the links.
    """
    value, gradient, hessian = zero_rows(predictors, order)
    equations = len(settings)
    each = len(predictors) // equations
    for equation in range(equations):
        link = int(settings[equation])
        for n in range(len(value)):
            for part in range(each):
                k = each * equation + part
                ends_here = response[equation, n] == 1
                x = predictors[k, n]
                if part == _EXIT and ends_here:
                    term, first, second = log_density(link, x)
                elif part == _EXIT:
                    term, first, second, _ = log_tail(link, -1.0, x)
                elif part == _RATE and ends_here:
                    term = math.log(x)
                    first = 1 / x
                    second = -1 / (x * x)
                elif part == _ENTRY and response[equations, n] == 1:
                    term, first, second, _ = log_tail(link, -1.0, x)
                else:
                    continue
                sign = -1.0 if part == _ENTRY else 1.0
                value[n] += sign * term
                if order > 0:
                    gradient[k, n] = sign * first
                if order > 1:
                    hessian[k, k, n] = sign * second
    return value, gradient, hessian
