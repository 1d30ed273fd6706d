"""Ridge and lasso penalties on atanh of the correlations (Filippou 2017, section 3.2)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.errors import InputError, check_choice
from bayesjoint.estimation.coordinates import composed, estimate_in, inverse, mapped, problem_in
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.objective import added, remembering, sum_of_terms
from bayesjoint.estimation.penalized import LassoPenalty, Problem
from bayesjoint.estimation.profile import ProfileCoordinates
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import along
from bayesjoint.numerics.linear_algebra import forced_inverse
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization

_WEAKEST = 0.05
_COARSE_STEP = 2.5
_FINE_STEPS = 4


def _inner_products(values: Numbers, sign: int = 1) -> Numbers:
    """Give the off-diagonal of L L' from that of a unit triangular L, or with a ``sign`` of -1 go back.

    For three responses that is (a, b, ab + c). Each has the sign of its correlation, so its zero is a lasso's kink.
    """
    responses = range(int(np.sqrt(2 * len(values))) + 1)
    place = list(combinations(responses, 2)).index
    found = values.copy()
    entries = values if sign > 0 else found
    for i, j, k in combinations(responses, 3):
        found[place((j, k))] += sign * entries[place((i, j))] * entries[place((i, k))]
    return found


_entries = partial(_inner_products, sign=-1)


def _fisher(products: Numbers) -> Numbers:
    return np.arctanh(cholesky.correlations(_entries(products)))


def solve_penalized(
    problem: Problem, start: Floats, rule: Smoothing, block: Correlations, searched: ProfileCoordinates | None = None
) -> Estimate:
    """Fit under a normal or Laplace prior of known scale. The lasso's zeros are exact."""
    at = block.positions
    _, scale = block.prior.arguments
    change = Reparametrization(at, _inner_products, _entries)
    problem = problem_in(change, problem)
    if block.prior.family == "laplace":
        problem = replace(problem, lasso=LassoPenalty(at, lambda x: block.weights[:, None] / scale * _fisher(x)))
    else:
        ridge = sum_of_terms([(at, lambda x: block.prior.log_kernel(_fisher(x)).sum(axis=0))], problem.sparsity)
        problem = replace(problem, log_prior=added(ridge, problem.log_prior))
    if searched:
        onward = composed(inverse(change), searched)
        searched = replace(searched, forward=onward.forward, backward=onward.backward)
    estimate = fit_highest(problem, mapped(change, start), rule, searched)
    edf = estimate.edf.copy()
    edf[at] = _degrees_of_freedom(estimate.coefficients[at], estimate.covariance[np.ix_(at, at)], block)
    return estimate_in(inverse(change), replace(estimate, edf=edf))


def _degrees_of_freedom(products: Floats, covariance: Floats, block: Correlations) -> Floats:
    """Count each correlation as the thesis does, through the local quadratic approximation of its penalty."""
    slopes = along(_fisher, products, np.eye(len(products)))
    scale = block.prior.arguments[1]
    covariance = slopes @ covariance @ slopes.T
    if block.prior.family == "normal":
        return np.asarray(1 - np.diag(covariance) / scale**2)
    edf = np.zeros(len(products))
    free = products != 0
    curvature = block.weights[free] / scale / np.abs(_fisher(products)[free])
    precision = forced_inverse(covariance)[np.ix_(free, free)] + np.diag(curvature)
    edf[free] = 1 - curvature * np.diag(forced_inverse(precision))
    return edf


def _best(fits: Mapping[float, Estimate]) -> float:
    """Give the strength of lowest AIC. Where a lasso has removed every correlation, the weakest stands for all."""
    return min(fits, key=lambda strength: (round(fits[strength].aic, 6), strength))


