"""Giving a weighted posterior the covariance of its sampling design (Williams and Savitsky 2021)."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.numerics.linear_algebra import root_inverse, square_root


def rescaled(chains: Chains, mode: Estimate, marginal: Laplace | None) -> Chains:
    """Stretch the draws about their mean, by the map that takes the model's covariance at the mode to the sandwich.

    The map is symmetric in whitened coordinates, so it leaves alone a posterior for which the design changes nothing.
    """
    size = len(mode.coefficients)
    log_sds = chains.states[..., chains.states.shape[-1] - len(mode.smoothing_parameters) :]
    draws = chains.states[..., :size].reshape(-1, size)
    stretch = mode.interval_root @ root_inverse(square_root(mode.covariance))
    draws = draws.mean(axis=0) + (draws - draws.mean(axis=0)) @ stretch.T
    if marginal:
        draws = _with_group_effects(draws, marginal)
    return replace(chains, states=np.concatenate([draws.reshape(*log_sds.shape[:2], -1), log_sds], axis=-1))


def _with_group_effects(draws: Floats, marginal: Laplace) -> Floats:
    """Draw the effects anew given each stretched draw, from the normal around their mode."""
    for covariance in marginal.covariances:  # A column of a factor may have been carried through zero.
        rows, columns = np.nonzero(covariance.places >= 0)
        signs = np.where(draws[:, covariance.positions[covariance.places[columns, columns]]] < 0, -1, 1)
        draws[:, covariance.positions[covariance.places[rows, columns]]] *= signs
    rng = np.random.default_rng(0)
    effects = np.empty((len(draws), marginal.size))
    for number, draw in enumerate(draws):
        mode = marginal.require_mode(draw)
        effects[number] = marginal.to_effects(draw, mode.effects + marginal.response_to(mode, 0 * draw, rng))
    return np.hstack([draws, effects])
