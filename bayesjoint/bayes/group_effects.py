"""The sampler's coordinates for group effects and their covariances.

A level's effects are b = Uc, with c independent normal innovations whose standard deviations are the diagonal of the
covariance's Cholesky factor, and U the factor's columns divided by those. The innovations are standardized as
`Evidence` describes: non-centred for a group with few rows, and nearer centred for one with many.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats
from bayesjoint.bayes.density import Density, Whitening, prior_stages
from bayesjoint.bayes.stages import Evidence, Reverse, Stage, analytic
from bayesjoint.bayes.sweeps import Sweep, eliminate, sweep_stage
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.estimation.nesting import gather
from bayesjoint.estimation.secant import Score
from bayesjoint.numerics.complex_step import along
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.terms.blocks import Indexed, cross


def _mode_at(marginal: Laplace, estimate: Estimate) -> Mode:
    if (mode := marginal.mode(estimate.coefficients)) is None:
        raise InputError("the group effects cannot be found at the posterior mode. State tighter priors.")
    return mode


def effect_evidence(marginal: Laplace, estimate: Estimate) -> dict[str, Evidence]:
    """Take the prior back out of the Laplace approximation, for each bracket by name."""
    mode = _mode_at(marginal, estimate)
    found = {}
    precision = 1 / marginal.variances(mode, np.eye(marginal.matrix.shape[1]))
    for c in marginal.covariances:
        at = c.effects - marginal.first_effect
        sds = c.innovation_sds(estimate.coefficients[c.positions])
        found[c.name] = Evidence(np.maximum(precision[at] - 1, 0) / sds**2, precision[at] * mode.effects[at] / sds)
    return found


def _covariance_stage(covariance: Covariance) -> Stage:
    count = len(covariance.sd_priors)
    shapes = covariance.partial_shapes

    def function(coordinates: Any) -> Any:
        density = sum(prior.log_kernel_of_log(x) for prior, x in zip(covariance.sd_priors, coordinates, strict=False))
        density = density - 2 * shapes @ np.log(np.cosh(coordinates[count:] / 2))
        return np.concatenate([covariance.from_coordinates(coordinates), density[None]])

    return analytic(covariance.positions, function)


def _correlating_stage(covariance: Covariance) -> Stage:
    """Turn innovations into effects."""
    at = covariance.effects.T.copy()
    positions = covariance.positions
    width = len(covariance.terms)
    directions = covariance.factor(np.eye(len(positions))).reshape(width * width, -1)

    def forward(state: Floats) -> tuple[float, Reverse]:
        entries = state[positions]
        innovations = state[at]
        sds = covariance.innovation_sds(entries)
        unit = (directions @ entries).reshape(width, width) / sds
        state[at] = unit @ innovations

        def reverse(gradient: Floats) -> None:
            by_factor = gradient[at] @ innovations.T / sds
            gradient[at] = unit.T @ gradient[at]
            gradient[positions] += by_factor.ravel() @ directions
            gradient[positions[:width]] -= covariance.innovation_sds((by_factor * unit).sum(axis=0))

        return 0.0, reverse

    return forward


def _independent_sweep(covariances: Sequence[Covariance], evidence: Mapping[str, Evidence]) -> Sweep:
    """List the innovations term by term, with no pulls between them."""
    parts = [
        np.broadcast_arrays(
            c.effects, c.positions[np.diag(c.places)], np.diag(c.standardization), *astuple(evidence[c.name])
        )
        for c in covariances
    ]
    at, sd_at, sd_unit, information, target = (
        np.concatenate([part.T.ravel() for part in kind]) for kind in zip(*parts, strict=True)
    )
    return Sweep(at, sd_at, sd_unit, information, target, np.zeros(len(at) + 1, np.intp), at[:0], target[:0])


def _conditioned(sweep: Sweep, covariances: Sequence[Covariance], marginal: Laplace, states: Floats) -> Sweep:
    """Let each innovation follow what precedes it, by the likelihood's mean curvature over some states."""
    first = marginal.first_effect
    columns = marginal.nesting.columns
    fixed = marginal.loglik.design.predictors[0]
    shifts = (gather(columns, marginal.matrix, state[first:]) for state in states)
    rows = map(marginal.derivatives, map(marginal.loglik.design, states), shifts)
    weights = -reduce(np.add, (each.along[2] for each in rows)) / len(states)
    centre = states.mean(axis=0)
    for c in covariances:
        factor = c.factor(centre[c.positions, None])[..., 0]
        centre[c.effects] = centre[c.effects] @ np.linalg.inv(factor / c.innovation_sds(centre[c.positions])).T
    sds = sweep.sd_unit * centre[sweep.sd_at]
    rank = np.argsort(sweep.at)[columns]
    loadings = marginal.matrix @ marginal.factors(centre) / sds[rank]
    with_fixed = np.zeros((len(sds), first))
    for block, positions in fixed.pieces:
        for index, loading in zip(rank.T.copy(), loadings.T.copy(), strict=True):
            with_fixed[:, positions] += cross(Indexed(None, len(sds), index, loading), weights, block)
    design = sparse.csr_array((loadings.ravel(), (np.indices(rank.shape)[0].ravel(), rank.ravel())))
    curvature = sparse.hstack([sparse.csr_array(with_fixed), design.T @ sparse.diags_array(weights) @ design], "csr")
    information, pulls = eliminate(curvature, sds**-2, [len(c.levels) for c in covariances for _ in c.terms])
    order = np.r_[np.arange(first), sweep.at]
    return sweep._replace(
        information=information,
        target=(information + sds**-2) * centre[sweep.at] + pulls @ centre[order],
        starts=pulls.indptr.astype(np.intp),
        columns=order[pulls.indices],
        pulls=pulls.data,
    )


