"""Exact and censored times with S(t) = 1 - F(ξ(t)), in one or two equations, with delayed entry."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.families.links import CLOGLOG, LOGIT, PROBIT
from bayesjoint.likelihoods.base import Likelihood, Shifted, plain
from bayesjoint.numerics.intervals import Four, log_interval, width_terms
from bayesjoint.numerics.jit import compiled, internal
from bayesjoint.numerics.links import CLOGLOG as CLOGLOG_CODE
from bayesjoint.numerics.links import LOGIT as LOGIT_CODE
from bayesjoint.numerics.links import log_density, log_tail
from bayesjoint.numerics.row_derivatives import Rows, zero_rows

type SurvivalLink = Literal["ph", "po", "probit"]

#: The distribution F behind each survival link.
SURVIVAL_LINKS = {"ph": CLOGLOG, "po": LOGIT, "probit": PROBIT}
#: What a row says of a time: it is after one bound, exact, between two, before one, or anywhere.
AFTER, EXACT, BETWEEN, BEFORE, NOTHING = range(5)
#: The place of ξ(entry) among an equation's predictors.
ENTRY = 2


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Durations(Likelihood):
    """Each equation has the predictors ξ, a second one and, if any row enters late, ξ(entry).

    ξ is at the start of the row's interval, or at its end if it starts at 0. The second is dξ/dt for an exact time, and
    ξ's rise over an interval. The response has each equation's kind of observation, and then the multiple of
    log S(entry) to subtract. A frailty enters the first equation.
    """

    links: tuple[SurvivalLink, ...]

    @classmethod
    def of(cls, links: tuple[SurvivalLink, ...], late: bool) -> "Durations":
        """Give the likelihood of independent times."""
        codes = np.array([SURVIVAL_LINKS[link].code for link in links], float)
        return cls(survival_rows, codes, (0, ENTRY) if late else (0,), links=links)

    def __reduce__(self) -> tuple[object, ...]:
        return Durations.of, (self.links, ENTRY in self.entered)

    def truncated(self, response: Floats) -> tuple[Floats, Floats] | None:
        if not (response[-1] > 0).any():
            return None
        return np.vstack([response[:-1], 0 * response[-1]]), np.vstack([0 * response[:-1] + NOTHING, -response[-1]])

    def shifted(self, predictors: Floats, response: Floats, weights: Floats, shifts: Floats) -> Shifted:
        return Shifted(*_shifted(plain(predictors), plain(response), self.settings, plain(weights), plain(shifts)))


@internal
def _terms(link: int, kind: float, x: float, second: float) -> tuple[Four, Four]:
    """Give a time's log-likelihood with three derivatives in ξ, and those in the second predictor as `width_terms`."""
    none = (0.0, 0.0, 0.0, 0.0)
    if kind == EXACT:
        value, first, curvature = log_density(link, x)
        third = curvature if link == CLOGLOG_CODE else curvature * first if link == LOGIT_CODE else 0.0
        return (value + math.log(second), first, curvature, third), (1 / second, 0.0, -1 / (second * second), 0.0)
    if kind == BETWEEN:
        return log_interval(link, x, second), width_terms(link, x, second)
    return none if kind == NOTHING else log_tail(link, 1.0 if kind == BEFORE else -1.0, x), none


@compiled
def survival_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Add up the equations of `Durations`. ``settings`` has their links."""
    value, gradient, hessian = zero_rows(predictors, order)
    each = len(predictors) // len(settings)
    for equation in range(len(settings)):
        link = int(settings[equation])
        k = each * equation
        for n in range(len(value)):
            along, by_second = _terms(link, response[equation, n], predictors[k, n], predictors[k + 1, n])
            value[n] += along[0]
            if order > 0:
                gradient[k, n] = along[1]
                gradient[k + 1, n] = by_second[0]
            if order > 1:
                hessian[k, k, n] = along[2]
                hessian[k, k + 1, n] = by_second[1]
                hessian[k + 1, k, n] = by_second[1]
                hessian[k + 1, k + 1, n] = by_second[2]
            late = response[-1, n]
            if late:
                at_entry = log_tail(link, -1.0, predictors[k + ENTRY, n])
                value[n] -= late * at_entry[0]
                if order > 0:
                    gradient[k + ENTRY, n] = -late * at_entry[1]
                if order > 1:
                    hessian[k + ENTRY, k + ENTRY, n] = -late * at_entry[2]
    return value, gradient, hessian


@compiled
def _shifted(
    predictors: Floats, response: Floats, settings: Floats, weights: Floats, shifts: Floats
) -> tuple[Floats, Floats]:
    along = np.zeros((4, *shifts.shape))
    partials = np.zeros((3, len(predictors), *shifts.shape))
    each = len(predictors) // len(settings)
    for equation in range(len(settings)):
        link = int(settings[equation])
        k = each * equation
        orders = 1 if equation else 3  # The frailty does not move a later equation.
        for n in range(len(weights)):
            late = response[-1, n]
            for node in range(shifts.shape[1]):
                shift = 0.0 if equation else shifts[n, node]
                own, by_second = _terms(link, response[equation, n], predictors[k, n] + shift, predictors[k + 1, n])
                at_entry = log_tail(link, -1.0, predictors[k + ENTRY, n] + shift) if late else (0.0, 0.0, 0.0, 0.0)
                for order in range(1 if equation else 4):
                    along[order, n, node] += weights[n] * (own[order] - late * at_entry[order])
                for order in range(orders):
                    partials[order, k, n, node] = weights[n] * own[order + 1]
                    partials[order, k + 1, n, node] = weights[n] * by_second[3 if order == 2 else order]
                    if late:
                        partials[order, k + ENTRY, n, node] = -weights[n] * late * at_entry[order + 1]
    return along, partials
