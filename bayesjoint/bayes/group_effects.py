"""The sampler's coordinates for group effects and their covariances.

A level's effects are b = Uc, with U unit lower triangular and c independent normal innovations whose standard
deviations are the diagonal of the covariance's Cholesky factor. The innovations are standardized as `Evidence`
describes: non-centred for a group with few rows, and nearer centred for one with many.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.density import Density, prior_stages
from bayesjoint.bayes.stages import Evidence, Reverse, Stage, analytic
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.estimation.secant import Score
from bayesjoint.numerics.complex_step import along
from bayesjoint.priors.covariance import Covariance
from bayesjoint.priors.groups import Group


def _mode_at(marginal: Laplace, guide: Estimate) -> Mode:
    if (mode := marginal.mode(guide.coefficients)) is None:
        raise InputError("the group effects cannot be found at the posterior mode. State tighter priors.")
    return mode


def _innovation_sds(covariance: Covariance, coefficients: Floats) -> Floats:
    return np.diag(covariance.factor(coefficients[covariance.positions, None])[..., 0])


def effect_evidence(marginal: Laplace, guide: Estimate) -> dict[str, Evidence]:
    """Take the prior back out of the Laplace approximation, for each bracket by name."""
    mode, found = _mode_at(marginal, guide), {}
    precision = 1 / marginal.variances(mode, np.eye(marginal.matrix.shape[1]))
    for c in marginal.covariances:
        at, sds = c.effects - marginal.first_effect, _innovation_sds(c, guide.coefficients)
        found[c.name] = Evidence(np.maximum(precision[at] - 1, 0) / sds**2, precision[at] * mode.effects[at] / sds)
    return found


def _covariance_stage(covariance: Covariance) -> Stage:
    count, shapes = len(covariance.sd_priors), covariance.partial_shapes

    def function(coordinates: Any) -> Any:
        density = sum(prior.log_kernel_of_log(x) for prior, x in zip(covariance.sd_priors, coordinates, strict=False))
        density = density - 2 * shapes @ np.log(np.cosh(coordinates[count:] / 2))
        return np.concatenate([covariance.from_coordinates(coordinates), density[None]])

    return analytic(covariance.positions, function)


def _effects_stage(covariance: Covariance, evidence: Evidence) -> Stage:
    at, positions, width = covariance.effects.T.copy(), covariance.positions, len(covariance.terms)
    information, target = evidence.information.T.copy(), evidence.target.T.copy()
    directions = covariance.factor(np.eye(len(positions))).reshape(width * width, -1)

    def forward(state: Floats) -> tuple[float, Reverse]:
        factor = (directions @ state[positions]).reshape(width, width)
        sds = factor.diagonal()
        unit, prior = factor / sds, sds[:, None] ** -2
        variance = 1 / (information + prior)
        spread, mean = np.sqrt(variance), target * variance
        values = mean + spread * state[at]
        state[at] = unit @ values

        def reverse(gradient: Floats) -> None:
            by_effect = gradient[at]
            by_value, by_factor = unit.T @ by_effect - prior * values, by_effect @ values.T / sds
            gradient[at] = by_value * spread
            by_prior = (variance * (information / prior - by_value * (mean + values)) - values * values).sum(axis=1)
            by_factor.flat[:: width + 1] -= (by_factor * unit).sum(axis=0) + by_prior / sds**3
            gradient[positions] += by_factor.ravel() @ directions

        return float((np.log(prior * variance) - prior * values * values).sum() / 2), reverse

    return forward


def with_group_effects(groups: Sequence[Group], guide: Estimate, marginal: Laplace, score: Score) -> Density:
    """Give the posterior density of the coefficients, the covariances and the group effects."""
    whitening, stages = prior_stages(groups, guide, marginal.size)
    mode, evidence, root = _mode_at(marginal, guide), effect_evidence(marginal, guide), square_root(guide.covariance)
    centre, factor = whitening.centre.copy(), whitening.factor.copy()
    # When a coefficient moves, the effects that compete with it move the other way.
    moves = np.array([marginal.response_to(mode, direction) for direction in root.T]).T
    coupling = moves / np.sqrt(marginal.variances(mode, np.eye(marginal.matrix.shape[1])))[:, None]
    for c in marginal.covariances:
        at = c.positions
        centre[at] = c.to_coordinates(guide.coefficients[at, None])[:, 0]
        factor[at] = along(c.to_coordinates, guide.coefficients[at], root[at])
        stages += [_covariance_stage(c), _effects_stage(c, evidence[c.name])]
    loose = np.r_[marginal.first_effect + np.arange(marginal.size), whitening.loose]
    spreads = np.r_[np.ones(marginal.size), whitening.spreads]
    return Density(
        replace(whitening, centre=centre, factor=np.vstack([factor, coupling]), loose=loose, spreads=spreads),
        stages,
        score,
    )