def mode_state(marginal: Laplace, estimate: Estimate) -> Floats:
    """Give the coefficients with the group effects at their conditional mode."""
    effects = marginal.to_effects(estimate.coefficients, _mode_at(marginal, estimate).effects)
    return np.concatenate([estimate.coefficients, effects])


def with_group_effects(
    blocks: Sequence[ParameterBlock], estimate: Estimate, marginal: Laplace, score: Score, typical: Floats | None = None
) -> Density:
    """Give the posterior density of the coefficients, the covariances and the group effects.

    With some ``typical`` states, its coordinates are those of `sweeps`. Otherwise they are the PyMC model's, in
    which one variable cannot follow another.
    """
    whitening, stages = prior_stages(blocks, estimate, marginal.size)
    mode = _mode_at(marginal, estimate)
    root = square_root(estimate.covariance)
    centre = whitening.centre.copy()
    factor = whitening.factor.copy()
    covariances = sorted(marginal.covariances, key=lambda c: len(c.levels))
    for c in covariances:
        at = c.positions
        centre[at] = c.to_coordinates(estimate.coefficients[at, None])[:, 0]
        factor[at] = along(c.to_coordinates, estimate.coefficients[at], root[at])
    sweep = _independent_sweep(covariances, effect_evidence(marginal, estimate))
    if typical is not None:
        sweep = _conditioned(sweep, covariances, marginal, typical)
    else:  # When a coefficient moves, the effects that compete with it move the other way.
        moves = np.array([marginal.response_to(mode, direction) for direction in root.T]).T
        spreads = np.sqrt(marginal.variances(mode, np.eye(marginal.matrix.shape[1])))
        factor = np.vstack([factor, moves / spreads[:, None]])
    stages += [*map(_covariance_stage, covariances), sweep_stage(sweep)]
    stages += [_correlating_stage(c) for c in covariances if c.pairs]
    loose = np.r_[marginal.first_effect + np.arange(marginal.size), whitening.loose]
    return Density(Whitening(centre, factor, loose, np.r_[np.ones(marginal.size), whitening.spreads]), stages, score)