@dataclass(frozen=True)
class Shrinkage:
    """A penalty whose strength the data choose."""

    kind: str
    exponent: float

    @classmethod
    def read(cls, option: str | None, blocks: Sequence[Correlations]) -> "Shrinkage | None":
        """Read ``correlation_prior=``."""
        if any(block.unidentified and (option or block.on_fisher_scale) for block in blocks):
            raise InputError(
                "switching regimes have a correlation of which the data say nothing, and a penalty on it would move the"
                " others. Shrink with priors={'correlation': 'lkj(2)'} instead."
            )
        if option is None:
            return None
        adaptive = re.fullmatch(r"adaptive_lasso\(\s*(\d+\.?\d*)\s*\)", str(option))
        if not adaptive:
            check_choice("correlation_prior", option, ("ridge", "lasso", "adaptive_lasso"))
        if not blocks:
            raise InputError(
                "correlation_prior needs correlations: two or more equations, an elliptical copula, and an"
                " intercept in each dependence formula."
            )
        if blocks[0].prior.stated:
            raise InputError("give correlation_prior or priors['correlation'], not both.")
        return cls("adaptive_lasso", float(adaptive[1])) if adaptive else cls(option, float(option == "adaptive_lasso"))

    def _with_strength(self, block: Correlations, strength: float) -> Correlations:
        ridge = self.kind == "ridge"
        scale = strength**-0.5 if ridge else 1 / strength
        return replace(block, prior=Prior("normal" if ridge else "laplace", (0.0, scale), stated=True))

    def solve(
        self, problem: Problem, start: Floats, rule: Smoothing, block: Correlations, searched: ProfileCoordinates | None
    ) -> tuple[Estimate, Correlations]:
        """Choose the strength by AIC, among those at which the correlations stay inside their boundary."""
        problem = replace(problem, loglik=remembering(problem.loglik))
        if self.exponent:
            unpenalized = fit_highest(problem, start, rule, searched).coefficients[block.positions]
            sizes = np.abs(np.arctanh(cholesky.correlations(unpenalized)))
            block = replace(block, weights=np.maximum(sizes, 1e-8) ** -self.exponent)
        pilot = solve_penalized(problem, start, rule, replace(block, prior=Prior("normal", (0.0, 0.5))))
        held = Smoothing(rule.criterion, pilot.smoothing_parameters)
        fits: dict[float, Estimate] = {}

        def descend(strengths: Floats, point: Floats) -> float:
            """Fit ever weaker penalties until one fails, and give the best so far."""
            for strength in strengths.tolist():
                fit = solve_penalized(problem, point, held, self._with_strength(block, strength))
                if fits and fit.faults[block.positions].any():
                    break
                fits[strength] = fit
                point = fit.coefficients
            return _best(fits)

        def ascend(strengths: Floats, point: Floats) -> float:
            """Follow the highest maximum through ever stronger penalties, while it beats the one from `descend`."""
            for count, strength in enumerate(strengths.tolist()):
                stronger = self._with_strength(block, strength)
                fit = solve_penalized(problem, point, held, stronger, None if count else searched)
                if strength in fits and fit.penalized_loglik < fits[strength].penalized_loglik + 1e-6:
                    break
                point = fit.coefficients
                if not fit.faults[block.positions].any():
                    fits[strength] = fit
            return _best(fits)

        strongest = max(10.0, 10 * pilot.information.diagonal().max()) / block.weights.min()
        steps = np.arange(np.log(strongest / _WEAKEST) // np.log(_COARSE_STEP), -1, -1)
        best = descend(_WEAKEST * _COARSE_STEP**steps, pilot.coefficients)
        if searched:
            best = ascend(_WEAKEST * _COARSE_STEP ** steps[::-1], fits[min(fits)].coefficients)
        best = descend(best * _COARSE_STEP ** np.linspace(1, -1, 2 * _FINE_STEPS + 1)[1:-1], fits[best].coefficients)
        for strength in sorted(strength for strength in fits if strength >= best):
            chosen = self._with_strength(block, strength)
            estimate = solve_penalized(problem, fits[strength].coefficients, rule, chosen, searched)
            if not estimate.faults[block.positions].any():  # New smoothing parameters can move the boundary.
                break
        return estimate, chosen
