"""A specification's posterior density, and sampling it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes import nuts
from bayesjoint.bayes.chains import Chains, SamplerOptions
from bayesjoint.bayes.density import Density, StepTable, Tables
from bayesjoint.bayes.group_effects import effect_steps, mode_state
from bayesjoint.bayes.rescaling import rescaled, with_group_effects
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.integrators.quadrature import Quadrature, takes_default_nodes
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.likelihoods.base import Likelihood, plain
from bayesjoint.numerics.complex_step import along
from bayesjoint.numerics.linear_algebra import square_root
from bayesjoint.numerics.row_derivatives import Rows
from bayesjoint.parameters.blocks import Coefficients, Correlations, ParameterBlock, Shrunk
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.priors import Prior, correlation_prior, independent_priors
from bayesjoint.parameters.steps import Step, placed
from bayesjoint.parameters.transforms.base import Transform
from bayesjoint.parameters.transforms.log_linear import LogLinear
from bayesjoint.parameters.transforms.noncentring import NORMAL_PRIOR, moments, noncentred
from bayesjoint.parameters.transforms.partial_correlations import PartialCorrelations
from bayesjoint.parameters.transforms.shear import shear
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.blocks import Dense
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.packed import Packed

_LOG_SD_SPREAD = 0.5  # A first guess, which the sampler's warm-up corrects.


def sample(specification: Specification, mode: Estimate, options: SamplerOptions) -> Chains:
    """Run NUTS, in coordinates that the posterior mode sets."""
    density = posterior_density(specification, mode)
    if density.effects.stop > density.effects.start:
        # With few rows a group, Laplace's method can put a standard deviation at half its size, and coordinates
        # from the fit alone then give a third of the effective draws.
        density = posterior_density(specification, mode, nuts.pilot_states(density))
    chains = nuts.run(density, options)
    marginal = specification.marginal()
    if mode.sandwich:
        chains = rescaled(chains, mode)
    if marginal and (mode.sandwich or not marginal.has_joint_density):
        chains = with_group_effects(chains, mode, marginal)
    return chains


def posterior_density(specification: Specification, mode: Estimate, typical: Floats | None = None) -> Density:
    """Give the density in coordinates that suit the mode, and for group effects any ``typical`` states."""
    loglik, marginal = _sampled_likelihood(specification)
    count = marginal.size if marginal else 0
    effects = slice(len(mode.coefficients), len(mode.coefficients) + count)
    blocks = specification.prior_blocks
    smoothing = mode.smoothing_parameters
    preconditioners = [each for t in specification.transforms for each in t.preconditioners(mode.coefficients)]
    coefficients = mode.coefficients.copy()
    jacobian = np.eye(len(coefficients))
    _to_coordinates(preconditioners, coefficients, jacobian)
    covariance = jacobian @ mode.full_covariance @ jacobian.T

    centre = np.r_[coefficients, np.zeros(count), smoothing**-0.5]
    free = [j for block in blocks if isinstance(block, Shrunk) for j in block.penalty_positions[block.free]]
    root = square_root(covariance)[:, np.diag(covariance) > 0]  # Coefficients that are held need no coordinate.
    spreads = np.diag(_LOG_SD_SPREAD * smoothing**-0.5)[:, free]
    factor = block_diag(root, np.empty((count, 0)), spreads)
    changes = [change for block in blocks for change in hyperparameters(block, effects.stop)]
    _to_coordinates([change for change in changes if isinstance(change, Transform)], centre, factor)

    priors = []
    for block in blocks:
        if isinstance(block, Coefficients):
            priors.append(independent_priors(block.priors, placed(*block.linear_map)))
        elif isinstance(block, Shrunk):
            at = block.positions
            data = block.pseudo_data(coefficients, covariance, smoothing, specification.least_information)
            mean, spread = moments(data, smoothing[block.penalty_positions] @ block.penalties)
            centre[at] = (centre[at] - mean) / spread
            factor[at] /= spread[:, None]
            precisions = placed(block.penalties.T, effects.stop + block.penalty_positions)
            changes.append(noncentred(at, precisions, data, 0 * precisions))
            priors.append(Step(NORMAL_PRIOR, at, matrix=precisions))
    if marginal:
        priors += effect_steps(marginal, mode_state(marginal, mode)[None] if typical is None else typical)

    shears = [shear(block.positions, centre, factor) for block in blocks if isinstance(block, Correlations)]
    counted = [*shears, *changes, *preconditioners, *priors]
    table = StepTable.of([s.step() if isinstance(s, Transform) else s for s in (*counted, *specification.transforms)])
    whitened = np.flatnonzero(factor.any(axis=1))
    design = Packed(loglik.design)
    tables = Tables(
        centre,
        whitened,
        plain(factor[whitened]),
        (effects.start, effects.stop),
        table,
        len(counted),
        design.offsets,
        design.blocks,
        *map(plain, (loglik.response, loglik.likelihood.settings, loglik.weights)),
    )
    return Density(tables, loglik.likelihood)


def _sampled_likelihood(specification: Specification) -> tuple[LogLikelihood, Laplace | None]:
    """Give the likelihood that NUTS evaluates, and the integral over the group effects if it samples those."""
    marginal = specification.marginal()
    if marginal is None or marginal.has_joint_density:
        return specification.conditional.distinct(), marginal
    # A power or a ratio of marginal likelihoods is that of no model with effects, so the whole is one row.
    linear = replace(specification, transforms=()).marginal()  # The density's own steps apply the transforms.
    assert linear is not None
    integral = Quadrature(linear) if takes_default_nodes(linear) else linear

    def kernel(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
        value, gradient = integral(predictors[:, 0])
        return np.array([value]), gradient[:, None].copy(), np.zeros((1, 1, 0))

    one = np.ones((1, 1))
    design = Design([Columns(((Dense(one), np.array([j])),), np.zeros(1)) for j in range(marginal.first_effect)])
    return LogLikelihood(Likelihood(kernel, np.empty(0)), design, one, np.ones(1)), None


def _to_coordinates(transforms: Sequence[Transform], point: Floats, directions: Floats) -> None:
    """Carry a point and some directions, in place, to where a sequence of transforms starts."""
    for transform in reversed(transforms):
        at = transform.positions
        directions[at] = along(transform.forward, point[at], directions[at])
        point[at] = transform.forward(point[at])


def hyperparameters(block: ParameterBlock, first_sd: int) -> Iterator[Transform | Step]:
    """Make a block's standard deviations and correlations from unconstrained coordinates, and give their priors."""
    if isinstance(block, Shrunk) and block.free:
        yield from _sds(first_sd + block.penalty_positions[block.free], [block.priors[j] for j in block.free])
    elif isinstance(block, Correlations):
        yield from _correlations(block.positions, block.prior, block.weights)
    elif isinstance(block, Covariance):
        sds, pairs = np.split(block.positions, [len(block.sd_priors)])
        yield from _sds(sds, block.sd_priors)
        if block.pairs:
            yield from _correlations(pairs, block.correlation_prior, np.ones(len(pairs)))
        yield block.transform


def _sds(at: Integers, priors: Sequence[Prior]) -> tuple[Transform, Step]:
    return LogLinear(at, np.eye(len(at))), independent_priors(priors, placed(np.eye(len(at)), at))


def _correlations(at: Integers, prior: Prior, weights: Floats) -> tuple[Transform, Step]:
    return PartialCorrelations(at), correlation_prior(prior, at, weights)
