"""Right-censored times with S(t) = 1 - F(ξ(t)), in one or two equations, with delayed entry."""

import math
from typing import Literal

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.families.links import CLOGLOG, LOGIT, PROBIT
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.links import log_density, log_tail
from bayesjoint.numerics.row_derivatives import Rows, zero_rows

type SurvivalLink = Literal["ph", "po", "probit"]

#: The distribution F behind each survival link.
SURVIVAL_LINKS = {"ph": CLOGLOG, "po": LOGIT, "probit": PROBIT}
#: The order of an equation's predictors.
_EXIT, _RATE, _ENTRY = range(3)


def cumulative_hazard(link: SurvivalLink, predictor: Floats, derivative: Literal[0, 1] = 0) -> Floats:
    """Give -log S, or its derivative, which times dξ/dt is the hazard."""
    if link == "ph":  # NumPy's exp uses vector instructions.
        with np.errstate(over="ignore"):
            return np.exp(predictor)
    return _minus_log_survival(SURVIVAL_LINKS[link].code, predictor.ravel(), derivative).reshape(predictor.shape)


@compiled
def _minus_log_survival(link: int, predictors: Floats, derivative: int) -> Floats:
    found = np.zeros(len(predictors))
    for n, predictor in enumerate(predictors):
        value, slope, _, _ = log_tail(link, -1.0, predictor)
        found[n] -= slope if derivative else value
    return found


def predictor_at(link: SurvivalLink, cumulative: Floats) -> Floats:
    """Invert `cumulative_hazard`. The link's own function takes 1 - S, which rounds to 1 in the tail."""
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
