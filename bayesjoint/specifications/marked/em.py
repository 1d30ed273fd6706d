"""The EM algorithm of Gervini and Baur (2018), which brings the parameters near enough for Newton's method."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats
from bayesjoint.specifications.marked.process import Process

_SEPARATE_STEPS = 12
_JOINT_STEPS = 6
_FIRST_TIMING_SD = 0.3
_FIRST_VALUE_SD = 0.6
_FIRST_NOISE = 0.6


def start_by_em(process: Process, smoothing: Floats) -> Floats:
    """Fit times and values separately from the smoothest components, and then together."""
    parameters = process.parameters
    timing, values = process.parameters.components
    intensity, value = (np.eye(1 + count, parameters.size, -1) for count in (timing, values))
    exposure = process.response[2 + parameters.size * (2 + parameters.size) :].sum(axis=0)
    intensity[0, 0] = np.log(process.response[0] @ process.weights / (exposure @ process.weights))
    factor = np.diag(np.r_[_FIRST_TIMING_SD / np.arange(1, timing + 1), _FIRST_VALUE_SD / np.arange(1, values + 1)])
    vector = parameters.pack(intensity, value, factor, _FIRST_NOISE)
    for step in range(_SEPARATE_STEPS + _JOINT_STEPS):
        proposal = em_step(process, vector, smoothing, separate=step < _SEPARATE_STEPS)
        if not np.isfinite(process.score(proposal)[0]):
            break
        vector = proposal
    return vector


def em_step(process: Process, vector: Floats, smoothing: Floats, *, separate: bool = False) -> Floats:
    """Take the scores' Laplace moments, and improve each part of the expected log-likelihood."""
    parameters = process.parameters
    weights = process.weights
    size = parameters.size
    timing = parameters.components[0]
    intensity, value, factor, noise = (part[0] for part in parameters.identify(vector[None]))
    modes, covariances = process.modes(vector)
    means = modes @ factor.T
    spreads = factor @ covariances @ factor.T
    counts, squares = process.response[:2]
    sums, crosses, grams, exposure = np.split(process.response[2:].T, np.cumsum([size, size, size * size]), axis=1)
    penalties = np.outer(smoothing, process.roughness)

    def moments(part: slice) -> tuple[Floats, Floats]:
        """Give E(1, scores) and the covariance of that, for one process."""
        return np.c_[np.ones(len(means)), means[:, part]], np.pad(spreads[:, part, part], ((0, 0), (1, 0), (1, 0)))

    first, spread = moments(slice(timing, None))
    second = weights[:, None, None] * (spread + first[:, :, None] * first[:, None])
    curvature = (
        np.tensordot(second, grams.reshape(-1, size, size), (0, 0)).transpose(0, 2, 1, 3).reshape(value.size, -1)
    )
    target = ((first.T * weights) @ crosses).ravel()
    value = _constrained_step(
        value, (target - curvature @ value.ravel()) / noise**2, curvature / noise**2, penalties[2:]
    )
    misfit = squares @ weights - value.ravel() @ (2 * target - curvature @ value.ravel())

    basis = process.likelihood.settings[3:].reshape(size, -1)
    first, spread = moments(slice(timing))
    curves = intensity @ basis
    # Under normal scores, E exp(η) is log-normal, and weighting by exp(η) shifts the scores' mean.
    shift = spread @ curves
    rates = weights[:, None] * exposure * np.exp(first @ curves + (shift * curves).sum(axis=1) / 2)
    tilted = first[..., None] + shift
    gradient = (first.T * weights) @ sums - np.einsum("ng,njg->jg", rates, tilted) @ basis.T
    by_node = np.einsum("ng,njg,nkg->jkg", rates, tilted, tilted) + np.tensordot(spread, rates, (0, 0))
    curvature = np.block([[basis * nodes @ basis.T for nodes in row] for row in by_node])
    intensity = _constrained_step(intensity, gradient.ravel(), curvature, penalties[:2])

    covariance = np.average(spreads + means[:, :, None] * means[:, None], axis=0, weights=weights)
    if separate:
        covariance = block_diag(covariance[:timing, :timing], covariance[timing:, timing:])
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))
    return parameters.pack(intensity, value, root, np.sqrt(max(misfit, 1e-12) / (counts @ weights)))


def _constrained_step(rows: Floats, gradient: Floats, curvature: Floats, penalties: Floats) -> Floats:
    """Take a penalized Newton step for a mean and its components, which stay orthonormal to first order."""
    diagonal = np.r_[penalties[0], np.tile(penalties[1], len(rows) - 1)]
    constraints = []
    for j, k in combinations_with_replacement(range(1, len(rows)), 2):
        constraints.append(np.zeros_like(rows))
        constraints[-1][j] += rows[k]
        constraints[-1][k] += rows[j]
    border = np.reshape(constraints, (len(constraints), -1))
    system = np.block([[curvature + np.diag(diagonal + 1e-9), border.T], [border, np.zeros((len(border),) * 2)]])
    step = np.linalg.solve(system, np.r_[gradient - diagonal * rows.ravel(), np.zeros(len(border))])[: rows.size]
    return np.asarray(rows + step.reshape(rows.shape) / max(1, np.linalg.norm(step[len(rows[0]) :])))
