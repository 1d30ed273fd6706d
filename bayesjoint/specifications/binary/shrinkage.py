"""Ridge and lasso penalties on atanh of the correlations (Filippou 2017, section 3.2)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.linear_algebra import forced_inverse
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.objective import remembering, reparametrized, sum_of_terms
from bayesjoint.estimation.penalized import LassoPenalty, Problem
from bayesjoint.estimation.profile import Reparametrization
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import along
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.priors import Prior

_WEAKEST = 0.05
_COARSE_STEP = 2.5
_FINE_STEPS = 4


def _entries(aligned: Any) -> Any:
    """Give (a, b, c) from (a, b, ab + c), in which each correlation has the sign of its own coordinate."""
    return aligned if len(aligned) == 1 else np.stack([aligned[0], aligned[1], aligned[2] - aligned[0] * aligned[1]])


def _aligned(entries: Any) -> Any:
    """Invert `_entries`."""
    return entries if len(entries) == 1 else np.stack([entries[0], entries[1], entries[2] + entries[0] * entries[1]])


def _from_aligned(change: Reparametrization, count: int) -> Reparametrization:
    """Reach the same coordinates from (a, b, ab + c), which are the first ``count`` of its coefficients."""

    def forward(values: Any) -> Any:
        return change.forward(np.vstack([_entries(values[:count]), values[count:]]))

    def backward(coordinates: Any) -> Any:
        values = change.backward(coordinates)
        return np.vstack([_aligned(values[:count]), values[count:]])

    return replace(change, forward=forward, backward=backward)


def _entries_with_derivatives(aligned: Floats) -> tuple[Floats, Floats, Floats]:
    first = np.eye(len(aligned))
    second = np.zeros((len(aligned),) * 3)
    if len(aligned) == 3:
        first[2, :2] = -aligned[1], -aligned[0]
        second[2, 0, 1] = second[2, 1, 0] = -1
    return _entries(aligned), first, second


def _fisher(aligned: Any) -> Any:
    return np.arctanh(cholesky.correlations(_entries(aligned)))


def solve_penalized(
    problem: Problem,
    start: Floats,
    smoothing: Smoothing,
    block: Correlations,
    searched: Reparametrization | None = None,
) -> Estimate:
    """Fit under a normal or Laplace prior of known scale. The lasso's zeros are exact."""
    at = block.positions
    _, scale = block.prior.arguments
    start = start.copy()
    start[at] = _aligned(start[at])
    problem = replace(problem, loglik=reparametrized(problem.loglik, at, _entries_with_derivatives))
    if block.prior.family == "laplace":
        problem = replace(problem, lasso=LassoPenalty(at, lambda x: block.weights[:, None] / scale * _fisher(x)))
    else:
        ridge = sum_of_terms([(at, lambda x: block.prior.log_kernel(_fisher(x)).sum(axis=0))])
        others = problem.log_prior
        problem = replace(problem, log_prior=(lambda x: ridge(x) + others(x)) if others else ridge)
    estimate = fit_highest(problem, start, smoothing, searched and _from_aligned(searched, len(at)))
    coefficients = estimate.coefficients.copy()
    edf = estimate.edf.copy()
    jacobian = np.eye(len(start))
    edf[at] = _degrees_of_freedom(coefficients[at], estimate.covariance[np.ix_(at, at)], block)
    coefficients[at], jacobian[np.ix_(at, at)], _ = _entries_with_derivatives(coefficients[at])
    inverse = 2 * np.eye(len(start)) - jacobian  # It differs from the identity by a nilpotent matrix.
    covariance = jacobian @ estimate.covariance @ jacobian.T
    information = inverse.T @ estimate.information @ inverse
    peaks = [replace(peak, coefficients=peak.coefficients.copy()) for peak in estimate.other_maxima]
    for peak in peaks:
        peak.coefficients[at] = _entries(peak.coefficients[at])
    estimate = replace(estimate, coefficients=coefficients, covariance=covariance, information=information, edf=edf)
    return replace(estimate, other_maxima=peaks)


def _degrees_of_freedom(aligned: Floats, covariance: Floats, block: Correlations) -> Floats:
    """Count each correlation as the thesis does, through the local quadratic approximation of its penalty."""
    slopes = along(_fisher, aligned, np.eye(len(aligned)))
    scale = block.prior.arguments[1]
    covariance = slopes @ covariance @ slopes.T
    if block.prior.family == "normal":
        return np.asarray(1 - np.diag(covariance) / scale**2)
    edf = np.zeros(len(aligned))
    free = aligned != 0
    curvature = block.weights[free] / scale / np.abs(_fisher(aligned)[free])
    edf[free] = 1 - curvature * np.diag(
        forced_inverse(forced_inverse(covariance)[np.ix_(free, free)] + np.diag(curvature))
    )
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
    def read(cls, option: Any, blocks: Sequence[Correlations]) -> "Shrinkage | None":
        """Read ``correlation_prior=``."""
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
        family, scale = ("normal", strength**-0.5) if self.kind == "ridge" else ("laplace", 1 / strength)
        return replace(block, prior=Prior(family, (0.0, float(scale)), stated=True))

    def solve(
        self,
        problem: Problem,
        start: Floats,
        smoothing: Smoothing,
        block: Correlations,
        searched: Reparametrization | None,
    ) -> tuple[Estimate, Correlations]:
        """Choose the strength by AIC, among those at which the correlations stay inside their boundary."""
        problem = replace(problem, loglik=remembering(problem.loglik))
        if self.exponent:
            unpenalized = fit_highest(problem, start, smoothing, searched).coefficients[block.positions]
            sizes = np.abs(np.arctanh(cholesky.correlations(unpenalized)))
            block = replace(block, weights=np.maximum(sizes, 1e-8) ** -self.exponent)
        pilot = solve_penalized(problem, start, smoothing, replace(block, prior=Prior("normal", (0.0, 0.5))))
        held = Smoothing(smoothing.criterion, pilot.smoothing_parameters)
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
                fit = solve_penalized(
                    problem, point, held, self._with_strength(block, strength), None if count else searched
                )
                if strength in fits and fit.penalized_loglik < fits[strength].penalized_loglik + 1e-6:
                    break
                point = fit.coefficients
                if not fit.faults[block.positions].any():
                    fits[strength] = fit
            return _best(fits)

        strongest = max(10.0, 10 * np.diag(pilot.information).max()) / block.weights.min()
        steps = np.arange(np.log(strongest / _WEAKEST) // np.log(_COARSE_STEP), -1, -1)
        best = descend(_WEAKEST * _COARSE_STEP**steps, pilot.coefficients)
        if searched:
            best = ascend(_WEAKEST * _COARSE_STEP ** steps[::-1], fits[min(fits)].coefficients)
        best = descend(best * _COARSE_STEP ** np.linspace(1, -1, 2 * _FINE_STEPS + 1)[1:-1], fits[best].coefficients)
        for strength in sorted(strength for strength in fits if strength >= best):
            chosen = self._with_strength(block, strength)
            estimate = solve_penalized(problem, fits[strength].coefficients, smoothing, chosen, searched)
            if not estimate.faults[block.positions].any():  # New smoothing parameters can move the boundary.
                break
        return estimate, chosen
