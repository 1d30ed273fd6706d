"""The priors as steps from the sampler's coordinates to the coefficients, each with its reverse pass.

The state is one vector: the coefficients, any group effects, and each smooth's log standard deviation.
A stage rewrites some entries and returns its share of the log density, with a function that carries a
gradient back through it. `graph` gives PyMC the same coordinates and densities.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic, elementwise, with_jacobian
from bayesjoint.parameters.blocks import Coefficients, Correlations, Shrunk, joint_mixing
from bayesjoint.parameters.priors import Prior

type Reverse = Callable[[Floats], None]
type Stage = Callable[[Floats], tuple[float, Reverse]]


def coefficient_priors(blocks: Sequence[Coefficients]) -> Stage:
    """Give independent normal and Student priors."""
    entries = [
        (position, scale, *prior.student_form())
        for block in blocks
        for position, scale, prior in zip(block.positions, block.scale, block.priors, strict=True)
        if prior.family != "flat"
    ]
    positions, scale, df, mean, spread = np.reshape(entries, (-1, 5)).T
    at = positions.astype(np.intp)
    mean = mean * scale
    spread = spread * scale
    df = np.minimum(df, 1e30)  # The normal, to rounding error.
    power = (df + 1) / 2
    reach = df * spread**2

    def forward(state: Floats) -> tuple[float, Reverse]:
        gap = state[at] - mean
        squared = gap * gap

        def reverse(gradient: Floats) -> None:
            gradient[at] -= 2 * power * gap / (reach + squared)

        return -float(power @ np.log1p(squared / reach)), reverse

    mixing = joint_mixing(blocks)
    return forward if mixing is None else _after_mixing(forward, *mixing)


def _after_mixing(prior: Stage, at: Integers, matrix: Floats) -> Stage:
    """Give a prior, which leaves the state as it is, to linear combinations of the entries ``at``."""

    def forward(state: Floats) -> tuple[float, Reverse]:
        mixed = state.copy()
        mixed[at] = matrix @ state[at]
        log_prior, inner = prior(mixed)

        def reverse(gradient: Floats) -> None:
            own = np.zeros(len(gradient))
            inner(own)
            own[at] = own[at] @ matrix
            gradient += own

        return log_prior, reverse

    return forward


def log_sd_prior(prior: Prior, positions: Integers) -> Stage:
    """Give one prior to several standard deviations, held as logarithms."""

    def forward(state: Floats) -> tuple[float, Reverse]:
        values, slopes = elementwise(prior.log_kernel_of_log, state[positions])

        def reverse(gradient: Floats) -> None:
            gradient[positions] += slopes

        return float(values.sum()), reverse

    return forward


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data alone say of some N(0, sd²) coefficients: a precision, and that times their value.

    Given ``sd`` the posterior has about the precision information + sd⁻² and the mean target / precision, and
    the sampler moves in coordinates standardized by those. With no information this is the non-centred form
    and with much it is the centred one, so each coefficient has the form that suits it at every ``sd``.
    """

    information: Floats
    target: Floats

    @classmethod
    def of(cls, block: Shrunk, estimate: Estimate | None) -> "Evidence":
        """Take the prior back out of a fit."""
        if estimate is None:
            return cls(np.zeros(len(block.positions)), np.zeros(len(block.positions)))
        precision = 1 / np.diag(estimate.covariance)[block.positions]
        prior = estimate.smoothing_parameters[block.penalty_positions] @ block.penalties
        return cls(np.maximum(precision - prior, 0), precision * estimate.coefficients[block.positions] * block.sampled)

    def standardize(self, prior_precision: Floats) -> Analytic:
        """Give the map from coefficients to the sampler's coordinates."""
        precision = (self.information + prior_precision)[:, None]
        return lambda values: (values * precision - self.target[:, None]) / np.sqrt(precision)


def shrinkage(blocks: Sequence[Shrunk], estimate: Estimate) -> Stage:
    """Give the penalties as normal priors, in the coordinates of `Evidence`."""
    size = len(estimate.coefficients)
    at = np.concatenate([block.positions for block in blocks])
    evidence = [Evidence.of(block, estimate) for block in blocks]
    information = np.concatenate([e.information for e in evidence])
    target = np.concatenate([e.target for e in evidence])
    penalties = np.zeros((len(estimate.smoothing_parameters), size))
    for block in blocks:
        penalties[np.ix_(block.penalty_positions, block.positions)] = block.penalties
    penalties, log_sds = penalties[:, at], slice(-len(penalties), None)

    def forward(state: Floats) -> tuple[float, Reverse]:
        strengths = np.exp(-2 * state[log_sds])
        prior = strengths @ penalties
        variance = 1 / (information + prior)
        spread = np.sqrt(variance)
        mean = target * variance
        state[at] = values = mean + spread * state[at]

        def reverse(gradient: Floats) -> None:
            by_value = gradient[at] - prior * values
            gradient[at] = by_value * spread
            by_prior = variance * (information / prior - by_value * (mean + values)) - values * values
            gradient[log_sds] -= strengths * (penalties @ by_prior)

        return float((np.log(prior * variance) - prior * values * values).sum() / 2), reverse

    return forward


def analytic(positions: Integers, function: Analytic) -> Stage:
    """Make a stage from a function of a few entries that returns their new values and then a log density."""

    def forward(state: Floats) -> tuple[float, Reverse]:
        values, jacobian = with_jacobian(function, state[positions])
        state[positions] = values[:-1]

        def reverse(gradient: Floats) -> None:
            gradient[positions] = gradient[positions] @ jacobian[:-1] + jacobian[-1]

        return float(values[-1]), reverse

    return forward


def correlations(block: Correlations) -> Stage:
    """Give the correlations' prior, in the coordinates of `cholesky.to_partial`."""
    prior = block.prior
    on_fisher_scale = prior.family in ("normal", "laplace")
    # The Jacobian and an LKJ density are both powers of each coordinate's cosh.
    powers = np.array([2.0] if len(block.positions) == 1 else [3.0, 3.0, 2.0])
    powers += 2 * (prior.arguments[0] - 1) if prior.family == "lkj" else 0

    def function(partial: Any) -> Any:
        entries = cholesky.from_partial(partial)
        density = -powers @ np.log(np.cosh(partial))
        if on_fisher_scale:
            values = cholesky.correlations(entries)
            density = density + (
                prior.log_kernel(block.weights[:, None] * np.arctanh(values)) - np.log(1 - values**2)
            ).sum(axis=0)
        return np.concatenate([entries, density[None]])

    return analytic(block.positions, function)
