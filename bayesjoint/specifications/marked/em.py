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
    timing, values = parameters.components
    intensity, value = (np.eye(1 + count, parameters.size, -1) for count in (timing, values))
    data = process.statistics
    intensity[0, 0] = np.log(data.counts @ process.weights / (data.exposure.sum(axis=0) @ process.weights))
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
    timing = process.parameters.components[0]
    intensity, value, factor, noise = (part[0] for part in process.parameters.identify(vector[None]))
    modes, covariances = process.modes(vector)
    means = modes @ factor.T
    spreads = factor @ covariances @ factor.T
    on_intensity, on_value = np.split(np.outer(smoothing, process.roughness), 2)
    intensity = _intensity_step(process, intensity, *_regressors(means, spreads, slice(timing)), on_intensity)
    value, noise = _value_step(process, value, noise, *_regressors(means, spreads, slice(timing, None)), on_value)
    covariance = np.average(spreads + means[:, :, None] * means[:, None], axis=0, weights=process.weights)
    if separate:
        covariance = block_diag(covariance[:timing, :timing], covariance[timing:, timing:])
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))
    return process.parameters.pack(intensity, value, root, noise)


def _regressors(means: Floats, spreads: Floats, part: slice) -> tuple[Floats, Floats]:
    """Give each subject's mean and covariance of (1, scores), for one process."""
    return np.c_[np.ones(len(means)), means[:, part]], np.pad(spreads[:, part, part], ((0, 0), (1, 0), (1, 0)))


def _intensity_step(process: Process, rows: Floats, mean: Floats, spread: Floats, penalties: Floats) -> Floats:
    """Improve the intensity's mean and components by a step of Poisson regression."""
    data = process.statistics
    basis = process.at_nodes
    curves = rows @ basis
    # Under normal scores, E exp(η) is log-normal, and weighting by exp(η) shifts the scores' mean.
    shift = spread @ curves
    rates = (process.weights * data.exposure).T * np.exp(mean @ curves + (shift * curves).sum(axis=1) / 2)
    tilted = mean[..., None] + shift
    gradient = (mean.T * process.weights) @ data.sums.T - np.einsum("ng,njg->jg", rates, tilted) @ basis.T
    by_node = np.einsum("ng,njg,nkg->jkg", rates, tilted, tilted) + np.tensordot(spread, rates, (0, 0))
    curvature = np.block([[basis * nodes @ basis.T for nodes in row] for row in by_node])
    return _constrained_step(rows, gradient.ravel(), curvature, penalties)


def _value_step(
    process: Process, rows: Floats, noise: float, mean: Floats, spread: Floats, penalties: Floats
) -> tuple[Floats, float]:
    """Improve the values' mean and components by least squares, and then the noise sd."""
    data = process.statistics
    weights = process.weights
    second_moments = weights[:, None, None] * (spread + mean[:, :, None] * mean[:, None])
    grams = data.gram.T.reshape(len(weights), rows.shape[1], -1)
    gram = np.tensordot(second_moments, grams, (0, 0)).transpose(0, 2, 1, 3).reshape(rows.size, -1)
    cross = ((mean.T * weights) @ data.cross.T).ravel()
    rows = _constrained_step(rows, (cross - gram @ rows.ravel()) / noise**2, gram / noise**2, penalties)
    residual_squares = data.squares @ weights - rows.ravel() @ (2 * cross - gram @ rows.ravel())
    return rows, float(np.sqrt(np.maximum(residual_squares, 1e-12) / (data.counts @ weights)))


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
