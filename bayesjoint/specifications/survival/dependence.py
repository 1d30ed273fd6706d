"""The copula of the event's time and the censoring's: its parameter, and the curves that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy import special

from bayesjoint.arrays import Floats, Integers
from bayesjoint.copulas.base import Copula
from bayesjoint.errors import InputError
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.profile import ProfileCoordinates
from bayesjoint.likelihoods.dependent_times import DependentDurations, of_distributions
from bayesjoint.likelihoods.survival import AFTER, NOTHING
from bayesjoint.parameters.blocks import Coefficients, Correlations, ParameterBlock, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import DEGREES_OF_FREEDOM
from bayesjoint.parameters.priors import Prior
from bayesjoint.specifications.joint.conditional import SCORE, Margin, Score
from bayesjoint.specifications.survival.curves import Curves
from bayesjoint.specifications.survival.frailty import frailty_rule
from bayesjoint.specifications.taus import tau_limits, to_taus
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

PAIR = "event~censoring"
#: The strongest tau that may be held, and the predictor that stands for independence where tau cannot be negative.
_STRONGEST = 0.95
_INDEPENDENT = -12.0
_MOST_REJECTIONS = 5000


@dataclass(frozen=True, eq=False)
class Dependence:
    """A copula of the two survival functions, whose predictor is the one coefficient at ``positions``."""

    copula: Copula
    positions: Integers
    #: That predictor, if it is held.
    held: float | None = None

    @classmethod
    def of(cls, copula: Copula, layout: Layout) -> Self:
        """Give the parameter its place."""
        return cls(copula, layout.reserve(PAIR, INTERCEPT, 1))

    def block(self, choices: Choices) -> ParameterBlock:
        """Give the parameter its prior."""
        if self.copula.elliptical:
            prior = choices.pick("correlation", [PAIR], ["correlation"], Prior("lkj", (1.0,)))
            if prior.family == "laplace":
                raise InputError("the correlation of the two times takes an lkj or a normal prior.")
            return Correlations(self.positions, [PAIR], prior, np.ones(1))
        default = Prior("student_t", (DEGREES_OF_FREEDOM, 0.0, 2 * self.copula.scales[0].prior_unit))
        priors = [choices.pick("coefficient", [PAIR], [INTERCEPT], default)]
        name = variable_name(PAIR, "intercept")
        return Coefficients(name, self.positions, np.ones(1), None, [f"{PAIR}: {INTERCEPT}"], priors)

    def values(self, coefficients: Floats) -> Floats:
        """Give the copula's parameter and Kendall's tau (columns) under coefficient vectors (rows)."""
        return np.vstack(self.copula.pairwise(coefficients[:, self.positions].T)).T

    @property
    def taus(self) -> tuple[float, float]:
        """The least and the greatest tau that may be held."""
        if not self.copula.scales[0].positive:
            return -_STRONGEST, _STRONGEST
        return (0.0, _STRONGEST) if self._tau(0.0) > 0 else (-_STRONGEST, 0.0)

    def _tau(self, predictor: float) -> float:
        return float(self.copula.pairwise(np.full((1, 1), predictor))[1].item())

    def holding(self, tau: float) -> Self:
        """Hold Kendall's tau."""
        scale = self.copula.scales[0]
        least = _INDEPENDENT if scale.positive else -scale.bound
        if scale.positive and abs(tau) <= abs(self._tau(least)):
            return replace(self, held=least)
        return replace(
            self, held=scipy.optimize.brentq(lambda predictor: self._tau(predictor) - tau, least, scale.bound)
        )

    def bounding(self, problem: Problem) -> Problem:
        """Bound the predictor, so that a search towards an end of its range stops, or hold it."""
        own = np.isin(np.arange(len(problem.lower)), self.positions)
        bound = self.copula.scales[0].bound
        lower, upper = (-bound, bound) if self.held is None else (self.held, self.held)
        problem = replace(problem, lower=np.where(own, lower, problem.lower), upper=np.where(own, upper, problem.upper))
        return problem if self.held is None else replace(problem, constant=own)

    @property
    def profile(self) -> ProfileCoordinates:
        """The coordinate along which to look for other maxima."""
        change = to_taus(self.positions, self.copula.scales)
        limits = tau_limits(self.copula.scales)
        return ProfileCoordinates(self.positions, change.forward, change.backward, *limits, self.positions.tolist())

    def draw(self, curves: Sequence[Curves], vector: Floats, entries: Floats, rng: np.random.Generator) -> list[Floats]:
        """Draw both times of each row, given that they are after its entry."""
        spent = np.array([each.spent(vector, entries) for each in curves])
        cumulative = np.zeros_like(spent)
        rows = np.arange(len(entries))
        copula = of_distributions(self.copula)
        for _ in range(_MOST_REJECTIONS):
            cumulative[0, rows] = spent[0, rows] + rng.exponential(size=len(rows))
            given = {0: (Margin(SCORE, np.zeros(1), np.zeros(1)), -special.ndtri_exp(-cumulative[0, rows]))}
            scores = Score(copula, [vector[self.positions]], given, 1).quantile(rng.normal(size=len(rows)))
            cumulative[1, rows] = -special.log_ndtr(-scores)
            if not len(rows := rows[cumulative[1, rows] <= spent[1, rows]]):
                return [
                    each.time_of(x)(vector[None], slice(None)).ravel()
                    for each, x in zip(curves, cumulative, strict=True)
                ]
        raise InputError("some rows' entries are too improbable under these coefficients to simulate. Check them.")

    def crude_hazard(
        self, curves: Mapping[str, Curves], equation: str, vector: Floats, starts: Floats, ends: Floats
    ) -> Floats:
        """Give the hazard of one time, among the rows free of both, summed over a short step of each row's own."""
        times = np.array([(starts + ends) / 2] * 2)
        logs = []
        for end in (starts, ends):
            times[list(curves).index(equation)] = end
            logs.append(self._log_survival(list(curves.values()), vector, times))
        return logs[0] - logs[1]

    def _log_survival(self, curves: Sequence[Curves], vector: Floats, times: Floats) -> Floats:
        """Give the log chance that each row's two times (2, n) are both passed, averaged over any frailty."""
        likelihood = DependentDurations.joined(self.copula, tuple(each.link for each in curves), late=False)
        everyone = vector[None], slice(None)
        predictors = np.ones((5, times.shape[1]))
        for number, (each, own) in enumerate(zip(curves, times, strict=True)):
            predictors[2 * number] = np.where(own > 0, each.predictor(own, own=True)(*everyone).ravel(), 0)
        predictors[4] = vector[self.positions]
        response = np.vstack([np.where(times > 0, AFTER, NOTHING), np.zeros(times.shape[1])])
        sd = curves[0].frailty_sd(*everyone)[0]
        nodes, weights = frailty_rule(sd)
        values = [likelihood(likelihood.moved(predictors, sd * node), response).value for node in nodes]
        return np.asarray(special.logsumexp(values, axis=0, b=weights[:, None]))
