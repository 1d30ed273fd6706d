"""Giving a weighted posterior the covariance of its sampling design (Williams and Savitsky 2021)."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.numerics.linear_algebra import root_inverse, square_root


def rescaled(chains: Chains, mode: Estimate) -> Chains:
    """Stretch the draws about their mean, by the map that takes the model's covariance at the mode to the sandwich.

    The map is symmetric in whitened coordinates, so it leaves alone a posterior for which the design changes nothing.
    """
    size = len(mode.coefficients)
    draws = chains.states[..., :size].reshape(-1, size)
    stretch = mode.interval_root @ root_inverse(square_root(mode.full_covariance))
    draws = draws.mean(axis=0) + (draws - draws.mean(axis=0)) @ stretch.T
    return _with_draws(chains, mode, draws)


def _with_draws(chains: Chains, mode: Estimate, draws: Floats) -> Chains:
    log_sds = chains.states[..., chains.states.shape[-1] - len(mode.smoothing_parameters) :]
    return replace(chains, states=np.concatenate([draws.reshape(*log_sds.shape[:2], -1), log_sds], axis=-1))


def with_group_effects(chains: Chains, mode: Estimate, marginal: Laplace) -> Chains:
    """Draw the effects anew given each draw of the coefficients, from the normal around their mode."""
    draws = chains.states[..., : len(mode.coefficients)].reshape(-1, len(mode.coefficients)).copy()
    for covariance in marginal.covariances:  # A column of a factor may have been carried through zero.
        rows, columns = np.nonzero(covariance.places >= 0)
        signs = np.where(draws[:, covariance.positions[covariance.places[columns, columns]]] < 0, -1, 1)
        draws[:, covariance.positions[covariance.places[rows, columns]]] *= signs
    rng = np.random.default_rng(0)
    effects = np.empty((len(draws), marginal.size))
    for number, draw in enumerate(draws):
        given = marginal.require_mode(draw)
        effects[number] = marginal.to_effects(draw, given.effects + marginal.response_to(given, 0 * draw, rng))
    return _with_draws(chains, mode, np.hstack([draws, effects]))
